"""Derivatives of a minimiser against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import jaxrq
from tests.matrices import normal

non_negative = optax.projections.projection_non_negative


def nearest(point, projection, **options):
    optimizer = jaxrq.ahbb(projection=projection)
    return jaxrq.minimize(lambda x: jnp.sum((x - point) ** 2), jnp.zeros(3), optimizer, **options)


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("jacobian", [jax.jacrev, jax.jacfwd])
def test_the_hypergradient_of_ridge_regression(jacobian):
    rng = np.random.default_rng(0)
    A, b, weights = normal(rng, (20, 6)), normal(rng, 20), normal(rng, 6)

    def f(x, penalty):
        return jnp.sum((A @ x - b) ** 2) + penalty * x @ x, weights @ x

    def outputs(penalty):
        solution = jaxrq.minimize(f, jnp.zeros(6), args=(penalty,), has_aux=True, rtol=1e-12)
        return solution.x, solution.value, solution.aux

    inverse = np.linalg.inv(A.T @ A + 0.7 * np.eye(6))
    x = inverse @ A.T @ b
    dx, d_value, d_aux = jax.jit(jacobian(outputs))(0.7)
    assert_allclose(dx, -inverse @ x, atol=1e-11)
    assert_allclose([d_value, d_aux], [x @ x, -weights @ inverse @ x], atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "constrained"), [(complex, False), (float, True), (complex, True)]
)
def test_second_order_in_what_f_and_the_projection_close_over(dtype, constrained):
    rng = np.random.default_rng(1)

    @jax.jit
    def solve(A, b, radius):
        def f(p):
            error = A @ p["x"] - b
            return jnp.sum(jnp.cosh((error * error.conj()).real / 9)) + (p["y"] - radius) ** 2

        def onto_ball(p):
            return p | {"x": p["x"] * jnp.minimum(1, radius / jnp.linalg.norm(p["x"]))}

        optimizer = jaxrq.ahbb(projection=onto_ball if constrained else None)
        start = {"x": jnp.full(2, 0.01, dtype), "y": 0.0}
        solution = jaxrq.minimize(f, start, optimizer, rtol=1e-13, throw=False)
        return solution.x, solution.value

    arguments = normal(rng, (4, 2), dtype), normal(rng, 4, dtype), 0.1
    # Reverse mode transposes forward mode, so for the slow complex cases it stands for both.
    modes = ("rev",) if dtype is complex else ("fwd", "rev")
    with jax.numpy_dtype_promotion("standard"):
        check_grads(solve, arguments, 2, modes, eps=1e-5)


@pytest.mark.slow(keep=-1)
@pytest.mark.parametrize(
    ("projection", "expected"),
    [
        (non_negative, np.diag([1.0, 0, 1])),
        (optax.projections.projection_simplex, [[0.5, 0, -0.5], [0, 0, 0], [-0.5, 0, 0.5]]),
    ],
)
def test_active_constraints(projection, expected):
    with jax.numpy_dtype_promotion("standard"):
        jacobian = jax.jit(jax.jacrev(lambda p: nearest(p, projection).x))(np.array([1.0, -2, 0.7]))
    assert_allclose(jacobian, expected, atol=1e-12)


@pytest.mark.slow(keep=-1)
@pytest.mark.parametrize(
    ("projection", "point"),
    [
        (non_negative, [1.0, 0, -1]),
        (lambda x: jax.lax.stop_gradient(non_negative(x)), [1.0, 2, -1]),
    ],
    ids=["active with no force", "a projection without derivatives"],
)
def test_a_derivative_that_would_be_wrong_is_nan(projection, point):
    gradient = jax.jit(jax.grad(lambda p: nearest(p, projection).x.sum()))
    assert np.isnan(gradient(np.array(point))).any()


def test_a_quadratic_in_a_box_at_second_order():
    def x(a):
        optimizer = jaxrq.ahbb(projection=lambda x: jnp.clip(x, 0, 1))
        return jaxrq.minimize(lambda x: (x - a**2) ** 2, 0.5, optimizer).x

    assert_allclose(jax.jit(jax.vmap(jax.hessian(x)))(jnp.array([0.3, 1, 2])), [2, np.nan, 0])


@pytest.mark.slow(keep=-1)
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_a_failed_solve_has_no_second_derivative_unless_it_is_masked(outer):
    def x(a, masked):
        solution = jaxrq.minimize(lambda x: jnp.exp(x) - a * x, 0.0, max_steps=50, throw=False)
        return jnp.where(solution.success | ~masked, solution.x, 0)

    second = jax.jit(jax.vmap(outer(jax.grad(x))))
    found = second(np.array([2.0, -1, -1]), np.array([False, False, True]))
    assert_allclose(found, [-0.25, np.nan, 0], rtol=1e-6)


def test_in_a_curved_valley_the_derivative_is_that_of_the_nearest_minimiser_or_nan():
    def solve(a):
        return jaxrq.minimize(lambda x: (x[0] * x[1] - a) ** 2, jnp.array([1.0, 3])).x

    @jax.jit
    def both_modes(a):
        x, push = jax.linearize(solve, a)
        return x, push(1.0), jax.vmap(jax.linear_transpose(push, a))(jnp.eye(2))

    for a in (1.0, 2.0, 5.0):
        x, dx, reverse = both_modes(a)
        assert_allclose(dx, x[::-1] / (x @ x), atol=1e-6)
        assert np.isnan(reverse).all()


def test_a_maximum_has_no_derivative_as_a_minimiser():
    gradient = jax.jit(jax.grad(lambda a: jaxrq.minimize(lambda x: jnp.cos(x - a), 0.0).x))
    assert np.isnan(gradient(0.0))


@pytest.mark.slow(keep=-1)
@pytest.mark.parametrize("projection", [None, non_negative])
def test_a_failed_lane_masked_out_of_the_loss(projection):
    def loss(shared, own, masked):
        def lane(own):
            def f(x):
                return (x - shared * jnp.sqrt(own)) ** 2 + shared

            solution = jaxrq.minimize(f, 1.0, jaxrq.ahbb(projection=projection), throw=False)
            return jnp.where(solution.success | ~masked, solution.x + solution.value, 0)

        return jax.vmap(lane)(own).sum()

    gradient, own = jax.jit(jax.grad(loss, (0, 1))), np.array([4.0, -1])
    assert_allclose(np.hstack(gradient(3.0, own, True)), [3, 0.75, 0], atol=1e-9)
    assert_allclose(np.hstack(gradient(3.0, own, False)), [np.nan, 0.75, np.nan], atol=1e-9)


def test_the_value_has_a_derivative_at_a_kink_of_the_minimiser():
    def outputs(point):
        solution = nearest(point, non_negative)
        return jnp.stack([solution.value, solution.x[0]])

    of_value, of_x = jax.jit(jax.jacrev(outputs))(np.array([1.0, 0, -1]))
    assert_allclose(of_value, [0, 0, -2], atol=1e-9)
    assert np.isnan(of_x).all()


def test_the_start_has_no_influence():
    assert jax.jit(jax.grad(lambda x0: jaxrq.minimize(jnp.cosh, x0).x))(1.0) == 0


@pytest.mark.slow(keep=-1)
@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_a_soft_direction_is_resolved_or_refused(jacobian):
    def minimiser(t, weight):
        def f(x):
            return (x[0] - t) ** 2 + weight * (x[1] - t) ** 2

        return jaxrq.minimize(f, jnp.ones(2, np.float32)).x

    slopes = jax.jit(jacobian(minimiser))
    for weight in np.float32([1e-5, 3e-6, 1e-6]):
        assert_allclose(slopes(np.float32(1), weight), 1, rtol=1e-3)
    assert np.isnan(slopes(np.float32(1), np.float32(1e-9))[1])


@pytest.mark.slow(keep=0)
@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_least_squares_with_one_huge_column(jacobian):
    def minimiser(t, X, w):
        return jaxrq.minimize(lambda v: jnp.sum((X @ v - t * (X @ w)) ** 2), w).x

    slopes, columns = jax.jit(jacobian(minimiser)), np.random.default_rng(0).normal(size=(50, 3))
    for size in 10.0 ** np.arange(8):
        X, w = np.float32(columns * [size, 1, 1]), np.float32([1 / size, 2, 3])
        found = np.asarray(slopes(np.float32(1), X, w))
        refused = np.isnan(found) & (size > 1e3)
        assert_allclose(found[~refused], w[~refused], rtol=1e-2)
