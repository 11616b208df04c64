"""Derivatives against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrq
from tests.matrices import SMALL_A, SMALL_C, SMALL_V, check, generic_problem, grid_laplacian, normal
from tests.oracle import null_space_method

HARD = np.array([[0, 0.1, 0], [0.1, 2, 0], [0, 0, 1]])


def outputs(solution):
    return solution.vector, solution.value, solution.multiplier, solution.constraint_multipliers


@pytest.mark.slow(keep=-1)
def test_closed_forms(any_solver):
    def solve(A, b):
        return jaxrq.crqopt(A, SMALL_C, b, solver=any_solver, rtol=0)

    dA, db = jax.grad(lambda A, b: solve(A, b).value, (0, 1))(SMALL_A, 0.6)
    assert_allclose(dA, np.outer(SMALL_V, SMALL_V), atol=1e-14)
    assert db == pytest.approx(-0.7, abs=1e-13)
    for jacobian in (jax.jacfwd, jax.jacrev):
        assert_allclose(jacobian(lambda b: solve(SMALL_A, b).vector)(0.6), [1, 0.75, 0], atol=1e-13)
    # The value is 2 - 2 b sqrt(1 - b^2).
    second = jax.hessian(lambda b: solve(SMALL_A, b).value)(0.6)
    assert second == pytest.approx(2 * 0.6 * (3 - 2 * 0.36) / 0.8**3, rel=1e-12)


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize(
    ("dtype", "solver"), [(np.float64, "dense"), (np.complex128, "lanczos")], indirect=["solver"]
)
def test_every_output_in_every_input_at_second_order(dtype, solver):
    rng = np.random.default_rng(0)
    A, C, b = generic_problem(rng, 8, 2, dtype)

    @jax.jit
    def solve(A, C, b, values):
        return outputs(
            jaxrq.crqopt(A, C, b, fixed=[1, 6], fixed_values=values, solver=solver, throw=False)
        )

    check(solve, (A, C, b / 2, normal(rng, 2, dtype) / 10))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("order", "dtype", "solver"),
    [("jit of vmap", np.complex128, "dense"), ("vmap of jit", np.float64, "lanczos")],
    indirect=["solver"],
)
def test_second_order_under_jit_and_vmap(order, dtype, solver):
    rng = np.random.default_rng(1)
    batch = [
        np.stack(x) for x in zip(*(generic_problem(rng, 5, 1, dtype) for _ in "ab"), strict=True)
    ]

    def solve(A, C, b):
        return outputs(jaxrq.crqopt(A, C, b, solver=solver, throw=False))

    check(jax.jit(jax.vmap(solve)) if order == "jit of vmap" else jax.vmap(jax.jit(solve)), batch)


@pytest.mark.slow
def test_a_complex_eigenvector_keeps_its_phase():
    A, C, _ = generic_problem(np.random.default_rng(2), 5, 1, np.complex128)
    check(jax.jit(lambda A, C: outputs(jaxrq.crqopt(A, C, throw=False))), (A, C))


@pytest.mark.slow(keep=-1)
def test_hard_case_with_a_simple_eigenvalue(solver):
    def vector(t):
        return jaxrq.crqopt(HARD + jnp.diag(t), SMALL_C, 0.6, solver=solver).vector

    # v[1] = -0.06 / (1 + t[1] - t[2]), and v[2] makes up the length.
    expected = np.outer([0, 1, 0.06 / np.sqrt(0.6364)], [0, 0.06, -0.06])
    assert_allclose(jax.jacrev(vector)(np.zeros(3)), expected, atol=1e-10)


@pytest.mark.slow(keep=-1)
@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_a_repeat_elsewhere_does_not_spoil_a_simple_eigenvector(jacobian, solver):
    direction = np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, 0]])

    def vector(t):
        return jaxrq.crqopt(np.diag([1.0, 4, 4]) + t * direction, solver=solver).vector

    assert_allclose(jacobian(vector)(0.0), [0, -1 / 3, 0], atol=1e-10)


@pytest.mark.slow(keep=-1)
def test_a_minimiser_that_can_turn_freely_has_no_derivative(solver):
    def outputs(t):
        A = jnp.diag(jnp.array([1.0, 1, 3, 5])).at[0, 1].set(t).at[1, 0].set(t)
        solution = jaxrq.crqopt(A, np.eye(4)[3], 0.6, solver=solver)
        return jnp.append(solution.vector[:2], solution.multiplier)

    assert np.isnan(jax.jacrev(outputs)(0.0)).all()


@pytest.mark.slow(keep=-1)
def test_gradient_of_a_vmap_that_returns_its_status(solver):
    def loss(b):
        solution = jax.vmap(lambda b: jaxrq.crqopt(SMALL_A, SMALL_C, b, solver=solver))(b)
        return solution.value.sum(), solution.status

    gradient, status = jax.grad(loss, has_aux=True)(np.array([0.6, 0.6]))
    assert_allclose(gradient, [-0.7, -0.7], rtol=1e-13)
    assert (status == jaxrq.Status.success).all()


def test_a_function_that_closes_over_a_tracer(solver):
    def value(t):
        return jaxrq.crqopt(lambda v: t * (SMALL_A @ v), SMALL_C, 0.6, solver=solver).value

    assert jax.jit(jax.grad(value))(2.0) == pytest.approx(1.04, rel=1e-13)


def test_gradients_reach_the_values_of_a_sparse_matrix():
    rng = np.random.default_rng(3)
    grid = grid_laplacian(18).tocoo()
    _, C, b = generic_problem(rng, 18**2, 2)
    weights, direction = normal(rng, 18**2), normal(rng, grid.shape)
    direction = (direction + direction.T) * (grid.toarray() != 0)

    def loss(values):
        A = jaxrq.Sparse(values, grid.row, grid.col, grid.shape)
        return jaxrq.crqopt(A, C, b).vector @ weights

    ahead, behind = (null_space_method(grid + h * direction, C, b).vector for h in (1e-6, -1e-6))
    gradient = jax.jit(jax.grad(loss))(grid.data)
    slope = gradient @ direction[grid.row, grid.col]
    assert slope == pytest.approx((ahead - behind) @ weights / 2e-6, rel=1e-6)


@pytest.mark.slow(keep=-1)
@pytest.mark.parametrize("size", [1e-20, 1e20])
def test_a_cotangent_of_any_size_in_single_precision(size):
    A, C = SMALL_A.astype(np.float32), SMALL_C.astype(np.float32)
    direction = np.array([[0, 0, 0], [0, 0, 1], [0, 1, 0]], np.float32)

    def entry(t):
        return jaxrq.crqopt(A + t * direction, C, 0.6, solver=jaxrq.Lanczos()).vector[2]

    (gradient,) = jax.vjp(entry, np.float32(0))[1](np.float32(size))
    assert_allclose(gradient, size * 0.8 / 3.75, rtol=1e-5)


@pytest.mark.slow(keep=-1)
@pytest.mark.parametrize("bad", [1.5, np.nan])
def test_a_failed_lane_masked_out_of_the_loss(bad, solver):
    def loss(A, b, masked):
        def lane(b):
            solution = jaxrq.crqopt(A, SMALL_C, b, solver=solver, throw=False)
            keep = solution.success | ~masked
            return jnp.where(keep, solution.value, 0), jnp.where(keep, solution.vector[1], 0)

        return jax.tree.map(jnp.sum, jax.vmap(lane)(b))

    jacobian, b = jax.jit(jax.jacrev(loss, (0, 1))), np.array([0.6, bad])
    of_value, of_entry = jacobian(SMALL_A, b, True)
    assert_allclose(of_value[0], np.outer(SMALL_V, SMALL_V), atol=1e-14)
    assert_allclose([of_value[1], of_entry[1]], [[-0.7, 0], [0.75, 0]], atol=1e-13)
    assert np.isfinite(of_entry[0]).all()
    for dA, db in jacobian(SMALL_A, b, False):
        assert np.isnan(dA).any()
        assert np.isnan(db[1])


def test_a_solve_cut_short_has_no_derivative_in_either_mode():
    A, C, b = generic_problem(np.random.default_rng(0), 40, 3)

    def solve(t):
        solution = jaxrq.crqopt(t * A, C, b, solver=jaxrq.Lanczos(), max_steps=2, throw=False)
        return solution.value, solution.vector[0], solution.multiplier

    assert np.isfinite(solve(1.0)).all()
    for jacobian in (jax.jacfwd, jax.jacrev):
        assert np.isnan(jacobian(solve)(1.0)).all()
    assert np.isnan(jax.hessian(solve)(1.0)).all()


def test_a_single_feasible_point_moves_with_nothing_but_has_a_value():
    def value(A, b):
        return jaxrq.crqopt(A, SMALL_C, b).value

    dA, db = jax.grad(value, (0, 1))(SMALL_A, 1.0)
    assert_allclose(dA, np.outer(SMALL_C, SMALL_C), atol=1e-15)
    assert np.isnan(db)


def test_the_gradient_of_the_value_needs_no_solve(solver):
    def loops_in_backward_pass(output):
        _, backward = jax.vjp(
            lambda A: output(jaxrq.crqopt(A, SMALL_C, 0.6, solver=solver)), SMALL_A
        )
        return jax.jit(backward).lower(1.0).as_text().count("stablehlo.while")

    assert loops_in_backward_pass(lambda solution: solution.value) == 0
    assert loops_in_backward_pass(lambda solution: solution.vector[1]) > 0
