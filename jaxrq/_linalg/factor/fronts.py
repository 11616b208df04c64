"""From the elimination tree to fronts: the dense matrices in which the unknowns are eliminated."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from .ordering import EliminationTree, Indices

Sizes = TypeVar("Sizes", int, np.ndarray)

TILE = 8
"""Fronts are padded to whole tiles of this side."""

# A subtree with at most this many unknowns is one front.
_LEAF = TILE
# A front with more pivots is split, which leaves nearly all the work to matrix products.
_MAX_PIVOTS = 248
# Each shape takes a while to compile, and must save this much `_cost` to be worth that.
_MAX_SHAPES, _WORTH_A_SHAPE = 7, 500_000


class Fronts(NamedTuple):
    """Front f eliminates the unknowns from `start[f]` to `start[f + 1]`, in the new numbering.

    Its other rows are the unknowns `rest[rest_start[f]:rest_start[f + 1]]`, ascending. What is left
    of them, its update, goes to its `parent`, which for a root is the number of fronts.
    """

    rank: Indices
    start: Indices
    parent: Indices
    rest_start: Indices
    rest: Indices

    @property
    def num_pivots(self) -> Indices:
        return np.diff(self.start)

    @property
    def num_others(self) -> Indices:
        return np.diff(self.rest_start)

    @property
    def owner(self) -> Indices:
        """The front that eliminates each unknown."""
        return np.repeat(np.arange(len(self.parent)), self.num_pivots)

    def row_in(self, front: Indices, unknown: Indices, width: Indices) -> Indices:
        """The row of each unknown in a front whose pivots are padded to `width` rows."""
        size, fronts = len(self.rank), np.arange(len(self.parent))
        keys = np.repeat(fronts, self.num_others) * size + self.rest
        row, other = unknown - self.start[front], unknown >= self.start[front + 1]
        front = front[other]
        found = np.searchsorted(keys, front * size + unknown[other])
        row[other] = width[other] + found - self.rest_start[front]
        return row


def in_tiles(sizes: Sizes) -> Sizes:
    return -(-sizes // TILE)


def _cost(pivots: Sizes, others: Sizes) -> Sizes:
    """About the nanoseconds of a front on a CPU: to call, assemble and eliminate."""
    rows = pivots + others
    return 1000 + 3 * rows**2 + pivots * rows**2 // 16 + 10 * pivots * rows


def _cost_of_solves(pivots: int, others: int) -> int:
    """Likewise, for as many as an eigenproblem takes."""
    return 40 * TILE**2 * in_tiles(pivots) * (in_tiles(pivots) + in_tiles(others))


def choose_shapes(pivots: Indices, others: Indices) -> tuple[Indices, Indices, Indices]:
    """A few sizes to pad the fronts to: the shape of each front, and the sizes of each shape."""

    def rounded_up(sizes: Indices) -> tuple[Indices, Indices]:
        sizes = TILE * in_tiles(sizes)
        bins = np.unique(np.ceil(5 * np.log2(sizes + 8)), return_inverse=True)[1]
        largest = np.zeros(bins.max() + 1, int)
        np.maximum.at(largest, bins, sizes)
        return largest, bins

    (widths, across), (heights, down) = rounded_up(pivots), rounded_up(others)
    P, U = (x.ravel() for x in np.meshgrid(widths, heights, indexing="ij"))
    kinds, kind_of, population = np.unique(
        across * len(heights) + down, return_inverse=True, return_counts=True
    )
    fits = (P[kinds] <= P[:, None]) & (U[kinds] <= U[:, None])
    costs = np.where(fits, population * _cost(P, U)[:, None], np.inf)

    def best_beside(shapes: list[int]) -> int:
        return int(np.minimum(costs, costs[shapes].min(0, initial=np.inf)).sum(1).argmin())

    # Each shape that is added lets all the others move to where they are now best.
    chosen = [len(P) - 1]
    while len(chosen) < _MAX_SHAPES:
        more = [*chosen, best_beside(chosen)]
        for _ in range(2 * len(more)):
            more = [*more[1:], best_beside(more[1:])]
        if costs[chosen].min(0).sum() - costs[more].min(0).sum() < _WORTH_A_SHAPE:
            break
        chosen = more
    chosen.sort(key=lambda shape: P[shape] + U[shape])
    used, shape_of = np.unique(costs[chosen].argmin(0)[kind_of], return_inverse=True)
    return shape_of, P[chosen][used], U[chosen][used]


def find_fronts(tree: EliminationTree, rows: Indices, columns: Indices) -> Fronts:
    """The fronts for the pattern with these entries."""
    top = _amalgamate(
        tree, _supernodes(tree), functools.cache(lambda *x: _cost(*x) + _cost_of_solves(*x))
    )
    start, _, others = _split(tree, top)
    shapes = np.column_stack(choose_shapes(np.diff(start), others)[1:]).tolist()

    @functools.cache
    def padded_cost(pivots: int, others: int) -> float:
        fitting = (_cost(p, u) for p, u in shapes if pivots <= p and others <= u)
        return float(min(fitting, default=np.inf)) + _cost_of_solves(pivots, others)

    # A second pass fills what would be padding.
    top = _amalgamate(tree, top, padded_cost)
    start, parent, _ = _split(tree, top)
    rank = np.argsort(np.argsort(top[tree.node] * len(top) + tree.node, kind="stable"))
    return Fronts(rank, start, parent, *_other_rows(start, parent, rank[rows], rank[columns]))


def _split(tree: EliminationTree, top: Indices) -> tuple[Indices, Indices, Indices]:
    """Each group as a chain of fronts: their starts, their parents, and about their other rows."""
    tops, group = np.unique(top, return_inverse=True)
    pivots = np.bincount(group, tree.weight).astype(int)
    pieces, ends = -(-pivots // _MAX_PIVOTS), np.cumsum(pivots)
    first, of = np.cumsum([0, *pieces]), np.repeat(np.arange(len(tops)), pieces)
    piece = np.arange(len(of)) - first[of]
    # At even places, the cuts keep the two unknowns of a 2 by 2 pivot together.
    start = np.append((ends - pivots)[of] + piece * pivots[of] // (2 * pieces[of]) * 2, ends[-1])
    # The first front of a chain takes the updates of the group's children.
    parent = np.arange(len(of)) + 1
    parent[first[1:] - 1] = first[np.append(group, len(tops))[tree.parent[tops]]]
    return start, parent, (tree.below[tops] + ends)[of] - start[1:]


def _supernodes(tree: EliminationTree) -> Indices:
    """For each node the top of its group: a small subtree, or a chain with the same rows."""
    count, parent = len(tree.parent), tree.parent
    nodes, totals = np.arange(count), np.concatenate([[0], np.cumsum(tree.weight)])
    held = totals[1:] - totals[tree.first]
    small = np.append(held <= _LEAF, False)
    chained = (parent == nodes + 1) & (
        tree.below == np.append(tree.below + tree.weight, -1)[parent]
    )
    joins = small[parent] | (chained & ~small[:-1])
    top = np.minimum.accumulate(np.where(joins, count, nodes)[::-1])[::-1]

    # Tiny subtrees under one group share fronts, or a star would have one for each ray.
    tiny = np.flatnonzero(~joins & (held <= _LEAF // 4))
    above = np.append(top, count)[parent[tiny]]
    tiny, above = tiny[np.argsort(above, kind="stable")], np.sort(above)
    bins = np.cumsum(held[tiny]) // (_LEAF - _LEAF // 4)
    last = np.flatnonzero(np.append((np.diff(above) != 0) | (np.diff(bins) != 0), True))
    nodes[tiny] = tiny[last[np.searchsorted(last, np.arange(len(tiny)))]]
    return nodes[top]


def _amalgamate(tree: EliminationTree, top: Indices, cost: Callable[[int, int], float]) -> Indices:
    """Merge a group into its parent where the zeros that this adds cost less than a front."""
    tops, group = np.unique(top, return_inverse=True)
    pivots, others = np.bincount(group, tree.weight).astype(int).tolist(), tree.below[tops].tolist()
    parent = np.append(group, len(tops))[tree.parent[tops]]
    into = np.arange(len(tops))
    # Each parent takes its children when they are finished, those with the most rows first.
    children = np.lexsort((-tree.below[tops], parent))[: np.count_nonzero(parent < len(tops))]
    for child, above in zip(children.tolist(), parent[children].tolist(), strict=True):
        apart = cost(pivots[child], others[child]) + cost(pivots[above], others[above])
        if cost(pivots[child] + pivots[above], others[above]) < apart < np.inf:
            pivots[above] += pivots[child]
            into[child] = above
    while np.any(into[into] != into):
        into = into[into]
    return tops[into[group]]


def _other_rows(
    start: Indices, parent: Indices, rows: Indices, columns: Indices
) -> tuple[Indices, Indices]:
    """A front has the rows of its own entries, and those that its children leave over."""
    size, count = start[-1], len(parent)
    depths = [0] * count + [-1]
    for front, above in reversed(list(enumerate(parent.tolist()))):
        depths[front] = depths[above] + 1

    def beyond_pivots(front: Indices, unknown: Indices) -> Indices:
        keys = np.sort((front * size + unknown)[unknown >= start[front + 1]])
        return keys[np.diff(keys, prepend=-1) != 0]

    owner = np.repeat(np.arange(count), np.diff(start))
    own = beyond_pivots(owner[np.minimum(rows, columns)], np.maximum(rows, columns))
    depth = np.array(depths)[own // size]
    own = own[np.argsort(-depth, kind="stable")]
    ends = np.cumsum(np.bincount(depth, minlength=max(depths) + 1)[::-1])
    levels = [own[:0]]
    for low, high in itertools.pairwise([0, *ends]):
        front, unknown = np.divmod(np.concatenate([levels[-1], own[low:high]]), size)
        front[: len(levels[-1])] = parent[front[: len(levels[-1])]]
        levels.append(beyond_pivots(front, unknown))
    front, rest = np.divmod(np.sort(np.concatenate(levels)), size)
    return np.searchsorted(front, np.arange(count + 1)), rest
