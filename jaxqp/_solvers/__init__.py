"""The methods. Each minimises one `Model`, and lies in a folder beside its parts.

They share `base`, `convexity`, `curvature`, `history`, `options` and `round_to_vertex`.
"""
