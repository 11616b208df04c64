"""Whether an eigenvalue that is zero to rounding stands apart, or is one of a drowned crowd."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._core.accuracy import MOST_ERROR
from .._core.options import krylov_step_limit
from .._core.vectors import Real, Vector, inner, norm, reciprocal, select, size_of
from .cg import Linear, cg

# In units of the eigenvalue's rounding: how near its copies lie, and how far below it to solve.
_COPIES = 8
_WIDE_STEPS = 5
_DISTANCES = (4 / MOST_ERROR,) * _WIDE_STEPS + (2.0 * _COPIES,) * 3
# The logarithm of how much the steps must have favoured a near eigenvalue over the one they show.
_CLEAR = 14


class _Search(NamedTuple):
    x: Vector
    spread: Real
    copies: Bool[Array, ""]
    steps: Int[Array, ""]
    level: Real
    aided: Bool[Array, ""]


def gap_to_next(
    shifted: Linear,
    mass: Linear,
    project: Linear,
    deflate: Linear,
    precondition: Linear | None,
    start: Vector,
    rounding: Real,
    needed: Bool[Array, ""],
    rounding_of: Callable[[Vector], Real] | None = None,
) -> Real:
    """About how far the next eigenvalues lie from one that is known, or inf if they are copies.

    Inverse iteration from a random `start` keeps those within the distance of its shift, and its
    step then tells how far they spread. Unless they are all copies, a nearer shift then picks out
    the nearest.

    Args:
        shifted, mass: `A - lam B` and B.
        project: The orthogonal projection on the space in which to solve.
        deflate: A projection within it that removes the known eigenvectors.
        rounding_of: Gives that of another vector's eigenvalue, where that may be far different.
    """
    distances = jnp.array(_DISTANCES, rounding.dtype) * rounding

    def step(state: _Search) -> _Search:
        x, distance = state.x, distances[state.steps]
        rhs, allowed = mass(x), _COPIES / 4 * state.level

        def aid(r: Vector) -> Vector:
            assert precondition is not None
            return jax.lax.cond(state.aided, lambda: precondition(r), lambda: r)

        y, solved = cg(
            lambda y: shifted(y) + mass(y) * distance,
            project(rhs) * distance,
            project=project,
            precondition=None if precondition is None else aid,
            rtol=1.0,
            backward_tol=allowed * jnp.abs(inner(x, rhs)) * reciprocal(inner(x, x)),
            max_steps=krylov_step_limit(size_of(x)),
            definite=False,
        )
        y = deflate(y)
        inverse = reciprocal(norm(y))
        spread = distance * norm(x - y) * inverse
        level, copies = rounding, spread <= _COPIES * rounding
        if rounding_of is not None:
            # Within the rounding of a light vector, heavy ones can still be told from each other.
            # The variance of copies is at most their mean rounding times their largest.
            weighted, mean = mass(y), rounding_of(y)
            scale, most = reciprocal(inner(y, weighted)), jnp.maximum(mean, rounding)
            rest, level = x - y * (inner(weighted, x) * scale), most * jnp.sqrt(mean / most)
            scatter = distance * jnp.sqrt(jnp.abs(inner(rest, mass(rest)) * scale))
            # The known value may lie as far from their mean as any.
            copies = (spread <= 2 * _COPIES * most) & (scatter <= _COPIES * level)
        # So near a singularity a solve may not settle. If it reproduces x, that still shows copies.
        spread = jnp.where(solved | copies, spread, jnp.where(state.steps < 2, distance, jnp.nan))
        # It rises again only where rounding has put an eigenvalue below the shift, which is no gap.
        falls = (state.steps >= 2) & (state.steps < _WIDE_STEPS) & (state.spread != distance)
        spread = jnp.where(falls, jnp.minimum(spread, state.spread), spread)
        level = jnp.minimum(level, rounding)
        new = _Search(y * inverse, spread, copies, state.steps + 1, level, state.aided)
        if precondition is None:
            return new
        # The rounding of a preconditioner can stall the solves. The search then begins without it.
        return select(state.aided & jnp.isnan(spread), first._replace(aided=~state.aided), new)

    def goes_on(state: _Search) -> Bool[Array, ""]:
        # Beside so distant an eigenvalue, the wide steps would have brought out any near one.
        gain = state.steps.astype(rounding.dtype) * jnp.log(state.spread / distances[0])
        clear = (state.steps >= 2) & (state.steps <= _WIDE_STEPS) & (gain > _CLEAR)
        return needed & ~clear & ~state.copies & (state.spread > 0) & (state.steps < len(distances))

    no, yes = jnp.array(False), jnp.array(True)
    first = _Search(deflate(start), distances[0], no, jnp.int32(0), rounding, yes)
    end = jax.lax.while_loop(goes_on, step, first)
    # After one failure, copies are believed only if nothing else lay near.
    soon = end.steps <= jnp.where(end.aided, _WIDE_STEPS, 2)
    return jnp.where(end.copies & soon, jnp.inf, end.spread)
