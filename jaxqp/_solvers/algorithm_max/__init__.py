"""Algorithm MAX: its `solver`, which follows the paper, and its linear programs on a `box` or `polytope`."""
