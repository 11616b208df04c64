"""From the elimination tree to fronts: the dense matrices in which the unknowns are eliminated."""

import itertools
from typing import NamedTuple

import numpy as np

from ..._operators.patterns import Integers
from .orders import Graph
from .shapes import TILE, cost, pivots_at_once
from .tree import EliminationTree

# A subtree with at most this many unknowns is one front.
_LEAF = TILE


class Fronts(NamedTuple):
    """Front f eliminates the unknowns from `start[f]` to `start[f + 1]`, in the new numbering.

    Its other rows are the unknowns `rest[rest_start[f]:rest_start[f + 1]]`, ascending. What is left
    of them, its update, goes to its `parent`, which for a root is the number of fronts.
    """

    rank: Integers
    start: Integers
    parent: Integers
    rest_start: Integers
    rest: Integers

    @property
    def num_pivots(self) -> Integers:
        return np.diff(self.start)

    @property
    def num_others(self) -> Integers:
        return np.diff(self.rest_start)

    @property
    def owner(self) -> Integers:
        """The front that eliminates each unknown."""
        return np.repeat(np.arange(len(self.parent)), self.num_pivots)

    def row_in(self, front: Integers, unknown: Integers, width: Integers) -> Integers:
        """The row of each unknown in a front whose pivots are padded to `width` rows."""
        size, fronts = len(self.rank), np.arange(len(self.parent))
        keys = np.repeat(fronts, self.num_others) * size + self.rest
        row, other = unknown - self.start[front], unknown >= self.start[front + 1]
        front = front[other]
        found = np.searchsorted(keys, front * size + unknown[other])
        row[other] = width[other] + found - self.rest_start[front]
        return row


def find_fronts(tree: EliminationTree, graph: Graph) -> Fronts:
    top = _amalgamate(tree, _supernodes(tree))
    start, parent = _split(tree, top)
    rank = np.argsort(np.argsort(top[tree.node] * len(top) + tree.node, kind="stable"))
    rows, columns = np.repeat(rank, np.diff(graph.indptr)), rank[graph.indices]
    below = rows > columns
    return Fronts(rank, start, parent, *_other_rows(start, parent, rows[below], columns[below]))


def _split(tree: EliminationTree, top: Integers) -> tuple[Integers, Integers]:
    """Each group as a chain of fronts: their starts, and their parents."""
    tops, group = np.unique(top, return_inverse=True)
    pivots = np.bincount(group, tree.weight).astype(int)
    most = np.array(list(map(pivots_at_once, pivots.tolist(), tree.below[tops].tolist())))
    pieces, ends = -(-pivots // most), np.cumsum(pivots)
    first, of = np.cumsum([0, *pieces]), np.repeat(np.arange(len(tops)), pieces)
    # At even places, the cuts keep the two unknowns of a 2 by 2 pivot together.
    start = np.append((ends - pivots)[of] + (np.arange(len(of)) - first[of]) * most[of], ends[-1])
    # The first front of a chain takes the updates of the group's children.
    parent = np.arange(len(of)) + 1
    parent[first[1:] - 1] = first[np.append(group, len(tops))[tree.parent[tops]]]
    return start, parent


def _supernodes(tree: EliminationTree) -> Integers:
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


def _amalgamate(tree: EliminationTree, top: Integers) -> Integers:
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
    start: Integers, parent: Integers, rows: Integers, columns: Integers
) -> tuple[Integers, Integers]:
    """A front has the rows of its own entries, and those that its children leave over."""
    size, count = start[-1], len(parent)
    depths = [0] * count + [-1]
    for front, above in reversed(list(enumerate(parent.tolist()))):
        depths[front] = depths[above] + 1

    def beyond_pivots(front: Integers, unknown: Integers) -> Integers:
        keys = np.sort((front * size + unknown)[unknown >= start[front + 1]])
        return keys[np.diff(keys, prepend=-1) != 0]

    owner = np.repeat(np.arange(count), np.diff(start))
    own = beyond_pivots(owner[columns], rows)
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
