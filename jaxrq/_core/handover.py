"""A second method for the lanes in which the default one fails.

Outside `jit` it is chosen and compiled only once it is needed. Inside, it is a branch of the
program, which runs if any lane needs it.
"""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .dtypes import is_staging, is_traced
from .lanes import any_lane
from .results import Diagnosis, Failure, Solution, Status
from .vectors import select

Found = TypeVar("Found", bound=Solution)
Attempt: TypeAlias = tuple[Found, Diagnosis]

UNFINISHED = Status.max_steps_reached, Status.stagnated, Status.unverified

# The most unknowns. Inside `jit` a branch that is never taken still has its memory set aside.
_MOST_STAGED, _MOST = 2**17, 2**21


def has_room_for_another(size: int) -> bool:
    return size <= _MOST_STAGED or (size <= _MOST and not is_staging())


def hand_over(
    first: Attempt[Found],
    statuses: tuple[Status, ...],
    second: Callable[[ArrayLike], Attempt[Found]],
) -> Attempt[Found]:
    """`first`, or where it ended with one of the `statuses`, `second` of the lanes that want it."""
    code = first[0].status.code
    if not is_traced(code) and int(code) not in statuses:
        return first
    wanted = jnp.any(code == np.array(statuses, np.int32))
    due = any_lane(wanted)

    def again(result: Found) -> Attempt[Found]:
        found, diagnosis = second(wanted)
        total = found.num_matvecs + result.num_matvecs  # type: ignore[attr-defined]
        found = eqx.tree_at(lambda x: x.num_matvecs, found, total)
        if result.history is not None:
            found = eqx.tree_at(lambda x: x.history, found, found.history.like(result.history))
        return select(wanted, found, result), first[1].unless(wanted, diagnosis)

    if not is_traced(due):
        return again(first[0]) if due else first
    reasons = []

    def branch(result: Found) -> tuple[Found, Array]:
        found, diagnosis = again(result)
        reasons.append(diagnosis.reasons)
        return found, diagnosis.index

    result, index = jax.lax.cond(due, branch, lambda x: (x, first[1].index), first[0])
    return result, Diagnosis(index, reasons[0])


def unwanted(wanted: ArrayLike) -> list[Failure]:
    """A lane that is not `wanted` fails without doing any work."""
    if wanted is True:
        return []
    return [Failure(jnp.logical_not(wanted), Status.invalid_input, "No solve is wanted.")]
