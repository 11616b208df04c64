"""The loop of `minimize`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Int

from .._core.dtypes import epsilon
from .._core.lanes import any_lane
from .._core.options import Tolerance
from .._core.results import History
from .._core.vectors import Real, Vector, all_finite, inner, norm, select, subtract, zeros_like
from .objective import Objective, Stationarity
from .rounding import ROUNDING_EVALUATIONS, is_at_rounding_level
from .solvers.method import GradientMethod
from .solvers.parameters import matching

# Enough for a step size that keeps doubling to grow by 19 orders of magnitude.
_MAX_IDLE_STEPS = 64
_STALLED_AFTER = 16
_REPORT_EVERY = 100


class Iterate(NamedTuple):
    x: Vector
    value: Real
    residual: Real


class Descent(NamedTuple):
    """Where the loop stands.

    Attributes:
        best: The finite iterate with the lowest value.
        force: See `Stationarity`.
        scale: What the relative tolerance refers to, unless `local_scale` is less.
        lowest_force: The force at `last_progress`, the last step at which it had halved.
        next_measurement: The step from which slow progress is a reason to measure the rounding.
        idle: The number of steps in a row that have left x as it was.
    """

    current: Iterate
    gradient: Vector
    force: Real
    best: Iterate
    optimizer_state: Any
    scale: Stationarity
    local_scale: Real
    lowest_force: Real
    last_progress: Int[Array, ""]
    next_measurement: Int[Array, ""]
    measurement_due: Bool[Array, ""]
    idle: Int[Array, ""]
    converged: Bool[Array, ""]
    at_rounding_level: Bool[Array, ""]
    finite: Bool[Array, ""]
    steps: Int[Array, ""]
    evaluations: Int[Array, ""]
    history: History | None

    @property
    def done(self) -> Bool[Array, ""]:
        return self.converged | self.at_rounding_level

    @property
    def stuck(self) -> Bool[Array, ""]:
        return self.idle >= _MAX_IDLE_STEPS


def descend(
    objective: Objective,
    optimizer: optax.GradientTransformationExtraArgs,
    x0: Vector,
    tolerance: Tolerance,
    *,
    cautious: bool,
    max_steps: int,
    history: History | None,
    report: Callable[[Array, Array, Array], None] | None,
) -> tuple[Descent, Iterate]:
    """The end of the loop, and the answer.

    A start on a steep wall says little about the valley below. If `cautious`, the scale of the
    tolerance is at most the residual after the first step, and at most `_local_scale`.
    """

    def meets_tolerance(state: Descent, residual: Real, force: Real) -> Array:
        # For a steep f the residual only measures how far the boundary is. The force still tells.
        residual_bound, force_bound = (
            tolerance.bound(jnp.minimum(size, state.local_scale)) for size in state.scale
        )
        return state.finite & (residual <= residual_bound) & (force <= force_bound)

    def judged(state: Descent) -> Descent:
        return state._replace(converged=meets_tolerance(state, state.current.residual, state.force))

    start = judged(_begin(objective, optimizer, x0, history))
    valid = ~jnp.asarray(tolerance.failure().happened)

    def running(state: Descent) -> Array:
        return valid & state.finite & ~state.done & ~state.stuck & (state.steps < max_steps)

    def stepping(state: Descent) -> Array:
        return running(state) & ~state.measurement_due

    def step(state: Descent) -> Descent:
        old, state = state, _step(objective, optimizer, state, stepping(state))
        if cautious:
            state = state._replace(local_scale=_local_scale(start.current.x, old, state))
            lower = jax.tree.map(jnp.minimum, state.scale, _scale(state.current, state.force))
            state = state._replace(scale=select(state.steps == 1, lower, state.scale))
        state = judged(state)
        if report is not None:
            due = state.converged | (state.steps % _REPORT_EVERY == 1)
            arguments = due, state.steps, state.current.residual
            jax.lax.cond(any_lane(due), report, lambda *_: None, *arguments)
        return state

    def measure(state: Descent) -> Descent:
        # The first step has no curvature to go by, and can only spoil a start that is optimal.
        at = select(state.steps == 1, start, state)
        (x, value, _), stalled = at.current, at.steps - at.last_progress >= _STALLED_AFTER
        reached = is_at_rounding_level(objective, x, value, at.gradient, stalled)
        return select(reached, at, state)._replace(
            at_rounding_level=reached,
            next_measurement=state.steps + jnp.maximum(4, state.steps // 4),
            measurement_due=jnp.array(False),
            evaluations=state.evaluations + ROUNDING_EVALUATIONS,
        )

    def stretch(state: Descent) -> Descent:
        state = jax.lax.while_loop(stepping, step, state)
        due = (state.measurement_due | state.stuck) & state.finite & ~state.done
        return jax.lax.cond(
            any_lane(due), lambda: select(due, measure(state), state), lambda: state
        )

    end = jax.lax.while_loop(running, stretch, start)
    answer = select(end.done, end.current, end.best)
    if objective.projection is None:
        return end, answer

    # A step to the boundary can pass it by a rounding error.
    answer, _, force = _evaluate(objective, objective.project(answer.x))
    lost = end.converged & ~meets_tolerance(end, answer.residual, force)
    idle = jnp.where(lost, _MAX_IDLE_STEPS, end.idle)
    end = end._replace(converged=end.converged & ~lost, idle=idle, evaluations=end.evaluations + 1)
    return end, answer


def _scale(iterate: Iterate, force: Real) -> Stationarity:
    return Stationarity(iterate.residual, jnp.maximum(force, iterate.residual))


def _local_scale(x0: Vector, old: Descent, new: Descent) -> Real:
    """The gradient that the curvature of the last step would build up over the size of x."""
    x = new.current.x
    change, move = norm(subtract(new.gradient, old.gradient)), norm(subtract(x, old.current.x))
    size = change / move * jnp.maximum(norm(x), norm(subtract(x, x0))) + norm(new.gradient)
    return jnp.where((size > 0) & (size < jnp.inf), size, old.local_scale)


def _evaluate(objective: Objective, x: Vector) -> tuple[Iterate, Vector, Real]:
    """The iterate at x, its gradient and its force."""
    value, gradient = objective.evaluate(x)
    residual, force = objective.stationarity(x, gradient)
    return Iterate(x, value.astype(residual.dtype), residual), gradient, force


def _begin(
    objective: Objective,
    optimizer: optax.GradientTransformationExtraArgs,
    x0: Vector,
    history: History | None,
) -> Descent:
    current, gradient, force = _evaluate(objective, objective.project(x0))
    (x, value, residual), zero = current, jnp.int32(0)
    return Descent(
        current=current,
        gradient=gradient,
        force=force,
        best=current,
        optimizer_state=optimizer.init(x),
        scale=_scale(current, force),
        local_scale=jnp.full_like(force, jnp.inf),
        lowest_force=force,
        last_progress=zero,
        next_measurement=zero,
        measurement_due=jnp.array(False),
        idle=zero,
        converged=jnp.array(False),
        at_rounding_level=jnp.array(False),
        finite=jnp.isfinite(value + residual) & all_finite(x),
        steps=zero,
        evaluations=zero + 1,
        history=None if history is None else history.record(0, residual, value),
    )


def _step(
    objective: Objective,
    optimizer: optax.GradientTransformationExtraArgs,
    state: Descent,
    active: Bool[Array, ""],
) -> Descent:
    old = state.current
    # A finished lane of a `vmap` still runs this. With no gradient its line search ends at once.
    gradient = select(active, state.gradient, zeros_like(state.gradient))
    updates, optimizer_state = optimizer.update(
        gradient,
        state.optimizer_state,
        old.x,
        value=old.value,
        grad=jax.tree.map(jnp.conj, gradient),
        value_fn=lambda x: objective.f(x),
    )
    x = jax.tree.map(jnp.add, old.x, matching(old.x, updates))
    evaluations = state.evaluations + _search_evaluations(optimizer_state)

    # What another optimizer has stored may belong to a point that later stages have moved.
    method = optimizer.update
    if isinstance(method, GradientMethod) and method.evaluates_new_point and not method.stochastic:
        search = optimizer_state[-1]
        value, gradient = search.value, jax.tree.map(jnp.conj, search.grad)
    else:
        (value, gradient), evaluations = objective.evaluate(x), evaluations + 1
    residual, force = objective.stationarity(x, gradient)
    new, steps = Iterate(x, value.astype(residual.dtype), residual), state.steps + 1

    eps, move = epsilon(residual.dtype), jax.tree.map(jnp.subtract, x, old.x)
    moved, size = inner(move, move), inner(x, x)
    finite = jnp.isfinite(new.value + residual) & ~jnp.isnan(moved)
    progress = force < state.lowest_force / 2
    slow = moved <= (1024 * eps) ** 2 * size
    slow |= jnp.abs(new.value - old.value) <= 8 * eps * jnp.abs(new.value)
    return state._replace(
        current=new,
        gradient=gradient,
        force=force,
        best=select(finite & (new.value <= state.best.value), new, state.best),
        optimizer_state=optimizer_state,
        lowest_force=jnp.where(progress, force, state.lowest_force),
        last_progress=jnp.where(progress, steps, state.last_progress),
        measurement_due=slow & (steps >= state.next_measurement),
        idle=jnp.where((moved == 0) & (new.value == old.value), state.idle + 1, 0),
        finite=finite,
        steps=steps,
        evaluations=evaluations,
        history=None if state.history is None else state.history.record(steps, residual, new.value),
    )


def _search_evaluations(optimizer_state: Any) -> Int[Array, ""]:
    found = optax.tree.get_all_with_path(optimizer_state, "num_linesearch_steps")
    return sum((count.astype(jnp.int32) for _, count in found), jnp.int32(0))
