"""Minimising an eigenvector function with optax's L-BFGS.

The solve is a sequence of descents, each with an empty memory. A descent updates its residual by
a recurrence, and the point that it ends at is then measured afresh. If rounding has parted the two,
the next descent starts there. If it came to rest at no eigenvector, the next starts off to a side.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

from ..._core.lanes import any_lane
from ..._core.results import History, report_progress
from ..._core.vectors import Real, inner, norm, normalise, select
from ..._linalg.proportion import at_unit_size
from .linesearch import exact_step
from .problem import MEASURE_MATVECS, Measured, Point, Problem, rayleigh_point

# The length of the random vector that each restart adds. The first leaves a saddle, such as the
# bisector of two eigenvectors, and the others the basin of a local minimum.
_KICKS = (1 / 16, 1.0, 16.0)
RESTARTS = len(_KICKS)
# A descent is at rest if it does not lower the function by this share in `_patience` steps.
_PROGRESS = 1e-4
# The residual is recomputed once its recurrence may be off by this many rounding errors.
_MAX_DRIFT = 64
_REPORT_EVERY = 50


class Controls(NamedTuple):
    max_steps: int
    history: bool
    progress: bool


class Outcome(NamedTuple):
    """`best` is the solution, or else the lowest point.

    The last descent may have ended `at_rest`, or `broke` on a product that was not finite.
    """

    best: Measured
    at_rest: Bool[Array, ""]
    broke: Bool[Array, ""]
    num_steps: Int[Array, ""]
    num_matvecs: Int[Array, ""]
    history: History | None


class _Search(NamedTuple):
    outcome: Outcome
    start: Float[Array, " n"]
    previous_residual: Real
    restarts: Int[Array, ""]
    active: Bool[Array, ""]


class _Iterate(NamedTuple):
    point: Point
    memory: optax.ScaleByLBFGSState
    drift: Real


class _Descent(NamedTuple):
    iterate: _Iterate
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
    problem: Problem, x0: Float[Array, " n"], active: Bool[Array, ""], controls: Controls
) -> Outcome:
    def height(measured: Measured) -> Real:
        return problem.height(measured.point.quotient, measured.residual_norm**2)

    def advance(search: _Search) -> _Search:
        """Measure where the last descent ended, and unless that settles it, descend or restart."""
        outcome, active = search.outcome, search.active
        here = problem.measure(search.start)
        solved, is_first = problem.is_solved_by(here), outcome.num_matvecs == 0
        better = active & (is_first | solved | (height(here) < height(outcome.best)))
        history = outcome.history
        if history is not None:
            row = jnp.where(is_first, 0, controls.max_steps + 1)
            history = _record(history, row, problem, here.point.quotient, here.residual_norm)

        goes_on = active & ~solved & (outcome.num_steps < controls.max_steps)
        restart = goes_on & outcome.at_rest & (search.restarts < RESTARTS)
        descend = goes_on & ~outcome.at_rest & (2 * here.residual_norm < search.previous_residual)
        end = _descend(problem, here, descend, outcome.num_steps, history, controls)

        products = jnp.where(active, MEASURE_MATVECS + end.num_matvecs, 0)
        outcome = Outcome(
            select(better, here, outcome.best),
            jnp.where(descend | restart, end.idle_steps >= _patience(len(x0)), outcome.at_rest),
            jnp.where(descend, end.broke, outcome.broke),
            end.num_steps,
            outcome.num_matvecs + products,
            end.history,
        )
        return _Search(
            outcome,
            jnp.where(restart, end.best + _kick(problem, search.restarts), end.best),
            jnp.where(restart, jnp.inf, here.residual_norm),
            jnp.where(restart, search.restarts + 1, search.restarts),
            descend | restart,
        )

    zero, count = jnp.zeros((), x0.dtype), jnp.int32(0)
    history = History.empty(controls.max_steps, x0.dtype) if controls.history else None
    nothing = Measured(Point(x0, zero, x0), zero, zero)
    outcome = Outcome(nothing, jnp.array(False), jnp.array(False), count, count, history)
    search = _Search(outcome, x0, zero + jnp.inf, count, active)
    return jax.lax.while_loop(lambda search: any_lane(search.active), advance, search).outcome


def _kick(problem: Problem, restarts: Int[Array, ""]) -> Float[Array, " n"]:
    # The low digits of a random vector give new ones, for far less compiling than a generator.
    noise = jnp.sin(1024 * (restarts + 1).astype(problem.unit.dtype) * problem.generic)
    return jnp.array(_KICKS, noise.dtype).at[restarts].get(mode="clip") * normalise(noise)


def _descend(
    problem: Problem,
    start: Measured,
    active: Bool[Array, ""],
    num_steps: Int[Array, ""],
    history: History | None,
    controls: Controls,
) -> _Descent:
    x = start.point.vector
    lbfgs = optax.scale_by_lbfgs(memory_size(len(x)))

    def step(state: _Descent) -> _Descent:
        iterate = _step(problem, lbfgs, state.iterate)
        stale = state.active & (iterate.drift > _MAX_DRIFT)
        iterate = _refresh(problem, iterate, stale)
        point = iterate.point
        residual = norm(point.residual)
        height = problem.height(point.quotient, residual**2)
        # Half the tolerance leaves room for the drift of the recurrence.
        allowed = problem.allowed_residual(point.quotient, start.rounding) / 2
        arrived = problem.accepts(point.quotient, residual, allowed)
        broke = jnp.where(state.active, ~jnp.isfinite(height), state.broke)

        num_steps = jnp.where(state.active, state.num_steps + 1, state.num_steps)
        gained = arrived | (height < state.to_beat)
        idle_steps = jnp.where(gained, 0, state.idle_steps + 1)
        idle_steps = jnp.where(state.active, idle_steps, state.idle_steps)
        history = state.history
        if history is not None:
            row = jnp.where(state.active, num_steps, controls.max_steps + 1)
            history = _record(history, row, problem, point.quotient, residual)
        if controls.progress:
            due = state.active & (num_steps % _REPORT_EVERY == 1)
            report_progress("real_eigenpair", due, num_steps, problem.unit * residual)

        better = state.active & (arrived | (height < state.lowest))
        exhausted = (idle_steps >= _patience(len(x))) | (num_steps >= controls.max_steps)
        return _Descent(
            iterate,
            jnp.where(better, point.vector, state.best),
            jnp.where(better, height, state.lowest),
            jnp.where(gained, (1 - _PROGRESS) * height, state.to_beat),
            idle_steps,
            broke,
            num_steps,
            state.num_matvecs + 2 * state.active.astype(jnp.int32) + stale.astype(jnp.int32),
            history,
            state.active & ~arrived & ~broke & ~exhausted,
        )

    memory = lbfgs.init(x)
    memory = memory._replace(weights_memory=memory.weights_memory.astype(x.dtype))
    height = problem.height(start.point.quotient, start.residual_norm**2)
    state = _Descent(
        _Iterate(start.point, memory, jnp.ones_like(height)),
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


def _step(problem: Problem, lbfgs: optax.GradientTransformation, iterate: _Iterate) -> _Iterate:
    """One step from a unit vector, and back to the sphere. The quotient is left as it was."""
    point, memory, drift = iterate
    gradient = _gradient(problem, point)
    with jax.numpy_dtype_promotion("standard"):  # optax mixes integer widths.
        ascent, memory = lbfgs.update(gradient, memory, point.vector)
    ascent = normalise(at_unit_size(ascent)[0])
    steepest = normalise(at_unit_size(gradient)[0])
    direction = -jnp.where(inner(ascent, steepest) > 0, ascent, steepest)
    image = problem.apply(direction) - point.quotient * direction
    length = exact_step(problem, point, direction, image)

    # Below a weight of one the function also falls by shrinking x, which flattens it and makes the
    # memory stale. By homogeneity, rescaling both ends of the step keeps it a true secant pair.
    x = point.vector + length * direction
    factor = 1 / norm(x)
    memory = memory._replace(
        params=factor * point.vector, updates=factor ** (problem.function.degree - 1) * gradient
    )
    residual = factor * (point.residual + length * image)
    # Rescaling a shrunken x magnifies the errors of the recurrence too.
    return _Iterate(Point(factor * x, point.quotient, residual), memory, factor * (drift + length))


def _refresh(problem: Problem, iterate: _Iterate, stale: Bool[Array, ""]) -> _Iterate:
    """Bring the quotient up to date, after recomputing the residual if it is stale."""
    x, quotient, residual = iterate.point

    def recomputed() -> Float[Array, " n"]:
        return jnp.where(stale, problem.apply(x) - quotient * x, residual)

    fresh = jax.lax.cond(any_lane(stale), recomputed, lambda: residual)
    point = rayleigh_point(x, quotient, fresh)
    return _Iterate(point, iterate.memory, jnp.where(stale, 1, iterate.drift))


def _gradient(problem: Problem, point: Point) -> Float[Array, " n"]:
    """The gradient of the function at a unit vector, from one product with the transpose."""
    x, quotient, residual = point
    misfit = inner(residual, residual)
    height, (by_quotient, by_misfit) = jax.value_and_grad(problem.height, (0, 1))(quotient, misfit)
    pulled = by_quotient * x + 2 * by_misfit * residual
    radial = problem.function.degree * height - 2 * by_misfit * misfit
    return problem.apply_transpose(pulled) - quotient * pulled + by_quotient * residual + radial * x


def _record(
    history: History, row: Int[Array, ""], problem: Problem, quotient: Real, residual: Real
) -> History:
    return history.record(row, problem.unit * residual, problem.eigenvalue(quotient))
