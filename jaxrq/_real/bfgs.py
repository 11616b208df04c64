"""Minimising an eigenvector function with optax's L-BFGS.

The solve is a sequence of descents, each with an empty memory. A descent updates its residual by
a recurrence, and the point that it ends at is then checked afresh. If rounding has parted the two,
the next descent starts there. If it came to rest at no eigenvector, the next starts off to a side.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int

from .._core.lanes import any_lane
from .._core.options import Options
from .._core.results import History, report_progress
from .._core.space import Space, seed_of
from .._core.vectors import Real, inner, norm, normalise, select
from .._linalg.proportion import at_unit_size
from .eigenvector_function import CheckedPair, RealEigenproblem, RitzPair

# The length of the random vector that each restart adds. The first leaves a saddle, such as the
# bisector of two eigenvectors, and the others the basin of a local minimum.
_KICKS = (1 / 16, 1.0, 16.0)
RESTARTS = len(_KICKS)
# A descent is at rest if it does not lower the function by this share in `_patience` steps.
_PROGRESS = 1e-4
# The residual is recomputed once its recurrence may be off by this many rounding errors.
_MAX_DRIFT = 64
_REPORT_EVERY = 50
# A step of length one could end at the origin, where x has no direction.
_LONGEST_STEP = 15 / 16
_GRID = 64


class BFGSResult(NamedTuple):
    """`best` is the solution, or else the lowest point.

    The last descent may have ended `at_rest`, or `broke` on a product that was not finite.
    """

    best: CheckedPair
    at_rest: Bool[Array, ""]
    broke: Bool[Array, ""]
    num_steps: Int[Array, ""]
    num_matvecs: Int[Array, ""]
    history: History | None


class _BetweenDescents(NamedTuple):
    result: BFGSResult
    start: Float[Array, " n"]
    previous_residual: Real
    restarts: Int[Array, ""]
    active: Bool[Array, ""]


class _WithinDescent(NamedTuple):
    """`drift` bounds the error of the residual's recurrence, in rounding errors."""

    pair: RitzPair
    memory: optax.ScaleByLBFGSState
    drift: Real
    best: Float[Array, " n"]
    lowest: Real
    to_beat: Real
    idle_steps: Int[Array, ""]
    broke: Bool[Array, ""]
    num_steps: Int[Array, ""]
    num_matvecs: Int[Array, ""]
    history: History | None
    active: Bool[Array, ""]


def memory_size(size: int) -> int:
    """How many pairs of vectors L-BFGS keeps.

    The Hessian has the squared condition number of `A - theta`, so forgetting a pair costs many
    steps. A memory of 2n rarely forgets. One that cannot be that long gains little from its length.
    """
    return 2 * size if size <= 512 else 10


def _patience(size: int) -> int:
    # On its way out of a local minimum the function rises, for about as long as the way in took.
    return 30 + min(2 * size, 1000)


def minimise(
    problem: RealEigenproblem,
    x0: Float[Array, " n"],
    active: Bool[Array, ""],
    max_steps: int,
    options: Options,
) -> BFGSResult:
    def height(checked: CheckedPair) -> Real:
        return problem.height(checked.pair.quotient, checked.residual_norm**2)

    def advance(state: _BetweenDescents) -> _BetweenDescents:
        """Check where the last descent ended, and unless that settles it, descend or restart."""
        old, active = state.result, state.active
        here = problem.check(state.start)
        solved, is_first = problem.is_solved_by(here), old.num_matvecs == 0
        better = active & (is_first | solved | (height(here) < height(old.best)))
        row = jnp.where(is_first, 0, max_steps + 1)
        history = record(old.history, row, problem, here.pair.quotient, here.residual_norm)

        goes_on = active & ~solved & (old.num_steps < max_steps)
        restart = goes_on & old.at_rest & (state.restarts < RESTARTS)
        descend = goes_on & ~old.at_rest & (2 * here.residual_norm < state.previous_residual)
        end = _descend(problem, here, descend, old.num_steps, history, max_steps, options.progress)

        result = BFGSResult(
            select(better, here, old.best),
            jnp.where(descend | restart, end.idle_steps >= _patience(len(x0)), old.at_rest),
            jnp.where(descend, end.broke, old.broke),
            end.num_steps,
            old.num_matvecs + jnp.where(active, 2 + end.num_matvecs, 0),
            end.history,
        )
        noise = Space.of(x0).random(seed_of(None) + 2 + state.restarts.astype(np.uint32), x0.dtype)
        length = jnp.array(_KICKS, x0.dtype).at[state.restarts].get(mode="clip")
        return _BetweenDescents(
            result,
            jnp.where(restart, end.best + length * normalise(noise), end.best),
            jnp.where(restart, jnp.inf, here.residual_norm),
            state.restarts + restart,
            descend | restart,
        )

    zero, count = jnp.zeros((), x0.dtype), jnp.int32(0)
    history = History.empty(max_steps, x0.dtype) if options.history else None
    nothing = CheckedPair(RitzPair(x0, zero, x0), zero, zero)
    result = BFGSResult(nothing, jnp.array(False), jnp.array(False), count, count, history)
    start = _BetweenDescents(result, x0, zero + jnp.inf, count, active)
    return jax.lax.while_loop(lambda state: any_lane(state.active), advance, start).result


def _descend(
    problem: RealEigenproblem,
    start: CheckedPair,
    active: Bool[Array, ""],
    num_steps: Int[Array, ""],
    history: History | None,
    max_steps: int,
    progress: bool,
) -> _WithinDescent:
    x = start.pair.vector
    lbfgs = optax.scale_by_lbfgs(memory_size(len(x)))

    def step(state: _WithinDescent) -> _WithinDescent:
        (x, quotient, updated), memory, drift = _step(problem, lbfgs, state)
        stale = state.active & (drift > _MAX_DRIFT)
        fresh = jax.lax.cond(
            any_lane(stale),
            lambda: jnp.where(stale, problem.apply(x) - quotient * x, updated),
            lambda: updated,
        )
        pair = RitzPair.at(x, quotient, fresh)
        residual = norm(pair.residual)
        height = problem.height(pair.quotient, residual**2)
        # Half the tolerance leaves room for the drift of the recurrence.
        arrived = problem.accepts(pair.quotient, residual, start.rounding, share=0.5)
        broke = jnp.where(state.active, ~jnp.isfinite(height), state.broke)

        num_steps = state.num_steps + state.active
        gained = arrived | (height < state.to_beat)
        idle_steps = jnp.where(state.active & gained, 0, state.idle_steps + state.active)
        row = jnp.where(state.active, num_steps, max_steps + 1)
        if progress:
            due = state.active & (num_steps % _REPORT_EVERY == 1)
            report_progress("real_eigenpair", due, num_steps, problem.unit * residual)

        better = state.active & (arrived | (height < state.lowest))
        exhausted = (idle_steps >= _patience(len(x))) | (num_steps >= max_steps)
        return _WithinDescent(
            pair=pair,
            memory=memory,
            drift=jnp.where(stale, 1, drift),
            best=jnp.where(better, x, state.best),
            lowest=jnp.where(better, height, state.lowest),
            to_beat=jnp.where(gained, (1 - _PROGRESS) * height, state.to_beat),
            idle_steps=idle_steps,
            broke=broke,
            num_steps=num_steps,
            num_matvecs=state.num_matvecs + 2 * state.active + stale,
            history=record(state.history, row, problem, pair.quotient, residual),
            active=state.active & ~arrived & ~broke & ~exhausted,
        )

    memory = lbfgs.init(x)
    height = problem.height(start.pair.quotient, start.residual_norm**2)
    state = _WithinDescent(
        pair=start.pair,
        memory=memory._replace(weights_memory=memory.weights_memory.astype(x.dtype)),
        drift=jnp.ones_like(height),
        best=x,
        lowest=height,
        to_beat=height,
        idle_steps=jnp.int32(0),
        broke=jnp.array(False),
        num_steps=num_steps,
        num_matvecs=jnp.int32(0),
        history=history,
        active=active,
    )
    return jax.lax.while_loop(lambda state: any_lane(state.active), step, state)


def _step(
    problem: RealEigenproblem, lbfgs: optax.GradientTransformation, state: _WithinDescent
) -> tuple[RitzPair, optax.ScaleByLBFGSState, Real]:
    """The pair, memory and drift after a step and the way back to the sphere. The quotient lags."""
    point = state.pair
    gradient = _gradient(problem, point)
    ascent, memory = lbfgs.update(gradient, state.memory, point.vector)
    ascent = normalise(at_unit_size(ascent)[0])
    steepest = normalise(at_unit_size(gradient)[0])
    direction = -jnp.where(inner(ascent, steepest) > 0, ascent, steepest)
    image = problem.apply(direction) - point.quotient * direction
    length = _exact_step(problem, point, direction, image)

    # Below a weight of one the function also falls by shrinking x, which flattens it and makes the
    # memory stale. By homogeneity, rescaling both ends of the step keeps it a true secant pair.
    x = point.vector + length * direction
    factor = 1 / norm(x)
    memory = memory._replace(
        params=factor * point.vector, updates=factor ** (problem.function.degree - 1) * gradient
    )
    residual = factor * (point.residual + length * image)
    # Rescaling a shrunken x magnifies the errors of the recurrence too.
    return RitzPair(factor * x, point.quotient, residual), memory, factor * (state.drift + length)


def _gradient(problem: RealEigenproblem, point: RitzPair) -> Float[Array, " n"]:
    """The gradient of the function at a unit vector, from one product with the transpose."""
    x, quotient, residual = point
    misfit = inner(residual, residual)
    height, (by_quotient, by_misfit) = jax.value_and_grad(problem.height, (0, 1))(quotient, misfit)
    pulled = by_quotient * x + 2 * by_misfit * residual
    radial = problem.function.degree * height - 2 * by_misfit * misfit
    return problem.apply_transpose(pulled) - quotient * pulled + by_quotient * residual + radial * x


def _exact_step(
    problem: RealEigenproblem,
    point: RitzPair,
    direction: Float[Array, " n"],
    image: Float[Array, " n"],
) -> Real:
    """How far to go along the unit vector d, given `image = A d - point.quotient d`.

    On the line the function is a formula in seven inner products. So the search can afford to find
    its first minimum exactly, which is what lets BFGS finish in about n steps.
    """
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


def record(
    history: History | None,
    row: Int[Array, ""],
    problem: RealEigenproblem,
    quotient: Real,
    residual: Real,
) -> History | None:
    return history and history.record(row, problem.unit * residual, problem.eigenvalue(quotient))
