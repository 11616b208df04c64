"""Derivatives of eigenpairs and subspaces, against closed forms and finite differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.csgraph
from jax.test_util import check_grads

import jaxrq
from tests.matrices import as_function, grid_adjacency, hermitian, normal
from tests.spectra import mass_matrix, with_eigenvalues


def mirrored(n, *places):
    matrix = np.zeros((n, n))
    for i, j in places:
        matrix[i, j] = matrix[j, i] = 1
    return matrix


def lowest(A, k, **options):
    return jaxrq.eigsh(A, k, which="SA", **options)


def projector(X):
    return X @ X.conj().T


def slope(f, mode=jax.jacfwd):
    return jax.jit(mode(f))(0.0)


@pytest.mark.slow(keep=-1)
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_repeat_elsewhere_spoils_no_simple_vector(mode):
    A = np.diag([1.0, 4, 4])

    def entries(t):
        first = lowest(A + t * mirrored(3, (0, 1)), 3).eigenvectors[:, 0]
        sol = lowest(A + t * mirrored(3, (1, 2)), 3)
        return jnp.append(first, (sol.basis @ sol.projected @ sol.basis.T)[1, 2])

    np.testing.assert_allclose(slope(entries, mode), [0, -1 / 3, 0, 1], atol=1e-14)


@pytest.mark.slow(keep=-1)
@pytest.mark.parametrize("k", [2, 3], ids=["cluster cut", "cluster whole"])
def test_nor_at_second_order(k):
    A, direction = np.diag([1.0, 4, 4]), mirrored(3, (0, 1), (1, 2))
    curvature = slope(lambda t: lowest(A + t * direction, k).eigenvectors[2, 0], jax.hessian)
    assert curvature == pytest.approx(2 / 9, abs=1e-14)


@pytest.mark.slow(keep=-1)
@pytest.mark.parametrize("dense", [True, False])
def test_a_repeat_inside_the_subspace(dense):
    def entries(t):
        sol = lowest(np.diag([1.0, 1, 3, 5]) + t * mirrored(4, (0, 2)), 2, dense=dense)
        return jnp.stack([projector(X)[0, 2] for X in (sol.basis, sol.eigenvectors)])

    np.testing.assert_allclose(slope(entries), -0.5, atol=1e-12)


SPECTRUM = np.array([-3.0, -2, 0.3, 0.3, 0.9, 2, 3, 4, 5, 6, 7, 8])


def scipy_loss(A, B, chosen):
    w, V = scipy.linalg.eigh(A, B)
    return subspace_loss(V[:, chosen], np.diag(w[chosen]).astype(A.dtype), V[:, chosen], w[chosen])


def subspace_loss(X, H, V, w):
    """A loss on the whole subspace, on a repeated pair, and on a simple eigenpair."""
    weights = np.cos(np.arange(len(X) ** 2)).reshape(len(X), -1).astype(X.dtype)
    whole = X @ H @ H @ X.conj().T + projector(X)
    parts, pair = projector(X) + projector(V[:, 2:]), H.trace().real - w[2]
    return (weights * whole + weights.T * parts).sum().real + pair**2 + w[2] ** 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "dtype"),
    [("eigsh", np.complex128), ("grqi", np.float64), ("grqi on products", np.float64)],
)
def test_an_interior_subspace_with_a_repeat_against_scipy_at_second_order(solver, dtype):
    rng, n = np.random.default_rng(0), len(SPECTRUM)
    B = mass_matrix(rng, n, dtype)
    L = np.linalg.cholesky(B)
    A = L @ with_eigenvalues(rng, SPECTRUM, dtype) @ L.conj().T
    dA, dB = hermitian(rng, n, dtype) / 4, hermitian(rng, n, dtype) / 20
    X0 = scipy.linalg.eigh(A, B)[1][:, 2:5] + 0.01 * normal(rng, (n, 3), dtype)
    solve = {
        "eigsh": lambda A, B: jaxrq.eigsh(A, 3, sigma=0.5, B=B),
        "grqi": lambda A, B: jaxrq.grqi(A, X0, B=B),
        "grqi on products": lambda A, B: jaxrq.grqi(as_function(A), X0, B=as_function(B)),
    }[solver]

    def loss(t):
        sol = solve(A + t.astype(dtype) * dA, B + t.astype(dtype) * dB)
        return subspace_loss(sol.basis, sol.projected, sol.eigenvectors, sol.eigenvalues)

    h = 2e-4
    f = [scipy_loss(A + t * dA, B + t * dB, slice(2, 5)) for t in h * np.arange(-2, 3)]
    first, second = jax.jit(lambda t: jax.jvp(jax.grad(loss), (t,), (1.0,)))(0.0)
    assert first == pytest.approx(np.dot([1, -8, 0, 8, -1], f) / (12 * h), rel=1e-8)
    assert second == pytest.approx(np.dot([-1, 16, -30, 16, -1], f) / (12 * h**2), rel=1e-5)


@pytest.mark.slow
def test_check_grads_at_a_repeat_with_fixed_entries():
    rng = np.random.default_rng(1)
    A = hermitian(rng, 8)
    A[1:-1, 1:-1] = with_eigenvalues(rng, np.array([1.0, 1, 2, 4, 5, 6]))

    @jax.jit
    def outputs(A):
        sol = lowest(A, 3, fixed=[0, -1])
        return sol.basis @ sol.projected @ sol.basis.T, sol.eigenvectors[:, 2], sol.eigenvalues[2]

    check_grads(outputs, (A,), order=2, eps=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["eigsh", "grqi"])
def test_a_cotangent_on_fixed_entries_counts_for_nothing(solver):
    rng = np.random.default_rng(4)
    A, B, weights = hermitian(rng, 12), mass_matrix(rng, 12), 100 * normal(rng, 12)
    w, V = scipy.linalg.eigh(A[1:, 1:], B[1:, 1:])
    v = V[:, 0] * np.sign(V[np.abs(V[:, 0]).argmax(), 0])

    def loss(A):
        if solver == "grqi":
            return weights @ jaxrq.grqi(A, np.r_[0, v], B=B, fixed=[0]).eigenvectors[:, 0]
        return weights @ lowest(A, 1, B=B, fixed=[0], dense=False).eigenvectors[:, 0]

    expected = np.pad(np.outer(V[:, 1:] @ (weights[1:] @ V[:, 1:] / (w[0] - w[1:])), v), (1, 0))
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(A), (expected + expected.T) / 2, atol=1e-6)


def test_a_complex_eigenvector_keeps_its_phase():
    A = hermitian(np.random.default_rng(2), 5, np.complex128)
    check_grads(jax.jit(lambda A: lowest(A, 2).eigenvectors), (A,), order=1, eps=1e-6)


@pytest.mark.slow(keep=-1)
@pytest.mark.parametrize(
    "solve",
    [
        functools.partial(lowest, k=2),
        functools.partial(lowest, k=2, dense=False),
        lambda A: jaxrq.grqi(A, np.eye(9)[:, :2]),
        lambda A: jaxrq.grqi(as_function(A), np.eye(9)[:, :2]),
    ],
    ids=["dense", "iterative", "grqi", "grqi on products"],
)
def test_only_a_cluster_that_is_cut_has_no_derivative(solve):
    # The direction couples the two halves of the cluster, and moves neither at first sight.
    A, direction = np.diag([1.0, 2, 2, 3, 4, 5, 6, 7, 8]), mirrored(9, (0, 0), (0, 3), (1, 2))

    def outputs(t):
        sol = solve(A + t * direction)
        V = sol.eigenvectors
        return jnp.stack(
            [sol.eigenvalues[0], V[3, 0], sol.eigenvalues[1], V[1, 1], sol.basis[0, 0]]
        )

    for found in jax.jit(lambda t: (jax.jacfwd(outputs)(t), jax.jacrev(outputs)(t)))(0.0):
        np.testing.assert_allclose(found, [1, -0.5, np.nan, np.nan, np.nan], atol=1e-9)


def test_a_tie_in_magnitude_has_no_derivative():
    def values(t):
        return jaxrq.eigsh(np.diag([-2.0, 1, 2, 5]) + t * np.eye(4), 2).eigenvalues

    np.testing.assert_allclose(slope(values), [np.nan, 1])


@pytest.mark.slow(keep=-1)
@pytest.mark.parametrize("dense", [True, False])
def test_a_failed_lane_is_nan_unless_it_is_masked(dense):
    A = np.diag(np.arange(1.0, 9))
    lanes = np.stack([A, np.where(A == 3, np.nan, A)])

    def loss(lanes, mask):
        sol = jax.vmap(lambda A: lowest(A, 1, dense=dense, throw=False))(lanes)
        total = sol.eigenvalues[:, 0] + sol.eigenvectors[:, 1, 0]
        return jnp.where(sol.success | ~mask, total, 0).sum()

    gradient = jax.jit(jax.grad(loss))
    expected = mirrored(8, (0, 0)) - mirrored(8, (0, 1)) / 2
    np.testing.assert_allclose(gradient(lanes, jnp.array(True)), [expected, 0 * A], atol=1e-9)
    assert np.isnan(gradient(lanes, jnp.array(False))[1]).any()


@pytest.mark.slow
def test_a_band_matrix_and_a_tiny_cotangent():
    n = 300
    d, e = np.linspace(0, 1, n) ** 2 + 2, -np.ones(n - 1)
    w, V = scipy.linalg.eigh_tridiagonal(d, e)
    v, weights = V[:, 5] * np.sign(V[np.abs(V[:, 5]).argmax(), 5]), np.cos(np.arange(n))

    def loss(d):
        return 1e-200 * jnp.dot(weights, jaxrq.grqi(jaxrq.Tridiagonal(d, e), v).eigenvectors[:, 0])

    rest = np.delete(V, 5, axis=1)
    expected = v * (rest @ (weights @ rest / (w[5] - np.delete(w, 5))))
    np.testing.assert_allclose(1e200 * jax.jit(jax.grad(loss))(d), expected, atol=1e-8)


@pytest.mark.slow
def test_the_sharpness_of_a_pytree_has_a_gradient():
    def f(p, weight):
        return weight * jnp.sum(p["w"] ** 4) + jnp.sum(p["b"] ** 2)

    def sharpness(p, weight):
        return jaxrq.eigsh(jaxrq.hessian_operator(f, p, weight), 1, dense=False).eigenvalues[0]

    p = {"w": jnp.arange(6.0).reshape(2, 3), "b": jnp.ones(4), "unused": None}
    d_p, d_weight = jax.jit(jax.grad(sharpness, (0, 1)))(p, 2.0)
    np.testing.assert_allclose(d_p["w"], [[0, 0, 0], [0, 0, 24 * 2 * 5]], atol=1e-6)
    assert d_weight == pytest.approx(12 * 25)


def test_one_step_is_differentiable():
    rng = np.random.default_rng(3)
    step = jax.jit(lambda A, X: projector(jaxrq.grqi_step(A, X)))
    check_grads(step, (hermitian(rng, 5), normal(rng, (5, 2))), order=1, eps=1e-6)


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize(("dtype", "penalty", "rtol"), [("f8", 1e16, 1e-8), ("f4", 1e6, 1e-3)])
def test_a_penalty_does_not_stop_the_solve_of_a_derivative_early(dtype, penalty, rtol):
    rng, held = np.random.default_rng(0), np.arange(324) < 18
    L = scipy.sparse.csgraph.laplacian(grid_adjacency(18, lambda m: rng.uniform(0.5, 1.5, m)))
    A, (c, d) = (L + scipy.sparse.diags_array(penalty * held)).tocoo(), normal(rng, (2, 324))

    def loss(t):
        values = A.data.astype(dtype) + t * (d[A.row] * (A.row == A.col)).astype(dtype)
        sol = lowest(jaxrq.Sparse(values, A.row, A.col, A.shape), 1, method="factorize")
        return c.astype(dtype) @ sol.eigenvectors[:, 0] ** 2

    w, V = np.linalg.eigh(L.toarray()[18:, 18:])
    left, right = (V[:, 1:].T @ (x[18:] * V[:, 0]) for x in (c, d))
    found = jax.jit(jax.grad(loss))(np.zeros((), dtype))
    assert found == pytest.approx(2 * left @ (right / (w[0] - w[1:])), rel=rtol)
