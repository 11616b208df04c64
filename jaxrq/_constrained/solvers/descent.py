"""The loop that the solvers which only go downhill share.

Each round recomputes the iterate's image, which the steps update by recurrence. If the point is
then stationary it is checked, and a check that fails yields a direction that leads further down.
"""

import abc
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from ..._core.lanes import any_lane, only_if
from ..._core.options import static_flag
from ..._core.vectors import Real, Vector, inner, norm, reciprocal, select
from ..._pencil.pencil import Preconditioner
from ..._pencil.shifted import Preconditioned
from ..check import check_minimum
from ..sphere import Point, Solver, SolverResult, SphereProblem
from .quadratic import Gradient, Iterate, Quadratic, is_restart

# Rounds that fail to halve the residual, or to end an escape at the global minimum.
_MAX_SETBACKS = 8
_LEAST_EXTRA_STEPS = 32


class Situation(NamedTuple):
    """What a step knows besides its iterate and the gradient there.

    Attributes:
        first: Whether it begins a round.
        target: The residual at which the round ends.
        escaping: Whether it must search along `escape`, a direction of negative curvature.
        size: A lower bound on the norm of H.
        left: How much of `max_steps` it may spend.
    """

    first: Bool[Array, ""]
    target: Real
    escaping: Bool[Array, ""]
    escape: Vector
    size: Real
    steps: Int[Array, ""]
    left: Int[Array, ""]


class Stepped(NamedTuple):
    """The next iterate, a better `size`, the products taken, and what they count as in steps."""

    at: Iterate
    size: Real
    matvecs: Int[Array, ""] | int = 1
    cost: Int[Array, ""] | int = 1


class Stepper(NamedTuple):
    """What a solver prepares before its first step, in so many `matvecs`.

    Attributes:
        memory: The first iterate's.
        inverse: Makes a preconditioner of a memory, for the check and the derivative, and says how
            many products it takes.
    """

    step: Callable[[Iterate, Gradient, Situation], Stepped]
    matvecs: int = 0
    memory: PyTree[Array] = None
    inverse: Callable[[PyTree[Array]], tuple[Preconditioner, Int[Array, ""]]] | None = None


class _Round(NamedTuple):
    """`result.vector` is the point as the last round found it, and `unit_vector` as it left it.

    Up to the `deadline`, which is zero until the point first reaches the rounding level of the
    whole matrix, steps may go on to that of the rows in which it lies.
    """

    unit_vector: Vector
    distance: Real
    memory: PyTree[Array]
    result: SolverResult
    residual: Real
    escaping: Bool[Array, ""]
    escape: Vector
    spent: Int[Array, ""]
    deadline: Int[Array, ""]
    setbacks: Int[Array, ""]
    running: Bool[Array, ""]


class Descent(Solver):
    """A solver that is defined by its step."""

    certify: bool = eqx.field(static=True, default=True, kw_only=True)

    def __check_init__(self) -> None:
        static_flag(self.certify, "certify")

    @abc.abstractmethod
    def _stepper(self, sphere: SphereProblem, quadratic: Quadratic) -> Stepper: ...

    def solve(self, problem: SphereProblem) -> SolverResult:
        quadratic = Quadratic(
            problem.matvec,
            None if problem.B is None else problem.mass_matvec,
            problem.project,
            problem.linear,
            problem.linear_norm == 0,
            problem.ball,
        )
        stepper, y = self._stepper(problem, quadratic), problem.start()
        bound = problem.floor if self.certify else jnp.inf
        result = SolverResult(
            y, 0, stepper.matvecs, bound, norm=problem.norm, history=problem.history
        )
        distance, zero, no = jnp.ones_like(problem.norm), jnp.int32(0), jnp.array(False)
        if problem.ball:
            square = problem.inner(y, y)
            distance = jnp.where(problem._is_inside(inner(y, y), square), jnp.sqrt(square), 1)
        counts, far = (zero, zero, zero), distance + jnp.inf
        end = jax.lax.while_loop(
            lambda state: any_lane(state.running),
            functools.partial(self._round, problem, quadratic, stepper),
            _Round(y, distance, stepper.memory, result, far, no, y, *counts, problem.active),
        )
        return end.result._replace(
            inverse=stepper.inverse and Preconditioned(stepper.inverse(end.memory)[0])
        )

    def _round(
        self, sphere: SphereProblem, quadratic: Quadratic, stepper: Stepper, old: _Round
    ) -> _Round:
        """Descend from a fresh image. If that takes no step, the point is ready to be checked."""
        unit_vector = sphere._normalise(sphere.project(old.unit_vector))
        start = quadratic.iterate(unit_vector, old.distance)._replace(memory=old.memory)
        at, fresh, result, spent, deadline = _descend(sphere, quadratic, stepper, old, start)

        stationary = sphere.is_stationary(fresh, result.norm)
        setbacks = old.setbacks + (2 * fresh.residual > old.residual) + old.escaping
        matvecs = result.num_matvecs + 2 * old.running
        ready = old.running & stationary & (spent == old.spent)
        out_of_steps = spent >= sphere.max_steps
        y = select(old.running, old.distance * unit_vector, result.vector)
        result = result._replace(vector=y, num_matvecs=matvecs, out_of_steps=out_of_steps)
        refuted, escape = jnp.array(False), old.escape
        if self.certify:
            polynomial = None if stepper.inverse is None else stepper.inverse(at.memory)
            result, refuted, escape = check_minimum(sphere, result, fresh, ready, polynomial)
        running = (spent > old.spent) | (refuted & ~out_of_steps & (setbacks < _MAX_SETBACKS))
        y, distance, residual = at.unit_vector.vector, at.distance, fresh.residual
        counts = spent, jnp.where(refuted, 0, deadline), setbacks
        return _Round(y, distance, at.memory, result, residual, refuted, escape, *counts, running)


def _descend(
    sphere: SphereProblem, quadratic: Quadratic, stepper: Stepper, old: _Round, start: Iterate
) -> tuple[Iterate, Point, SolverResult, Int[Array, ""], Int[Array, ""]]:
    """Take steps until the residual by recurrence is well within the tolerance.

    Returns the last iterate, the point that `start` was, the result, the steps spent and the
    deadline.
    """

    # An answer that avoids the largest rows, such as a graph's hubs, escapes their rounding. Under
    # random signs nothing cancels, so this product shows the size of the rows in which it lies.
    y = start.unit_vector.vector
    own = 4 * norm(sphere.A(sphere.signs(0) * y)) * reciprocal(norm(y))
    own = jnp.where(own > 0, jnp.minimum(own, sphere._bulk), sphere._bulk)

    def turn(state: tuple) -> tuple:
        (at, size, steps, spent, matvecs), fresh, history, deadline, moved = state
        gradient = quadratic.gradient(at)
        point = gradient.point

        first, requested = spent == old.spent, sphere._requested(point.multiplier, point.length)
        rounding = functools.partial(sphere._rounding, point.multiplier, length=point.length)
        reached = (deadline == 0) & (point.residual <= rounding(size))
        deadline = jnp.where(reached, 2 * spent + _LEAST_EXTRA_STEPS, deadline)
        rows = jnp.where(spent < deadline, jnp.minimum(size, own), size)
        allowed = jnp.maximum(requested, rounding(rows))
        target = jnp.maximum(0.9 * requested, allowed / 4)
        escaping = first & old.escaping
        # Rounding can hold the residual above the target, so at a restart the tolerance will do.
        # A polynomial aims at the target in one step. If it misses, more would only follow noise.
        lenient = first | is_restart(steps) if stepper.inverse is None else True
        going = escaping | (point.residual > jnp.where(lenient, allowed, target))
        going &= old.running & (spent < sphere.max_steps) & (old.setbacks < _MAX_SETBACKS)
        going &= point.residual < jnp.inf
        fresh = select(first, point, fresh)
        if history is not None:
            history = history.record(
                jnp.where(first, len(history.value), steps), point.residual, point.value
            )
        if sphere.progress is not None:
            due = moved & ~first & ((steps < 10) | (steps % 10 == 0))
            sphere._report(due, steps, point.residual)

        def advance(state: tuple) -> tuple:
            at, size, steps, spent, matvecs = state
            left = sphere.max_steps - spent
            now = Situation(first, target, escaping, old.escape, size, steps, left)
            new = stepper.step(at, gradient, now)
            return new.at, new.size, steps + 1, spent + new.cost, matvecs + new.matvecs

        after = only_if(going, advance, (at, size, steps, spent, matvecs), in_place=True)
        return after, fresh, history, deadline, going

    result, blank = old.result, Point(*[old.residual] * 4)
    first = start, result.norm, result.num_steps, old.spent, result.num_matvecs
    (at, size, steps, spent, matvecs), fresh, history, deadline, _ = jax.lax.while_loop(
        lambda state: any_lane(state[-1]),
        turn,
        (first, blank, result.history, old.deadline, jnp.array(True)),
    )
    result = result._replace(norm=size, num_steps=steps, num_matvecs=matvecs, history=history)
    return at, fresh, result, spent, deadline
