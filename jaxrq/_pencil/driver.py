"""The way through every solve: reduce, iterate, verify, and attach the derivative.

Where a default method does not finish, the next one takes the same reduced problem. Outside `jit`
it is chosen and compiled only then. Inside, it is a branch that runs if any lane needs it.
"""

import functools
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from .._core.compiling import Result, with_automatic_sharding
from .._core.dtypes import is_traced
from .._core.results import Diagnosis, Log, Status
from .._core.stages import Stages
from .._core.vectors import select, zeros_like
from .arguments import Arguments, Request
from .choice import Facts, Plan, choose
from .shifted import Either, ShiftedSolver

Problem = TypeVar("Problem")
Answer = TypeVar("Answer")
Solved = TypeVar("Solved", covariant=True)

# Up to this size an array is so small that the speed of the loops over it does not count.
_TINY = 16


class Attempt(NamedTuple, Generic[Answer]):
    """What one method found and how that was judged, with what it leaves for later solves."""

    answer: Answer
    diagnosis: Diagnosis
    log: Log
    solver: ShiftedSolver


class Family(Protocol[Problem, Answer, Solved]):
    """The stages of one kind of problem. Only the last sees gradients."""

    def reduce(self, stages: Stages, arguments: Arguments, request: Request, plan: Plan) -> Problem:
        """Scale and measure the data, for the first plan and any that follow."""

    def attempt(
        self, stages: Stages, problem: Problem, request: Request, plan: Plan, wanted: ArrayLike
    ) -> Attempt[Answer]:
        """Iterate and verify. A lane that is not `wanted` does no work."""

    def finish(
        self, stages: Stages, arguments: Arguments, problem: Problem, found: Attempt[Answer]
    ) -> tuple[Solved, Diagnosis]:
        """Attach the derivative, and return to the caller's units."""


def solve(
    arguments: Arguments, request: Request, family: Family[Problem, Answer, Result]
) -> tuple[Result, Diagnosis]:
    """By the caller's method, or by those of the table in turn."""
    arrays = [x for x in jax.tree.leaves(arguments) if isinstance(x, Array)]
    if any(jax.typeof(x).sharding.mesh.explicit_axes for x in arrays):
        # Between stages, each array would need its sharding stated.
        whole = with_automatic_sharding, _in_stages, arguments.space.size
        return Stages.here().run(*whole, arguments, request, family)
    return _in_stages(arguments, request, family)


def _in_stages(
    arguments: Arguments, request: Request, family: Family[Problem, Answer, Result]
) -> tuple[Result, Diagnosis]:
    plain = arguments.A._is_array and request.method is None and arguments.preconditioner is None
    stages = Stages.here(tiny=plain and arguments.space.size <= _TINY)
    facts = Facts(arguments, request, stages.inside_jit)
    plan = choose(facts)
    assert plan is not None
    problem = family.reduce(stages, _without_gradients(arguments), request, plan)
    request = _without_gradients(request)
    found = family.attempt(stages, problem, request, plan, True)

    while plan.gives_way_on:
        wanted = _ended_with(stages, found.diagnosis, plan.gives_way_on)
        due = stages.in_any_lane(wanted)
        if due is False:
            break
        facts = facts._replace(tried=(*facts.tried, str(plan.method)))
        if (plan := choose(facts)) is None:
            break
        again = functools.partial(family.attempt, stages, problem, request, plan, wanted)
        if is_traced(due):
            blank = jax.eval_shape(again)
            second = jax.lax.cond(due, again, functools.partial(zeros_like, blank))
        else:
            second = again()
        found = stages.run(_merged, found, second, wanted if is_traced(wanted) else None)
    return family.finish(stages, arguments, problem, found)


def _without_gradients(tree: Result) -> Result:
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def _ended_with(stages: Stages, diagnosis: Diagnosis, statuses: tuple[Status, ...]) -> ArrayLike:
    table = np.array([False, *(status in statuses for status, _ in diagnosis.reasons)])
    if is_traced(diagnosis.index):
        return stages.run(jnp.take, table, diagnosis.index)
    return bool(table[int(diagnosis.index)])


def _merged(
    first: Attempt[Answer], second: Attempt[Answer], wanted: Bool[Array, ""] | None
) -> Attempt[Answer]:
    """The `second` in the lanes that `wanted` it, which without a `vmap` or `jit` is all."""
    steps, matvecs, history = second.log
    log = Log(steps, first.log.num_matvecs + matvecs, history and history.like(first.log.history))
    if wanted is None:
        return second._replace(log=log)
    answer, log = select(wanted, (second.answer, log), (first.answer, first.log))
    diagnosis = first.diagnosis.unless(wanted, second.diagnosis)
    return Attempt(answer, diagnosis, log, Either(first.solver, second.solver, wanted))
