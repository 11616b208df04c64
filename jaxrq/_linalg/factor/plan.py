"""The fronts as a tape of indices, so that a program does not depend on the pattern.

A *step* eliminates a batch of independent fronts of one shape. Updates wait for their parents in
one flat *pool*. The tape has a record for each step in turn:

- its shape, its place in the pool, and the most children that one of its fronts has;
- for each front, the place and the number of its pivots, and the number of each tile of its panel;
- for one child of each front at a time, the parts of an address in the pool that each row and each
  column of the front gives.
"""

import bisect
import heapq
from typing import NamedTuple

import numpy as np

from ..._operators.patterns import Integers
from .fronts import Fronts
from .shapes import OTHERS, PIVOTS, TILE, in_tiles, shape_of
from .tiles import Tiles, ranges, starts

NOTHING = -(2**30)
"""Added to any address in the pool, or to itself, this is clipped to the zero at the start."""

HEAD = 3


class Shape(NamedTuple):
    """`batch` fronts that are padded to `pivots` columns and `pivots + others` rows."""

    number: int
    pivots: int
    others: int
    batch: int

    @property
    def rows(self) -> int:
        return self.pivots + self.others

    @property
    def of_a_front(self) -> int:
        """The length of its part of a record."""
        return 2 + self.rows * self.pivots // TILE**2

    @property
    def of_a_child(self) -> int:
        return 2 * self.batch * self.rows

    @property
    def updates(self) -> int:
        """Their entries."""
        return self.batch * self.others**2


def shapes_for(entries: int, step_entries: int) -> tuple[Shape, ...]:
    """All the shapes, for a triangle of so many entries and steps of at most so many.

    A mesh then has about a dozen steps of each, so those that are not full waste little.
    """
    in_a_step = min(step_entries, 3 * entries // 2)
    pairs = enumerate(zip(PIVOTS, OTHERS, strict=True))
    return tuple(Shape(s, p, u, max(in_a_step // (p + u) ** 2, 1)) for s, (p, u) in pairs)


class Steps(NamedTuple):
    """`pool` is its length, and `used` holds the numbers of the shapes."""

    tape: Integers
    pool: int
    used: set[int]


def write_tape(fronts: Fronts, tiles: Tiles, shapes: tuple[Shape, ...]) -> Steps:
    pivots, others, batches, rows, of_a_front, of_a_child, updates = np.array(
        [(*x[1:], x.rows, x.of_a_front, x.of_a_child, x.updates) for x in shapes]
    ).T
    shape = shape_of(fronts.num_pivots, fronts.num_others)
    shape_at, step, lane = _schedule(fronts.parent, shape, batches)
    base, pool = _allocate(fronts.parent, step, updates[shape_at])
    sibling, families = _number_children(fronts.parent, step)

    fixed = HEAD + (batches * of_a_front)[shape_at]
    lengths = fixed + families * of_a_child[shape_at]
    tape, record = np.full(lengths.sum(), NOTHING, np.int32), starts(lengths)
    tape[record[:, None] + np.arange(HEAD)] = np.column_stack([shape_at, base, families])
    own = record[step] + HEAD + lane * of_a_front[shape]
    tape[own], tape[own + 1] = fronts.start[:-1], fronts.num_pivots

    # The other rows of a padded panel start below all its padded pivots.
    across, width = in_tiles(fronts.num_pivots), pivots[shape]
    counts = across * (across + in_tiles(fronts.num_others))
    front, number = np.repeat(np.arange(len(shape)), counts), ranges(0 * counts, counts)
    i, j = np.divmod(number, across[front])
    i += (i >= across[front]) * (width // TILE - across)[front]
    tape[own[front] + 2 + i * (width // TILE)[front] + j] = tiles.first[front] + number

    # Where each row of an update lies in the pool, and in the parent.
    child = np.repeat(np.arange(len(shape)), fronts.num_others)
    above, local = fronts.parent[child], np.arange(len(child)) - fronts.rest_start[child]
    place = ((record + fixed)[step] + lane * rows[shape])[above]
    place += sibling[child] * of_a_child[shape][above]
    place += fronts.row_in(above, fronts.rest, width[above])
    side = others[shape]
    tape[place] = (base[step] + lane * side**2)[child] + local * side[child]
    tape[place + of_a_child[shape][above] // 2] = local
    return Steps(tape, pool, set(shape_at.tolist()))


def _schedule(
    parent: Integers, shape_of: Integers, batches: Integers
) -> tuple[Integers, Integers, Integers]:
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


def _allocate(parent: Integers, step_of: Integers, lengths: Integers) -> tuple[Integers, int]:
    """The first gap in the pool that holds the updates of each step, and the length of the pool."""
    last_use = np.arange(len(lengths))
    np.maximum.at(last_use, step_of, np.append(step_of, 0)[parent])
    base, ends = [1] * len(lengths), (last_use.tolist(), lengths.tolist())
    live: list[tuple[int, int, int]] = []
    for step, (last, length) in enumerate(zip(*ends, strict=True)):
        live = [held for held in live if held[2] >= step]
        for start, end, _ in live:
            if start - base[step] >= length:
                break
            base[step] = end
        bisect.insort(live, (base[step], base[step] + length, last))
    return np.array(base), int(np.max(base + lengths))


def _number_children(parent: Integers, step_of: Integers) -> tuple[Integers, Integers]:
    """The place of each front among its siblings, and the most children of a front in each step."""
    order = np.argsort(parent, kind="stable")
    sibling = np.empty_like(parent)
    sibling[order] = np.arange(len(parent)) - np.searchsorted(parent[order], parent[order])
    most = np.zeros(step_of.max() + 1, int)
    np.maximum.at(most, step_of, np.bincount(parent, minlength=len(parent) + 1)[:-1])
    return sibling, most
