"""MINRES for a block of Hermitian systems, which may be indefinite."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._core import blocks
from .._core.blocks import Block, PerColumn
from .._core.dtypes import epsilon
from .._core.vectors import add_scaled, power_of_two, reciprocal, scale, zeros_like
from . import lanczos

# The recurred residual drifts from the true one on an ill-conditioned system. A new run from the
# true one mends that, so only several runs in a row without a gain end the solve.
_MAX_IDLE_RUNS = 3
# An indefinite preconditioner gives a basis that grows skew, so its runs are short.
_MAX_INDEFINITE_STEPS = 24


class Solved(NamedTuple):
    x: Block
    converged: Bool[Array, " k"]
    num_products: Int[Array, ""]


class _Pair(NamedTuple):
    """A Lanczos vector, and `sign` times its image under the preconditioner.

    The sign makes their product positive, so that the usual recurrence holds.
    """

    residual: Block
    image: Block | None
    sign: PerColumn

    @property
    def search(self) -> Block:
        return self.residual if self.image is None else self.image


class _Rotation(NamedTuple):
    cosine: PerColumn
    sine: PerColumn


class _State(NamedTuple):
    """`directions` and `rotations` hold the last two, the older first."""

    x: Block
    residual: Block
    running: Bool[Array, " k"]
    steps: Int[Array, ""]
    recurrence: lanczos.Recurrence
    directions: tuple[Block, Block]
    rotations: tuple[_Rotation, _Rotation]
    remainder: PerColumn
    indefinite: Bool[Array, " k"]


class _Outer(NamedTuple):
    x: Block
    residual: Block
    running: Bool[Array, " k"]
    steps: Int[Array, ""]
    preconditioned: Bool[Array, " k"]
    idle_runs: Int[Array, ""]


def minres(
    apply: Callable[[Block], Block],
    rhs: Block,
    *,
    goal: Callable[[PerColumn, PerColumn], PerColumn],
    max_steps: int,
    precondition: Callable[[Block], Block] | None = None,
    project: Callable[[Block], Block] = lambda x: x,
    project_solution: Callable[[Block], Block] | None = None,
) -> Solved:
    """Solve `P A x = rhs` column by column, where `rhs` lies in the range of P, which is `project`.

    x lies in the range of `project_solution`, the adjoint of P, which is needed unless P is
    orthogonal and there is no preconditioner. With an indefinite preconditioner this is the
    symmetric QMR method of Freund and Nachtigal. Where that stalls, the solve goes on without it.

    A column is done once its residual is at most `goal(|rhs|, |x|)`. A zero column gives exactly
    zero. `apply` is called on whole blocks, so it may treat each column differently.
    """
    unit = power_of_two(blocks.peaks(rhs))
    rhs = scale(1 / unit, rhs)
    size = blocks.lengths(rhs)

    def unfinished(x: Block, residual: Block) -> Bool[Array, " k"]:
        return unit * blocks.lengths(residual) > goal(unit * size, unit * blocks.lengths(x))

    def run(outer: _Outer) -> _Outer:
        def with_length(pair: _Pair) -> tuple[_Pair, PerColumn]:
            q = z = project(pair.residual)
            if precondition is not None:
                z = blocks.select_columns(outer.preconditioned, precondition(q), q)
            if project_solution is not None:
                z = project_solution(z)
            energy = blocks.inners(q, z)
            image = None if z is q else scale(jnp.sign(energy), z)
            return _Pair(q, image, jnp.sign(energy)), jnp.sqrt(jnp.abs(energy))

        process = lanczos.Process(
            apply=lambda pair: zeros_like(pair)._replace(residual=apply(pair.search)),
            inner=lambda pair, other: blocks.inners(pair.search, other.residual),
            project=with_length,
        )
        start, length = with_length(_Pair(outer.residual, None, size))

        def step(state: _State) -> _State:
            state = _advance(process, state)
            indefinite = state.indefinite | (state.recurrence.residual.sign * start.sign < 0)
            skew = indefinite & (state.steps >= outer.steps + _MAX_INDEFINITE_STEPS)
            running = state.running & unfinished(state.x, state.residual)
            running &= (state.recurrence.beta > 0) & ~skew
            return state._replace(running=running, indefinite=indefinite)

        recurrence = lanczos.Recurrence(start, zeros_like(start), length)
        zeros, level = zeros_like(outer.x), _Rotation(jnp.ones_like(size), jnp.zeros_like(size))
        state = jax.lax.while_loop(
            lambda state: jnp.any(state.running) & (state.steps < max_steps),
            step,
            _State(*outer[:4], recurrence, (zeros, zeros), (level, level), length, length == 0),
        )
        residual = project(add_scaled(rhs, -1, apply(state.x)))
        gained = 2 * blocks.lengths(residual) < blocks.lengths(outer.residual)
        preconditioned = outer.preconditioned & (gained | ~state.indefinite)
        hopeful = jnp.any(outer.running & (gained | (preconditioned != outer.preconditioned)))
        idle_runs = jnp.where(hopeful, 0, outer.idle_runs + 1)
        running = unfinished(state.x, residual)
        return _Outer(state.x, residual, running, state.steps + 1, preconditioned, idle_runs)

    def goes_on(outer: _Outer) -> Bool[Array, ""]:
        has_steps = (outer.steps < max_steps) & (outer.idle_runs < _MAX_IDLE_RUNS)
        return jnp.any(outer.running) & has_steps

    first = _Outer(zeros_like(rhs), rhs, size > 0, jnp.int32(0), size > 0, jnp.int32(0))
    end = jax.lax.while_loop(goes_on, run, first)
    converged = ~end.running & jnp.isfinite(blocks.lengths(end.residual))
    return Solved(scale(unit, end.x), converged, end.steps * blocks.width(rhs))


def _advance(process: lanczos.Process, state: _State) -> _State:
    """One more column in the QR factorisation of the Lanczos matrix, and the step that it gives."""
    (older, old), (older_direction, old_direction) = state.rotations, state.directions
    above = state.recurrence.beta
    recurrence, current, alpha = lanczos.advance(process, state.recurrence)
    beta = recurrence.beta

    far, carried = older.sine * above, older.cosine * above
    near = old.cosine * carried + old.sine * alpha
    pivot = old.cosine * alpha - old.sine * carried
    # An exactly singular system gets a huge multiple of its null vector, as a nearly singular does.
    least = epsilon(beta.dtype) ** 2
    pivot = jnp.where(jnp.hypot(pivot, beta) < least, least, pivot)
    inverse = 1 / jnp.hypot(pivot, beta)
    cosine, sine = pivot * inverse, beta * inverse

    direction = add_scaled(current.search, -near, old_direction)
    direction = scale(inverse, add_scaled(direction, -far, older_direction))
    moved = add_scaled(state.x, cosine * state.remainder, direction)
    remainder = -sine * state.remainder
    residual = add_scaled(
        scale(sine**2, state.residual),
        cosine * remainder * reciprocal(beta),
        recurrence.residual.residual,
    )
    return state._replace(
        x=blocks.select_columns(state.running, moved, state.x),
        residual=residual,
        steps=state.steps + 1,
        recurrence=recurrence,
        directions=(old_direction, direction),
        rotations=(old, _Rotation(cosine, sine)),
        remainder=remainder,
    )
