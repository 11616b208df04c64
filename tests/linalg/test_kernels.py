"""The numerical building blocks against dense linear algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from jaxrq._core.compiling import with_numpy_promotion
from jaxrq._core.vectors import Tree, inner
from jaxrq._linalg import tridiagonal
from jaxrq._linalg.cg import cg
from jaxrq._linalg.householder import _by_reflections
from jaxrq._linalg.orthonormal import tall_svd
from jaxrq._linalg.tridiagonal import Jacobi, solve_with_derivative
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


def test_shifted_solves_with_a_whole_matrix():
    rng = np.random.default_rng(1)
    diagonal, off = rng.uniform(2, 3, 6), rng.uniform(0, 1, 6)
    T = np.diag(diagonal + 0.5) + np.diag(off[:5], 1) + np.diag(off[:5], -1)
    y = np.linalg.solve(T, 3 * np.eye(6)[0])
    found = solve_with_derivative(Jacobi(*jnp.array([diagonal, off])), *jnp.array([-0.5, 3]))
    assert_allclose(found, [y, np.linalg.solve(T, y)])


@pytest.mark.parametrize("form", ["rows", "segments"])
def test_shifted_solves_with_a_leading_block(form):
    rng = np.random.default_rng(1)
    diagonal, off = 2 + 1e-5 * rng.random(1100), 1 - 1e-5 * rng.random(1100)
    kernels = [getattr(tridiagonal, f"_{name}_by_{form}") for name in ("resolvent", "sturm")]

    @jax.jit
    def both(size, shift):
        return [kernel(Jacobi(*jnp.array([diagonal, off])), size, shift) for kernel in kernels]

    for size in (1, 6, 512, 1100):
        T = np.diag(diagonal[:size]) + np.diag(off[: size - 1], 1) + np.diag(off[: size - 1], -1)
        lowest, beta = (
            scipy.linalg.eigvalsh_tridiagonal(diagonal[:size], off[: size - 1])[0],
            off[size - 1],
        )
        G = np.linalg.inv(T - (lowest - 1e-6) * np.eye(size))
        y, w = G[0], G @ G[0]
        found, sturm = both(np.int32(size), lowest - 1e-6)
        assert_allclose(found.moments, [y @ y, y @ w, w @ w, True])
        expected = [y[0], beta * abs(y[-1]), w[-1] / y[-1]]
        assert_allclose([found.first, found.tail, found.tail_rate], expected)
        assert_allclose(sturm[1:], [beta**2 * G[-1, -1], beta * abs(y[-1]), True])
        for offset in (-1e-14, 1e-14, 1.0):
            found, sturm = both(np.int32(size), lowest + offset)
            assert found.moments.definite == sturm.definite == (offset < 0)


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
