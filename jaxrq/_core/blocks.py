"""Arithmetic on blocks: a few vectors side by side, along the last axis of every leaf.

The long axes appear only in sums and matrix products, so pytrees and sharded blocks stay whole.
"""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int, PyTree

from .dtypes import epsilon
from .precision import contract
from .vectors import Same, power_of_two

Block: TypeAlias = PyTree[Inexact[Array, "..."]]
"""An inexact array of shape `(..., k)`, or a `Tree` of them."""

PerColumn: TypeAlias = Float[Array, " _"]
Small: TypeAlias = Inexact[Array, "_ _"]


def width(X: Block) -> int:
    return jax.tree.leaves(X)[0].shape[-1]


def columns(X: Same, index: int | slice) -> Same:
    return jax.tree.map(lambda x: x[..., index], X)


def as_column(x: PyTree[Array]) -> Block:
    return jax.tree.map(lambda leaf: leaf[..., None], x)


def permute(X: Block, order: Int[Array, " k"]) -> Block:
    # A gather along the last axis would transpose the block twice.
    return mix(X, jax.nn.one_hot(order, len(order), axis=0, dtype=jax.tree.leaves(X)[0].dtype))


def join(*blocks: Block) -> Block:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), *blocks)


def widened(X: Block, count: int) -> Block:
    """X with so many more columns of zeros."""
    return jax.tree.map(lambda x: jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, count)]), X)


def select_columns(condition: Bool[Array, " k"], X: Block, Y: Block) -> Block:
    def select(x: Array, y: Array) -> Array:
        return jnp.where(jax.lax.broadcast_to_rank(condition, x.ndim), x, y)

    return jax.tree.map(select, X, Y)


def gram(X: Block, Y: Block) -> Small:
    """`X'Y`."""

    def of_leaves(x: Array, y: Array) -> Array:
        return contract(x.conj(), y, (_long_axes(x), _long_axes(x)))

    return _total(of_leaves, X, Y)


def mix(X: Block, weights: Small) -> Block:
    """`X @ weights`."""
    return jax.tree.map(lambda x: contract(x, weights.astype(x.dtype), ((x.ndim - 1,), (0,))), X)


def remove(X: Block, along: Block, dual: Block) -> Block:
    """`X - along (dual'X)`, which is a projection where `dual'along` is the identity."""
    return jax.tree.map(jnp.subtract, X, mix(along, gram(dual, X)))


def inners(X: Block, Y: Block) -> PerColumn:
    """`Re(x'y)` for each pair of columns."""
    return _total(lambda x, y: jnp.sum((x.conj() * y).real, _long_axes(x)), X, Y)


def lengths(X: Block) -> PerColumn:
    """The 2-norms of columns of moderate size."""
    return jnp.sqrt(inners(X, X))


def peaks(X: Block) -> PerColumn:
    """The size of the largest entry of each column."""
    parts = (jnp.max(jnp.abs(x), _long_axes(x), initial=0) for x in jax.tree.leaves(X))
    return functools.reduce(jnp.maximum, parts)


def at_unit_size(X: Block) -> Block:
    """X with each column scaled, without rounding, so that its square cannot overflow."""
    return X * (1 / power_of_two(peaks(jax.lax.stop_gradient(X))))


def peak_entries(X: Block) -> Inexact[Array, " k"]:
    """The first entry of largest size in each column."""
    still = jax.lax.stop_gradient(X)
    peak = peaks(still)
    if jnp.iscomplexobj(jax.tree.leaves(X)[0]):
        # Two kernels may round one complex size differently, and no entry would then be the peak.
        peak *= 1 - 4 * epsilon(peak.dtype)
    entries = jnp.zeros(width(X), jax.tree.leaves(X)[0].dtype)
    for x, place in zip(jax.tree.leaves(X)[::-1], jax.tree.leaves(still)[::-1], strict=True):
        rows, place = x.reshape(-1, x.shape[-1]), place.reshape(-1, x.shape[-1])
        # A maximum over ranks finds the first such entry several times faster than argmax.
        rank = jnp.arange(len(rows), 0, -1, dtype=jnp.int32)[:, None]
        rank = jnp.where(jnp.abs(place) >= peak[None], rank, 0)
        first = jnp.max(rank, axis=0, initial=0)
        found = jnp.sum(jnp.where(rank == first[None], rows, 0), axis=0)
        entries = jnp.where(first > 0, found, entries)
    return entries


def phases(X: Block) -> Inexact[Array, " k"]:
    """The factors that make the largest entry of each column real and positive, differentiably."""
    entries = peak_entries(X)
    if not jnp.iscomplexobj(entries):
        return jnp.where(entries < 0, -1, 1).astype(entries.dtype)
    entries = jnp.where(jnp.abs(jax.lax.stop_gradient(entries)) > 0, entries, 1)
    return entries.conj() / jnp.abs(entries)


def hermitian_part(matrix: Small) -> Small:
    return (matrix + matrix.conj().T) / 2


def _long_axes(x: Array) -> tuple[int, ...]:
    return tuple(range(x.ndim - 1))


def _total(of_leaves: Callable[[Array, Array], Array], X: Block, Y: Block) -> Array:
    return functools.reduce(jnp.add, jax.tree.leaves(jax.tree.map(of_leaves, X, Y)))
