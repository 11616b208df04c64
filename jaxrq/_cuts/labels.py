"""Checking the labels and the balance of a cut."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Shaped

from .._core.dtypes import as_numbers, is_traced
from .._core.options import static_count
from .._core.results import Failure, Status

_MEANING = "0 is unlabelled, and the classes are numbered from 1 without gaps."


def check_balance(balance: Any) -> None:
    if not isinstance(balance, str) or balance not in ("estimated", "labels"):
        raise ValueError(f'`balance` must be "estimated" or "labels", but is {balance!r}.')


def check_labels(labels: Any, num_classes: Any) -> tuple[Shaped[Array, "..."], int]:
    """The labels as an array, and the number of classes."""
    array = as_numbers(labels, "labels")
    if array.dtype == bool or jnp.iscomplexobj(array):
        raise TypeError(
            f"`labels` must hold whole numbers, but has dtype {array.dtype}. {_MEANING}"
        )
    if num_classes is not None and static_count(num_classes, "num_classes") < 2:
        raise ValueError(f"`num_classes` must be at least 2, but is {num_classes}.")
    if is_traced(labels) or (is_traced(array) and not isinstance(labels, np.ndarray)):
        return array, int(num_classes or 2)

    given = np.asarray(labels)
    present = np.unique(given[given != 0])
    if not np.all((present > 0) & (present == np.round(present)) & np.isfinite(present)):
        raise ValueError(f"`labels` must hold whole numbers that are not negative. {_MEANING}")
    count = int(num_classes or max(2, present.max(initial=0)))
    if present.max(initial=0) > count:
        raise ValueError(f"`labels` holds {present.max():g}, but `num_classes` is {count}.")
    if len(present) < count:
        missing = next(k for k in range(1, count + 1) if k not in present)
        raise ValueError(f"`labels` marks nothing as class {missing}. {_MEANING}")
    return array, count


def members_of(
    labels: Shaped[Array, "..."], num_classes: int
) -> tuple[Bool[Array, "classes ..."], list[Failure]]:
    """One mask for each class, and what can be wrong with traced labels."""
    labels = labels.astype(jnp.float32)
    members = jnp.stack([labels == k for k in range(1, num_classes + 1)])
    return members, [
        Failure(
            jnp.any((labels != 0) & ~jnp.any(members, axis=0)),
            Status.invalid_input,
            f"`labels` must lie in 0..{num_classes}. Traced labels of more than two classes need "
            "`num_classes`.",
        ),
        Failure(
            ~jnp.all(jnp.any(members.reshape(num_classes, -1), axis=1)),
            Status.invalid_input,
            f"`labels` marks nothing as one of the {num_classes} classes. {_MEANING}",
        ),
    ]
