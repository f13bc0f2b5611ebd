"""Convex problems that are sparse or matrix-free: `projected_cg`, and the `routes` that it can take."""
