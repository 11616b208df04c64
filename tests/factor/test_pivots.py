"""Matrices whose diagonal is tiny, zero or absent are solved as a pivoting LU solves them."""

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxrq
from tests.factor.patterns import saddle
from tests.matrices import grid_adjacency


@pytest.mark.parametrize(
    ("tiny", "dtype", "rhs", "x"), [(3e-16, "f8", [3, 1], [1, 3]), (1e-8, "f4", [1, 1], [1, 1])]
)
def test_a_tiny_diagonal_entry(tiny, dtype, rhs, x):
    F = jaxrq.factorize(np.array([[tiny, 1], [1, 0]], dtype))
    assert_allclose(F.solve(rhs), x, rtol=4 * np.finfo(dtype).eps)


def test_a_barrier_system_that_its_diagonal_would_scale_to_a_singular_one():
    J = np.array([[1.0, 1], [1, -1]])
    A = np.block([[np.diag([1e-17, 1]), J.T], [J, np.zeros((2, 2))]])
    F = jaxrq.factorize(A)
    assert tuple(F.inertia) == (2, 0, 2)
    assert_allclose(F.solve(np.arange(1.0, 5)), np.linalg.solve(A, np.arange(1.0, 5)), rtol=1e-14)


def with_stored_zeros(A):
    A, places = A.tocoo(), np.arange(A.shape[0])
    return jaxrq.Sparse(
        np.r_[A.data, 0 * places], np.r_[A.row, places], np.r_[A.col, places], A.shape
    )


def adjacency(rng):
    return grid_adjacency(20, lambda count: rng.uniform(0.5, 1.5, count))


def bipartite(rng):
    G = scipy.sparse.random_array((200, 200), density=0.02, random_state=np.random.default_rng(0))
    G = (G + scipy.sparse.eye_array(200)).tocsr()
    G.data = rng.standard_normal(G.nnz)
    return scipy.sparse.block_array([[None, G], [G.T, None]])


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("form", [with_stored_zeros, jaxrq.as_operator])
@pytest.mark.parametrize("matrix", [adjacency, bipartite, lambda rng: saddle(18, rng)])
def test_solves_and_inertia_without_a_diagonal(matrix, form):
    for seed in range(20):
        A = matrix(np.random.default_rng(seed))
        F, dense, rhs = jaxrq.factorize(form(A)), A.toarray(), np.ones(A.shape[0])
        assert F.inertia.negative == np.sum(np.linalg.eigvalsh(dense) < 0)
        x = np.linalg.solve(dense, rhs)
        assert_allclose(F.solve(rhs), x, atol=1e-15 * np.linalg.cond(dense) * abs(x).max())


def test_a_count_in_float32_with_both_diagonal_blocks_empty():
    matrices = (bipartite(np.random.default_rng(seed)) for seed in range(20))
    held = [A for A in matrices if np.linalg.cond(A.toarray()) < 2e4]
    counts = [jaxrq.count_eigenvalues(A.astype(np.float32), -np.inf, 0) for A in held]
    assert len(held) > 10
    assert counts == [200] * len(held)


def test_a_solve_that_fails_raises_unless_told_not_to():
    rhs = np.array([[1, np.nan], [2, 0]])
    with pytest.raises(Exception, match="`rhs` holds NaN"):
        jaxrq.factorize(np.eye(2)).solve(rhs)
    with pytest.raises(Exception, match="`rhs` holds NaN"):
        jax.jit(lambda F: F.solve(rhs))(jaxrq.factorize(np.eye(2))).block_until_ready()
    for X in (
        jaxrq.factorize(np.eye(2), throw=False).solve(rhs),
        jaxrq.factorize(np.eye(2)).solve(rhs, throw=False),
    ):
        assert_allclose(X, [[1, np.nan], [2, np.nan]])
