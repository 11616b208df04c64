"""The first minimum of an eigenvector function along a line, from one product with A.

On the line the function is a formula in seven inner products. So the search can afford to be
exact, which is what lets BFGS finish in about n steps.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.vectors import Real, inner
from .problem import Point, Problem

# A step of length one could end at the origin, where x has no direction.
_LONGEST_STEP = 15 / 16
_GRID = 64


def exact_step(
    problem: Problem, point: Point, direction: Float[Array, " n"], image: Float[Array, " n"]
) -> Real:
    """How far to go along the unit vector d, given `image = A d - point.quotient d`."""
    x, quotient, r = point
    xd, rr, rq, qq = inner(x, direction), inner(r, r), inner(r, image), inner(image, image)
    linear, quadratic = inner(direction, r) + inner(x, image), inner(direction, image)

    def square(t: Array) -> Array:
        return 1 + t * (2 * xd + t)

    def height(t: Array) -> Array:
        change = t * (linear + t * quadratic) / square(t)
        misfit = (rr + t * (2 * rq + t * qq)) / square(t) - change**2
        return problem.height(quotient + change, misfit)

    def narrow(_: int | Array, bracket: tuple) -> tuple:
        """The first cell of the grid in which the function turns upward, or else the last."""
        t, _ = bracket
        value, derivative = jax.jvp(height, (t,), (jnp.ones_like(t),))
        # The derivative of `square^(degree / 2) height`, over a positive factor.
        slope = derivative + problem.function.degree * (xd + t) / square(t) * value
        cell = jnp.min(jnp.where(slope[1:] < 0, _GRID - 2, jnp.arange(_GRID - 1)))
        (low, high), (falling, rising) = (jax.lax.dynamic_slice(v, [cell], [2]) for v in (t, slope))
        root = low + (high - low) * falling / (falling - rising)
        step = jnp.where(rising < 0, high, jnp.where(falling < 0, root, low))
        return low + (high - low) * np.linspace(0, 1, _GRID, dtype=t.dtype), step

    steps = jnp.asarray(np.append(0, _LONGEST_STEP * 2.0 ** np.arange(2 - _GRID, 1)), x.dtype)
    return jax.lax.fori_loop(0, 3, narrow, (steps, steps[0]))[1]
