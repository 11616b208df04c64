"""Bad input, solves that cannot finish, and what the result says of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from numpy.testing import assert_allclose

import jaxrq
from jaxrq import Status
from tests.matrices import SMALL_A, SMALL_C, SMALL_V, as_function, generic_problem


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"A": np.ones((3, 2))}, ValueError, "`A` must be a square matrix"),
        ({"B": np.ones(2)}, ValueError, "`B` has shape"),
        ({"A": np.ones((2, 3, 3))}, ValueError, "jax.vmap"),
        ({"A": "matrix"}, TypeError, "`A` must be an array of numbers"),
        ({"A": lambda v: np.asarray(v)}, TypeError, "written in JAX"),
        ({"A": lambda v: v[:2]}, ValueError, "its argument's shape"),
        ({"A": lambda v: v, "C": None, "b": None}, ValueError, "size of the problem"),
        ({"C": np.ones((1, 3))}, ValueError, "Pass its transpose"),
        ({"b": np.ones(2)}, ValueError, "`b` must be a scalar or have shape"),
        ({"C": None}, ValueError, "`b` was given without `C`"),
        ({"fixed_values": 0.1}, ValueError, "without `fixed`"),
        ({"fixed": [3]}, ValueError, "out of range"),
        ({"fixed": [0.0]}, TypeError, "boolean mask or integer indices"),
        ({"fixed": [0, 1, 0]}, ValueError, "looks like a mask"),
        ({"fixed": [True, False]}, ValueError, "must have length 3"),
        ({"fixed": [1], "fixed_values": [0.1, 0.2]}, ValueError, "`fixed_values` must be"),
        ({"v0": np.ones(2)}, ValueError, "`v0` must have shape"),
        ({"solver": "lanczos"}, TypeError, "`solver` must be an instance"),
        ({"solver": jaxrq.Dense}, TypeError, "`solver` must be an instance"),
        ({"rtol": -1.0}, ValueError, "`rtol` must be finite"),
        ({"atol": np.nan}, ValueError, "`atol` must be finite"),
        ({"max_steps": 10.0}, TypeError, "`max_steps` must be a Python int"),
        ({"max_steps": -1}, ValueError, "`max_steps` must not be negative"),
        ({"throw": "no"}, TypeError, "`throw` must be True or False"),
        ({"key": 0}, TypeError, "`key` must be one JAX random key"),
    ],
)
def test_a_mistake_names_the_argument(arguments, error, message):
    with pytest.raises(error, match=message):
        jaxrq.crqopt(**({"A": SMALL_A, "C": SMALL_C, "b": 0.6} | arguments))


def test_a_large_sparse_matrix_is_not_made_dense():
    with pytest.raises(ValueError, match="2,048 unknowns"):
        jaxrq.crqopt(scipy.sparse.eye_array(3000), solver=jaxrq.Dense())


def spoiled(array, value):
    array = array.copy()
    array.flat[-1] = value
    return array


@pytest.mark.parametrize(
    ("A", "C", "b", "status", "message"),
    [
        (SMALL_A, SMALL_C, 1.5, Status.infeasible, "longer than 1"),
        (SMALL_A, SMALL_C, 1 + 1e-9, Status.infeasible, "longer than 1"),
        (SMALL_A, SMALL_C, 1e200, Status.infeasible, "longer than 1"),
        (SMALL_A, 0 * SMALL_C, 0.6, Status.infeasible, "inconsistent"),
        (spoiled(SMALL_A, np.nan), SMALL_C, 0.6, Status.non_finite, "`A` holds NaN or inf"),
        (spoiled(SMALL_A, np.inf), SMALL_C, 0.6, Status.non_finite, "`A` holds NaN or inf"),
        (SMALL_A, spoiled(SMALL_C, np.nan), 0.6, Status.non_finite, "`C`"),
        (SMALL_A, SMALL_C, np.inf, Status.non_finite, "`b`"),
        (np.triu(SMALL_A), SMALL_C, 0.6, Status.not_symmetric, "both triangles"),
    ],
)
def test_bad_values_raise_or_are_reported(A, C, b, status, message, solver):
    with pytest.raises(Exception, match=message):
        jaxrq.crqopt(A, C, b, solver=solver)
    solution = jaxrq.crqopt(A, C, b, solver=solver, throw=False)
    assert solution.status == status
    assert not solution.success
    assert solution.num_steps == 0
    assert np.isnan(solution.vector).all()


def test_a_failure_raises_under_jit_whichever_field_is_used():
    for field in ("value", "success"):
        solve = jax.jit(lambda b, field=field: getattr(jaxrq.crqopt(SMALL_A, SMALL_C, b), field))
        with pytest.raises(Exception, match="infeasible"):
            jax.block_until_ready(solve(1.5))


def test_nan_among_many_entries_is_found():
    n = 50_000
    for place in (0, 12_345, n - 1):
        d = np.ones(n)
        d[place] = np.nan
        A = scipy.sparse.diags_array(np.arange(1.0, n + 1))
        for arguments in ((A * d[place], np.ones(n)), (A, d)):
            assert jaxrq.crqopt(*arguments, throw=False).status == Status.non_finite


@pytest.mark.parametrize("size", [1.0, 1e-6])
def test_an_operator_that_is_not_symmetric_is_found_by_probing(size):
    A, C, b = generic_problem(np.random.default_rng(0), 40, 3)
    A[5, 7] += size
    solution = jaxrq.crqopt(as_function(A), C, b, throw=False)
    assert solution.status == Status.not_symmetric


def test_an_array_stands_for_its_symmetric_part():
    skew = 1e-3 * np.array([[0, 1, 1], [-1, 0, 1], [-1, -1, 0]])
    assert_allclose(jaxrq.crqopt(SMALL_A + skew, SMALL_C, 0.6).vector, SMALL_V, atol=1e-14)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_the_limit_of_one_percent_on_asymmetry(dtype):
    A, C, b = generic_problem(np.random.default_rng(0), 40, 3, dtype)
    A += 9 * np.eye(40)
    skew = np.triu(A, 1) - np.tril(A, -1)
    skew *= np.linalg.norm(A) / np.linalg.norm(2 * skew)
    for share, status in [(0.0095, Status.success), (0.0105, Status.not_symmetric)]:
        given = (x.astype(dtype) for x in (1e20 * (A + share * skew), C, b))
        assert jaxrq.crqopt(*given, throw=False).status == status


def test_traced_mistakes_are_reported():
    @jax.jit
    def status(fixed, values, rtol):
        return jaxrq.crqopt(
            SMALL_A, fixed=fixed, fixed_values=values, rtol=rtol, throw=False
        ).status

    values = np.array([0.1, 0.2])
    assert status(np.array([0, 1]), values, 1e-8) == Status.success
    assert status(np.array([0, 3]), values, 1e-8) == Status.invalid_input
    assert status(np.array([0, 0]), values, 1e-8) == Status.infeasible
    assert status(np.array([0, 1]), values, -1.0) == Status.invalid_input


def test_a_tolerance_out_of_reach_ends_at_rounding_level(solver):
    A, C = SMALL_A.astype(np.float32), SMALL_C.astype(np.float32)
    solution = jaxrq.crqopt(A, C, 0.6, solver=solver, rtol=1e-15, throw=False)
    assert solution.value == pytest.approx(1.04, rel=1e-6)
    assert solution.success
    assert solution.residual <= 32 * np.finfo(np.float32).eps * 5


def test_too_few_steps_in_single_precision_says_how_to_get_double():
    A, C, b = (x.astype(np.float32) for x in generic_problem(np.random.default_rng(0), 40, 3))
    with pytest.raises(Exception, match=r"(?s)max_steps_reached.*jax_enable_x64"):
        jaxrq.crqopt(A, C, b, solver=jaxrq.Lanczos(), max_steps=2)


def test_a_check_that_did_not_finish_is_no_success():
    A = np.diag(np.linspace(1, 1000, 200))
    A[0, 1] = A[1, 0] = 1e-3
    solution = jaxrq.crqopt(
        A, np.eye(200)[0], 0.6, solver=jaxrq.Lanczos(), max_steps=8, throw=False
    )
    assert solution.status == Status.unverified
    assert solution.residual < 1e-12


def test_inexact_products_are_not_passed_off_as_success():
    A, C, b = generic_problem(np.random.default_rng(0), 40, 3)

    def rounded(v):
        # On a GPU, XLA removes a round trip through float32.
        return jax.lax.reduce_precision(jnp.asarray(A) @ v, exponent_bits=8, mantissa_bits=23)

    assert not jaxrq.crqopt(rounded, C, b, solver=jaxrq.Lanczos(), throw=False).success


@pytest.mark.slow(keep=-1)
def test_nan_in_one_lane_fails_that_lane_at_once(solver):
    batch = np.stack([SMALL_A, spoiled(SMALL_A, np.nan), 2 * SMALL_A])
    solution = jax.vmap(lambda A: jaxrq.crqopt(A, SMALL_C, 0.6, solver=solver, throw=False))(batch)
    assert str(solution.status) == "[success, non_finite, success]"
    assert solution.num_steps[1] == 0
    assert_allclose(solution.value, [1.04, np.nan, 2.08], rtol=1e-14)


def test_without_throw_nothing_calls_the_host(solver):
    def value(b, throw):
        return jaxrq.crqopt(SMALL_A, SMALL_C, b, solver=solver, throw=throw).vector[1]

    assert "callback" not in str(jax.make_jaxpr(jax.grad(value), static_argnums=1)(0.6, False))
    assert "callback" in str(jax.make_jaxpr(value, static_argnums=1)(0.6, True))
