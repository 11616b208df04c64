"""Whether an eigenvalue that is zero to rounding stands apart, or is one of a drowned crowd."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._core.accuracy import MOST_ERROR
from .._core.vectors import Real, Vector, norm, normalise

# In units of the eigenvalue's rounding: how far below it to solve, and how near its copies lie.
_DISTANCE, _COPIES = 4 / MOST_ERROR, 8
_STEPS = 5

SOLVED_TO = _COPIES / _DISTANCE / 4
"""The relative error that each solve may have."""


def gap_to_next(
    invert: Callable[[Real, Vector], Vector], start: Vector, rounding: Real, needed: Bool[Array, ""]
) -> Real:
    """About how far the eigenvalues nearest to one lie from it, or inf if they are its copies.

    Inverse iteration from a random `start` keeps those within the distance of its shift. Its step
    then tells how far they spread. `invert` solves with a shift at a given distance below.
    """
    distance = _DISTANCE * rounding

    def step(state: tuple[Vector, Real, Array]) -> tuple[Vector, Real, Array]:
        x = normalise(state[0])
        y = invert(distance, x) * distance
        return y, distance * norm(x - y) / jnp.where(norm(x) > 0, norm(y), 1), state[2] + 1

    def goes_on(state: tuple[Vector, Real, Array]) -> Bool[Array, ""]:
        return needed & (state[1] > _COPIES * rounding) & (state[2] < _STEPS)

    spread = jax.lax.while_loop(goes_on, step, (start, distance, jnp.int32(0)))[1]
    return jnp.where(spread <= _COPIES * rounding, jnp.inf, spread)
