"""What the host learns from a sparse pattern, and the factorisations and cycles that use it.

This symbolic analysis holds integers alone, and depends on no value. So it serves traced values, and problems
with one pattern have one pytree structure.
"""
