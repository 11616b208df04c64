"""Each case of the theory, and inputs of the kinds that break other solvers."""

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxrq
from tests.matrices import (
    SMALL_A,
    SMALL_C,
    SMALL_V,
    assert_global_minimum,
    generic_problem,
    grid_laplacian,
    normal,
)
from tests.oracle import fixed_as_columns, null_space_method


def test_closed_form(solver):
    solution = jaxrq.crqopt(SMALL_A, SMALL_C, 0.6, solver=solver)
    assert_allclose(solution.vector, SMALL_V, atol=1e-14)
    assert_allclose([solution.value, solution.multiplier], [1.04, 1.25], rtol=1e-14)
    assert_allclose(solution.constraint_multipliers, [-0.35], rtol=1e-13)
    assert not solution.hard_case


def test_breakdown_at_the_first_step(solver):
    solution = jaxrq.crqopt(np.eye(5), np.eye(5)[0], 0.6, solver=solver)
    assert_global_minimum(solution, np.eye(5), np.eye(5)[0], 0.6)
    assert solution.value == pytest.approx(1, abs=1e-14)
    assert solution.hard_case


@pytest.mark.parametrize("dimension", range(1, 8))
def test_breakdown_at_any_step(dimension):
    A = np.diag(np.append(0, np.arange(8.0, 0, -1)))
    A[0, 1 : dimension + 1] = A[1 : dimension + 1, 0] = 2.0
    solution = jaxrq.crqopt(A, np.eye(9)[0], 0.6, solver=jaxrq.Lanczos())
    assert_global_minimum(solution, A, np.eye(9)[0], 0.6)


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", [0, 1e-12])
def test_multiples_of_the_identity(size, dtype, solver):
    solution = jaxrq.crqopt(
        size * np.eye(3, dtype=dtype), SMALL_C.astype(dtype), 0.6, solver=solver
    )
    assert_allclose([solution.value, solution.multiplier], size, rtol=1e-6, atol=1e-24)
    assert_allclose([solution.vector[0], np.linalg.norm(solution.vector)], [0.6, 1], rtol=1e-6)


@pytest.mark.parametrize("margin", 10.0 ** -np.arange(3, 13))
def test_barely_feasible(margin, solver):
    C, b = np.ones((3, 1)), np.sqrt([3]) * (1 - margin)
    solution = jaxrq.crqopt(SMALL_A, C[:, 0], b[0], solver=solver)
    assert_allclose(solution.vector, null_space_method(SMALL_A, C, b).vector, atol=1e-9)


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_huge_row_does_not_excuse_a_wrong_answer(dtype, solver):
    n, outcomes = 40, []
    A = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    for penalty in 10.0 ** np.arange(0, 31, 2):
        A[0, 0] = 2 + penalty
        solution = jaxrq.crqopt(A.astype(dtype), np.ones(n, dtype), 3.0, solver=solver, throw=False)
        outcomes.append(bool(solution.success))
        if solution.success:
            # This penalty is as good as any larger one, and the oracle still resolves it.
            A[0, 0] = min(A[0, 0], 1e8)
            expected = null_space_method(A, np.ones((n, 1)), [3.0]).value
            assert solution.value == pytest.approx(
                expected, rel=1e-3 if dtype == np.float32 else 1e-6
            )
    assert all(outcomes[: 2 if dtype == np.float32 else 5])


HARD = np.array([[0, 0.1, 0], [0.1, 2, 0], [0, 0, 1]])


def test_hard_case(solver):
    solution = jaxrq.crqopt(HARD, SMALL_C, 0.6, solver=solver)
    assert_allclose(solution.vector, [0.6, -0.06, np.sqrt(0.6364)], atol=1e-12)
    assert solution.value == pytest.approx(0.6364, abs=1e-13)
    assert solution.hard_case


@pytest.mark.parametrize("coupling", [1e-3, -1e-6, 1e-8, -1e-8])
def test_nearly_hard_case_takes_the_side_that_the_coupling_asks_for(coupling, solver):
    A = HARD.copy()
    A[0, 2] = A[2, 0] = coupling
    solution = jaxrq.crqopt(A, SMALL_C, 0.6, solver=solver)
    assert_allclose(
        solution.vector, null_space_method(A, SMALL_C[:, None], [0.6]).vector, atol=1e-9
    )
    assert not solution.hard_case


def test_without_the_check_the_hard_case_gives_a_stationary_point():
    solution = jaxrq.crqopt(HARD, SMALL_C, 0.6, solver=jaxrq.Lanczos(certify=False))
    assert_allclose(solution.vector, [0.6, -0.8, 0], atol=1e-14)


def test_an_eigenvalue_barely_below_the_multiplier_is_found_from_every_start():
    rng = np.random.default_rng(0)
    d, x = np.linspace(0.01, 100, 298), normal(rng, 298)
    A = np.diag(np.concatenate([[0, -1e-4], d]))
    # Without the second entry, the multiplier would be zero.
    A[0, 2:] = A[2:, 0] = d * x * 0.8 / (0.6 * np.linalg.norm(x))
    for seed in range(20):
        solution = jaxrq.crqopt(A, np.eye(300)[0], 0.6, key=jax.random.key(seed))
        assert solution.multiplier == pytest.approx(-1e-4, abs=1e-10)
        assert solution.hard_case


@pytest.mark.slow
def test_long_run_in_single_precision(solver):
    A, C = np.diag(np.arange(1, 201, dtype=np.float32)), np.eye(200, dtype=np.float32)[0]
    solution = jaxrq.crqopt(A, C, solver=solver)
    assert solution.value == pytest.approx(2, rel=1e-6)
    assert_allclose(solution.vector, np.eye(200)[1], atol=1e-3)
    assert np.linalg.norm(solution.vector) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("shift", [1e6, -1e6, 1e12])
def test_a_large_shift_leaves_the_vector(shift, solver):
    solution = jaxrq.crqopt(SMALL_A + shift * np.eye(3), SMALL_C, 0.6, solver=solver)
    assert_allclose(solution.vector, SMALL_V, atol=1e-12)
    assert solution.value == pytest.approx(1.04 + shift, rel=1e-15)


@pytest.mark.parametrize("factor", [1e-200, 1e200])
def test_extreme_scales(factor, solver):
    solution = jaxrq.crqopt(factor * SMALL_A, SMALL_C / factor, 0.6 / factor, solver=solver)
    assert_allclose(solution.vector, SMALL_V, atol=1e-14)
    assert_allclose(solution.value, 1.04 * factor, rtol=1e-14)


def test_no_constraints_give_the_lowest_eigenpair(solver):
    solution = jaxrq.crqopt(np.array([[2, 1j], [-1j, 2]]), solver=solver)
    assert solution.value == pytest.approx(1, abs=1e-14)
    assert_allclose(solution.vector, np.array([1, 1j]) / np.sqrt(2), atol=1e-10)
    assert solution.constraint_multipliers.shape == (0,)


def test_single_feasible_point(solver):
    solution = jaxrq.crqopt(SMALL_A, np.array([3.0, 4, 0]), 5.0, solver=solver)
    assert_allclose(solution.vector, [0.6, 0.8, 0], atol=1e-15)
    assert solution.value == pytest.approx(2.96, abs=1e-14)
    assert solution.num_steps == 0


@pytest.mark.slow(keep=0)
def test_constraints_that_determine_the_vector(solver):
    C = normal(np.random.default_rng(0), (3, 3))
    solution = jaxrq.crqopt(SMALL_A, C, C.T @ SMALL_V, solver=solver)
    assert_allclose(solution.vector, SMALL_V, atol=1e-14)
    with pytest.raises(Exception, match="determine v completely"):
        jaxrq.crqopt(SMALL_A, C, C.T @ SMALL_V / 2, solver=solver)


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_redundant_constraints_are_solved_if_they_agree(dtype, solver):
    rng = np.random.default_rng(1)
    A, C, b = generic_problem(rng, 12, 2, dtype)
    mixing = np.hstack([np.eye(2), normal(rng, (2, 3), dtype) * [1e-9, 1, 1e9], np.zeros((2, 1))])
    A, columns, sides = (x.astype(dtype) for x in (A, C @ mixing, mixing.conj().T @ b))
    solution = jaxrq.crqopt(A, columns, sides, solver=solver)
    v, tolerance = np.asarray(solution.vector), 100 * np.finfo(dtype).eps ** 0.75
    assert_allclose(v, null_space_method(A, C, b).vector, atol=tolerance)
    force = columns @ np.asarray(solution.constraint_multipliers)
    assert_allclose(A @ v - float(solution.multiplier) * v, force, atol=tolerance)

    for wrong in range(6):
        changed = sides.copy()
        changed[wrong] = 1.01 * sides[wrong] + 1e-20
        with pytest.raises(Exception, match="inconsistent"):
            jaxrq.crqopt(A, columns, changed, solver=solver)


@pytest.mark.slow(keep=0)
def test_nearly_parallel_constraints_stay_two(solver):
    C = np.array([[1, 1], [0, 1e-9], [0, 0]])
    solution = jaxrq.crqopt(SMALL_A, C, np.array([0, 0.6e-9]), solver=solver)
    assert_allclose(np.abs(solution.vector), [0, 0.6, 0.8], atol=1e-6)


@pytest.mark.slow(keep=1)
def test_dirichlet_nodes(solver):
    A = 100 * (2 * np.eye(5, dtype=int) - np.eye(5, k=1, dtype=int) - np.eye(5, k=-1, dtype=int))
    solution = jaxrq.crqopt(A, fixed=[0, -1], solver=solver)
    assert solution.value == pytest.approx(100 * (2 - np.sqrt(2)), rel=1e-13)
    assert solution.vector[0] == solution.vector[4] == 0


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("given", ["mask", "mask and short values", "indices", "long values"])
def test_fixed_entries_combine_with_columns(given):
    rng = np.random.default_rng(2)
    A, C, b = generic_problem(rng, 20, 2)
    indices, values = np.array([17, 3, 8]), normal(rng, 20) / 10
    mask = np.isin(np.arange(20), indices)
    fixed, fixed_values = {
        "mask": (mask, values),
        "mask and short values": (mask, values[mask]),
        "indices": (indices, values[indices]),
        "long values": (indices, values),
    }[given]
    solution = jaxrq.crqopt(A, C, b, fixed=fixed, fixed_values=fixed_values)
    reference = null_space_method(A, *fixed_as_columns(C, b, mask, values))
    assert_allclose(solution.vector, reference.vector, atol=1e-12)
    assert solution.multiplier == pytest.approx(reference.multiplier, abs=1e-12)
    assert np.array_equal(solution.vector[mask], values[mask])


@pytest.mark.slow(keep=0)
def test_a_column_on_fixed_entries_only_has_to_agree(solver):
    def solve(b):
        return jaxrq.crqopt(SMALL_A, 2 * SMALL_C, b, fixed=[0], fixed_values=0.6, solver=solver)

    assert_allclose(solve(1.2).vector, SMALL_V, atol=1e-14)
    with pytest.raises(Exception, match="inconsistent"):
        solve(1.0)


@pytest.mark.slow
def test_most_of_a_large_grid_fixed():
    inside = np.zeros((300, 300), bool)
    inside[100:140, 100:140] = True
    solution = jaxrq.crqopt(grid_laplacian(300), fixed=~inside.ravel())
    assert solution.value == pytest.approx(8 * np.sin(np.pi / 82) ** 2, rel=1e-12)


def test_sparse_constraints():
    A, C, b = generic_problem(np.random.default_rng(3), 40, 3)
    assert_global_minimum(jaxrq.crqopt(A, scipy.sparse.csc_array(C), b), A, C, b)


@pytest.mark.slow
def test_an_ill_conditioned_matrix_with_default_settings():
    n = 400
    second = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))
    weights = scipy.sparse.diags_array(np.geomspace(1, 30, n))
    A = weights @ second @ weights
    _, C, b = generic_problem(np.random.default_rng(4), n, 3)
    assert_global_minimum(jaxrq.crqopt(A, C, b), A.toarray(), C, b)
    assert_global_minimum(jaxrq.crqopt(A, C), A.toarray(), C, 0 * b)


@pytest.mark.slow
def test_an_earlier_answer_is_a_start_that_needs_no_steps():
    A, C, b = generic_problem(np.random.default_rng(5), 40, 3)
    first = jaxrq.crqopt(A, C, b, solver=jaxrq.Lanczos())
    second = jaxrq.crqopt(A, C, b, solver=jaxrq.Lanczos(), v0=first.vector)
    assert second.num_steps == 0
    assert_global_minimum(second, A, C, b)


@pytest.mark.parametrize("v0", [[0.6, -0.8, 0], [0.6, 0.8, 0], [1.0, 0, 0], [0.0, 0, 0]])
def test_a_misleading_start_still_ends_at_the_global_minimum(v0):
    solution = jaxrq.crqopt(HARD, SMALL_C, 0.6, solver=jaxrq.Lanczos(), v0=np.array(v0))
    assert_global_minimum(solution, HARD, SMALL_C, 0.6)
