"""A user's own operator and solver get the checks, the derivatives and `vmap`."""

import inspect
import typing

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrq
from jaxrq import Status
from tests.matrices import SMALL_A, SMALL_C, SMALL_V


class Scaled(jaxrq.Operator):
    matrix: jax.Array
    factor: float = 1.0

    def mv(self, x):
        return self.factor * self.matrix @ x


class WithShape(Scaled):
    shape: tuple = eqx.field(static=True, default=(3, 3))


class WithDiagonal(Scaled):
    def diagonal(self):
        return self.factor * jnp.diagonal(self.matrix)


class Guess(jaxrq.Solver):
    """Returns a given vector, whatever the problem."""

    vector: jax.Array

    def solve(self, problem):
        return jaxrq.SolverResult(self.vector)


def test_an_operator_multiplies_vectors_and_blocks():
    for operator in (Scaled(SMALL_A, 2.0), jaxrq.as_operator(WithDiagonal(SMALL_A, 2.0))):
        assert_allclose(operator @ SMALL_V, 2 * SMALL_A @ SMALL_V)
        assert_allclose(operator @ np.eye(3), 2 * SMALL_A)
    assert_allclose(jaxrq.as_operator(SMALL_A).mv(SMALL_V), SMALL_A @ SMALL_V)
    assert_allclose(jaxrq.as_operator(SMALL_A).diagonal(), [2, 2, 5])


@pytest.mark.parametrize("kind", [WithShape, WithDiagonal])
def test_an_operator_gives_the_size(kind):
    assert jaxrq.as_operator(kind(SMALL_A)).shape == (3, 3)
    with pytest.raises(ValueError, match="`C` holds one constraint"):
        jaxrq.crqopt(kind(SMALL_A), np.ones(4))


def test_derivatives_and_batches_reach_the_fields_of_an_operator():
    def value(A, B):
        return jaxrq.crqopt(A, SMALL_C, 0.6, B=B).value

    batch = Scaled(jnp.stack([SMALL_A, SMALL_A]), jnp.array([1.0, 3.0]))
    gradient = jax.vmap(jax.grad(value), (0, None))(batch, WithDiagonal(jnp.eye(3)))
    assert_allclose(gradient.factor, [1.04, 1.04])
    assert_allclose(gradient.matrix[1], 3 * np.outer(SMALL_V, SMALL_V), atol=1e-14)


def test_what_a_solver_returns_is_verified_and_differentiated():
    def solve(y, b):
        solution = jaxrq.crqopt(SMALL_A, SMALL_C, b, solver=Guess(y), throw=False)
        return jnp.where(solution.success, solution.vector[1], 0), solution.status

    # The minimiser at the wrong length, a stationary point, no such point, and NaN.
    guesses = np.array([[7, -2, 0], [0, 1, 0], [0, 1, 1], [np.nan, 0, 0]])
    slopes, status = jax.vmap(jax.grad(solve, 1, has_aux=True), (0, None))(guesses, 0.6)
    expected = Status.success, Status.unverified, Status.stagnated, Status.non_finite
    assert list(status.code) == list(expected)
    assert_allclose(slopes, [0.75, 0, 0, 0])


def test_a_solver_that_returns_the_wrong_thing_is_told_so():
    class Bare(jaxrq.Solver):
        def solve(self, problem):
            return problem.start()

    with pytest.raises(TypeError, match="must return a `SolverResult`"):
        jaxrq.crqopt(SMALL_A, solver=Bare())
    with pytest.raises(TypeError, match="must return a vector like"):
        jaxrq.crqopt(SMALL_A, solver=Guess(jnp.ones(2)))


def test_every_public_parameter_has_a_type():
    for module in (jaxrq, jaxrq.bounds, jaxrq.gallery):
        for function in filter(inspect.isfunction, map(vars(module).get, module.__all__)):
            for parameter in inspect.signature(function).parameters.values():
                assert parameter.annotation not in (typing.Any, parameter.empty), function


def test_an_operator_with_its_own_inverse_reaches_the_interior_quickly():
    class Circulant(jaxrq.Operator):
        symbol: jax.Array

        def mv(self, x):
            return jnp.fft.irfft(self.symbol.astype(complex) * jnp.fft.rfft(x))

        def factorize(self, shift):
            return Circulant(1 / (self.symbol - shift))

    symbol = np.arange(201.0) ** 2

    def total(t):
        sol = jaxrq.eigsh(Circulant(t * symbol), 2, sigma=2490.0, like=np.ones(400))
        return sol.eigenvalues.sum(), sol.num_matvecs

    slope, products = jax.grad(total, has_aux=True)(1.0)
    assert np.isclose(slope, 2 * 50**2)
    assert products < 1000
