"""Sparse Hermitian matrices of many structures."""

import numpy as np
import scipy.sparse
import scipy.spatial


def path(n):
    return scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))


def grid(*sides):
    matrix = path(sides[0])
    for side in sides[1:]:
        matrix = scipy.sparse.kronsum(matrix, path(side))
    return scipy.sparse.csr_array(matrix)


def laplacian(n, rows, columns, rng):
    edges = scipy.sparse.csr_array((rng.uniform(0.1, 1, len(rows)), (rows, columns)), (n, n))
    return scipy.sparse.csr_array(scipy.sparse.csgraph.laplacian(edges + edges.T))


def neighbours(n, rng, count=6):
    points = rng.random((n, 2))
    nearest = scipy.spatial.KDTree(points).query(points, count + 1)[1][:, 1:]
    return laplacian(n, np.repeat(np.arange(n), count), nearest.ravel(), rng)


def saddle(side, rng):
    """A grid with a constraint on each of many short runs of unknowns."""
    A, count = grid(side, side), side**2 // 3
    rows = np.repeat(np.arange(count), 4)
    columns = (3 * rows + np.tile(np.arange(4), count)) % side**2
    C = scipy.sparse.csr_array((rng.standard_normal(len(rows)), (rows, columns)))
    return scipy.sparse.block_array([[A, C.T], [C, None]], format="csr")


def with_phases(A, rng):
    """A complex matrix with the same pattern, which no change of phases makes real."""
    upper = scipy.sparse.triu(A, 1, format="csr").astype(complex)
    upper.data *= np.exp(1j * rng.uniform(-1, 1, upper.nnz))
    return upper + upper.conj().T + scipy.sparse.diags_array(A.diagonal())


def _random(n, count, rng):
    return laplacian(n, *rng.integers(n, size=(2, count)), rng)


PATTERNS = {
    "one unknown": lambda rng: scipy.sparse.csr_array([[3.0]]),
    "diagonal": lambda rng: scipy.sparse.diags_array(rng.uniform(1, 2, 100)).tocsr(),
    "path": lambda rng: grid(300),
    "grid": lambda rng: grid(23, 19),
    "cube": lambda rng: grid(8, 7, 9),
    "three unknowns a point": lambda rng: scipy.sparse.kron(grid(11, 12), np.eye(3) + 0.3).tocsr(),
    "star": lambda rng: laplacian(400, np.zeros(399, int), np.arange(1, 400), rng),
    "many components": lambda rng: _random(500, 230, rng),
    "expander": lambda rng: _random(700, 9000, rng),
    "neighbours": lambda rng: neighbours(600, rng),
    "saddle": lambda rng: saddle(18, rng),
}
