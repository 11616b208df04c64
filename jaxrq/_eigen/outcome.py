"""What a solver is given besides the problem, and what it hands back."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._core.options import Options
from .._core.results import Failure, History, report_progress
from .complement import Complement
from .eigenproblem import Eigenproblem
from .ritz import Ritz


class Log(NamedTuple):
    """The work done so far."""

    num_steps: Int[Array, ""]
    num_matvecs: Int[Array, ""]
    history: History | None


class Controls(NamedTuple):
    """A lane that is not `active` must do no work."""

    name: str
    options: Options
    max_steps: int
    active: Bool[Array, ""]

    def empty_log(self, problem: Eigenproblem) -> Log:
        history = History.empty(self.max_steps, problem.norm.dtype)
        return Log(jnp.int32(0), jnp.int32(0), history if self.options.history else None)

    def record(self, problem: Eigenproblem, log: Log, wanted: Ritz, due: Bool[Array, ""]) -> Log:
        """Note the wanted pairs in the row of the current step."""
        residual = problem.residual_unit * jnp.max(wanted.errors)
        if self.options.progress:
            report_progress(self.name, due, log.num_steps, residual)
        return record(problem, log, wanted)


def record(problem: Eigenproblem, log: Log, wanted: Ritz) -> Log:
    if log.history is None:
        return log
    residual = problem.residual_unit * jnp.max(wanted.errors)
    value = jnp.sum(problem.unit * wanted.values + problem.shift)
    return log._replace(history=log.history.record(log.num_steps, residual, value))


class Outcome(NamedTuple):
    """What a solver found. The caller verifies it.

    Attributes:
        ritz: The wanted pairs, in any order.
        tied: Which of them could give way to an eigenvalue outside. `None` if that is unknown.
        failures: Reasons to doubt that these are the pairs asked for.
    """

    ritz: Ritz
    tied: Bool[Array, " k"] | None
    complement: Complement
    out_of_steps: Bool[Array, ""]
    failures: list[Failure]
    log: Log
