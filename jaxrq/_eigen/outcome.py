"""What a method of `eigsh` or `grqi` is given, what it hands back, and how that is judged."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from .._core.options import Options
from .._core.results import Diagnosis, Failure, History, Log, Status, report_progress
from .._core.stages import Stages
from .._core.vectors import Real
from .._pencil.driver import Attempt
from .._pencil.shifted import ShiftedSolver
from .._pencil.target import Target
from .reduction import Eigenproblem
from .ritz import Ritz
from .verification import Gaps, Neighbours, accuracy_failures


class Controls(NamedTuple):
    """A lane that is not `active` must do no work.

    With a `budget`, an iteration gives up after so many products for each column of its block.
    With `spare` more columns, that block has room for a cluster that is larger than k.
    Unless it is to `certify` them, it looks for pairs that it has missed only if its last has a
    worse rank than one that is `known` to be reached.
    """

    name: str
    options: Options
    max_steps: int
    active: Bool[Array, ""]
    budget: int | None = None
    spare: int = 0
    certify: bool = True
    known: Real | float = np.inf

    def must_check(self, target: Target, wanted: Ritz) -> Bool[Array, ""]:
        worst = jnp.max(target.rank(wanted.values) - wanted.resolution)
        return (worst > self.known) | self.certify

    def empty_log(self, problem: Eigenproblem) -> Log:
        """The turn of a loop that takes in the start is step zero."""
        history = History.empty(self.max_steps, problem.norm.dtype)
        return Log(jnp.int32(-1), jnp.int32(0), history if self.options.history else None)

    def record(self, problem: Eigenproblem, log: Log, wanted: Ritz, due: Bool[Array, ""]) -> Log:
        """Note the wanted pairs in the row of the current step."""
        if self.options.progress:
            report_progress(self.name, due, log.num_steps, wanted.summary(problem)[0])
        if log.history is None:
            return log
        return log._replace(history=log.history.record(log.num_steps, *wanted.summary(problem)))


class Outcome(NamedTuple):
    """What a solver found.

    Attributes:
        ritz: The wanted pairs, ascending.
        tied: Which of them could give way to an eigenvalue outside. `None` if that is unknown.
        solver: What it leaves for solves beside them.
        failures: Reasons to doubt that these are the pairs asked for.
        proves: Whether without them that is certain.
        faults: What it found wrong with the input.
        neighbours: The values next to the wanted ones, if it knows them.
    """

    ritz: Ritz
    tied: Bool[Array, " k"] | None
    solver: ShiftedSolver
    out_of_steps: Bool[Array, ""]
    failures: list[Failure]
    log: Log
    proves: ArrayLike = False
    faults: tuple[Failure, ...] = ()
    neighbours: Neighbours | None = None


def too_few(target: Target, k: int, happened: Bool[Array, ""]) -> tuple[Failure, ...]:
    message = (
        f"Fewer than {k} eigenvalues lie {'above' if target.side > 0 else 'below'} `sigma`. "
        "`count_eigenvalues` tells how many do."
    )
    return (Failure(happened, Status.invalid_input, message),) if target.side else ()


class Pairs(NamedTuple):
    """An `Outcome` once it is judged. Pairs are `rejected` where the input allows no answer."""

    ritz: Ritz
    tied: Bool[Array, " k"] | None
    proves: Bool[Array, ""]
    rejected: Bool[Array, ""]


class Judged(NamedTuple):
    """An attempt, whose diagnosis is not final where it has `gaps` that are `unknown`."""

    attempt: Attempt
    gaps: Gaps
    unknown: Bool[Array, ""] | None

    @staticmethod
    def of(problem: Eigenproblem, outcome: Outcome, of_input: Diagnosis) -> "Judged":
        ritz, of_input = outcome.ritz, of_input.then([*outcome.faults])
        diagnosis = of_input.then(accuracy_failures(problem, ritz, outcome.out_of_steps))
        gaps = Gaps.of(ritz, outcome.neighbours, ~diagnosis.failed)
        diagnosis = diagnosis.then([gaps.failure(ritz), *outcome.failures])
        pairs = Pairs(ritz, outcome.tied, jnp.asarray(outcome.proves), of_input.failed)
        unknown = None if gaps.unknown is None else jnp.any(gaps.unknown)
        return Judged(Attempt(pairs, diagnosis, outcome.log, outcome.solver), gaps, unknown)

    def settled(self, stages: Stages, problem: Eigenproblem) -> Attempt:
        if self.unknown is None:
            return self.attempt
        diagnosis = stages.run_if(
            self.unknown, self.attempt.diagnosis, Judged._again, self, problem
        )
        return self.attempt._replace(diagnosis=diagnosis)

    def _again(self, problem: Eigenproblem) -> Diagnosis:
        (ritz, *_), diagnosis, _, solver = self.attempt
        problem = problem.measured()[0]
        return diagnosis.also(self.gaps.estimated(problem, ritz, solver).failure(ritz))
