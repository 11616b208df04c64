"""The order in which unknowns are eliminated, and the tree of dependence that follows from it.

This runs on the host, in time and memory that follow the pattern and not the factor. So the size
of a factor is known before anything of that size is made.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
import pymetis
import scipy.sparse
from jaxtyping import Bool, Int
from scipy.sparse import csgraph

Indices: TypeAlias = Int[np.ndarray, " _"]
Graph: TypeAlias = scipy.sparse.csr_array
"""A symmetric pattern with a full diagonal."""


class EliminationTree(NamedTuple):
    """Its nodes are in postorder, and each stands for unknowns that have the same neighbours.

    Attributes:
        node: That of each unknown.
        parent: The first later node that this one's columns reach. For a root, the node count.
        weight: The number of unknowns in each node.
        below: The number of rows of the factor below each node.
        first: The first node of each subtree.
    """

    node: Indices
    parent: Indices
    weight: Indices
    below: Indices
    first: Indices

    @property
    def entries(self) -> float:
        """Those of the factor."""
        return float(np.sum(self.weight * (self.below + (self.weight + 1) / 2)))

    @property
    def operations(self) -> float:
        """The multiplications and additions that the factorisation needs."""
        return float(np.sum(self.weight * (self.below + self.weight / 2) ** 2))


def as_graph(rows: Indices, columns: Indices, size: int) -> Graph:
    diagonal = np.arange(size, dtype=np.int32)
    places = np.concatenate([rows, diagonal]), np.concatenate([columns, diagonal])
    half = scipy.sparse.csr_array((np.ones(len(places[0]), bool), places), (size, size))
    return (half + half.T).tocsr()


def level_sizes(graph: Graph) -> Indices:
    """How many unknowns lie at each distance from a far end of the largest component."""
    labels = csgraph.connected_components(graph, connection="strong")[1]
    start = np.argmax(labels == np.bincount(labels).argmax())
    far = csgraph.breadth_first_order(graph, start, return_predecessors=False)[-1]
    distances = csgraph.dijkstra(graph, indices=far, unweighted=True)
    return np.bincount(distances[np.isfinite(distances)].astype(int))


def eliminate(graph: Graph, zero_diagonal: Bool[np.ndarray, " n"]) -> EliminationTree:
    """Order by nested dissection. `zero_diagonal` marks the unknowns without that entry."""
    node, graph, zero_diagonal = _merge_pairs(graph, zero_diagonal)
    twin, graph, zero_diagonal = _merge_twins(graph, zero_diagonal)
    node = twin[node]
    weight = np.bincount(node)
    rank = _after_neighbours(graph, _dissect(graph, weight), zero_diagonal)
    parent = _parents(_lower_triangle(graph, rank))
    place, first = _postorder(parent)
    rank, order = place[rank], np.argsort(place[:-1])
    parent, first, weight = place[parent[order]], first[order], weight[np.argsort(rank)]
    below = _rows_below(_lower_triangle(graph, rank), parent, weight, first)
    return EliminationTree(rank[node], parent, weight, below, first)


def _merge_twins(graph: Graph, zero_diagonal: np.ndarray) -> tuple[Indices, Graph, np.ndarray]:
    """Unknowns with equal rows, such as those at one point of a mesh, become one node."""
    labels = np.random.default_rng(0).integers(2**63, size=len(zero_diagonal), dtype=np.uint64)
    sums = np.add.reduceat(labels[graph.indices], graph.indptr[:-1]) + zero_diagonal
    node, graph = _merge(graph, sums)
    return node, graph, np.bincount(node, zero_diagonal) > 0


def _merge_pairs(graph: Graph, zero_diagonal: np.ndarray) -> tuple[Indices, Graph, np.ndarray]:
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


def _merge(graph: Graph, labels: np.ndarray) -> tuple[Indices, Graph]:
    """One node for each label, in the order of their first members."""
    _, members, node = np.unique(labels, return_index=True, return_inverse=True)
    node = np.argsort(np.argsort(members))[node]
    if len(members) == len(labels):
        return node, graph
    merge = scipy.sparse.csr_array((np.ones(len(node), bool), (np.arange(len(node)), node)))
    return node, merge.T.tocsr() @ graph @ merge


def _dissect(graph: Graph, weight: Indices) -> Indices:
    """The place of each node in METIS's order."""
    edges = graph > scipy.sparse.eye_array(len(weight), dtype=bool, format="csr")
    if edges.nnz == 0:
        return np.arange(len(weight))
    starts, neighbours, weight = (
        x.astype(pymetis.zero_copy_dtype()) for x in (edges.indptr, edges.indices, weight)
    )
    adjacency = pymetis.CSRAdjacency(starts, neighbours)
    return np.array(pymetis.nested_dissection(adjacency, vweights=weight)[1], np.int32)


def _after_neighbours(graph: Graph, rank: Indices, zero_diagonal: np.ndarray) -> Indices:
    """A node with no diagonal waits for its neighbours, whose elimination gives it a pivot."""
    last = np.maximum.reduceat(np.where(zero_diagonal, 0, rank)[graph.indices], graph.indptr[:-1])
    return np.argsort(np.argsort(np.where(zero_diagonal, np.maximum(rank, last + 0.5), rank)))


def _lower_triangle(graph: Graph, rank: Indices) -> Graph:
    """Without the diagonal, renumbered, and with each row sorted."""
    rows, columns = (rank[x].astype(np.int32) for x in graph.tocoo().coords)
    kept = rows > columns
    return scipy.sparse.csr_array(
        (np.ones(kept.sum(), bool), (rows[kept], columns[kept])), graph.shape
    )


def _parents(lower: Graph) -> Indices:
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


def _postorder(parent: Indices) -> tuple[Indices, Indices]:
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


def _rows_below(lower: Graph, parent: Indices, weight: Indices, first: Indices) -> Indices:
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
