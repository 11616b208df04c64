"""The fixed sizes that fronts are padded to, each of which takes one loop to compile."""

import bisect
import functools
import math
from typing import TypeVar

import numpy as np

from ..._operators.patterns import Integers

Sizes = TypeVar("Sizes", int, np.ndarray)

TILE = 8
"""Fronts are padded to whole tiles of this side."""

MAX_FRONT = 2**14
"""The most rows below the pivots of a front, of which a few are held at once."""

# They follow the fronts of meshes. With more pivots, less of the work would be matrix products.
PIVOTS = (8, 8, 16, 32, 56, 96, 144, *[192] * 2, *[248] * 8)
OTHERS = (
    16,
    32,
    56,
    112,
    224,
    384,
    608,
    896,
    1280,
    *(256 * x for x in (7, 10, 14, 20, 28, 40, 56)),
)
OTHERS += (MAX_FRONT + 256,)


def in_tiles(sizes: Sizes) -> Sizes:
    return -(-sizes // TILE)


def shape_of(pivots: Integers, others: Integers) -> Integers:
    """The number of the first shape that holds each front."""
    return np.maximum(np.searchsorted(PIVOTS, pivots), np.searchsorted(OTHERS, others))


def pivots_at_once(pivots: int, others: int) -> int:
    """So many go into each front, of a chain that eliminates them all."""
    shape = bisect.bisect_left(OTHERS, others)
    while shape + 1 < len(OTHERS) and pivots + others > PIVOTS[shape] + OTHERS[shape]:
        shape += 1
    return PIVOTS[min(shape, len(PIVOTS) - 1)]


@functools.lru_cache(maxsize=2**14)
def cost(pivots: int, others: int) -> float:
    """About a CPU's nanoseconds to eliminate so many, and for the solves of an eigenproblem."""
    if pivots + others > OTHERS[-1]:
        return math.inf
    most, total = pivots_at_once(pivots, others), 0.0
    for left in range(pivots, 0, -most):
        own = min(left, most)
        below = others + left - own
        shape = max(bisect.bisect_left(PIVOTS, own), bisect.bisect_left(OTHERS, below))
        width, rows = PIVOTS[shape], PIVOTS[shape] + OTHERS[shape]
        total += 1000 + 3 * rows**2 + width * rows**2 // 16 + 10 * width * rows
        total += 40 * TILE**2 * in_tiles(own) * (in_tiles(own) + in_tiles(below))
    return total
