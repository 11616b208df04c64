"""Differentiable solves with a grounded Laplacian."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._ground.dtypes import epsilon
from ..._ground.options import krylov_step_limit
from ..._ground.status import Failure, Status
from ..._ground.vectors import inner
from ..._kernels.cg import cg
from ..._kernels.implicit import hermitian_solve, substitute

Fields = Float[Array, "..."]


def random_walk(
    apply: Callable[[Fields], Fields],
    sources: Fields,
    precondition: Callable[[Fields], Fields],
    active: Bool[Array, ""],
) -> tuple[Fields, Failure]:
    """The solution of `apply(x) = sources` for all classes but the last.

    `precondition` carries no gradients.
    """
    zero = jnp.zeros((), sources.dtype)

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
    rhs = sources[:-1]
    x, solved = solve(lambda x: jax.lax.stop_gradient(apply(x)), jax.lax.stop_gradient(rhs))
    x = jnp.where(solved, x, 0)
    unmet = substitute(jnp.array(True), jnp.zeros_like(rhs), rhs - apply(x))
    x += hermitian_solve(apply, unmet, solve_or_nan)
    message = "The random walk that estimates the classes did not converge."
    return x, Failure(~solved, Status.max_steps_reached, message)


def with_last_class(chances: Fields) -> Fields:
    return jnp.concatenate([chances, 1 - jnp.sum(chances, axis=0, keepdims=True)])


def sharpened(chances: Fields) -> Fields:
    """Nearly one for the likeliest class and nearly zero for the others, but smooth."""
    powers = (chances / jnp.max(chances, axis=0, keepdims=True)) ** 8
    return powers / jnp.sum(powers, axis=0, keepdims=True)
