"""The loop of `minimize`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Int, PyTree

from .._core.dtypes import epsilon
from .._core.lanes import any_lane
from .._core.options import Options, Tolerance
from .._core.results import History, report_progress
from .._core.vectors import (
    Real,
    Vector,
    all_finite,
    as_pytree,
    as_vector,
    inner,
    norm,
    select,
    zeros_like,
)
from .objective import ROUNDING_EVALUATIONS, Objective, Stationarity, is_at_rounding_level
from .solvers.gradient_method import GradientMethod
from .solvers.parameters import matching

# Enough for a step size that keeps doubling to grow by 19 orders of magnitude.
_MAX_IDLE_STEPS = 64
_STALLED_AFTER = 16
_REPORT_EVERY = 100


class Evaluation(NamedTuple):
    x: Vector
    value: Real
    residual: Real


class GradientDescent(NamedTuple):
    """Where the loop stands.

    Attributes:
        best: The finite iterate with the lowest value.
        force: See `Stationarity`.
        scale: What the relative tolerance refers to, unless `local_scale` is less.
        lowest_force: The force at `last_progress`, the last step at which it had halved.
        next_measurement: The step from which slow progress is a reason to measure the rounding.
        idle: The number of steps in a row that have left x as it was.
    """

    current: Evaluation
    gradient: Vector
    force: Real
    best: Evaluation
    optimizer_state: PyTree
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
    options: Options,
    max_steps: int,
) -> tuple[GradientDescent, Evaluation]:
    """The end of the loop, and the answer.

    A start on a steep wall says little about the valley below. So the scale of the default
    tolerance is at most the residual after the first step, and at most `_local_scale`.
    """

    def meets_tolerance(state: GradientDescent, residual: Real, force: Real) -> Array:
        # For a steep f the residual only measures how far the boundary is. The force still tells.
        residual_bound, force_bound = (
            tolerance.bound(jnp.minimum(size, state.local_scale)) for size in state.scale
        )
        return state.finite & (residual <= residual_bound) & (force <= force_bound)

    def judged(state: GradientDescent) -> GradientDescent:
        return state._replace(converged=meets_tolerance(state, state.current.residual, state.force))

    history = History.empty(max_steps, tolerance.rtol.dtype) if options.history else None
    start = judged(_begin(objective, optimizer, x0, history))
    valid = ~jnp.asarray(tolerance.failure().happened)

    def running(state: GradientDescent) -> Array:
        return valid & state.finite & ~state.done & ~state.stuck & (state.steps < max_steps)

    def stepping(state: GradientDescent) -> Array:
        return running(state) & ~state.measurement_due

    def step(state: GradientDescent) -> GradientDescent:
        old, state = state, _step(objective, optimizer, state, stepping(state))
        if options.rtol is None:
            state = state._replace(local_scale=_local_scale(start.current.x, old, state))
            lower = jax.tree.map(jnp.minimum, state.scale, _scale(state.current, state.force))
            state = state._replace(scale=select(state.steps == 1, lower, state.scale))
        state = judged(state)
        if options.progress:
            due = state.converged | (state.steps % _REPORT_EVERY == 1)
            line = "minimize", due, state.steps, state.current.residual
            jax.lax.cond(any_lane(due), lambda: report_progress(*line), lambda: None)
        return state

    def measure(state: GradientDescent) -> GradientDescent:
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

    def stretch(state: GradientDescent) -> GradientDescent:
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


def _scale(iterate: Evaluation, force: Real) -> Stationarity:
    return Stationarity(iterate.residual, jnp.maximum(force, iterate.residual))


def _local_scale(x0: Vector, old: GradientDescent, new: GradientDescent) -> Real:
    """The gradient that the curvature of the last step would build up over the size of x."""
    x = new.current.x
    change, move = norm(new.gradient - old.gradient), norm(x - old.current.x)
    size = change / move * jnp.maximum(norm(x), norm(x - x0)) + norm(new.gradient)
    return jnp.where((size > 0) & (size < jnp.inf), size, old.local_scale)


def _evaluate(objective: Objective, x: Vector) -> tuple[Evaluation, Vector, Real]:
    """The iterate at x, its gradient and its force."""
    value, gradient = objective.evaluate(x)
    residual, force = objective.stationarity(x, gradient)
    return Evaluation(x, value.astype(residual.dtype), residual), gradient, force


def _begin(
    objective: Objective,
    optimizer: optax.GradientTransformationExtraArgs,
    x0: Vector,
    history: History | None,
) -> GradientDescent:
    current, gradient, force = _evaluate(objective, objective.project(x0))
    (x, value, residual), zero = current, jnp.int32(0)
    return GradientDescent(
        current=current,
        gradient=gradient,
        force=force,
        best=current,
        optimizer_state=optimizer.init(as_pytree(x)),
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
    state: GradientDescent,
    active: Bool[Array, ""],
) -> GradientDescent:
    old = state.current
    # A finished lane of a `vmap` still runs this. With no gradient its line search ends at once.
    gradient = as_pytree(select(active, state.gradient, zeros_like(state.gradient)))
    updates, optimizer_state = optimizer.update(
        gradient,
        state.optimizer_state,
        as_pytree(old.x),
        value=old.value,
        grad=jax.tree.map(jnp.conj, gradient),
        value_fn=lambda x: objective.f(x),
    )
    x = old.x + as_vector(matching(as_pytree(old.x), updates))
    evaluations = state.evaluations + _search_evaluations(optimizer_state)

    # What another optimizer has stored may belong to a point that later stages have moved.
    method = optimizer.update
    if isinstance(method, GradientMethod) and method.evaluates_new_point and not method.stochastic:
        search = optimizer_state[-1]
        value, gradient = search.value, as_vector(jax.tree.map(jnp.conj, search.grad))
    else:
        (value, gradient), evaluations = objective.evaluate(x), evaluations + 1
    residual, force = objective.stationarity(x, gradient)
    new, steps = Evaluation(x, value.astype(residual.dtype), residual), state.steps + 1

    eps, move = epsilon(residual.dtype), x - old.x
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


def _search_evaluations(optimizer_state: PyTree) -> Int[Array, ""]:
    found = optax.tree.get_all_with_path(optimizer_state, "num_linesearch_steps")
    return sum((count.astype(jnp.int32) for _, count in found), jnp.int32(0))
