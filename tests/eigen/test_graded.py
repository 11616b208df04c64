"""However A or B is scaled, success means eigenvalues that are right beside their own size."""

import functools

import jax
import mpmath
import numpy as np
import pytest

import jaxrq
from tests.matrices import as_function, grid_laplacian, normal

N, K = 14, 2
# What is graded, by how many decades, and whether the order is shuffled.
PROBLEMS = [
    (graded, decades, shuffled)
    for graded in ("A", "diagonal A", "B", "both")
    for decades, shuffled in [(2, False), (5, True), (8, False), (12, True)]
]


@functools.cache
def graded_problem(index):
    """A and B, which float32 holds exactly, with their eigenpairs from 60 digits."""
    (graded, decades, shuffled), rng = PROBLEMS[index], np.random.default_rng(index)
    d = np.logspace(0, -decades / 2, N)
    d = rng.permutation(d) if shuffled else d
    T = 2.5 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1)
    if index % 3 == 0:
        T = np.eye(N) + np.cov(normal(rng, (N, 2 * N)))
    M = np.eye(N) + (np.eye(N, k=1) + np.eye(N, k=-1)) / 4
    A = {"B": T, "diagonal A": np.diag(d**2)}.get(graded, d[:, None] * T * d)
    e = {"B": d, "both": d[::-1] ** 0.5}.get(graded)
    B = np.eye(N) if e is None else e[:, None] * M * e
    A, B = (((X + X.T) / 2).astype(np.float32).astype(float) for X in (A, B))
    with mpmath.workdps(60):
        inverse = mpmath.cholesky(mpmath.matrix(B)) ** -1
        w, V = mpmath.eigsy(inverse * mpmath.matrix(A) * inverse.T)
        w, V = (np.array(X.tolist(), float) for X in (w, inverse.T * V))
    return A, None if e is None else B, w[:, 0], V


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("form", [np.asarray, as_function], ids=["array", "function"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("mass", [True, False])
@pytest.mark.parametrize("selection", ["SA", "LA", "sigma"])
def test_dense_eigsh_succeeds_only_with_the_right_eigenvalues(selection, mass, dtype, form):
    sweep_eigsh(selection, True, mass, dtype, form)


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("form", [np.asarray, as_function], ids=["array", "function"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("mass", [False, True])
@pytest.mark.parametrize("selection", ["SA", "LA", "sigma"])
def test_iterative_eigsh_succeeds_only_with_the_right_eigenvalues(selection, mass, dtype, form):
    sweep_eigsh(selection, False, mass, dtype, form)


def sweep_eigsh(selection, dense, mass, dtype, form):
    @jax.jit
    def solve(A, B, sigma, X0):
        wanted = {"sigma": sigma} if selection == "sigma" else {"which": selection}
        return jaxrq.eigsh(A, K, B=B, X0=X0, dense=dense, max_steps=120, throw=False, **wanted)

    for index, (_, decades, _) in enumerate(PROBLEMS):
        A, B, w, V = graded_problem(index)
        if (B is not None) != mass:
            continue
        sigma = dtype(1.01 * w[3])
        ranked = np.argsort({"SA": w, "LA": -w, "sigma": abs(w - sigma)}[selection])
        operators = form(A.astype(dtype)), None if B is None else form(B.astype(dtype))
        # The second start is exact, but for the best eigenvector, which it lacks.
        for X0 in (np.zeros((N, K + 2)), V[:, ranked[1 : K + 3]]):
            sol = solve(*operators, sigma, X0.astype(dtype))
            expected, case = np.sort(w[ranked[:K]]), str(PROBLEMS[index])
            if not (sol.success or dense or dtype == np.float64 or decades <= 5):
                # Out of the reach of products in float32, the default must get there instead.
                assert str(sol.status) in ("max_steps_reached", "stagnated", "unverified"), case
                wanted = {"sigma": sigma} if selection == "sigma" else {"which": selection}
                sol = jaxrq.eigsh(operators[0], K, B=operators[1], X0=X0.astype(dtype), **wanted)
            assert sol.success, (case, sol.status)
            np.testing.assert_allclose(sol.eigenvalues, expected, rtol=1e-2, err_msg=case)


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("form", [np.asarray, as_function], ids=["array", "function"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("mass", [True, False])
def test_grqi_succeeds_only_with_eigenvalues(mass, dtype, form):
    for index in range(len(PROBLEMS)):
        A, B, w, V = graded_problem(index)
        if (B is not None) != mass:
            continue
        rng = np.random.default_rng(index)
        A, B = form(A.astype(dtype)), None if B is None else form(B.astype(dtype))
        for chosen in ([0, 1], [2, N - 1], [N - 2, N - 1]):
            X0 = V[:, chosen] + 1e-3 * V @ normal(rng, (N, K))
            sol = jaxrq.grqi(A, X0.astype(dtype), B=B)
            errors = abs(np.asarray(sol.eigenvalues)[:, None] / w - 1).min(axis=1)
            assert errors.max() < 1e-2, PROBLEMS[index]


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("form", [np.asarray, as_function], ids=["array", "function"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("dense", [False, True])
def test_an_eigenvalue_of_zero_is_no_failure(dense, dtype, form):
    grid = grid_laplacian(6).toarray()
    grid -= np.diag(grid.sum(axis=1))
    isolated = np.pad(grid, (0, 4))
    path = np.diag(np.r_[1, np.full(38, 2), 1]) - np.eye(40, k=1) - np.eye(40, k=-1)
    for A in (isolated, path, np.diag(np.arange(40.0)), np.ones((40, 40)), 1e-9 * isolated):
        like = np.zeros(40, dtype)
        sol = jaxrq.eigsh(form(A.astype(dtype)), 3, which="SA", dense=dense, like=like)
        w = np.linalg.eigvalsh(A)
        np.testing.assert_allclose(sol.eigenvalues, w[:3], atol=40 * np.finfo(dtype).eps * w[-1])


def test_one_far_eigenvalue_leaves_the_next_accurate():
    d = np.r_[np.linspace(0, 1, 100)[:-1], 1e4].astype(np.float32)
    w, _ = jaxrq.eigsh(lambda v: d * v, 3, dense=False, like=d)
    np.testing.assert_allclose(w, d[-3:], rtol=1e-5)
