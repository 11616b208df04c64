"""Newton's method on the answer of an iteration, where a few huge rows have limited it.

An iteration works on y, beside a centre that reaches into those rows, and ends at their rounding
level. A correction to v itself is small, and so are its rounding errors.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._core.dtypes import epsilon
from .._core.vectors import Real, Vector, inner, norm, reciprocal, select
from .._linalg.cg import cg
from .._pencil.shifted import Shifted
from .sphere import SolverResult, SphereProblem

_MAX_STEPS = 8


class _Point(NamedTuple):
    """`normal` is that of the sphere, and v gets there if it moves out by the share `stretch`."""

    residual: Vector
    multiplier: Real
    normal: Vector
    stretch: Real


def refined(
    sphere: SphereProblem, result: SolverResult, due: Bool[Array, ""], inside: Bool[Array, ""]
) -> SolverResult:
    """Steps go on until the residual leaves the answer half its digits, and count if they gain."""
    centre, radius, eps = sphere.centre, sphere.radius, epsilon(sphere.dtype)

    def examined(v: Vector) -> _Point:
        normal = sphere.project(sphere.mass(v))
        gradient = sphere.project(sphere.A(v) + sphere.ball * sphere.linear)
        square = ~inside * inner(normal, normal)
        multiplier = inner(normal, gradient) * reciprocal(square)
        stretch = radius * jax.lax.rsqrt(sphere.inner(v - centre, v - centre)) - 1
        # A stretch reaches the huge rows, so one by a rounding error is left out.
        stretch *= ~inside & (jnp.abs(stretch) > 8 * eps / jnp.minimum(radius, 1))
        residual = gradient - multiplier * normal
        return _Point(residual, multiplier, normal * reciprocal(jnp.sqrt(square)), stretch)

    def step(state: tuple[Vector, Vector, Real, Array, Array]) -> tuple:
        v, best, least, steps, _ = state
        at = examined(v)
        size = jnp.abs(at.multiplier + sphere.offset) * radius + sphere.ball * sphere.linear_norm
        aim, length = eps**0.5 / 4 * size, norm(at.residual)
        gains = (steps == 0) | ((2 * length < least) & (at.stretch == 0))
        best, least = select(gains, (v, length), (best, least))
        going = (least > aim) & (steps < _MAX_STEPS)

        def project(x: Vector) -> Vector:
            x = sphere.project(x)
            return x - inner(at.normal, x) * at.normal

        system, outward = Shifted(sphere, at.multiplier), at.stretch * (v - centre)
        rhs = going * project(at.residual + system.apply(outward))
        correction, _ = cg(
            system.apply,
            rhs,
            project=project,
            precondition=sphere.preconditioner,
            rtol=jnp.maximum(aim / 4 * reciprocal(norm(rhs)), eps),
            max_steps=sphere.max_steps,
        )
        return v + outward - correction, best, least, steps + 1, going

    start = centre + radius * result.vector
    first = start, start, jnp.zeros_like(radius), jnp.int32(0), due
    v = jax.lax.while_loop(lambda state: state[4], step, first)[1]
    moved = norm(v - start) > 0
    y = select(moved, sphere.retract((v - centre) * reciprocal(radius)), result.vector)
    whole = None if result.whole is None else select(moved, v, result.whole)
    return result._replace(vector=y, whole=whole)
