"""Bounds on the optimum: the `semidefinite` relaxation gives multipliers, and a `certificate` checks them."""
