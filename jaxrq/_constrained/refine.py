"""Newton's method on the answer of an iteration, where a few huge rows have limited it.

An iteration works on y, beside a centre that reaches into those rows, and ends at their rounding
level. A correction to v itself is small, and so are its rounding errors.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._core.dtypes import epsilon
from .._core.vectors import Real, Vector, inner, norm, normalise, reciprocal, select
from .._linalg.cg import cg
from .._pencil.shifted import Shifted
from .sphere import SolverResult, SphereProblem

_MAX_STEPS = 6


def refined(
    sphere: SphereProblem, result: SolverResult, due: Bool[Array, ""], inside: Bool[Array, ""]
) -> SolverResult:
    """Steps go on until the residual leaves the answer half its digits, and count if they gain."""
    centre, radius, eps = sphere.centre, sphere.radius, epsilon(sphere.dtype)

    def linearised(v: Vector) -> tuple[Vector, Real, Vector]:
        """The residual, the multiplier and the normal of the sphere."""
        normal = sphere.subspace.project_twice(sphere.mass(v))
        gradient = sphere.subspace.project_twice(sphere.A(v) + sphere.ball * sphere.linear)
        multiplier = jnp.where(
            inside, 0, inner(normal, gradient) * reciprocal(inner(normal, normal))
        )
        return gradient - multiplier * normal, multiplier, ~inside * normalise(normal)

    def stretch(v: Vector) -> Real:
        """What takes v to the sphere. Rounding is left, since a stretch reaches the huge rows."""
        change = radius * jax.lax.rsqrt(sphere.inner(v - centre, v - centre)) - 1
        return jnp.where(~inside & (jnp.abs(change) > 8 * eps / jnp.minimum(radius, 1)), change, 0)

    def step(state: tuple[Vector, Real, Real, Array]) -> tuple[Vector, Real, Real, Array]:
        v, multiplier, _, steps = state
        v += stretch(v) * (v - centre)
        residual, _, normal = linearised(v)

        def project(x: Vector) -> Vector:
            x = sphere.project(x)
            return x - inner(normal, x) * normal

        v -= cg(
            Shifted(sphere, multiplier).apply,
            project(residual),
            project=project,
            precondition=sphere.preconditioner,
            rtol=jnp.maximum(aim / 4 / norm(residual), eps),
            max_steps=sphere.max_steps,
        )[0]
        residual, multiplier, _ = linearised(v)
        return v, multiplier, norm(residual), steps + 1

    def goes_on(state: tuple[Vector, Real, Real, Array]) -> Bool[Array, ""]:
        v, _, length, steps = state
        return due & (steps < _MAX_STEPS) & ((length > aim) | ((steps > 0) & (stretch(v) != 0)))

    start = centre + radius * result.vector
    residual, multiplier, _ = linearised(start)
    size = jnp.abs(multiplier + sphere.offset) * radius + sphere.ball * sphere.linear_norm
    aim, first = eps**0.5 / 4 * size, (start, multiplier, norm(residual), jnp.int32(0))
    v, _, length, _ = jax.lax.while_loop(goes_on, step, first)
    gained = (2 * length < first[2]) & (stretch(v) == 0)
    y = select(gained, sphere.retract((v - centre) * reciprocal(radius)), result.vector)
    whole = None if result.whole is None else select(gained, v, result.whole)
    return result._replace(vector=y, whole=whole)
