"""Proofs where a vertex is optimal. Such a problem is a max-cut problem on a `graph` with integer weights."""
