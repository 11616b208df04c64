"""`real_eigenpair` against SciPy and closed forms. Most cases share one compiled program."""

import functools
import itertools

import jax
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from jaxrq import Status, real_eigenpair
from tests.matrices import hermitian, normal

N = 6
EYE = np.eye(N)
ROTATION = np.array([[0.6, -0.8], [0.8, 0.6]])

solve = functools.partial(real_eigenpair, throw=False, history=True)


def with_spectrum(rng, eigenvalues):
    """A matrix that is not symmetric, and its unit eigenvectors."""
    V = np.linalg.qr(normal(rng, (N, N)))[0] @ (EYE + 0.3 * np.triu(normal(rng, (N, N)), 1))
    return V @ np.diag(eigenvalues) @ np.linalg.inv(V), V / np.linalg.norm(V, axis=0)


def assert_eigenpair(solution, A):
    assert solution.success, solution.status
    x, value = np.asarray(solution.eigenvector), float(solution.eigenvalue)
    rounding = 64 * np.finfo(float).eps * np.linalg.norm(A, 2)
    residual = np.linalg.norm(A @ x - value * x)
    assert residual <= 1e-10 * abs(value) + rounding
    assert abs(residual - solution.residual) <= rounding
    assert abs(np.linalg.norm(x) - 1) <= 1e-15
    assert x.max() >= -x.min() - 1e-8


def test_table_10():
    """The paper does not print its eigenvectors. These are the nearest to its three starts."""
    starts = np.array([[2, -3, 4], [2, 3, 4], [2, 3, -4]]) / 29**0.5
    U, eigenvalues = scipy.linalg.polar(starts)[0], np.array([1, 1.001, 1.002])
    A = U.T @ np.diag(eigenvalues) @ U
    for x0, u, eigenvalue, steps in zip(starts, U, eigenvalues, (7, 7, 8), strict=True):
        solution = real_eigenpair(A, x0, kind="g+", weight=0.0)
        assert abs(solution.eigenvalue - eigenvalue) <= 1e-11
        assert_allclose(abs(u @ solution.eigenvector), 1, atol=1e-14)
        assert int(solution.num_steps) <= 1.5 * steps


def test_g_plus_returns_no_negative_eigenvalue():
    on_a_negative_one = np.array([1.0, 0, 0])
    solution = real_eigenpair(np.diag([-1.0, 2, -3]), on_a_negative_one, kind="g+", weight=0.0)
    assert_allclose(solution.eigenvalue, 2)
    with pytest.raises(Exception, match="no real, non-negative eigenvalue"):
        real_eigenpair(np.diag([-1.0, -2, -3]), on_a_negative_one, kind="g+", weight=0.0)


@pytest.mark.parametrize("weight", [0.0, 0.5, 1.0])
def test_a_rotation_fails_with_its_best_iterate(weight):
    """The manual's example checks the message."""
    A = scipy.linalg.block_diag(ROTATION, ROTATION, ROTATION)
    solution = solve(A, np.ones(N), weight=weight)
    assert solution.status == Status.stagnated
    assert_allclose([solution.eigenvalue, solution.residual], [0.6, 0.8])
    assert solve(A + 1e12 * EYE, np.ones(N), weight=weight).status == Status.stagnated


@pytest.mark.parametrize("weight", [0.0, 0.25, 0.5, 0.75, 1.0])
def test_random_matrices_give_an_eigenpair_or_say_that_they_did_not(weight):
    solved = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        A, x0 = hermitian(rng, N), normal(rng, N)
        assert_eigenpair(solve(A, x0, weight=weight), A)
        A = normal(rng, (N, N))
        solution, spectrum = solve(A, x0, weight=weight), scipy.linalg.eigvals(A)
        if solution.success:
            assert_eigenpair(solution, A)
            assert np.abs(spectrum[spectrum.imag == 0] - float(solution.eigenvalue)).min() < 1e-8
        solved += bool(solution.success) or np.all(spectrum.imag != 0)
    assert solved >= 36


@pytest.mark.parametrize(("size", "shift"), [(1, 0), (1e12, 0), (1e-12, 0), (1, 1e12), (1, -3)])
def test_a_near_start_selects_its_eigenvector_at_any_scale_and_shift(size, shift):
    rng = np.random.default_rng(0)
    A = size * with_spectrum(rng, [-3, -1, 0, 1, 3, 4])[0] + shift * EYE
    eigenvalues, V = scipy.linalg.eig(A - shift * EYE)
    for eigenvalue, v in zip(eigenvalues.real, V.T, strict=True):
        solution = solve(A, (v + 0.02 * normal(rng, N)) / size)
        assert_eigenpair(solution, A)
        assert_allclose(solution.eigenvalue, eigenvalue + shift, rtol=1e-15, atol=1e-9 * size)
        assert_allclose(solution.eigenvector, v * np.sign(v[np.argmax(abs(v))]), atol=1e-8)
        assert solve(A, solution.eigenvector).num_steps == 0


@pytest.mark.parametrize(
    ("A", "x0"),
    [
        pytest.param(0 * EYE, np.ones(N), id="zero"),
        pytest.param(np.diag(np.arange(6.0)), EYE[0] + EYE[1], id="on a bisector"),
        pytest.param(np.diag(np.arange(6.0)), EYE[0] + 0.1, id="null vector"),
        pytest.param(np.ones((N, N)), np.arange(6.0), id="repeated"),
        pytest.param(np.diag([1, 1, 3, 4, 5, 6.0]) + np.eye(N, k=1), EYE[0] + 0.1, id="defective"),
    ],
)
def test_degenerate_cases(A, x0):
    assert_eigenpair(solve(A, x0), A)


def test_a_huge_eigenvalue_excuses_no_error_in_a_small_one():
    solution = solve(np.diag([1, 2, 4, 8, 16, 1e20]), 1 - EYE[5])
    assert solution.success
    assert solution.residual <= 16e-10


def test_graded_matrices_in_single_precision_give_no_false_success():
    solved, count = 0, 0
    for seed, decades in itertools.product(range(6), (2, 4, 6, 9, 12)):
        rng = np.random.default_rng(seed)
        d = 10.0 ** (
            -decades * [np.linspace(0, 1, N), np.arange(N) > 3, np.arange(N) > 1][seed % 3]
        )
        M, root = np.diag(rng.uniform(1, 3, N)) + 0.1 * normal(rng, (N, N)), np.diag(d**0.5)
        graded = [root @ (M + M.T) @ root, root @ M @ root, d[:, None] * M, M * d, EYE * M * d]
        starts = [np.ones(N), EYE[-1], EYE[-2] + 1e-3 * normal(rng, N)]
        for A, x0 in itertools.product(np.float32(graded), np.float32(starts)):
            solution = jax.device_get(real_eigenpair(A, x0, throw=False))
            solved, count = solved + bool(solution.success), count + 1
            if solution.success:
                spectrum = scipy.linalg.eigvals(A.astype(float))
                assert np.abs(solution.eigenvalue / spectrum - 1).min() < 0.01, (seed, decades)
    assert solved > 0.7 * count


def test_the_null_vector_of_a_graded_laplacian_in_single_precision():
    differences = np.diff(EYE, axis=0)
    A = differences.T * np.geomspace(1, 1e-3, N - 1) @ differences
    x0 = 1 + 0.1 * normal(np.random.default_rng(0), N)
    solution = real_eigenpair(np.float32(A), np.float32(x0), throw=False)
    assert solution.success
    assert_allclose(solution.eigenvector, N**-0.5, rtol=0.01)


def test_history_and_counts():
    A, x0 = hermitian(np.random.default_rng(1), N), np.ones(N) / N**0.5
    solution = solve(A, x0)
    steps, (residuals, values) = int(solution.num_steps), jax.tree.leaves(solution.history)
    residuals, values = np.asarray(residuals), np.asarray(values)
    assert_allclose(values[[0, steps]], [x0 @ A @ x0, solution.eigenvalue])
    assert_allclose(residuals[0], np.linalg.norm(A @ x0 - values[0] * x0))
    assert residuals[steps] == solution.residual
    assert np.array_equal(np.isfinite(residuals), np.arange(1001) <= steps)
    assert solution.num_matvecs == 2 * steps + 8


@pytest.mark.parametrize(
    ("A", "x0", "status"),
    [
        (np.where(EYE, np.inf, 1), np.ones(N), Status.non_finite),
        (EYE, np.where(EYE[0], np.nan, 1), Status.non_finite),
        (EYE, np.zeros(N), Status.invalid_input),
    ],
)
def test_bad_input_gives_nan(A, x0, status):
    solution = solve(A, x0)
    assert solution.status == status
    assert np.isnan([solution.eigenvalue, *np.asarray(solution.eigenvector)]).all()


def test_running_out_of_steps_gives_the_best_iterate():
    # The function is flat to order twelve at the eigenvector of this Jordan block.
    A = np.eye(N, k=1)
    solution = solve(A, np.ones(N))
    x = np.asarray(solution.eigenvector)
    assert solution.status == Status.max_steps_reached
    assert solution.num_steps == 1000
    assert_allclose(solution.eigenvalue, x @ A @ x)
    assert_allclose(solution.residual, np.nanmin(solution.history.residual), rtol=1e-6)


def test_new_values_compile_nothing(compilations):
    solve(EYE, np.ones(N))
    compilations.clear()
    solve(2 * EYE, np.arange(6.0), weight=0.25, atol=1e-3)
    assert not compilations


def test_complex_input_is_refused():
    with pytest.raises(TypeError, match="one of them is complex"):
        real_eigenpair(1j * EYE, np.ones(N))
