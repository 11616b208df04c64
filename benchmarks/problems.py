"""The inputs of the benchmarks."""

import numpy as np
import scipy.sparse
import scipy.spatial


def symmetric(rng, n):
    x = rng.standard_normal((n, n))
    return (x + x.T) / np.sqrt(2 * n)


def kernel_matrix(rng, n):
    """The Gaussian kernel on random points of a cube, with a trace of 10."""
    points = rng.uniform(-1, 1, (n, 3))
    return 10 / n * np.exp(-2 * scipy.spatial.distance.cdist(points, points, "sqeuclidean"))


def constraints(rng, n, m):
    """Random constraints whose shortest solution has length 0.6."""
    C = rng.standard_normal((n, m))
    point = C @ rng.standard_normal(m)
    return C, C.T @ point * 0.6 / np.linalg.norm(point)


def grid_with_potential(side):
    """The 5-point Laplacian plus a harmonic well that rises to 1 in the corners."""
    path = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    x = np.linspace(-1, 1, side)
    potential = (x[:, None] ** 2 + x[None] ** 2).ravel() / 2
    return (scipy.sparse.kronsum(path, path) + scipy.sparse.diags_array(potential)).tocsr()


def nearest_neighbour_graph(rng, n, neighbours=10):
    points = rng.standard_normal((n, 3))
    nearest = scipy.spatial.KDTree(points).query(points, neighbours + 1)[1][:, 1:]
    return graph_of(rng, n, np.repeat(np.arange(n), neighbours), nearest.ravel())


def power_law_graph(rng, n, mean_degree=16):
    """Chung and Lu's model, with degrees that fall off with the exponent 2.5."""
    weights = rng.permutation(np.arange(1, n + 1) ** (-2 / 3))
    return graph_of(rng, n, *rng.choice(n, (2, n * mean_degree // 2), p=weights / weights.sum()))


def graph_of(rng, n, rows, cols):
    edges = scipy.sparse.coo_array(
        (rng.uniform(size=len(rows)), (rows.astype(np.int32), cols.astype(np.int32))), (n, n)
    )
    return (edges + edges.T).tocsr()
