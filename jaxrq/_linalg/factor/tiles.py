"""A factor as small square tiles, and solves with it.

The pivot columns of a front are its *panel*. It is cut into tiles, so a front of any size wastes
little, and one loop with one body solves with them all. Tiles are sorted by the height of their
front in the tree, and a *step* takes a fixed number of one height.

A solve works on the right side and the result end to end, and a spare tile of entries. A tile of
fewer columns has zeros in the others, which reach into the next front to no effect.
"""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Int

from ..._core.compiling import on_cpu, with_numpy_promotion
from ..._core.lanes import lane_maximum
from ..._core.precision import matmul
from ..._core.tables import Indices, load, take
from ..._operators.patterns import Integers
from .fronts import Fronts
from .shapes import TILE, in_tiles


class Tiling(NamedTuple):
    """Where the tiles act.

    Attributes:
        columns, rows: The places of the first column of each tile, and of its rows.
        steps: How many of the steps have any tiles.
        position, unknown: From an unknown to its place in the order of elimination, and back.
    """

    columns: Indices
    rows: Indices
    steps: Indices
    position: Indices
    unknown: Indices

    @property
    def size(self) -> int:
        return self.position.shape[-1]

    @property
    def shape(self) -> tuple[int, int, int]:
        """That of the tiles. The first is always zero."""
        return self.columns.shape[-2] * self.columns.shape[-1], TILE, TILE


class Tiles(NamedTuple):
    """`columns` and `rows` as in a `Tiling`, and the `first` tile of each front.

    The tiles of a panel are numbered row by row, and its other rows start a new tile.
    """

    columns: Int[np.ndarray, "steps batch"]
    rows: Int[np.ndarray, "steps batch side"]
    first: Integers

    def places(self, fronts: Fronts, rows: Integers, columns: Integers) -> Integers:
        """Among the entries of the tiles, those of these entries in the order of elimination."""
        front, across = fronts.owner[columns], in_tiles(fronts.num_pivots)
        i, row = np.divmod(fronts.row_in(front, rows, TILE * across[front]), TILE)
        j, column = np.divmod(columns - fronts.start[front], TILE)
        return ((self.first[front] + i * across[front] + j) * TILE + row) * TILE + column


def tile(fronts: Fronts, batch: int, size: int) -> Tiles:
    """With a `batch` of tiles in a step, for vectors of this size."""
    across, below = in_tiles(fronts.num_pivots), in_tiles(fronts.num_others)
    counts, heights = across * (across + below), [0] * (len(across) + 1)
    for front, above in enumerate(fronts.parent.tolist()):
        heights[above] = max(heights[above], heights[front] + 1)
    height = np.array(heights[:-1])
    totals = np.bincount(height, counts).astype(int)
    totals[0] += 1
    order, first = np.argsort(height, kind="stable"), np.empty_like(counts)
    first[order] = 1 + starts(counts[order]) + starts(-totals % batch)[height[order]]

    # The rows of all panels, end to end. The rows of the pivots go to the result.
    corner = TILE * starts(across + below)
    targets = np.full(TILE * (across + below).sum(), 2 * size, np.int32)
    targets[ranges(corner, fronts.num_pivots)] = size + np.arange(len(fronts.rank))
    targets[ranges(corner + TILE * across, fronts.num_others)] = fronts.rest

    owner, tiles = np.repeat(np.arange(len(counts)), counts), ranges(first, counts)
    i, j = np.divmod(tiles - first[owner], across[owner])
    columns = np.zeros((totals + -totals % batch).sum(), np.int32)
    rows = np.full((len(columns), TILE), 2 * size, np.int32)
    columns[tiles] = fronts.start[owner] + TILE * j
    rows[tiles] = targets.reshape(-1, TILE)[corner[owner] // TILE + i]
    return Tiles(columns.reshape(-1, batch), rows.reshape(-1, batch, TILE), first)


def starts(counts: Integers) -> Integers:
    return np.cumsum(counts) - counts


def ranges(first: Integers, counts: Integers) -> Integers:
    return np.repeat(first - starts(counts), counts) + np.arange(counts.sum())


Values = Inexact[Array, "tiles side side"]
Tall = Inexact[Array, "n k"]


@jax.jit
@with_numpy_promotion
def forward(tiling: Tiling, tiles: Values, rhs: Tall) -> Tall:
    """`F rhs`, where the inverse of the matrix is `F' S F`."""
    both = jnp.pad(take(rhs, tiling.unknown), ((0, len(rhs) + TILE), (0, 0)))
    return _sweep(tiling, tiles, both, adjoint=False)[len(rhs) : -TILE]


@jax.jit
@with_numpy_promotion
def backward(tiling: Tiling, tiles: Values, y: Tall) -> Tall:
    """`F'y`."""
    both = _sweep(tiling, tiles, jnp.pad(y, ((len(y), TILE), (0, 0))), adjoint=True)
    return take(both, tiling.position)


def _sweep(tiling: Tiling, tiles: Values, both: Array, *, adjoint: bool) -> Array:
    columns = load(tiling.columns)
    parts = tiles.reshape(*columns.shape, TILE, TILE), columns, load(tiling.rows)
    # An accelerator would wait for the host at each turn of a loop of unknown length.
    steps = lane_maximum(load(tiling.steps)) if on_cpu() else np.int32(len(columns))

    def step(turn: Int[Array, ""], both: Array) -> Array:
        at = steps - 1 - turn if adjoint else turn
        tiles, first, rows = (
            jax.lax.dynamic_index_in_dim(x, at, keepdims=False, allow_negative_indices=False)
            for x in parts
        )
        source, target = first[:, None] + np.arange(TILE, dtype=np.int32)[None], rows
        if adjoint:
            tiles, source, target = tiles.conj().swapaxes(1, 2), target, source
        x = take(both, source)
        if both.shape[1] == 1:
            image = matmul(tiles, x)
        else:  # XLA would make a library call for each tile.
            terms = (tiles[:, :, j, None] * x[:, j, None] for j in range(TILE))
            image = functools.reduce(operator.add, terms)
        return both.at[target].add(image, mode="promise_in_bounds", wrap_negative_indices=False)

    return jax.lax.fori_loop(np.int32(0), steps, step, both)
