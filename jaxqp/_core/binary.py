"""Whether a problem is binary. That follows from its numbers alone, and not from how it was built."""

from types import ModuleType
from typing import Any


def is_binary(xp: ModuleType, diagonal: Any, lower: Any, upper: Any, axis: int = 0) -> Any:
    """Whether no movable variable has a square term, and every bound is −1, 0 or 1.

    f is then linear in each variable, so some vertex is optimal. `xp` is NumPy or `jax.numpy`, and the
    variables run along `axis`.
    """
    low, high = ((side == 0) | (xp.abs(side) == 1) for side in (lower, upper))
    return xp.all(((diagonal == 0) | (lower == upper)) & low & high, axis=axis)
