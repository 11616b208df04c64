"""How a solve ended."""

import enum
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from .dtypes import is_traced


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

    def __repr__(self) -> str:
        return f"Status.{self.name}"

    def __str__(self) -> str:
        return self.name


class StatusArray(eqx.Module):
    """The `status` of a result: one `Status` for each lane, as a pytree.

    `==` and `!=` give boolean arrays, indexing picks lanes, and printing shows names.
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

    def __getitem__(self, index: Any) -> "StatusArray":
        return StatusArray(self.code[index])

    def __iter__(self) -> Iterator["StatusArray"]:
        return (StatusArray(code) for code in self.code)

    def __len__(self) -> int:
        return len(self.code)

    def __repr__(self) -> str:
        if is_traced(self.code) or not eqx.is_array(self.code):
            return f"StatusArray({self.code})"
        names = np.array([status.name for status in Status])[np.asarray(self.code)]
        return np.array2string(np.asarray(names), separator=", ", formatter={"all": str})


class Failure(eqx.Module):
    """One way for a solve to fail: whether it did, its status, and what the error then says."""

    happened: ArrayLike
    status: Status = eqx.field(static=True)
    message: str = eqx.field(static=True)


def any_failure(failures: list[Failure]) -> Bool[Array, ""]:
    return functools.reduce(jnp.logical_or, [f.happened for f in failures], jnp.array(False))


def first_failure(failures: list[Failure]) -> Int[Array, ""]:
    """The index of the first failure that happened, or zero if none did."""
    return _of_first(failures, range(len(failures)))


def status_of(failures: list[Failure]) -> StatusArray:
    return StatusArray(_of_first(failures, [failure.status.value for failure in failures]))


def _of_first(failures: list[Failure], codes: Sequence[int]) -> Int[Array, ""]:
    result = jnp.int32(0)
    for failure, code in reversed(list(zip(failures, codes, strict=True))):
        result = jnp.where(failure.happened, code, result)
    return result
