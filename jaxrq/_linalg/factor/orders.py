"""Orders of elimination that keep a factor small: minimum degree, and nested dissection."""

import importlib.util
import pickle
import subprocess
import sys
from typing import TypeAlias

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Int
from scipy.sparse import csgraph

from ..._operators.patterns import Integers

Graph: TypeAlias = scipy.sparse.csr_array
"""A symmetric pattern with a full diagonal."""

# METIS holds Python's lock and takes over the handler of SIGTERM, so it gets a process of its own.
_METIS = """
import pickle, sys
sys.path[:] = pickle.load(sys.stdin.buffer)
import numpy, pymetis
*graph, weights = (x.astype(pymetis.zero_copy_dtype()) for x in pickle.load(sys.stdin.buffer))
rank = pymetis.nested_dissection(pymetis.CSRAdjacency(*graph), vweights=weights)[1]
pickle.dump(numpy.array(rank, numpy.int32), sys.stdout.buffer)
"""


def as_graph(rows: Integers, columns: Integers, size: int) -> Graph:
    diagonal = np.arange(size, dtype=np.int32)
    places = np.concatenate([rows, diagonal]), np.concatenate([columns, diagonal])
    half = scipy.sparse.csr_array((np.ones(len(places[0]), bool), places), (size, size))
    return (half + half.T).tocsr()


def distances(graph: Graph) -> tuple[Integers, Integers]:
    """The component of each unknown, and how far it lies from an end of that."""
    places = (x.astype(np.int32, copy=False) for x in (graph.indices, graph.indptr))
    graph = scipy.sparse.csr_array((np.ones(graph.nnz), *places), graph.shape)
    component = csgraph.connected_components(graph, connection="strong")[1]
    found = np.zeros(len(component))
    for _ in range(2):
        far = np.lexsort((found, component))[np.cumsum(np.bincount(component)) - 1]
        found = csgraph.dijkstra(graph, indices=far, unweighted=True, min_only=True)
    return component, found.astype(int)


def level_sizes(graph: Graph) -> Integers:
    """How many unknowns lie at each distance from an end of the largest component."""
    component, distance = distances(graph)
    return np.bincount(distance[component == np.bincount(component).argmax()])


def can_dissect() -> bool:
    return importlib.util.find_spec("pymetis") is not None


def by_dissection(graph: Graph, weight: Integers) -> Int[np.ndarray, " nodes"]:
    """The place of each node in METIS's order."""
    edges = graph > scipy.sparse.eye_array(len(weight), dtype=bool, format="csr")
    if edges.nnz == 0:
        return np.arange(len(weight))
    given = pickle.dumps(sys.path) + pickle.dumps((edges.indptr, edges.indices, weight))
    command = [sys.executable, "-I", "-c", _METIS]
    done = subprocess.run(command, input=given, stdout=subprocess.PIPE, check=True)
    return pickle.loads(done.stdout)


def by_degree(graph: Graph) -> Int[np.ndarray, " nodes"]:
    """Likewise in Liu's multiple minimum degree. Hubs, which would slow it, come last."""
    size, degrees = graph.shape[0], np.diff(graph.indptr)
    usual = degrees <= 16 + 10 * size**0.5
    rank = size + np.arange(size)
    if usual.any():
        part = graph if usual.all() else graph[usual][:, usual]
        own = part.indices == np.repeat(np.arange(part.shape[0]), np.diff(part.indptr))
        # SciPy gives the order with a factor alone. This one, of the identity, takes no time.
        places = part.indices.astype(np.int32), part.indptr.astype(np.int32)
        rank[usual] = scipy.sparse.linalg.spilu(
            scipy.sparse.csc_array((own.astype(np.float32), *places), part.shape),
            drop_tol=1,
            fill_factor=1,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            relax=1,
            panel_size=1,
            options={"SymmetricMode": True, "Equil": False},
        ).perm_c
    return rank


def with_cuts_last(graph: Graph, rank: Integers) -> Integers:
    """Minimum degree eats a long graph from its ends, a front at a time. Cuts make more ends.

    They are levels, in the order in which halving would meet them.
    """
    component, distance = distances(graph)
    length = np.zeros(component.max() + 1, int)
    np.maximum.at(length, component, distance + 1)
    stride = np.maximum(2 * np.bincount(component) // length, 8)[component]
    number = np.where((distance % stride == 0) & (length[component] > 4 * stride), distance, 0)
    number //= stride
    return (number & -number) * (rank.max() + 1) + rank
