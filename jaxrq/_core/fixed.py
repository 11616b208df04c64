"""The argument `fixed`: a boolean mask, or indices."""

from collections.abc import Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .dtypes import is_traced
from .results import Failure, Status

FixedLike: TypeAlias = Array | np.ndarray | int | Sequence[int | np.integer | np.bool_ | Array]
"""A boolean mask, or indices."""

Selection: TypeAlias = Array | np.ndarray


def as_mask_or_indices(fixed: FixedLike) -> Selection:
    """`fixed` as a vector, which stays in NumPy where it is concrete."""
    traced = any(is_traced(leaf) for leaf in jax.tree.leaves(fixed))
    array = jnp.asarray(fixed) if traced else np.asarray(fixed)
    if array.size == 0:
        array = array.astype(np.int32)
    if array.dtype != bool and not jnp.issubdtype(array.dtype, jnp.integer):
        raise TypeError(
            f"`fixed` must be a boolean mask or integer indices, but has dtype {array.dtype}."
        )
    if array.ndim > 1 or (array.dtype == bool and array.ndim == 0):
        raise ValueError(f"`fixed` must be a vector, but has shape {array.shape}.")
    return array.reshape(-1)


def check_fixed(fixed: Selection, size: int) -> Selection:
    """The result of `as_mask_or_indices`, known to fit a vector of that size."""
    if fixed.dtype == bool:
        if len(fixed) != size:
            raise ValueError(f"As a mask, `fixed` must have length {size}, not {len(fixed)}.")
        return fixed
    if not is_traced(fixed) and len(fixed):
        if fixed.min() < -size or fixed.max() >= size:
            raise ValueError(
                f"`fixed` runs from {fixed.min()} to {fixed.max()}, which is out of range for "
                f"{size} entries."
            )
        if len(fixed) == size > 2 and fixed.min() >= 0 and fixed.max() <= 1:
            raise ValueError(
                "`fixed` looks like a mask of zeros and ones, but integers are read as indices. "
                "Pass `fixed.astype(bool)`."
            )
    return fixed.astype(np.int32) if fixed.dtype.itemsize < 4 else fixed


def free_entries(fixed: Selection, size: int) -> tuple[Bool[Array, " n"], list[Failure]]:
    """The mask of the entries that are not fixed, and what can be wrong with traced indices."""
    if fixed.dtype == bool:
        return jnp.logical_not(fixed), []
    out_of_range = Failure(
        jnp.any((fixed < -size) | (fixed >= size)),
        Status.invalid_input,
        f"`fixed` has an index that is out of range for {size} entries.",
    )
    return jnp.ones(size, bool).at[fixed].set(False), [out_of_range]
