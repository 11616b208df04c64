"""Differentiable solves with a grounded Laplacian."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core.dtypes import epsilon
from .._core.implicit import hermitian_solve, substitute
from .._core.options import krylov_step_limit
from .._core.results import Failure, Status
from .._core.vectors import inner, reciprocal
from .._linalg.cg import cg

Fields = Float[Array, "..."]


def random_walk(
    apply: Callable[[Fields], Fields],
    rhs: Fields,
    precondition: Callable[[Fields], Fields],
    active: Bool[Array, ""],
) -> tuple[Fields, Failure]:
    """The solution of `apply(x) = rhs`, class by class. `precondition` carries no gradients."""
    zero = jnp.zeros((), rhs.dtype)

    def solve(operator: Callable[[Fields], Fields], rhs: Fields) -> tuple[Fields, Array]:
        return cg(
            operator,
            jnp.where(active, rhs, 0),
            inner=inner,
            project=lambda x: x,
            precondition=precondition,
            rtol=zero + epsilon(rhs.dtype) ** 0.85,
            backward_tol=zero + jnp.inf,
            singular_below=zero,
            max_steps=krylov_step_limit(rhs.size),
        )

    def solve_or_nan(rhs: Fields) -> Fields:
        x, solved = solve(apply, rhs)
        return jnp.where(solved, x, jnp.nan)

    # A correction of value zero carries the derivative, so a failure here leaves no NaN behind.
    x, solved = solve(lambda x: jax.lax.stop_gradient(apply(x)), jax.lax.stop_gradient(rhs))
    x = jnp.where(solved, x, 0)
    unmet = substitute(jnp.array(True), jnp.zeros_like(rhs), rhs - apply(x))
    x += hermitian_solve(apply, unmet, solve_or_nan)
    message = "The random walk that estimates the classes did not converge."
    return x, Failure(~solved, Status.max_steps_reached, message)


def sharpened(chances: Fields) -> Fields:
    """Nearly one for the likeliest class and nearly zero for the others, but smooth."""
    # The scale cancels. The derivative of a maximum is NaN where XLA rounds its argument two ways.
    largest = jax.lax.stop_gradient(jnp.max(jnp.abs(chances), axis=0, keepdims=True))
    powers = (chances * reciprocal(largest)) ** 8
    return powers * reciprocal(jnp.sum(powers, axis=0, keepdims=True))
