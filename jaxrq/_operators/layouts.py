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
import scipy.sparse.csgraph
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
# A block with fewer rows stays in a near cache in any order. A new order must bring the entries so
# many times nearer to the diagonal.
_LEAST_TO_REORDER = 10_000
_LEAST_GAIN_IN_ORDER = 3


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

    def transposed_product(
        self, data: Inexact[Array, "..."], y: Inexact[Array, " rows *block"]
    ) -> Inexact[Array, " columns *block"]:
        like = jax.ShapeDtypeStruct((self.shape[1], *y.shape[1:]), y.dtype)
        return jax.linear_transpose(functools.partial(self.product, data), like)(y)[0]

    def pattern(self) -> "Pattern | None":
        """Where the arranged values stand, if that is known on the host."""
        return None

    def is_triangle(self) -> bool:
        """Whether just one side of the diagonal has entries, if that is known on the host."""
        return False

    def reordering(self) -> "Reordering | None":
        """An order of the unknowns that makes products much faster, if there is one."""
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


class Reordering(NamedTuple):
    """Unknown `order[i]` moves to place i, and unknown j to place `rank[j]`.

    The new `layout` arranges the flat values of the old one.
    """

    order: Table
    rank: Table
    layout: Layout


class Diagonals(Layout):
    """One row of values for each occupied diagonal. The product reads no indices."""

    shape: tuple[int, int] = eqx.field(static=True)
    slots: Table = eqx.field(static=True)
    offsets: tuple[int, ...] = eqx.field(static=True)

    def arrange(self, values: Shaped[Array, " entries"]) -> Shaped[Array, "diagonals rows"]:
        return _fill(values, self.slots, (len(self.offsets), self.shape[0]))

    def pattern(self) -> Pattern:
        return _pattern_of_diagonals(self.slots, self.offsets, self.shape[0])

    def is_triangle(self) -> bool:
        return (min(self.offsets) < 0) != (max(self.offsets) > 0)

    def on_diagonal(self) -> Bool[Array, "diagonals 1"]:
        return jnp.array(self.offsets)[:, None] == 0

    def product(
        self, data: Inexact[Array, "diagonals n"], x: Inexact[Array, " n *block"]
    ) -> Inexact[Array, " n *block"]:
        margin = -(-max(map(abs, self.offsets)) // 64) * 64
        if x.ndim == 1 and 16 * margin <= len(x):
            # A CPU tests the bounds of every entry that it reads through a pad, and so does that
            # once. A short, round margin lets the copy be sharded as x is.
            wide, starts = jnp.pad(x, margin), (margin + offset for offset in self.offsets)
            return _total(data[k] * wide[i : i + len(x)] for k, i in enumerate(starts))

        def shifted(offset: int) -> Array:
            margins = [(-offset, offset, 0)] + [(0, 0, 0)] * (x.ndim - 1)
            return jax.lax.pad(x, np.zeros((), x.dtype), margins)

        return _total(_times(data[k], shifted(offset)) for k, offset in enumerate(self.offsets))


class Overflow(NamedTuple):
    """The segments that long rows need beyond their first.

    Attributes:
        rows: The row of each such segment.
        long_rows: The same, counted among the `num_long` long rows alone.
        places: The number of each row among the long ones, and `num_long` if it is short.
    """

    rows: Table
    long_rows: Table
    places: Table
    num_long: int


class Segments(Layout):
    """Each row cut into segments of one short width, so that a hub pads no other row.

    The first segments of all rows come first, and then those of the `overflow`, if there are any.
    """

    shape: tuple[int, int] = eqx.field(static=True)
    slots: Table = eqx.field(static=True)
    columns: Table = eqx.field(static=True)
    overflow: Overflow | None = eqx.field(static=True)

    def arrange(self, values: Shaped[Array, " entries"]) -> Shaped[Array, "segments width"]:
        return _fill(values, self.slots, self.columns.indices.shape)

    def pattern(self) -> Pattern:
        return _pattern_of_segments(self)

    def is_triangle(self) -> bool:
        columns, rows = self.columns.indices, self.owners()[:, None]
        return bool(np.any(columns < rows) != np.any(columns > rows))

    def reordering(self) -> Reordering | None:
        large = self.shape[0] == self.shape[1] >= _LEAST_TO_REORDER
        return _reordering_of_segments(self) if large else None

    def owners(self) -> Int[np.ndarray, " segments"]:
        """The row of each segment."""
        first = np.arange(self.shape[0], dtype=self.columns.indices.dtype)
        return first if self.overflow is None else np.append(first, self.overflow.rows.indices)

    def on_diagonal(self) -> Bool[Array, "segments width"]:
        columns = self.columns.load()
        rows = jnp.arange(self.shape[0], dtype=columns.dtype)
        if self.overflow is not None:
            rows = jnp.append(rows, self.overflow.rows.load().astype(rows.dtype))
        return columns == rows[:, None]

    def product(
        self, data: Inexact[Array, "segments width"], x: Inexact[Array, " columns *block"]
    ) -> Inexact[Array, " rows *block"]:
        columns, size, overflow = self.columns.load(), self.shape[0], self.overflow

        # Unrolled, this is one kernel that reads two streams. A sum over the axis is far slower.
        def sums(part: slice) -> Array:
            width = range(data.shape[1])
            total = _total(_times(data[part, k], take(x, columns[part, k])) for k in width)
            # XLA would hand the sum to the library that takes a later one, and store each term.
            return jax.lax.optimization_barrier(total)

        if overflow is None:
            return sums(slice(size))
        # A scatter runs on one core and fuses with nothing, so it sees the long rows alone.
        rest = jax.ops.segment_sum(
            sums(slice(size, None)),
            overflow.long_rows.load(),
            overflow.num_long + 1,
            indices_are_sorted=True,
            mode="promise_in_bounds",
        )
        return sums(slice(size)) + take(rest, overflow.places.load())

    def transposed_product(
        self, data: Inexact[Array, "segments width"], y: Inexact[Array, " rows *block"]
    ) -> Inexact[Array, " columns *block"]:
        # The transpose of the unrolled sum would be one scatter to compile for each of its terms.
        if self.overflow is not None:
            y = jnp.concatenate([y, take(y, self.overflow.rows.load())])
        terms = _times(data.ravel(), jnp.repeat(y, data.shape[1], axis=0))
        columns = self.columns.load().ravel()
        return jax.ops.segment_sum(terms, columns, self.shape[1], mode="promise_in_bounds")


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

    extra = _extra_segments(lengths, width)
    owners = np.repeat(np.arange(shape[0]), extra)
    part, place = np.divmod(np.arange(len(rows)) - (np.cumsum(lengths) - lengths)[rows], width)
    segment = np.where(part == 0, rows, shape[0] + (np.cumsum(extra) - extra)[rows] + part - 1)
    slots = segment * width + place
    # Padding multiplies a zero by the row's own entry of x, which is likely to be in cache.
    own = np.minimum(np.append(np.arange(shape[0]), owners), shape[1] - 1)
    table = np.tile(own[:, None], (1, width))
    table.flat[slots] = columns
    count = int(np.count_nonzero(extra))
    places = np.where(extra > 0, np.cumsum(extra > 0) - 1, count)
    overflow = Overflow(Table(owners), Table(places[owners]), Table(places), count)
    return Segments(shape, Table(slots[entry]), Table(table), overflow if count else None)


@functools.lru_cache(maxsize=8)
def _pattern_of_diagonals(given: Table, offsets: tuple[int, ...], size: int) -> Pattern:
    slots = np.flatnonzero(np.bincount(given.indices))
    diagonal, rows = np.divmod(slots, size)
    columns, banded = rows + np.array(offsets)[diagonal], max(map(abs, offsets)) <= MAX_BANDWIDTH
    stencil = len(offsets) <= 7 and not banded
    return Pattern(Table(rows), Table(columns), Table(slots), banded, stencil)


@functools.lru_cache(maxsize=8)
def _pattern_of_segments(layout: Segments) -> Pattern:
    slots, columns = np.flatnonzero(np.bincount(layout.slots.indices)), layout.columns.indices
    rows = layout.owners()[slots // columns.shape[1]]
    return Pattern(Table(rows), Table(columns.ravel()[slots]), Table(slots))


@functools.lru_cache(maxsize=8)
def _reordering_of_segments(layout: Segments) -> Reordering | None:
    columns = layout.columns.indices.ravel()
    rows = np.repeat(layout.owners(), layout.columns.indices.shape[1])
    graph = scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), layout.shape)
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(graph)
    rank = np.argsort(order)
    before, after = (
        np.abs(i - j).mean() for i, j in ((rows, columns), (rank[rows], rank[columns]))
    )
    if _LEAST_GAIN_IN_ORDER * after >= before:
        return None
    reordered = choose_layout(Table(rank[rows]), Table(rank[columns]), layout.shape)
    return Reordering(Table(order), Table(rank), reordered)


@functools.lru_cache(maxsize=8)
def pattern_of_bands(count: int, size: int) -> Pattern:
    """For the lower bands of `Banded`, followed by their conjugates."""
    offsets, columns = np.nonzero(np.arange(count)[:, None] + np.arange(size) < size)
    rows, slots, off = columns + offsets, offsets * size + columns, offsets > 0
    mirrored = (rows, columns[off]), (columns, rows[off]), (slots, slots[off] + count * size)
    a, b, c = (Table(np.concatenate(pair)) for pair in mirrored)
    return Pattern(a, b, c, banded=True)


def _extra_segments(lengths: Int[np.ndarray, " rows"], width: int) -> Int[np.ndarray, " rows"]:
    return np.maximum(lengths - 1, 0) // width


def _segment_cost(lengths: Int[np.ndarray, " rows"], width: int) -> float:
    extra = int(_extra_segments(lengths, width).sum())
    return len(lengths) * (width + (extra > 0)) + extra * (width + _SEGMENT_COST)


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
