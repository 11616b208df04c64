"""The fronts as a few loops over index tables, so that a program's size does not follow a pattern.

Fronts are padded to a few shapes. A *step* eliminates a batch of independent fronts of one shape,
and a *round* runs some steps of each shape in turn. Updates wait for their parents in one flat
*pool*.
"""

import heapq
from typing import NamedTuple

import numpy as np

from ..._operators.layouts import Table
from .fronts import TILE, Fronts, choose_shapes, in_tiles
from .ordering import Indices
from .tiles import Tiling, tile

# Added to any address in the pool, or to itself, this is clipped to the zero at the pool's start.
_ABSENT = -(2**30)
# Each shape has at least this many steps, so that those which are not full waste little.
_LEAST_STEPS = 12


class Shape(NamedTuple):
    """The fronts that are padded to `pivots` columns and `pivots + others` rows.

    Attributes:
        tiles: For each step, the number of each tile of each panel. Padding has one too many.
        places: Likewise, those of the pivots in a padded vector.
        steps: For each step, its place in the pool and its range in `children`.
        children: For one child of each front of a step, the parts of an address in the pool
            that each row and each column of the front gives.
    """

    pivots: int
    others: int
    tiles: Table
    places: Table
    steps: Table
    children: Table


class Plan(NamedTuple):
    """All that a factorisation needs to know of a pattern.

    Attributes:
        rounds: `rounds[r, s]` is the first step of shape s in round r.
        places: Where the entries of the matrix go among those of the tiles.
        pool: Its length.
    """

    shapes: tuple[Shape, ...]
    rounds: Table
    tiling: Tiling
    places: Table
    pool: int


def make_plan(fronts: Fronts, rows: Indices, columns: Indices, step_entries: int) -> Plan:
    """The plan for these distinct entries, which after ordering lie in the lower triangle.

    `step_entries` is about how many entries the fronts of one step should have.
    """
    shape_of, pivots, others = choose_shapes(fronts.num_pivots, fronts.num_others)
    heights, width, side = pivots + others, pivots[shape_of], others[shape_of]
    batches = np.clip(step_entries // heights**2, 1, -(-np.bincount(shape_of) // _LEAST_STEPS))
    shape_at, step_of, lane_of = _schedule(fronts.parent, shape_of, batches)

    # Steps are numbered in time, and also within their shape.
    is_shape = shape_at[:, None] == np.arange(len(pivots))
    before = np.cumsum(np.vstack([is_shape[:1] * 0, is_shape]), axis=0)
    rounds = before[np.flatnonzero(np.diff(shape_at, prepend=len(pivots), append=-1) < 0)]
    index_of = before[step_of, shape_of]

    # The matrix goes straight into the tiles.
    tiling, first_tile, first_place = tile(fronts, step_entries // (16 * TILE**2))
    across, below = in_tiles(fronts.num_pivots), in_tiles(fronts.num_others)
    rows, columns = fronts.rank[rows], fronts.rank[columns]
    front = fronts.owner[columns]
    i, row = np.divmod(fronts.row_in(front, rows, TILE * across[front]), TILE)
    j, column = np.divmod(columns - fronts.start[front], TILE)
    places = ((first_tile[front] + i * across[front] + j) * TILE + row) * TILE + column

    # Where each row of an update lies in the pool, and in the parent.
    base, pool = _allocate(fronts.parent, step_of, (batches * others**2)[shape_at])
    child = np.repeat(np.arange(len(shape_of)), fronts.num_others)
    above, local = fronts.parent[child], np.arange(len(child)) - fronts.rest_start[child]
    in_pool = (base[step_of] + lane_of * side**2)[child] + local * side[child]
    in_parent = fronts.row_in(above, fronts.rest, width[above])
    sibling, families = _number_children(fronts.parent, step_of)

    def describe(s: int) -> Shape:
        steps, own, taken = is_shape[:, s], shape_of == s, shape_of[above] == s

        def in_steps(values: np.ndarray, real: np.ndarray, absent: int) -> Table:
            table = np.full((before[-1, s], batches[s], *values.shape[1:]), absent, np.int32)
            table[index_of[own], lane_of[own]] = np.where(real, values, absent)
            return Table(table)

        i, j = np.indices((heights[s] // TILE, pivots[s] // TILE), sparse=True)
        a, b, first = (x[own, None, None] for x in (across, below, first_tile))
        other = i - pivots[s] // TILE
        numbers = first + np.where(other < 0, i, a + other) * a + j
        tiles = in_steps(numbers, (j < a) & np.where(other < 0, i < a, other < b), tiling.shape[0])
        j, padded = np.arange(pivots[s]), len(tiling.unknown.indices)
        own_places = in_steps(first_place[own, None] + j, j < fronts.num_pivots[own, None], padded)

        turns = np.cumsum([0, *families[steps]])
        children = np.full((max(turns[-1], 1), 2, batches[s], heights[s]), _ABSENT, np.int32)
        turn = turns[index_of[above[taken]]] + sibling[child[taken]]
        parts = np.column_stack([in_pool[taken], local[taken]])
        children[turn, :, lane_of[above[taken]], in_parent[taken]] = parts
        facts = Table(np.column_stack([base[steps], turns[:-1], turns[1:]]))
        return Shape(int(pivots[s]), int(others[s]), tiles, own_places, facts, Table(children))

    shapes = tuple(map(describe, range(len(pivots))))
    return Plan(shapes, Table(rounds), tiling, Table(places), pool)


def _schedule(
    parent: Indices, shape_of: Indices, batches: Indices
) -> tuple[Indices, Indices, Indices]:
    """The shape of each step, and the step and the lane of each front.

    Full batches go first, and of those the earliest in postorder, which keeps the pool small.
    """
    count, parents = len(parent), parent.tolist()
    children = np.bincount(parent, minlength=count + 1)
    # Leaves queue apart, since a step of them has no children to add.
    queue_of, sizes = 2 * shape_of + (children[:-1] > 0), np.repeat(batches, 2).tolist()
    ready = [
        np.flatnonzero(queue_of == q).tolist() if q % 2 == 0 else [] for q in range(len(sizes))
    ]
    waiting, queues = children.tolist(), queue_of.tolist()
    shape_at: list[int] = []
    step_of, lane_of = [0] * count, [0] * count
    while any(ready):
        full = [(heap[0], q) for q, heap in enumerate(ready) if len(heap) >= sizes[q]]
        q = min(full)[1] if full else next(q for q, heap in enumerate(ready) if heap)
        batch = [heapq.heappop(ready[q]) for _ in range(min(sizes[q], len(ready[q])))]
        for lane, front in enumerate(batch):
            step_of[front], lane_of[front], above = len(shape_at), lane, parents[front]
            waiting[above] -= 1
            if waiting[above] == 0 and above < count:
                heapq.heappush(ready[queues[above]], above)
        shape_at.append(q // 2)
    return np.array(shape_at), np.array(step_of), np.array(lane_of)


def _allocate(parent: Indices, step_of: Indices, lengths: Indices) -> tuple[Indices, int]:
    """The first gap in the pool that holds the updates of each step, and the length of the pool."""
    last_use = np.arange(len(lengths))
    np.maximum.at(last_use, step_of, np.append(step_of, 0)[parent])
    base, live = np.ones(len(lengths), int), np.zeros(0, int)
    for step in np.flatnonzero(lengths):
        live = live[last_use[live] >= step]
        free = np.append(1, base[live] + lengths[live])
        gap = np.argmax(np.append(base[live] - free[:-1] >= lengths[step], True))
        base[step], live = free[gap], np.insert(live, gap, step)
    return base, int(np.max(base + lengths))


def _number_children(parent: Indices, step_of: Indices) -> tuple[Indices, Indices]:
    """The place of each front among its siblings, and the most children of a front in each step."""
    order = np.argsort(parent, kind="stable")
    sibling = np.empty_like(parent)
    sibling[order] = np.arange(len(parent)) - np.searchsorted(parent[order], parent[order])
    most = np.zeros(step_of.max() + 1, int)
    np.maximum.at(most, step_of, np.bincount(parent, minlength=len(parent) + 1)[:-1])
    return sibling, most
