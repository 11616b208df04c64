"""`crqopt` with `B`."""

import itertools

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose

import jaxrq
from tests.matrices import (
    COUPLINGS,
    SMALL_A,
    SMALL_C,
    SMALL_V,
    SPECTRA,
    as_shipped,
    check,
    forms,
    generic_problem,
    mass_matrix,
    normal,
    structured_problem,
)
from tests.oracle import double, fixed_as_columns, null_space_method


def with_mass(B, A, C, b):
    """The problem that `B = LL'` and `u = L'v` take back to the given one."""
    L = np.linalg.cholesky(B)
    return L @ A @ L.conj().T, L @ C, b


def assert_solved(solution, A, C, b, B, condition=30):
    assert solution.success, solution.status
    eps = np.finfo(solution.vector.dtype).eps
    A, C, b, B, v = map(double, (A, C, b, B, solution.vector))
    reference = null_space_method(A, C, b, B)
    rounding = 64 * eps * condition
    size = abs(reference.lowest) + reference.width + abs(reference.multiplier) + 1
    allowed = (rounding + (1e-5 if eps > 1e-10 else 1e-10)) * size
    assert abs(np.vdot(v, B @ v) - 1) <= rounding
    assert np.all(np.abs(C.conj().T @ v - b) <= rounding * np.abs(C).T @ np.abs(v))
    assert abs(float(solution.value) - reference.value) <= 4 * allowed
    assert float(solution.multiplier) <= reference.lowest + 4 * allowed


@pytest.mark.slow(keep=-1)
@pytest.mark.parametrize(("dtype", "grading"), [(np.float64, 6), (np.complex64, 0)])
def test_every_spectrum_and_coupling(dtype, grading, solver):
    solve = as_shipped(lambda *case: jaxrq.crqopt(*case[:3], B=case[3], solver=solver))
    for seed, kinds in enumerate(itertools.product(SPECTRA, COUPLINGS)):
        rng = np.random.default_rng(seed)
        B = mass_matrix(rng, 24, dtype, grading=grading)
        case = *with_mass(B, *structured_problem(rng, 24, 2, dtype, *kinds)), B
        case = [x.astype(dtype) for x in case]
        assert_solved(solve(*case), *case)


@pytest.mark.slow
@pytest.mark.parametrize("condition", [1e4, 1e8])
def test_an_ill_conditioned_mass_matrix(condition, solver):
    rng = np.random.default_rng(0)
    B = mass_matrix(rng, 24, condition=condition)
    A, C, b = generic_problem(rng, 24, 2)
    solve = as_shipped(lambda *case: jaxrq.crqopt(*case[:3], B=case[3], solver=solver))
    for case in (with_mass(B, A, C, b), (A, with_mass(B, A, C, b)[1], b)):
        assert_solved(solve(*case, B), *case, B, condition)


@pytest.mark.slow(keep=-1)
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_the_dense_solver_wins_back_what_dividing_by_the_mass_matrix_costs(dtype):
    for seed, exponent in enumerate(range(4, 11)):
        rng = np.random.default_rng(seed)
        A, B = np.diag(np.linspace(1, 2, 24)), mass_matrix(rng, 24, dtype, 10.0**exponent)
        C = normal(rng, (24, 2), dtype)
        for b in (np.zeros(2), C.conj().T @ B[0] / np.linalg.norm(B[0]) / 10 ** (exponent / 2 + 1)):
            solution = jaxrq.crqopt(A.astype(dtype), C, b.astype(dtype), B=B)
            v = np.asarray(solution.vector)
            force = A @ v - float(solution.multiplier) * B @ v - C @ solution.constraint_multipliers
            assert np.linalg.norm(force) <= 1e-9 * np.linalg.norm(v)
            # The pencil the other way round is well conditioned.
            null = scipy.linalg.null_space(C.conj().T)
            top = scipy.linalg.eigvalsh(*(null.conj().T @ X @ null for X in (B, A)))[-1]
            assert float(solution.multiplier) * top <= 1 + 1e-9


@pytest.mark.slow(keep=0)
def test_with_fixed_entries(any_solver):
    rng = np.random.default_rng(0)
    B, mask, values = mass_matrix(rng, 12, condition=3), np.arange(12) % 5 == 0, np.full(12, 0.1)
    A, C, b = with_mass(B, *generic_problem(rng, 12, 2))
    solution = jaxrq.crqopt(A, C, b, B=B, fixed=mask, fixed_values=0.1, solver=any_solver)
    reference = null_space_method(A, *fixed_as_columns(C, b, mask, values), B)
    assert_allclose(solution.vector, reference.vector, atol=1e-8)
    assert np.array_equal(solution.vector[mask], values[mask])
    force = (A - float(solution.multiplier) * B) @ solution.vector
    assert_allclose(force[~mask], (C @ solution.constraint_multipliers)[~mask], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["csr", "bcoo", "lineax_sum", "closure"])
def test_a_string_of_finite_elements(form):
    n = 300
    K, M = (
        scipy.sparse.diags_array([a, b, a], offsets=[-1, 0, 1], shape=(n, n)).toarray()
        for a, b in ([-(n + 1.0), 2 * (n + 1.0)], np.array([1, 4]) / (6 * (n + 1)))
    )
    c = M @ np.linspace(0, 1, n)
    solution = jaxrq.crqopt(K, c, 0.2, B=forms(M)[form])
    assert_allclose(solution.vector, null_space_method(K, c[:, None], [0.2], M).vector, atol=1e-8)


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("size", [1e-12, 1e12])
def test_the_scale_of_the_mass_matrix(size, solver):
    solution = jaxrq.crqopt(SMALL_A, SMALL_C, 0.6 / size**0.5, B=size * np.eye(3), solver=solver)
    assert_allclose(solution.vector * size**0.5, SMALL_V, atol=1e-14)


@pytest.mark.parametrize(
    ("B", "message"),
    [
        (np.diag([1.0, -1, 1]), "`B` is not positive definite"),
        (np.diag([1.0, 0, 1]), "`B` is not positive definite"),
        (np.diag([1.0, np.nan, 1]), "`B` holds NaN"),
        (np.triu(np.ones((3, 3))), "`B` differs from its"),
        (np.eye(2), "`B` has shape"),
    ],
)
def test_a_bad_mass_matrix_is_named(B, message, solver):
    with pytest.raises(Exception, match=message):
        jaxrq.crqopt(SMALL_A, SMALL_C, 0.6, B=B, solver=solver)


def test_one_negative_eigenvalue_of_a_large_mass_matrix_is_found():
    d = np.ones(1000)
    d[123] = -1e-3
    A = scipy.sparse.diags_array(np.arange(1.0, 1001))
    solution = jaxrq.crqopt(A, np.ones(1000), 0.5, B=lambda v: d * v, throw=False)
    assert solution.status == jaxrq.Status.not_positive_definite


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "solver"), [(np.float64, "lopcg"), (np.complex128, "dense")], indirect=["solver"]
)
def test_derivatives_at_second_order(dtype, solver):
    rng = np.random.default_rng(0)
    B = mass_matrix(rng, 6, dtype, 3)

    @jax.jit
    def solve(A, C, b, B, value):
        s = jaxrq.crqopt(
            A, C, b, B=B, fixed=[2], fixed_values=value, solver=solver, rtol=0, throw=False
        )
        return s.vector, s.value, s.multiplier, s.constraint_multipliers

    check(solve, (*with_mass(B, *generic_problem(rng, 6, 1, dtype)), B, normal(rng, 1, dtype) / 10))
