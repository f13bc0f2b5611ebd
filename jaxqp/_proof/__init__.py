"""Proofs: `branch_and_bound` steers a `tree` from the host, with the `bounds` of each node."""
