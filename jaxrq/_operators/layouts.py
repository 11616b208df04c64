"""Ways to store a sparse matrix so that XLA multiplies by it quickly.

XLA fuses an unrolled sum of elementwise products into one parallel loop, and is slow at a
reduction over a short axis and at a scatter of single entries. Both fast layouts are therefore a
few long rows of values, unrolled.
"""

import abc
import functools
import hashlib
import operator
from collections.abc import Iterable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact, Int, Shaped

from .._core.dtypes import working_dtype

# Unrolling more than this takes longer to compile than it saves.
_MAX_DIAGONALS = 32
_MAX_WIDTH = 16
MAX_BANDWIDTH = 8
"""A sparse matrix with a wider band is mostly zeros, which a band solver would fill in."""
# Costs in units of one gathered entry, from timings on a CPU.
_DIAGONAL_ENTRY_COST = 0.4
_SEGMENT_COST = 2.0


class Layout(eqx.Module):
    """Where the entries of a sparse matrix are kept, and the product that suits that."""

    shape: eqx.AbstractVar[tuple[int, int]]

    @abc.abstractmethod
    def arrange(self, values: Shaped[Array, " entries"]) -> Shaped[Array, "..."]:
        """The values, given in the order of the indices, in the order of this layout."""

    @abc.abstractmethod
    def on_diagonal(self) -> Bool[Array, "..."]:
        """Which of the arranged values lie on the diagonal."""

    @abc.abstractmethod
    def product(
        self, data: Inexact[Array, "..."], x: Inexact[Array, " columns *block"]
    ) -> Inexact[Array, " rows *block"]: ...

    def pattern(self) -> "Pattern | None":
        """Where the arranged values stand, if that is known on the host."""
        return None


class Table:
    """A constant array of indices that compares by content, so that it can be static.

    Static indices leave the values as an operator's only leaves, which `jax.grad` and `jax.vmap`
    then take as they are.
    """

    def __init__(self, indices: np.ndarray):
        narrow = indices.max(initial=0) <= np.iinfo(np.int32).max
        self.indices: np.ndarray = np.ascontiguousarray(indices, np.int32 if narrow else np.int64)
        self._key = (indices.shape, hashlib.sha256(self.indices.data).digest())

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Table) and self._key == other._key

    def __repr__(self) -> str:
        return f"Table{self.indices.shape}"

    def load(self) -> Int[Array, "..."]:
        # The barrier keeps the compiler from folding, slowly, whatever is done to the constant.
        return jax.lax.optimization_barrier(self.indices)


class Pattern(NamedTuple):
    """The distinct entries of a matrix, and the slot of each among an operator's flat values.

    A `stencil` is that of a second-order equation on a grid of two or three dimensions.
    """

    rows: Table
    columns: Table
    slots: Table
    banded: bool = False
    stencil: bool = False


class Diagonals(Layout):
    """One row of values for each occupied diagonal. The product reads no indices."""

    shape: tuple[int, int] = eqx.field(static=True)
    slots: Table = eqx.field(static=True)
    offsets: tuple[int, ...] = eqx.field(static=True)

    def arrange(self, values: Shaped[Array, " entries"]) -> Shaped[Array, "diagonals rows"]:
        return _fill(values, self.slots, (len(self.offsets), self.shape[0]))

    def pattern(self) -> Pattern:
        return _pattern_of_diagonals(self.slots, self.offsets, self.shape[0])

    def on_diagonal(self) -> Bool[Array, "diagonals 1"]:
        return jnp.array(self.offsets)[:, None] == 0

    def product(
        self, data: Inexact[Array, "diagonals n"], x: Inexact[Array, " n *block"]
    ) -> Inexact[Array, " n *block"]:
        # Slices of one padded copy can be faster, but would change how a vector is sharded.
        def shifted(offset: int) -> Array:
            margins = [(-offset, offset, 0)] + [(0, 0, 0)] * (x.ndim - 1)
            return jax.lax.pad(x, np.zeros((), x.dtype), margins)

        return _total(_times(data[k], shifted(offset)) for k, offset in enumerate(self.offsets))


class Segments(Layout):
    """Each row cut into segments of one short width, so that a hub pads no other row.

    `rows` says which row each segment adds to. It is `None` where every row is one segment.
    """

    shape: tuple[int, int] = eqx.field(static=True)
    slots: Table = eqx.field(static=True)
    columns: Table = eqx.field(static=True)
    rows: Table | None = eqx.field(static=True)

    def arrange(self, values: Shaped[Array, " entries"]) -> Shaped[Array, "segments width"]:
        return _fill(values, self.slots, self.columns.indices.shape)

    def pattern(self) -> Pattern:
        return _pattern_of_segments(self.slots, self.columns, self.rows)

    def on_diagonal(self) -> Bool[Array, "segments width"]:
        columns = self.columns.load()
        rows = jnp.arange(len(columns)) if self.rows is None else self.rows.load()
        return columns == rows.astype(columns.dtype)[:, None]

    def product(
        self, data: Inexact[Array, "segments width"], x: Inexact[Array, " columns *block"]
    ) -> Inexact[Array, " rows *block"]:
        columns = self.columns.load()
        # Unrolled, this is one kernel that reads two streams. A sum over the axis is far slower.
        sums = _total(_times(data[:, k], take(x, columns[:, k])) for k in range(data.shape[1]))
        if self.rows is None:
            return sums
        return jax.ops.segment_sum(
            sums, self.rows.load(), self.shape[0], indices_are_sorted=True, mode="promise_in_bounds"
        )


class Coordinates(Layout):
    """The entries as they come. It is the slowest layout, and the only one for traced indices."""

    shape: tuple[int, int] = eqx.field(static=True)
    rows: Int[Array, "*lanes entries"]
    columns: Int[Array, "*lanes entries"]

    def arrange(self, values: Shaped[Array, " entries"]) -> Shaped[Array, " entries"]:
        inside = (self.rows >= 0) & (self.rows < self.shape[0])
        inside &= (self.columns >= 0) & (self.columns < self.shape[1])
        return jnp.where(inside, values.astype(working_dtype(values)), jnp.nan)

    def on_diagonal(self) -> Bool[Array, " entries"]:
        return self.rows.astype(int) == self.columns.astype(int)

    def product(
        self, data: Inexact[Array, " entries"], x: Inexact[Array, " columns *block"]
    ) -> Inexact[Array, " rows *block"]:
        terms = _times(data, x.at[self.columns].get(mode="clip"))
        return jax.ops.segment_sum(terms, self.rows, self.shape[0], mode="clip")


@functools.lru_cache(maxsize=8)
def choose_layout(row_table: Table, column_table: Table, shape: tuple[int, int]) -> Layout:
    """The fastest layout for a pattern. The last few are remembered, so a sweep pays once."""
    rows, columns = (table.indices.astype(np.int64) for table in (row_table, column_table))
    positions, entry = rows * shape[1] + columns, np.arange(len(rows))
    if not np.all(positions[1:] > positions[:-1]):
        positions, entry = np.unique(positions, return_inverse=True)
        rows, columns = np.divmod(positions, shape[1])
    lengths = np.bincount(rows, minlength=shape[0])
    cost, width = min((_segment_cost(lengths, w), w) for w in range(1, _MAX_WIDTH + 1))

    if shape[0] == shape[1] and len(rows):
        offsets = np.flatnonzero(np.bincount(columns - rows + shape[0])) - shape[0]
        if len(offsets) <= min(_MAX_DIAGONALS, cost / (_DIAGONAL_ENTRY_COST * shape[0])):
            slots = np.searchsorted(offsets, columns - rows) * shape[0] + rows
            return Diagonals(shape, Table(slots[entry]), tuple(offsets.tolist()))

    counts = np.maximum(1, -(-lengths // width))
    owners = np.repeat(np.arange(shape[0]), counts)
    rank = np.arange(len(rows)) - (np.cumsum(lengths) - lengths)[rows]
    segment = (np.cumsum(counts) - counts)[rows] + rank // width
    slots = segment * width + rank % width
    # Padding multiplies a zero by the row's own entry of x, which is likely to be in cache.
    table = np.tile(np.minimum(owners, shape[1] - 1)[:, None], (1, width))
    table.flat[slots] = columns
    scattered = Table(owners) if len(owners) > shape[0] else None
    return Segments(shape, Table(slots[entry]), Table(table), scattered)


@functools.lru_cache(maxsize=8)
def _pattern_of_diagonals(given: Table, offsets: tuple[int, ...], size: int) -> Pattern:
    slots = np.flatnonzero(np.bincount(given.indices))
    diagonal, rows = np.divmod(slots, size)
    columns, banded = rows + np.array(offsets)[diagonal], max(map(abs, offsets)) <= MAX_BANDWIDTH
    stencil = len(offsets) <= 7 and not banded
    return Pattern(Table(rows), Table(columns), Table(slots), banded, stencil)


@functools.lru_cache(maxsize=8)
def _pattern_of_segments(given: Table, columns: Table, owners: Table | None) -> Pattern:
    slots = np.flatnonzero(np.bincount(given.indices))
    segments = slots // columns.indices.shape[1]
    rows = segments if owners is None else owners.indices[segments]
    return Pattern(Table(rows), Table(columns.indices.ravel()[slots]), Table(slots))


@functools.lru_cache(maxsize=8)
def pattern_of_bands(count: int, size: int) -> Pattern:
    """For the lower bands of `Banded`, followed by their conjugates."""
    offsets, columns = np.nonzero(np.arange(count)[:, None] + np.arange(size) < size)
    rows, slots, off = columns + offsets, offsets * size + columns, offsets > 0
    mirrored = (rows, columns[off]), (columns, rows[off]), (slots, slots[off] + count * size)
    a, b, c = (Table(np.concatenate(pair)) for pair in mirrored)
    return Pattern(a, b, c, banded=True)


def _segment_cost(lengths: Int[np.ndarray, " rows"], width: int) -> float:
    segments = int(np.maximum(1, -(-lengths // width)).sum())
    return segments * (width + (_SEGMENT_COST if segments > len(lengths) else 0.0))


@functools.partial(jax.jit, static_argnums=(1, 2))
def _fill(values: Array, slots: Table, shape: tuple[int, ...]) -> Array:
    data = jnp.zeros(shape[0] * shape[1], values.dtype)
    data = data.at[slots.load()].add(values, mode="promise_in_bounds", wrap_negative_indices=False)
    return data.reshape(shape)


def take(x: Array, indices: Array) -> Array:
    return x.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _times(values: Array, x: Array) -> Array:
    return (values if x.ndim == 1 else values[:, None]) * x


def _total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)
