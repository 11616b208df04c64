"""The way through every solve: reduce, iterate, verify, and attach the derivative.

Where a default method does not finish, the next one takes the same reduced problem. Outside `jit`
it is chosen and compiled only then. Inside, it is a branch that runs if any lane needs it.
"""

import functools
from typing import NamedTuple, Protocol, TypeVar, cast, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PyTree

from .._core.compiling import Result, explicit_sharding, with_automatic_sharding
from .._core.dtypes import is_traced
from .._core.implicit import stop_gradient
from .._core.results import Diagnosis, Log, Solution, Status
from .._core.stages import Stages
from .._core.vectors import Same, select, zeros_like
from .arguments import Arguments, Request
from .choice import Facts, Plan, choose
from .shifted import Either, ShiftedSolver

Problem = TypeVar("Problem")
Solved = TypeVar("Solved", covariant=True)

# Up to the first size, a call of a stage takes as long as the work in it. So an array is solved in
# one program, which is tried first without what is seldom needed. Up to the second, not even the
# speed of its loops counts.
_SMALL, _TINY = 32, 16


class Attempt(NamedTuple):
    """What one method found and how that was judged, with what it leaves for later solves.

    `answer` is a record that is the same for all the methods of a family.
    """

    answer: PyTree[Array]
    diagnosis: Diagnosis
    log: Log
    solver: ShiftedSolver


@runtime_checkable
class Family(Protocol[Problem, Solved]):
    """The stages of one kind of problem. Only the last sees gradients."""

    def reduce(self, stages: Stages, arguments: Arguments, request: Request, plan: Plan) -> Problem:
        """Scale and measure the data, for the first plan and any that follow."""

    def attempt(
        self, stages: Stages, problem: Problem, request: Request, plan: Plan, wanted: ArrayLike
    ) -> Attempt:
        """Iterate and verify. A lane that is not `wanted` does no work."""

    def finish(
        self, stages: Stages, arguments: Arguments, problem: Problem, found: Attempt
    ) -> tuple[Solved, Diagnosis]:
        """Attach the derivative, and return to the caller's units."""


def solve(
    arguments: Arguments, request: Request, family: Family[Problem, Result]
) -> tuple[Result, Diagnosis]:
    """By the caller's method, or by those of the table in turn."""
    arrays, size = jax.tree.leaves(arguments), arguments.space.size
    plain = arguments.A._is_array and request.method is None and arguments.preconditioner is None
    stages = Stages.here(tiny=plain and size <= _TINY)
    small, transformed = plain and size <= _SMALL, any(map(is_traced, arrays))
    # Between stages, each array on an explicit mesh would need its sharding stated.
    if (small and transformed) or any(map(explicit_sharding, arrays)):
        return stages._replace(take_tables=False).run(
            with_automatic_sharding, _in_one_program, size, arguments, request, family
        )
    if small and not stages.inside_jit and request.name != "grqi":
        solution, diagnosis = stages.run(_quickly, arguments, request, family)
        if not is_traced(diagnosis.index) and not np.asarray(diagnosis.index):
            return solution, diagnosis
    # A solver of the caller's may hold data of the true size, and a history's length follows that.
    if not isinstance(request.method, str | None) and not _is_ours(request.method):
        return _in_stages(stages._replace(take_tables=False), arguments, request, family)
    if request.options.history or (padded := arguments.padded()) is None:
        return _in_stages(stages, arguments, request, family)
    solution, diagnosis = _in_stages(stages, padded, request, family)
    assert isinstance(solution, Solution)
    return cast(Result, solution._cropped(size)), diagnosis


def _is_ours(solver: object) -> bool:
    return type(solver).__module__.startswith("jaxrq.")


def _in_one_program(
    arguments: Arguments, request: Request, family: Family[Problem, Result]
) -> tuple[Result, Diagnosis]:
    return _in_stages(Stages.here(), arguments, request, family)


def _quickly(
    arguments: Arguments, request: Request, family: Family[Problem, Result]
) -> tuple[Result, Diagnosis]:
    stages, plan = Stages.here(), Plan("dense", quick=True)
    problem = family.reduce(stages, arguments, request, plan)
    found = family.attempt(stages, problem, request, plan, True)
    return family.finish(stages, arguments, problem, found)


def _in_stages(
    stages: Stages, arguments: Arguments, request: Request, family: Family[Problem, Result]
) -> tuple[Result, Diagnosis]:
    request = _without_gradients(request)
    facts = Facts(arguments, request, stages.inside_jit)
    plan = choose(facts)
    assert plan is not None
    problem = family.reduce(stages, _without_gradients(arguments), request, plan)
    found = family.attempt(stages, problem, request, plan, True)

    while plan.gives_way_on:
        wanted = _ended_with(stages, found.diagnosis, plan.gives_way_on)
        due = stages.in_any_lane(wanted)
        if due is False:
            break
        facts = facts.after(plan)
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


def _without_gradients(tree: Same) -> Same:
    return stop_gradient(tree) if any(map(is_traced, jax.tree.leaves(tree))) else tree


def _ended_with(stages: Stages, diagnosis: Diagnosis, statuses: tuple[Status, ...]) -> ArrayLike:
    table = np.array([False, *(status in statuses for status, _ in diagnosis.reasons)])
    if is_traced(diagnosis.index):
        return stages.run(jnp.take, table, diagnosis.index)
    return bool(table[np.asarray(diagnosis.index)])


def _merged(first: Attempt, second: Attempt, wanted: Bool[Array, ""] | None) -> Attempt:
    """The `second` in the lanes that `wanted` it, which without a `vmap` or `jit` is all."""
    steps, matvecs, history = second.log
    log = Log(steps, first.log.num_matvecs + matvecs, history and history.like(first.log.history))
    if wanted is None:
        return second._replace(log=log)
    answer, log = select(wanted, (second.answer, log), (first.answer, first.log))
    diagnosis = first.diagnosis.unless(wanted, second.diagnosis)
    return Attempt(answer, diagnosis, log, Either(first.solver, second.solver, wanted))
