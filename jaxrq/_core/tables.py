"""Indices that are known on the host.

As nodes of a pytree they are static, so the values are an operator's only leaves, which `jax.grad`
and `jax.vmap` take as they are. A stage that is called eagerly gets them as arguments instead.
"""

import dataclasses
import functools
import hashlib
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Int

_SHORT = 2**14


@jax.tree_util.register_static
class Table:
    """A constant array of indices, which compares by content."""

    def __init__(self, indices: np.ndarray):
        narrow = indices.dtype.itemsize <= 4 or indices.max(initial=0) <= np.iinfo(np.int32).max
        self.indices: np.ndarray = np.asarray(indices, np.int32 if narrow else np.int64, order="C")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.indices.shape

    @functools.cached_property
    def as_argument(self) -> Int[Array | np.ndarray, "..."]:
        """A compiled call takes a short one from the host in less time than it takes to send."""
        return self.indices if self.indices.size <= _SHORT else jax.device_put(self.indices)

    @functools.cached_property
    def _key(self) -> tuple[tuple[int, ...], bytes]:
        return self.shape, hashlib.sha256(self.indices.data).digest()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Table) and self._key == other._key)

    def __repr__(self) -> str:
        return f"Table{self.shape}"


Indices: TypeAlias = Table | Int[Array, "..."]
"""A table, or the array that stands in its place."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class HostOnly:
    """What no program may depend on. A stage that is called eagerly sees a blank in its place."""


def load(table: Indices) -> Int[Array, "..."]:
    # The barrier keeps the compiler from folding, slowly, whatever is done to the constant.
    return jax.lax.optimization_barrier(table.indices) if isinstance(table, Table) else table


def take(x: Array, indices: Indices) -> Array:
    return x.at[load(indices)].get(mode="promise_in_bounds", wrap_negative_indices=False)


def take_or_zero(x: Array, indices: Indices) -> Array:
    return x.at[load(indices)].get(mode="fill", fill_value=0, wrap_negative_indices=False)
