"""Eigenvalues that single precision hardly tells apart: close, repeated, or beside a far one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrq
from tests.matrices import as_function
from tests.spectra import assert_eigenpairs, with_eigenvalues

N, EPS = 60, np.finfo(np.float32).eps


def solve(method, A, start):
    if method == "grqi":
        return jaxrq.grqi(A, start, throw=False)
    return jaxrq.eigsh(A, start.shape[1], which="SA", method=method, throw=False)


@pytest.mark.parametrize("far", [1e4, -1e4, 1e5, 1e6, 1e7, -1e7])
def test_one_far_eigenvalue_hides_no_other_of_large_magnitude(far):
    d = np.float32(np.r_[np.linspace(0, 1, 100)[:-1], far])
    w, _ = jaxrq.eigsh(jax.tree_util.Partial(jnp.multiply, d), 3, dense=False, like=d)
    assert_allclose(w, np.sort(d[-3:]), rtol=1e-5)


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("form", [jnp.asarray, as_function], ids=["array", "function"])
@pytest.mark.parametrize("method", ["iterate", "grqi"])
def test_many_copies_of_the_last_wanted_eigenvalue(method, form):
    rng, k = np.random.default_rng(0), 4
    for _ in range(150):
        d, first = np.sort(rng.uniform(-1, 1, N)), rng.integers(k + 1)
        d[first : first + rng.integers(5, N)] = d[first]
        A = np.float32(with_eigenvalues(rng, d + rng.choice([0, 1, 10])))
        start = np.float32(np.linalg.eigh(A)[1][:, :k] + 1e-3 * rng.standard_normal((N, k)))
        if method == "grqi":
            assert_eigenpairs(jaxrq.grqi(form(A), start), A)
        else:
            sol = jaxrq.eigsh(form(A), k, which="SA", dense=False, like=A[0])
            assert_eigenpairs(sol, A, which="SA")


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.parametrize("method", ["dense", "iterate", "factorize", "grqi"])
def test_the_gradient_across_a_small_gap_is_right_or_flagged(method, k):
    def loss(A, weights, start):
        sol = solve(method, A, start)
        return (weights @ sol.eigenvectors[:, 0]) ** 2, sol.repeated[0]

    gradient, rng = jax.jit(jax.grad(loss, has_aux=True)), np.random.default_rng(0)
    for gap in np.repeat([5, 10, 20, 30, 50, 100, 1000], 10):
        d = np.r_[-1, -1 + gap * EPS, rng.uniform(-0.8, 1, N - 2)]
        A, c = np.float32(with_eigenvalues(rng, d)), np.float32(rng.standard_normal(N))
        w, V = np.linalg.eigh(np.float64(A))
        found, repeated = gradient(A, c, np.float32(V[:, :k] + 1e-3 * rng.standard_normal((N, k))))
        if repeated or np.isnan(found).any():
            assert gap < 1000
            continue
        # First-order perturbation theory, and the most that the gradient could be across this gap.
        along = V.T @ c
        half = along[0] * np.outer(V[:, 1:] @ (along[1:] / (w[0] - w[1:])), V[:, 0])
        size = along[:2] @ along[:2] / (w[1] - w[0]) / 2**0.5
        assert np.linalg.norm(np.asarray(found) - half - half.T) < 0.05 * size, gap
