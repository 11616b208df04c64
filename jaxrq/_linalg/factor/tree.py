"""The tree of dependence between the unknowns, in the order in which they are eliminated.

This runs on the host, in time and memory that follow the pattern and not the factor. So the size
of a factor is known before anything of that size is made.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Bool
from scipy.sparse import csgraph

from ..._operators.patterns import Integers
from .orders import Graph, by_degree, by_dissection, with_cuts_last

# The tree of a mesh in the plane is less tall than this multiple of the root of its size.
_TALL = 12


class EliminationTree(NamedTuple):
    """Its nodes are in postorder, and each stands for unknowns that have the same neighbours.

    Attributes:
        node: That of each unknown.
        parent: The first later node that this one's columns reach. For a root, the node count.
        weight: The number of unknowns in each node.
        below: The number of rows of the factor below each node.
        first: The first node of each subtree.
    """

    node: Integers
    parent: Integers
    weight: Integers
    below: Integers
    first: Integers

    @property
    def entries(self) -> float:
        """Those of the factor."""
        return float(np.sum(self.weight * (self.below + (self.weight + 1) / 2)))

    @property
    def operations(self) -> float:
        """The multiplications and additions that the factorisation needs."""
        return float(np.sum(self.weight * (self.below + self.weight / 2) ** 2))

    @property
    def waiting(self) -> float:
        """About the most entries of updates that wait for their parents at once."""
        own = np.arange(len(self.parent))
        # That of a last child is taken at once.
        sizes = np.where(self.parent > own + 1, self.below.astype(float) ** 2, 0)
        return float(np.cumsum(sizes - np.bincount(self.parent, sizes)[:-1]).max())

    @property
    def height(self) -> int:
        """The most unknowns on a path to a root."""
        return int(
            np.cumsum(
                np.bincount(self.first, self.weight, len(self.first))
                - np.append(0, self.weight[:-1])
            ).max()
        )


def eliminate(
    graph: Graph, zero_diagonal: Bool[np.ndarray, " n"], *, dissect: bool
) -> EliminationTree:
    """`zero_diagonal` marks the unknowns without that entry."""
    node, graph, zero_diagonal = _merge_pairs(graph, zero_diagonal)
    twin, graph, zero_diagonal = _merge_twins(graph, zero_diagonal)
    node = twin[node]
    rank = by_dissection(graph, np.bincount(node)) if dissect else by_degree(graph)
    tree = _tree(graph, node, _after_neighbours(graph, rank, zero_diagonal))
    if dissect or tree.height <= _TALL * len(node) ** 0.5:
        return tree
    return _tree(graph, node, _after_neighbours(graph, with_cuts_last(graph, rank), zero_diagonal))


def _tree(graph: Graph, node: Integers, rank: Integers) -> EliminationTree:
    parent = _parents(_lower_triangle(graph, rank))
    place, first = _postorder(parent)
    rank, order = place[rank], np.argsort(place[:-1])
    parent, first, weight = place[parent[order]], first[order], np.bincount(rank[node])
    below = _rows_below(_lower_triangle(graph, rank), parent, weight, first)
    return EliminationTree(rank[node], parent, weight, below, first)


def _merge_twins(graph: Graph, zero_diagonal: np.ndarray) -> tuple[Integers, Graph, np.ndarray]:
    """Unknowns with equal rows, such as those at one point of a mesh, become one node."""
    labels = np.random.default_rng(0).integers(2**63, size=len(zero_diagonal), dtype=np.uint64)
    sums = np.add.reduceat(labels[graph.indices], graph.indptr[:-1]) + zero_diagonal
    node, graph = _merge(graph, sums)
    return node, graph, np.bincount(node, zero_diagonal) > 0


def _merge_pairs(graph: Graph, zero_diagonal: np.ndarray) -> tuple[Integers, Graph, np.ndarray]:
    """Two neighbours with no diagonal become one node, so that their pivot lies in one front.

    As Duff and Pralet do, it cuts the paths and cycles of a matching of rows to columns into pairs.
    """
    places, labels = np.flatnonzero(zero_diagonal), np.arange(len(zero_diagonal))
    if len(places) < 2:
        return labels, graph, zero_diagonal
    among = graph[places][:, places]
    edges = among > scipy.sparse.eye_array(len(places), dtype=bool, format="csr")
    edges.indices, edges.indptr = edges.indices.astype(np.int32), edges.indptr.astype(np.int32)
    following = csgraph.maximum_bipartite_matching(edges, perm_type="column")
    heads = np.setdiff1d(np.arange(len(places)), following)
    partner, after = [-1] * len(places), following.tolist()
    for one in [*heads.tolist(), *range(len(places))]:
        while one >= 0 and partner[one] < 0 and (other := after[one]) >= 0 and partner[other] < 0:
            partner[one], partner[other], one = other, one, after[other]
    paired = np.array(partner) >= 0
    labels[places[paired]] = np.minimum(places, places[partner])[paired]
    node, graph = _merge(graph, labels)
    return node, graph, np.bincount(node, zero_diagonal) == 1


def _merge(graph: Graph, labels: np.ndarray) -> tuple[Integers, Graph]:
    """One node for each label, in the order of their first members."""
    _, members, node = np.unique(labels, return_index=True, return_inverse=True)
    node = np.argsort(np.argsort(members))[node]
    if len(members) == len(labels):
        return node, graph
    merge = scipy.sparse.csr_array((np.ones(len(node), bool), (np.arange(len(node)), node)))
    return node, merge.T.tocsr() @ graph @ merge


def _after_neighbours(graph: Graph, rank: Integers, zero_diagonal: np.ndarray) -> Integers:
    """A node with no diagonal waits for its neighbours, whose elimination gives it a pivot."""
    last = np.maximum.reduceat(np.where(zero_diagonal, 0, rank)[graph.indices], graph.indptr[:-1])
    return np.argsort(np.argsort(np.where(zero_diagonal, np.maximum(rank, last + 0.5), rank)))


def _lower_triangle(graph: Graph, rank: Integers) -> Graph:
    """Without the diagonal, renumbered, and with each row sorted."""
    rank = rank.astype(np.int32)
    rows, columns = np.repeat(rank, np.diff(graph.indptr)), rank[graph.indices]
    kept = rows > columns
    return scipy.sparse.csr_array(
        (np.ones(kept.sum(), bool), (rows[kept], columns[kept])), graph.shape
    )


def _parents(lower: Graph) -> Integers:
    """Liu's algorithm. It needs only the edges that first join two subtrees."""
    count = lower.shape[0]
    times = np.repeat(np.arange(count, dtype=float), np.diff(lower.indptr))
    timed = scipy.sparse.csr_array((times, lower.indices, lower.indptr), lower.shape)
    joins = np.sort(csgraph.minimum_spanning_tree(timed).tocoo().coords, axis=0)
    parent, ancestor = [count] * count, list(range(count))
    for node, later in zip(*joins[:, np.argsort(joins[1])].tolist(), strict=True):
        while (above := ancestor[node]) != node:
            ancestor[node], node = later, above
        parent[node] = ancestor[node] = later
    return np.array(parent)


def _postorder(parent: Integers) -> tuple[Integers, Integers]:
    """The new number of each node and of the roots' parent, and the first in each subtree."""
    parents, count = parent.tolist(), len(parent)
    sizes = [1] * (count + 1)
    for node, above in enumerate(parents):
        sizes[above] += sizes[node]
    place = [count] * (count + 1)
    taken = place.copy()
    for node in reversed(range(count)):
        place[node] = taken[node] = taken[parents[node]] - 1
        taken[parents[node]] -= sizes[node]
    return np.array(place), np.array(place) - sizes + 1


def _rows_below(lower: Graph, parent: Integers, weight: Integers, first: Integers) -> Integers:
    """The column counts of Gilbert, Ng and Peyton.

    A row of the factor fills the paths from its entries up to its own node. Marking where these
    paths begin, meet and end makes each count a sum over a subtree.
    """
    rows, columns = lower.tocoo().coords
    ends, same_row = rows.copy(), np.flatnonzero(rows[1:] == rows[:-1])
    # In postorder, the paths from a < b meet at the largest parent of the nodes from a to b - 1.
    a, b = columns[same_row], columns[same_row + 1]
    level, largest = np.frexp(b - a)[1] - 1, parent
    for power in range(level.max(initial=-1) + 1):
        now = np.flatnonzero(level == power)
        ends[same_row[now]] = np.maximum(largest[a[now]], largest[b[now] - 2**power])
        largest = np.maximum(largest[: -(2**power)], largest[2**power :])
    begun, ended = (np.bincount(x, weight[rows], len(parent)) for x in (columns, ends))
    totals = np.concatenate([[0], np.cumsum(begun - ended)]).astype(int)
    return totals[1:] - totals[first]
