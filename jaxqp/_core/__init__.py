"""The nouns: a `problem`, the `model` of it that solvers see, its `optimality` conditions, a `solution`.

What a problem remembers is in `squares`, `reductions` and `precision_warning`.
"""
