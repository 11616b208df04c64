"""What every solver returns, and the way from facts to a status and an error."""

import dataclasses
import enum
import functools
import sys
from collections.abc import Iterator
from types import EllipsisType
from typing import ClassVar, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .dtypes import is_traced
from .ladder import resized

Result = TypeVar("Result")
_Index = ArrayLike | slice | EllipsisType | tuple | None


class Status(enum.IntEnum):
    """The ways in which a solve can end. Compare a result's `status` with these."""

    success = 0
    max_steps_reached = 1
    stagnated = 2
    unverified = 3
    infeasible = 4
    non_finite = 5
    not_symmetric = 6
    not_positive_definite = 7
    invalid_input = 8
    singular = 9
    imprecise = 10

    def __repr__(self) -> str:
        return f"Status.{self.name}"

    def __str__(self) -> str:
        return self.name


class StatusArray(eqx.Module):
    """The `status` of a result: one `Status` for each lane, as a pytree.

    `==` and `!=` give boolean arrays, indexing picks lanes, and printing shows names, or for many
    lanes their counts.
    """

    code: Int[Array, "*lanes"]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.code.shape

    def __eq__(self, other: object) -> Bool[Array, "..."]:  # type: ignore[override]
        if isinstance(other, StatusArray):
            return self.code == other.code
        if isinstance(other, Status):
            return self.code == other.value
        raise TypeError(f"Compare a status with a member of `jaxrq.Status`, not with {other!r}.")

    def __ne__(self, other: object) -> Bool[Array, "..."]:  # type: ignore[override]
        return ~(self == other)

    def __bool__(self) -> bool:
        raise TypeError("A status is neither true nor false. Use the result's `success`.")

    def __getitem__(self, index: _Index) -> "StatusArray":
        return StatusArray(self.code[index])

    def __iter__(self) -> Iterator["StatusArray"]:
        return (StatusArray(code) for code in self.code)

    def __len__(self) -> int:
        return len(self.code)

    def __repr__(self) -> str:
        if is_traced(self.code) or not eqx.is_array(self.code):
            return f"StatusArray({self.code})"
        names = np.array([status.name for status in Status])[np.asarray(self.code)]
        if names.size > np.get_printoptions()["threshold"]:
            counts = zip(*np.unique(names, return_counts=True), strict=True)
            return f"[{', '.join(f'{count} {name}' for name, count in counts)}]"
        return np.array2string(np.asarray(names), separator=", ", formatter={"all": str})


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

    def like(self, other: "History | None") -> "History":
        """With the same fields as the `other`."""
        rows = self.normalised_residual
        rows = jnp.full_like(self.value, jnp.nan) if rows is None else rows
        return History(
            self.residual,
            self.value,
            None if other is None or other.normalised_residual is None else rows,
        )

    def record(
        self,
        step: ArrayLike,
        residual: ArrayLike,
        value: ArrayLike,
        normalised_residual: ArrayLike | None = None,
    ) -> "History":
        """Write one row. A step past the last row writes nothing."""

        def write(rows: Array, entry: ArrayLike) -> Array:
            return rows.at[step].set(entry, mode="drop")

        normalised = self.normalised_residual
        if normalised is not None and normalised_residual is not None:
            normalised = write(normalised, normalised_residual)
        return History(write(self.residual, residual), write(self.value, value), normalised)


class Log(NamedTuple):
    """The work done so far."""

    num_steps: Int[Array, ""]
    num_matvecs: Int[Array, ""]
    history: History | None


AnySolution = TypeVar("AnySolution", bound="Solution")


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

    _long: ClassVar[tuple[str, ...]] = ()
    """The fields that have a row for each unknown."""

    def _cropped(self: AnySolution, size: int) -> AnySolution:
        cropped: dict = {name: resized(getattr(self, name), size) for name in self._long}
        return dataclasses.replace(self, **cropped)

    _shown: ClassVar[tuple[str, ...]] = ()
    """The fields whose numbers are printed. Of the `_long` ones the first's shapes are."""

    def __repr__(self) -> str:
        lines = [f"status={self.status}"]
        with np.printoptions(precision=6, threshold=8, edgeitems=3):
            for name in (*self._shown, *self._long[:1], "residual", "num_steps"):
                leaves = jax.tree.leaves(value := getattr(self, name))
                if name not in self._long and isinstance(value, Array) and not is_traced(value):
                    text = np.array2string(np.asarray(value), prefix=f"  {name}=")
                elif len(leaves) == 1 and eqx.is_array(leaves[0]):
                    text = f"{leaves[0].dtype}{list(leaves[0].shape)}"
                else:
                    text = f"a {type(value).__name__} of {len(leaves)} leaves"
                lines.append(f"{name}={text}")
        return f"{type(self).__name__}(\n  " + ",\n  ".join(lines) + "\n)"

    @property
    def success(self) -> Bool[Array, "*lanes"]:
        """Whether the answer meets the tolerance and is the one asked for."""
        return self.status == Status.success


class Failure(eqx.Module):
    """One way for a solve to fail: whether it did, its status, and what the error then says."""

    happened: ArrayLike
    status: Status = eqx.field(static=True)
    message: str = eqx.field(static=True)


def any_failure(failures: list[Failure]) -> Bool[Array, ""]:
    return functools.reduce(jnp.logical_or, [f.happened for f in failures], jnp.array(False))


class Diagnosis(eqx.Module):
    """The first of some failures that happened. `index` counts from one, and is zero for none."""

    index: Int[Array, ""]
    reasons: tuple[tuple[Status, str], ...] = eqx.field(static=True)

    @staticmethod
    def of(failures: list[Failure]) -> "Diagnosis":
        index = jnp.zeros((), jnp.int32)
        for place, failure in reversed(list(enumerate(failures, 1))):
            index = jnp.where(failure.happened, place, index)
        return Diagnosis(index, tuple((f.status, f.message) for f in failures))

    def then(self, failures: list[Failure]) -> "Diagnosis":
        """This one, or where it found nothing that of further failures."""
        later = Diagnosis.of(failures)
        index = jnp.where(later.failed & ~self.failed, later.index + len(self.reasons), self.index)
        return Diagnosis(index, self.reasons + later.reasons)

    def also(self, failure: Failure) -> "Diagnosis":
        """With one of its `reasons` found only later, which still takes its place among them."""
        place = self.reasons.index((failure.status, failure.message)) + 1
        first = jnp.logical_and(failure.happened, ~self.failed | (self.index > place))
        return Diagnosis(jnp.where(first, place, self.index), self.reasons)

    def unless(self, condition: Bool[Array, ""], other: "Diagnosis") -> "Diagnosis":
        """This one, or the `other` where the condition holds."""
        index = jnp.where(other.failed, other.index + len(self.reasons), 0)
        return Diagnosis(jnp.where(condition, index, self.index), self.reasons + other.reasons)

    @property
    def failed(self) -> Bool[Array, ""]:
        return self.index > 0

    @property
    def status(self) -> StatusArray:
        codes = np.array([Status.success, *(status for status, _ in self.reasons)], np.int32)
        return StatusArray(jnp.asarray(codes).at[self.index].get(mode="clip"))


def unconverged(
    short: Bool[Array, ""], out_of_steps: Bool[Array, ""], *, remedy: str, cause: str
) -> list[Failure]:
    """The two ways for a residual to fall `short`: the steps ran out, or they led no further."""
    return [
        Failure(
            short & out_of_steps,
            Status.max_steps_reached,
            f"The residual does not meet the tolerance in `max_steps` steps. {remedy}",
        ),
        Failure(
            short,
            Status.stagnated,
            f"The iteration stopped making progress short of the tolerance. {cause}",
        ),
    ]


_CURED_BY_PRECISION = (
    Status.max_steps_reached,
    Status.stagnated,
    Status.unverified,
    Status.singular,
    Status.imprecise,
)
PRECISION_HINT = (
    " This solve ran in single precision (float32), which may be the cause. Float64 data"
    ' stays so only after `jax.config.update("jax_enable_x64", True)`.'
)


def raise_on_failure(result: Result, diagnosis: Diagnosis, solver: str) -> Result:
    """`result`, or an error that gives the reason. Under `jit` the error comes when it runs."""
    if not is_traced(diagnosis.index) and not np.asarray(diagnosis.index):
        return result
    return _checked(result, diagnosis, solver)


@eqx.filter_jit
def _checked(result: Result, diagnosis: Diagnosis, solver: str) -> Result:
    samples = [result.residual] if isinstance(result, Solution) else jax.tree.leaves(result)
    floats = [x for x in samples if eqx.is_inexact_array(x)]
    single = bool(floats) and jnp.finfo(floats[0].dtype).bits == 32
    quietly = f"the result is {'NaN' if floats else -1}"
    if hasattr(result, "status"):
        quietly = "the result's `status` reports this"
    messages = [
        f"{solver} failed ({status}): {message}"
        + (PRECISION_HINT if single and status in _CURED_BY_PRECISION else "")
        + f" With `throw=False` {quietly} and nothing is raised."
        for status, message in diagnosis.reasons
    ]
    # Of the lanes of a `vmap`, Equinox reports the one with the largest index. Where it is told not
    # to raise, it makes this number NaN.
    one = eqx.branched_error_if(jnp.float32(1), diagnosis.failed, diagnosis.index, ["", *messages])

    # The check runs only if its output is used. Each public field takes it as a scalar, so that no
    # long vector passes through the host.
    def guarded(path: tuple, x: object) -> object:
        if not isinstance(x, Array) or jax.tree_util.keystr(path).startswith("._"):
            return x
        if eqx.is_inexact_array(x):
            return x * one.astype(x.dtype)
        # A flag becomes false, and a status stays one of failure.
        return jnp.where(one == 1, x, jnp.zeros_like(x) if x.dtype == bool else _nonzero(x))

    return jax.tree.map_with_path(guarded, result)


def _nonzero(x: Array) -> Array:
    return jnp.where(x == 0, jnp.ones_like(x), x)


def report_progress(name: str, due: ArrayLike, step: ArrayLike, residual: ArrayLike) -> None:
    """Print a line to standard error from each lane in which `due` holds."""
    jax.debug.callback(functools.partial(_print, name), due, step, residual)


def _print(name: str, due: ArrayLike, step: ArrayLike, residual: ArrayLike) -> None:
    if due:
        print(f"{name}: step {step}, residual {residual:.2e}", file=sys.stderr, flush=True)
