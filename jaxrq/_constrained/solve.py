"""The path that `crqopt` and `trust_region` share, from the reduction to the derivative."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._core.options import Options, Tolerance, krylov_step_limit
from .._core.results import Failure, History, any_failure, report_progress, status_of
from .._core.vectors import Vector, largest_entry, multiply, norm, scale, size_of
from .._operators.convert import System
from .dense import Dense
from .derivative import attach_derivative
from .fallback import LOPCGThenLanczos
from .feasible import feasible_set
from .lanczos import Lanczos
from .lopcg import LOPCG
from .pose import Posed
from .problem import Answer, Problem
from .reduce import Reduction, reduce_to_sphere, setup_matvecs
from .solver import Controls, Outcome, Solver
from .tangent import Linearisation
from .verify import verify

_DENSE_UP_TO = 256


def choose_solver(solver: Any, system: System, *, warm: bool) -> Solver:
    if isinstance(solver, Solver):
        return solver
    if solver is not None:
        raise TypeError(
            "`solver` must be an instance such as `jaxrq.Lanczos()`, `jaxrq.LOPCG()` or "
            f"`jaxrq.Dense()`, but is {solver!r}."
        )
    if system.preconditioner is not None:
        return LOPCG()
    if system.space.size <= _DENSE_UP_TO:
        return Dense()
    return LOPCGThenLanczos() if warm or system.B is not None else Lanczos()


class Job(NamedTuple):
    """How a problem is to be solved, with the names of the function and its matrix for messages."""

    name: str
    matrix: str
    posed: Posed
    solver: Solver
    options: Options


class Found(NamedTuple):
    """The end of the iteration, which carries no gradients. `failures` are those of the input."""

    reduction: Reduction
    outcome: Outcome
    failures: list[Failure]


class Report(NamedTuple):
    """A differentiable answer in the posed variables, and the `shared` fields of its result."""

    answer: Answer
    shared: dict[str, Any]
    failures: list[Failure]


def iterate(
    job: Job, problem: Problem, start: Vector | None, tolerance: Tolerance, failures: list[Failure]
) -> Found:
    """Run the solver, unless the input proves bad or one of the caller's `failures` happened."""
    posed, problem, start = jax.lax.stop_gradient((job.posed, problem, start))
    feasible, bad_constraints = feasible_set(posed, problem.constraints, tolerance.rtol)
    reduction, bad_operator = reduce_to_sphere(
        job.matrix, posed, problem, feasible, start, tolerance
    )
    failures = [tolerance.failure(), *failures, *bad_constraints, *bad_operator]
    active = ~any_failure(failures) & (feasible.radius > 0)
    outcome = job.solver._minimise(reduction.sphere, _controls(job, reduction, active))
    return Found(reduction, _settle_phase(reduction, outcome, posed.weights), failures)


def conclude(job: Job, problem: Problem, found: Found) -> Report:
    (reduction, outcome, bad_input), posed, options = found, job.posed, job.options
    answer, residual, hard_case, bad_answer = verify(
        job.matrix, jax.lax.stop_gradient(problem), reduction, outcome, posed.weights
    )
    rejected, failures = any_failure(bad_input), bad_input + bad_answer
    answer, residual = jax.tree.map(lambda x: jnp.where(rejected, jnp.nan, x), (answer, residual))

    history, shift = outcome.history, posed.A.shift
    if history is not None:
        value = answer.value + shift
        history = reduction.history(history).record(outcome.num_steps, residual, value)
    linearisation = Linearisation(
        reduction.feasible,
        reduction.sphere,
        outcome._replace(history=None),
        hard_case,
        posed.probes.uniform,
        posed.weights,
        job.solver,
        max(options.max_steps or 0, krylov_step_limit(size_of(answer.vector))),
    )
    answer = attach_derivative(problem, answer, any_failure(failures), linearisation)
    shared = {
        "hard_case": hard_case & ~rejected,
        "status": status_of(failures),
        "residual": residual,
        "num_steps": outcome.num_steps,
        "num_matvecs": outcome.num_matvecs + setup_matvecs(problem) + 1 + int(options.history),
        "history": history,
    }
    answer = answer._replace(value=answer.value + shift, multiplier=answer.multiplier + shift)
    return Report(answer, shared, failures)


def _controls(job: Job, reduction: Reduction, active: Bool[Array, ""]) -> Controls:
    sphere, options, max_steps = reduction.sphere, job.options, job.options.max_steps
    if max_steps is None:
        max_steps = krylov_step_limit(size_of(sphere.linear))

    def report(due: Array, step: Array, residual: Array) -> None:
        report_progress(job.name, due, step, reduction.residual(residual))

    history = None
    if options.history:
        start = sphere.evaluate(sphere.start())
        history = History.empty(max_steps, start.value.dtype).record(0, start.residual, start.value)
    return Controls(active, max_steps, history, report if options.progress else None)


def _settle_phase(reduction: Reduction, outcome: Outcome, weights: Vector | None) -> Outcome:
    """In an eigenproblem, make the largest entry real and positive."""
    y = outcome.point.vector
    entry = largest_entry(multiply(weights, y), y)
    turn = (norm(reduction.sphere.linear) == 0) & (entry != 0)
    y = scale(jnp.where(turn, jnp.sign(entry).conj(), 1), y)
    return outcome._replace(point=outcome.point._replace(vector=y))
