"""What the solvers that only go downhill share: their loop, and the check that the end is global.

Each round recomputes the iterate's image, which the steps update by recurrence. If the point is
stationary, conjugate gradients from a random vector test whether `H - multiplier B` is positive
semidefinite. If it is not, they yield a direction that leads further down.
"""

import abc
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._core.lanes import any_lane
from .._core.options import static_flag
from .._core.results import History
from .._core.vectors import (
    Real,
    Vector,
    add_scaled,
    inner,
    norm,
    normalise,
    scale,
    select,
    vdot,
    zeros_like,
)
from .._linalg.cg import probe_curvature
from .frame import Frame, Quadratic, Standing
from .solver import Controls, Outcome, Solver, lower_bound_of
from .sphere import Point, Sphere

# Rounds that fail to halve the residual, or to end an escape at the global minimum.
_MAX_SETBACKS = 8


class Escape(NamedTuple):
    """A direction of negative curvature, which the next step must take where it is `due`."""

    due: Bool[Array, ""]
    direction: Vector


class Stride(NamedTuple):
    """The end of a step: how much of `max_steps` it used, and the size of H that it saw."""

    frame: Frame
    cost: Int[Array, ""]
    norm: Real


Step = Callable[[Frame, Standing, Escape, Real, Int[Array, ""]], Stride]
"""Takes also the estimate of the norm of H, and how much of `max_steps` is left."""


class _Walk(NamedTuple):
    frame: Frame
    standing: Standing
    escaping: Bool[Array, ""]
    norm: Real
    spent: Int[Array, ""]
    steps: Int[Array, ""]
    history: History | None


class _Round(NamedTuple):
    """`outcome.point` is as the last round found it, and `heading` and `reach` as it left it."""

    heading: Vector
    reach: Real
    outcome: Outcome
    spent: Int[Array, ""]
    setbacks: Int[Array, ""]
    running: Bool[Array, ""]


class Descent(Solver):
    """A solver that is defined by its step."""

    certify: bool = eqx.field(static=True, default=True, kw_only=True)

    def __check_init__(self) -> None:
        static_flag(self.certify, "certify")

    @abc.abstractmethod
    def _stepper(self, sphere: Sphere, quadratic: Quadratic) -> tuple[Step, int]:
        """The step, and the number of products that it took to prepare."""

    def _minimise(self, sphere: Sphere, controls: Controls) -> Outcome:
        quadratic = Quadratic.of(sphere)
        step, matvecs = self._stepper(sphere, quadratic)
        outcome = Outcome.initial(sphere, controls.history, certify=self.certify)
        outcome, y = outcome._replace(num_matvecs=jnp.int32(matvecs)), outcome.point.vector
        reach, zero = jnp.where(sphere.is_inside(y), sphere.reach(y), 1), jnp.int32(0)
        return jax.lax.while_loop(
            lambda state: any_lane(state.running),
            functools.partial(self._round, sphere, quadratic, step, controls),
            _Round(y, reach, outcome, zero, zero, controls.active),
        ).outcome

    def _round(
        self, sphere: Sphere, quadratic: Quadratic, step: Step, controls: Controls, old: _Round
    ) -> _Round:
        frame = quadratic.frame(sphere.retract(old.heading), old.reach)
        standing = quadratic.assess(frame)
        point, outcome = standing.point, old.outcome
        setbacks = old.setbacks + (2 * point.residual > outcome.point.residual).astype(jnp.int32)
        stationary = sphere.is_stationary(point, outcome.norm)
        outcome = outcome._replace(
            point=point,
            num_matvecs=outcome.num_matvecs + 1,
            out_of_steps=old.spent >= controls.max_steps,
        )
        escape = Escape(jnp.array(False), point.vector)
        if self.certify:
            outcome, escape = _check(sphere, outcome, old.running & stationary, controls.max_steps)

        setbacks += escape.due.astype(jnp.int32)
        going = old.running & (escape.due | (~stationary & jnp.isfinite(point.residual)))
        going &= ~outcome.out_of_steps & (setbacks <= _MAX_SETBACKS)
        start = _Walk(
            frame, standing, escape.due, outcome.norm, old.spent, outcome.num_steps, outcome.history
        )
        end = _walk(sphere, quadratic, step, controls, start, escape.direction, going)
        outcome = outcome._replace(
            norm=end.norm,
            num_steps=end.steps,
            num_matvecs=outcome.num_matvecs + end.spent - old.spent,
            history=end.history,
        )
        new = _Round(end.frame.heading.vector, end.frame.reach, outcome, end.spent, setbacks, going)
        return select(old.running, new, old)


def _walk(
    sphere: Sphere,
    quadratic: Quadratic,
    step: Step,
    controls: Controls,
    start: _Walk,
    escape: Vector,
    active: Bool[Array, ""],
) -> _Walk:
    """Take steps until the residual by recurrence is well within the tolerance."""

    def unfinished(walk: _Walk) -> Bool[Array, ""]:
        _, multiplier, residual, _, length = walk.standing.point
        allowed = sphere.allowed_residual(multiplier, walk.norm, length)
        target = jnp.maximum(sphere.requested_residual(multiplier, length) * 0.9, allowed / 4)
        return active & (walk.spent < controls.max_steps) & (walk.escaping | (residual > target))

    def advance(walk: _Walk) -> _Walk:
        left = controls.max_steps - walk.spent
        frame = walk.frame.at_step(walk.steps)
        stride = step(frame, walk.standing, Escape(walk.escaping, escape), walk.norm, left)
        standing, steps, history = quadratic.assess(stride.frame), walk.steps + 1, walk.history
        point = standing.point
        if history is not None:
            history = history.record(steps, point.residual, point.value)
        if controls.report is not None:
            controls.report(
                unfinished(walk) & ((steps < 10) | (steps % 10 == 0)), steps, point.residual
            )
        operator_norm, spent = jnp.maximum(walk.norm, stride.norm), walk.spent + stride.cost
        standing = _without_vector(standing)
        return _Walk(stride.frame, standing, jnp.array(False), operator_norm, spent, steps, history)

    start = start._replace(standing=_without_vector(start.standing))
    return jax.lax.while_loop(unfinished, advance, start)


def _without_vector(standing: Standing) -> Standing:
    """No step reads the iterate itself, which the loop would otherwise write at every turn."""
    return standing._replace(point=standing.point._replace(vector=None))


def _check(
    sphere: Sphere, outcome: Outcome, active: Bool[Array, ""], max_steps: int
) -> tuple[Outcome, Escape]:
    """Test for eigenvalues just above the multiplier, and if there are any, for those below it.

    In an eigenproblem the first test lifts the iterate's own eigenvalue out of the way. If no other
    is near, Temple's inequality shows that this one is the lowest.
    """
    point: Point = outcome.point
    slack = sphere.slack(point.multiplier, outcome.norm, point.length)
    is_eigenpair = (norm(sphere.linear) == 0) & (point.length > 0)
    own = normalise(sphere.weigh(point.vector))

    def test(state: tuple) -> tuple:
        outcome, _, lowered, running = state
        shift = point.multiplier + jnp.where(lowered, -2 * slack, slack)
        lifted = is_eigenpair & ~lowered

        def shifted(x: Vector) -> Vector:
            image = add_scaled(sphere.apply(x), -shift, sphere.weigh(x))
            return add_scaled(image, scale(jnp.where(lifted, sphere.norm, 0), vdot(own, x)), own)

        result = probe_curvature(
            shifted,
            scale(sphere.random_length, sphere.random),
            inner=inner,
            project=sphere.subspace.project,
            precondition=None if sphere.preconditioner is None else sphere.precondition,
            active=running,
            max_steps=max_steps,
        )
        bound = jnp.where(lifted, point.multiplier - slack, shift)
        outcome = outcome._replace(
            lowest=jnp.where((lowered | lifted) & result.definite, point.multiplier, jnp.inf),
            lower_bound=lower_bound_of(outcome, result.definite, bound),
            bad_preconditioner=result.bad_preconditioner,
            num_matvecs=outcome.num_matvecs + result.steps,
        )
        escape = Escape(lowered & result.refuted, normalise(result.direction))
        return select(running, (outcome, escape, jnp.array(True), ~lowered & result.refuted), state)

    needed = active & (point.multiplier + slack >= outcome.lower_bound)
    no_escape = Escape(jnp.array(False), zeros_like(point.vector))
    return jax.lax.while_loop(
        lambda state: any_lane(state[3]), test, (outcome, no_escape, jnp.array(False), needed)
    )[:2]
