"""A factor as small square tiles, and solves with it.

The pivot columns of a front are its *panel*. It is cut into tiles, so a front of any size wastes
little, and one loop with one body solves with them all. Tiles are sorted by the height of their
front in the tree, and a *step* takes a fixed number of one height.
"""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from ..._core.compiling import with_numpy_promotion
from ..._core.vectors import matmul
from ..._operators.layouts import Table, take
from .fronts import TILE, Fronts, in_tiles
from .ordering import Indices

# The last step of a height is half empty, so a height has at least this many on average.
_LEAST_STEPS = 4


class Tiling(NamedTuple):
    """Where the tiles act. A *padded* vector has the pivots of each front in whole tiles.

    A solve works on two of them end to end, the right side and the result, and one spare entry.

    Attributes:
        columns, rows: The places there of the first column of each tile, and of its rows.
        position, unknown: From an unknown to its place in a padded vector, and back.
    """

    columns: Table
    rows: Table
    position: Table
    unknown: Table

    @property
    def shape(self) -> tuple[int, int, int]:
        """That of the tiles. The last is always zero."""
        return self.columns.indices.size, TILE, TILE


def tile(fronts: Fronts, most: int) -> tuple[Tiling, Indices, Indices]:
    """With at `most` so many tiles in a step. Also each front's first tile, and first place.

    The tiles of a panel are numbered row by row, and its other rows start a new tile.
    """
    across, below = in_tiles(fronts.num_pivots), in_tiles(fronts.num_others)
    counts, heights = across * (across + below), [0] * (len(across) + 1)
    for front, above in enumerate(fronts.parent.tolist()):
        heights[above] = max(heights[above], heights[front] + 1)
    height = np.array(heights[:-1])
    totals = np.bincount(height, counts).astype(int)
    totals[-1] += 1
    batch = int(np.clip(totals.sum() // (_LEAST_STEPS * len(totals)), 1, most))
    order, first = np.argsort(height, kind="stable"), np.empty_like(counts)
    first[order] = _starts(counts[order]) + _starts(-totals % batch)[height[order]]

    size, place, padded = len(fronts.rank), TILE * _starts(across), TILE * across.sum()
    position = (place - fronts.start[:-1])[fronts.owner] + np.arange(size)
    unknown = np.full(padded, size)
    unknown[position[fronts.rank]] = np.arange(size)

    # The rows of all panels, end to end. The rows of the pivots go to the result.
    corner = TILE * _starts(across + below)
    targets = np.full(TILE * (across + below).sum(), 2 * padded, np.int32)
    targets[_ranges(corner, TILE * across)] = padded + np.arange(padded)
    targets[_ranges(corner + TILE * across, fronts.num_others)] = position[fronts.rest]

    owner, tiles = np.repeat(np.arange(len(counts)), counts), _ranges(first, counts)
    i, j = np.divmod(tiles - first[owner], across[owner])
    columns = np.zeros((totals + -totals % batch).sum(), np.int32)
    rows = np.full((len(columns), TILE), 2 * padded, np.int32)
    columns[tiles] = place[owner] + TILE * j
    rows[tiles] = targets.reshape(-1, TILE)[corner[owner] // TILE + i]
    tables = columns.reshape(-1, batch), rows.reshape(-1, batch, TILE), position[fronts.rank]
    return Tiling(*map(Table, (*tables, unknown))), first, place


def _starts(counts: Indices) -> Indices:
    return np.cumsum(counts) - counts


def _ranges(starts: Indices, counts: Indices) -> Indices:
    return np.repeat(starts - _starts(counts), counts) + np.arange(counts.sum())


Tiles = Inexact[Array, "tiles side side"]


@functools.partial(jax.jit, static_argnums=0)
@with_numpy_promotion
def forward(tiling: Tiling, tiles: Tiles, rhs: Inexact[Array, "n k"]) -> Inexact[Array, "padded k"]:
    """`F rhs`, where the inverse of the matrix is `F' S F`."""
    x = rhs.at[tiling.unknown.load()].get(mode="fill", fill_value=0, wrap_negative_indices=False)
    return _sweep(tiling, tiles, jnp.pad(x, ((0, len(x) + 1), (0, 0))), adjoint=False)[len(x) : -1]


@functools.partial(jax.jit, static_argnums=0)
@with_numpy_promotion
def backward(tiling: Tiling, tiles: Tiles, y: Inexact[Array, "padded k"]) -> Inexact[Array, "n k"]:
    """`F'y`."""
    both = _sweep(tiling, tiles, jnp.pad(y, ((len(y), 1), (0, 0))), adjoint=True)
    return take(both, tiling.position.load())


def _sweep(tiling: Tiling, tiles: Tiles, both: Array, *, adjoint: bool) -> Array:
    def step(both: Array, parts: tuple[Array, Array, Array]) -> tuple[Array, None]:
        tiles, first, rows = parts
        source, target = first[:, None] + np.arange(TILE, dtype=np.int32)[None], rows
        if adjoint:
            tiles, source, target = tiles.conj().swapaxes(1, 2), target, source
        x = take(both, source)
        if both.shape[1] == 1:
            image = matmul(tiles, x)
        else:  # XLA would make a library call for each tile.
            terms = (tiles[:, :, j, None] * x[:, j, None] for j in range(TILE))
            image = functools.reduce(operator.add, terms)
        place = both.at[target]
        return place.add(image, mode="promise_in_bounds", wrap_negative_indices=False), None

    columns, rows = tiling.columns.load(), tiling.rows.load()
    parts = tiles.reshape(*columns.shape, TILE, TILE), columns, rows
    return jax.lax.scan(step, both, parts, reverse=adjoint)[0]
