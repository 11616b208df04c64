"""What every solver returns, and how a failure becomes an error."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .status import Failure, Status, StatusArray, any_failure, first_failure


class History(eqx.Module):
    """The residual and the value at each step. Row 0 is the start; rows never reached are NaN.

    `normalised_residual` is `None`, except from the solver `Lanczos`.
    """

    residual: Float[Array, "*lanes rows"]
    value: Float[Array, "*lanes rows"]
    normalised_residual: Float[Array, "*lanes rows"] | None = None

    @staticmethod
    def empty(max_steps: int, dtype: np.dtype) -> "History":
        rows = jnp.full(max_steps + 1, jnp.nan, dtype)
        return History(rows, rows)

    def record(
        self,
        step: ArrayLike,
        residual: ArrayLike,
        value: ArrayLike,
        normalised_residual: ArrayLike | None = None,
    ) -> "History":
        """Write one row. A step past the last row writes nothing."""

        def write(rows: Any, entry: ArrayLike | None) -> Any:
            return rows if entry is None else rows.at[step].set(entry, mode="drop")

        return History(
            write(self.residual, residual),
            write(self.value, value),
            write(self.normalised_residual, normalised_residual),
        )


class Solution(eqx.Module):
    """The fields that the results of all solvers share.

    Attributes:
        status: How the solve ended. Compare it with `jaxrq.Status`.
        residual: The 2-norm of the residual of the optimality equation, recomputed from the
            returned answer.
        num_steps: The number of steps that moved the iterate.
        history: `None`, or with `history=True` the residual and the value at each step.
    """

    status: StatusArray
    residual: Float[Array, "*lanes"]
    num_steps: Int[Array, "*lanes"]
    history: History | None

    @property
    def success(self) -> Bool[Array, "*lanes"]:
        """Whether the answer meets the tolerance and is the one asked for."""
        return self.status == Status.success


Result = TypeVar("Result")

_CURED_BY_PRECISION = (Status.max_steps_reached, Status.stagnated, Status.unverified)
_PRECISION_HINT = (
    " This solve ran in single precision, which may be the cause: pass float64 data"
    ' after `jax.config.update("jax_enable_x64", True)`.'
)


def raise_on_failure(solution: Result, failures: list[Failure], solver: str) -> Result:
    """`solution`, with an error staged for the first of the failures that happened."""
    has_status = isinstance(solution, Solution)
    sample = solution.residual if isinstance(solution, Solution) else jax.tree.leaves(solution)[0]
    single = jnp.finfo(sample.dtype).bits == 32
    quietly = "the result's `status` reports this" if has_status else "the result is NaN"
    messages = [
        f"{solver} failed ({failure.status}): {failure.message}"
        + (_PRECISION_HINT if single and failure.status in _CURED_BY_PRECISION else "")
        + f" With `throw=False` {quietly} and nothing is raised."
        for failure in failures
    ]
    checked = eqx.branched_error_if(
        jnp.ones((), bool), any_failure(failures), first_failure(failures), messages
    )
    # The check runs only if its output is used. Each field takes it as a scalar, so that no
    # long vector passes through the host.
    arrays, rest = eqx.partition(solution, eqx.is_array)
    return eqx.combine(jax.tree.map(lambda x: jnp.where(checked, x, _unusable(x)), arrays), rest)


def _unusable(x: Array) -> Array:
    return jnp.full_like(x, jnp.nan) if eqx.is_inexact_array(x) else jnp.zeros_like(x)
