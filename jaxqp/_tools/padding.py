"""Sizes are rounded up to one of a few, so that problems of nearby sizes share compiled code."""

import sys


def bucket(size: int, per_doubling: int, least: int = 1, most: int = sys.maxsize) -> int:
    """The next of `per_doubling` sizes between two powers of two. They are `least` to `most` apart.

    >>> [bucket(size, 2, least=4) for size in (1, 9, 16, 17, 100)]
    [4, 12, 16, 24, 128]
    """
    step = (1 << max(size - 1, 0).bit_length()) // (2 * per_doubling)
    return size + -size % min(max(step, least), most)
