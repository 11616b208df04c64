"""The tables of a factorisation, at their own sizes or padded so that other patterns share them."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from ..._core.compiling import on_cpu
from ..._core.ladder import SMALL, padded_size, room_for
from ..._core.tables import Indices, Table, load, take
from ..._operators.patterns import ABSENT, Integers, Reordering
from .fronts import Fronts
from .multifrontal import Plan
from .plan import HEAD, NOTHING, Shape, Steps, shapes_for, write_tape
from .shapes import OTHERS, TILE
from .tiles import Tiles, Tiling, tile

# The entries of the fronts in one step: what a CPU's cache holds, or what fills an accelerator.
_STEP_ON_CPU, _STEP_ON_ACCELERATOR = 2**16, 2**25
# Up to this many entries, each array gets as many as the largest. Patterns then differ in one size,
# and not in three.
_MOST_SHARED = 2**21
# For each unknown, more than a mesh in the plane has in its triangle, and in the tiles.
_PLANAR_ENTRIES, _PLANAR_FILL = 6, 88
# Up to this size, a program holds all the shapes that such a mesh may need, and for so many rows.
_PLANAR_UP_TO, _LEAST_FRONT = 2**15, 112


class Entries(NamedTuple):
    """The triangle that a plan reads, with the slot of each entry in A and in B.

    Padding lies off the diagonal and has no slots. The last of it is the `diagonal` of the
    unknowns that are padding themselves.
    """

    plan: Plan
    rows: Indices
    columns: Indices
    diagonal: Indices
    of_A: Indices
    of_B: Indices | None

    def reordered(self, new: Reordering) -> "Entries":
        """For an A in that order."""
        tiling = self.plan.tiling
        position, unknown = (
            take(load(tiling.position), new.order),
            take(load(new.rank), tiling.unknown),
        )
        return Entries(
            dataclasses.replace(
                self.plan, tiling=tiling._replace(position=position, unknown=unknown)
            ),
            take(load(new.rank), self.rows),
            take(load(new.rank), self.columns),
            take(load(self.diagonal), new.order),
            load(new.slots).at[load(self.of_A)].get(mode="fill", fill_value=ABSENT),
            None,
        )


class Triangle(NamedTuple):
    """The distinct entries that lie in the lower triangle after ordering, and all the diagonal."""

    fronts: Fronts
    rows: Integers
    columns: Integers
    of_A: Integers
    of_B: Integers | None


class Extent(NamedTuple):
    """Up to `size` unknowns, with or without padding, and after that a `border` of others."""

    size: int
    padded: bool
    border: int = 0

    @property
    def total(self) -> int:
        return (padded_size(self.size) if self.padded else self.size) + self.border

    def room_for(self, count: int | float, least_share: int | float = 0) -> int:
        return room_for(count, self.size, least_share) if self.padded else math.ceil(count)


def make_entries(triangle: Triangle, extent: Extent) -> Entries:
    return _tables([triangle], extent, lambda arrays: Table(arrays[0]), spare=False)


def stack_entries(triangles: Sequence[Triangle], extent: Extent) -> Entries:
    """As arrays, with a first axis for the lanes of a `vmap`."""
    return _tables(triangles, extent, lambda x: jax.device_put(np.stack(x, dtype="i")), spare=True)


def _tables(
    triangles: Sequence[Triangle],
    extent: Extent,
    joined: Callable[[list[np.ndarray]], Indices],
    *,
    spare: bool,
) -> Entries:
    total, sizes = extent.total, [len(x.fronts.rank) - extent.border for x in triangles]

    def table(arrays: Sequence[np.ndarray], length: int, filler: int) -> Indices:
        return joined([_lengthened(x, length, filler) for x in arrays])

    count = extent.room_for(max(len(x.rows) for x in triangles) + extent.padded, _PLANAR_ENTRIES)
    in_a_step = _STEP_ON_CPU if on_cpu() else _STEP_ON_ACCELERATOR
    shapes, batch = shapes_for(count, in_a_step), min(count // 256 + 4, in_a_step // (16 * TILE**2))
    tiles = [tile(x.fronts, batch, total) for x in triangles]
    steps = [write_tape(x.fronts, own, shapes) for x, own in zip(triangles, tiles, strict=True)]
    num_entries, pool, tape = _lengths(tiles, steps, extent)
    shapes = _kept_shapes(shapes, set.union(*(x.used for x in steps)), extent)
    if pool >= -NOTHING:
        raise ValueError(f"The factorisation would hold {pool:,} entries of updates at once.")
    # A lane that waits for others writes to the end of the pool. A record is read whole.
    updates = max(x.updates for x in shapes)
    pool = pool + updates if spare else max(pool, updates + 1)
    tape += max(HEAD + x.batch * x.of_a_front + x.of_a_child for x in shapes)

    # Padding comes between a matrix and its border.
    placed = [
        np.r_[:size, total - extent.border : total, size : total - extent.border] for size in sizes
    ]
    unknowns, rows, columns, diagonals, places = [], [], [], [], []
    for x, own, place in zip(triangles, tiles, placed, strict=True):
        rank = x.fronts.rank
        unknowns.append(place[np.append(_inverse(rank), np.arange(len(rank), total))])
        rows.append(place[x.rows])
        columns.append(place[x.columns])
        diagonals.append(np.full(total, count - 1))
        diagonals[-1][place[: len(rank)]] = np.flatnonzero(x.rows == x.columns)
        places.append(own.places(x.fronts, rank[x.rows], rank[x.columns]))

    num_steps = -(-num_entries // (batch * TILE**2))
    tiling = Tiling(
        table([x.columns for x in tiles], num_steps, 0),
        table([x.rows for x in tiles], num_steps, 2 * total),
        joined([np.array(len(x.columns)) for x in tiles]),
        joined([_inverse(x) for x in unknowns]),
        joined(unknowns),
    )
    tapes = table([x.tape for x in steps], tape, NOTHING)
    of_B = [x.of_B for x in triangles if x.of_B is not None]
    return Entries(
        Plan(tapes, tiling, table(places, count, NOTHING), shapes, pool),
        table(rows, count, 1),
        table(columns, count, 0),
        joined(diagonals),
        table([x.of_A for x in triangles], count, ABSENT),
        table(of_B, count, ABSENT) if of_B else None,
    )


def _kept_shapes(shapes: tuple[Shape, ...], used: set[int], extent: Extent) -> tuple[Shape, ...]:
    """A shape that is not used still costs each call its memory, so few are kept to spare."""
    if not extent.padded:
        return tuple(shapes[number] for number in sorted(used))
    planar = 2.5 * math.sqrt(extent.total) * (extent.size <= _PLANAR_UP_TO)
    return shapes[: 1 + max(*used, int(np.searchsorted(OTHERS, max(planar, _LEAST_FRONT))))]


def _lengths(tiles: list[Tiles], steps: list[Steps], extent: Extent) -> tuple[int, int, int]:
    """Those of the tiles, the pool and the tape."""
    entries, pool = max(x.columns.size * TILE**2 for x in tiles), max(x.pool for x in steps)
    tape = max(len(x.tape) for x in steps)
    if not extent.padded:
        return entries, pool, tape
    shared = extent.room_for(max(entries, pool / 2, 1.5 * tape), _PLANAR_FILL)
    shared = shared if extent.size <= SMALL else min(shared, _MOST_SHARED)
    least = shared, 2 * shared, math.ceil(shared / 1.5)
    pairs = zip((entries, pool, tape), least, strict=True)
    entries, pool, tape = (own if count <= own else extent.room_for(count) for count, own in pairs)
    return entries, pool, tape


def _lengthened(x: np.ndarray, length: int, filler: int) -> np.ndarray:
    longer = np.empty((length, *x.shape[1:]), np.int32)
    longer[: len(x)], longer[len(x) :] = x, filler
    return longer


def _inverse(order: Integers) -> Integers:
    inverse = np.empty_like(order)
    inverse[order] = np.arange(len(order))
    return inverse
