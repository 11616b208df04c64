"""The numerical building blocks against dense linear algebra."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from jaxrq._constrained.constraints import _tall_svd as tall_svd
from jaxrq._core.compiling import with_numpy_promotion
from jaxrq._core.vectors import Tree, inner
from jaxrq._linalg.cg import cg
from jaxrq._linalg.householder import _by_reflections
from jaxrq._linalg.tridiagonal import Jacobi, resolvent, solve_with_derivative
from tests.matrices import hermitian, normal


@pytest.mark.parametrize("smallest", [1.0, 1e-6, 1e-13])
def test_tall_svd_keeps_small_singular_values(smallest):
    rng = np.random.default_rng(0)
    values = np.append(np.geomspace(1, smallest, 5), 0)
    left, right = (np.linalg.qr(normal(rng, (rows, 6), complex))[0] for rows in (6, 100))
    vectors = (left * values[None]) @ right.T
    factors = with_numpy_promotion(tall_svd)(jnp.asarray(vectors), 4e-15)
    mixing, found, basis = map(np.asarray, factors)
    assert_allclose(found, values, atol=1e-14)
    assert_allclose(basis @ basis.conj().T, np.diag(values > 0), atol=1e-14)
    assert_allclose((mixing * found) @ basis, vectors, atol=1e-14)


def test_shifted_solves_with_a_leading_block():
    rng = np.random.default_rng(1)
    diagonal, off = rng.uniform(2, 3, 9), rng.uniform(0, 1, 9)
    T = np.diag(diagonal[:6] + 0.5) + np.diag(off[:5], 1) + np.diag(off[:5], -1)
    y = np.linalg.solve(T, np.eye(6)[0])
    w = np.linalg.solve(T, y)

    arguments = Jacobi(jnp.asarray(diagonal), jnp.asarray(off)), jnp.int32(6), jnp.array(-0.5)
    assert_allclose(solve_with_derivative(*arguments), np.pad([y, w], [(0, 0), (0, 3)]))
    found = resolvent(*arguments)
    assert_allclose(found.moments, [y @ y, y @ w, w @ w, True])
    assert_allclose([found.first, found.tail], [y[0], off[5] * abs(y[5])])


def solve(diagonal, rhs):
    return cg(
        lambda x: Tree({"a": diagonal[:2], "b": diagonal[2:]}) * x,
        Tree({"a": rhs[:2], "b": rhs[2:]}),
        inner=inner,
        project=lambda x: x,
        precondition=None,
        rtol=jnp.array(1e-12),
        backward_tol=jnp.array(1e-12),
        singular_below=jnp.array(1e-14),
        max_steps=50,
    )


def test_cg_solves_on_a_pytree():
    x, solved = solve(jnp.arange(1.0, 6), jnp.ones(5))
    assert solved
    assert_allclose(np.concatenate([x.leaves["a"], x.leaves["b"]]), 1 / np.arange(1, 6))


@pytest.mark.parametrize("lowest", [0.0, -1.0])
def test_cg_fails_where_the_operator_is_not_definite(lowest):
    assert not solve(jnp.array([lowest, 1, 2, 3, 4]), jnp.ones(5))[1]


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_the_portable_tridiagonal_reduction(dtype):
    A = scipy.linalg.block_diag(2.0, hermitian(np.random.default_rng(0), 6, dtype))
    rotation, diagonal, below = _by_reflections(jnp.asarray(A))
    Q = scipy.linalg.block_diag(1, rotation.entries)
    T = np.diag(diagonal) + np.diag(below, 1) + np.diag(below, -1)
    np.testing.assert_allclose(Q @ T @ Q.conj().T, A, atol=1e-14)
