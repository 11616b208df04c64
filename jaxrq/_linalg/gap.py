"""Whether an eigenvalue that is zero to rounding stands apart, or is one of a drowned crowd."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._core.accuracy import MOST_ERROR
from .._core.options import krylov_step_limit
from .._core.vectors import Real, Vector, inner, norm, reciprocal, size_of
from .cg import Linear, cg

# In units of the eigenvalue's rounding: how near its copies lie, and how far below it to solve.
_COPIES = 8
_WIDE_STEPS = 5
_DISTANCES = (4 / MOST_ERROR,) * _WIDE_STEPS + (2.0 * _COPIES,) * 3


def gap_to_next(
    shifted: Linear,
    mass: Linear,
    project: Linear,
    deflate: Linear,
    precondition: Linear | None,
    start: Vector,
    rounding: Real,
    needed: Bool[Array, ""],
) -> Real:
    """About how far the next eigenvalues lie from one that is known, or inf if they are copies.

    Inverse iteration from a random `start` keeps those within the distance of its shift, and its
    step then tells how far they spread. Unless they are all copies, a nearer shift then picks out
    the nearest.

    Args:
        shifted, mass: `A - lam B` and B.
        project: The orthogonal projection on the space in which to solve.
        deflate: A projection within it that removes the known eigenvectors.
    """
    distances = jnp.array(_DISTANCES, rounding.dtype) * rounding

    def step(state: tuple[Vector, Real, Array]) -> tuple[Vector, Real, Array]:
        x, distance = state[0], distances[state[2]]
        rhs = mass(x)
        y, solved = cg(
            lambda y: shifted(y) + mass(y) * distance,
            project(rhs) * distance,
            project=project,
            precondition=precondition,
            rtol=1.0,
            backward_tol=_COPIES / 4 * rounding * jnp.abs(inner(x, rhs)) * reciprocal(inner(x, x)),
            max_steps=krylov_step_limit(size_of(x)),
            definite=False,
        )
        y = deflate(y)
        inverse = reciprocal(norm(y))
        spread = distance * norm(x - y) * inverse
        # So near a singularity a solve may not settle. If it reproduces x, that still shows copies.
        unsettled = jnp.where(state[2] < 2, distance, jnp.nan)
        spread = jnp.where(solved | (spread <= _COPIES * rounding), spread, unsettled)
        return y * inverse, spread, state[2] + 1

    def goes_on(state: tuple[Vector, Real, Array]) -> Bool[Array, ""]:
        # Beside so distant an eigenvalue, the wide steps would have brought out any near one.
        clear = (state[2] == _WIDE_STEPS) & (state[1] > 16 * distances[0])
        return needed & ~clear & (state[1] > _COPIES * rounding) & (state[2] < len(distances))

    first = deflate(start), distances[0], jnp.int32(0)
    _, spread, steps = jax.lax.while_loop(goes_on, step, first)
    return jnp.where((spread <= _COPIES * rounding) & (steps <= _WIDE_STEPS), jnp.inf, spread)
