"""Ways to store a sparse matrix so that XLA multiplies by it quickly.

XLA fuses an unrolled sum of elementwise products into one parallel loop, and is slow at a
reduction over a short axis and at a scatter of single entries. Both fast layouts are therefore a
few long rows of values, unrolled.
"""

import abc
import dataclasses
import functools
import operator
from collections.abc import Callable, Iterable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact, Int

from .._core.tables import Indices, Table, load, take

MAX_BANDWIDTH = 8
"""A sparse matrix with a wider band is mostly zeros, which a band solver would fill in."""

_MOST_COLUMNS_APART = 16


class Layout(eqx.Module):
    """Where the entries of a sparse matrix are kept, and the product that suits that.

    The values may have room for more rows than the `shape`, which then hold zeros.
    """

    shape: eqx.AbstractVar[tuple[int, int]]

    @property
    def room(self) -> int | None:
        """The number of those rows, if it can be `padded`."""
        return None

    def padded(self, columns: int) -> "Layout":
        """With all the rows, and with nothing static that follows the matrix more closely."""
        raise NotImplementedError

    @abc.abstractmethod
    def on_diagonal(self) -> Bool[Array, "..."]:
        """Which of the values lie on the diagonal."""

    @abc.abstractmethod
    def product(
        self, data: Inexact[Array, "..."], x: Inexact[Array, " columns *block"]
    ) -> Inexact[Array, " rows *block"]: ...

    def transposed_product(
        self, data: Inexact[Array, "..."], y: Inexact[Array, " rows *block"]
    ) -> Inexact[Array, " columns *block"]:
        like = jax.ShapeDtypeStruct((self.shape[1], *y.shape[1:]), y.dtype)
        return jax.linear_transpose(functools.partial(self.product, data), like)(y)[0]

    def hermitian_product(
        self, data: Inexact[Array, "..."], x: Inexact[Array, " n *block"]
    ) -> Inexact[Array, " n *block"]:
        """That of the Hermitian part, in the form that is best to differentiate."""
        return _with_adjoint(functools.partial(self.product, data), x)


class Diagonals(Layout):
    """One row of values for each occupied diagonal. The product reads no indices.

    No offset reaches past the `margin`. Those of a padded stencil are data.
    """

    shape: tuple[int, int] = eqx.field(static=True)
    stored: tuple[int, int] = eqx.field(static=True)
    margin: int = eqx.field(static=True)
    known: tuple[int, ...] | None = eqx.field(static=True)
    offsets: Indices

    @property
    def room(self) -> int:
        return self.stored[1]

    @property
    def bandwidth(self) -> int | None:
        return self.margin if self.margin <= MAX_BANDWIDTH else None

    def padded(self, columns: int) -> "Diagonals":
        if self.bandwidth is not None:
            return dataclasses.replace(self, shape=(columns, columns))
        margin = max(1 << self.margin.bit_length(), min(columns // 16, 1024))
        return Diagonals((columns, columns), self.stored, margin, None, self.offsets)

    def on_diagonal(self) -> Bool[Array, "diagonals 1"]:
        return load(self.offsets)[:, None] == 0

    def product(
        self, data: Inexact[Array, "diagonals room"], x: Inexact[Array, " n *block"]
    ) -> Inexact[Array, " n *block"]:
        size, margin = len(x), -(-self.margin // 64) * 64
        offsets: Iterable[int | Array] = self.known or list(load(self.offsets))
        # A CPU tests the bounds of every entry that it reads through a pad, and so does that once.
        # A short, round margin lets the copy be sharded as x is.
        wide = jnp.pad(x, margin) if x.ndim == 1 and 8 * margin <= size else None

        def shifted(offset: int | Array) -> Array:
            if isinstance(offset, int) and wide is not None:
                return wide[margin + offset : margin + offset + size]
            if isinstance(offset, int):
                margins = [(-offset, offset, 0)] + [(0, 0, 0)] * (x.ndim - 1)
                return jax.lax.pad(x, np.zeros((), x.dtype), margins)
            if wide is not None:
                start = [margin + offset]
                return jax.lax.dynamic_slice(wide, start, [size], allow_negative_indices=False)
            places = jnp.arange(size, dtype=offset.dtype) + offset
            return x.at[places].get(mode="clip", wrap_negative_indices=False)

        return _total(_times(data[k, :size], shifted(i)) for k, i in enumerate(offsets))


class Overflow(NamedTuple):
    """The segments that long rows need beyond their first.

    Attributes:
        rows: The row of each such segment.
        long_rows: The same, counted from one among the long rows alone.
        places: The number of each row among the long ones, and zero if it is short.
    """

    rows: Indices
    long_rows: Indices
    places: Indices


class Segments(Layout):
    """Each row cut into segments of one short width, so that a hub pads no other row.

    The first segments of all rows come first, and then those of the `overflow`, of which the
    first `extra` are used.
    """

    shape: tuple[int, int] = eqx.field(static=True)
    columns: Indices
    overflow: Overflow | None
    extra: int = eqx.field(static=True)

    @property
    def stored(self) -> tuple[int, ...]:
        return self.columns.shape[-2:]

    @property
    def room(self) -> int:
        return self.stored[0] if self.overflow is None else self.overflow.places.shape[-1]

    def padded(self, columns: int) -> "Segments":
        extra = self.stored[0] - self.room
        return Segments((self.room, columns), self.columns, self.overflow, extra)

    def _owners(self) -> Int[Array, " segments"]:
        first = jnp.arange(self.room, dtype=np.int32)
        return first if self.overflow is None else jnp.append(first, load(self.overflow.rows))

    def on_diagonal(self) -> Bool[Array, "segments width"]:
        return load(self.columns) == self._owners()[:, None]

    def product(
        self, data: Inexact[Array, "segments width"], x: Inexact[Array, " columns *block"]
    ) -> Inexact[Array, " rows *block"]:
        columns = load(self.columns)

        # Unrolled, this is one kernel that reads two streams. A sum over the axis is far slower.
        def sums(part: slice) -> Array:
            width = range(data.shape[1])
            total = _total(_times(data[part, k], take(x, columns[part, k])) for k in width)
            # XLA would hand the sum to the library that takes a later one, and store each term.
            return jax.lax.optimization_barrier(total)

        return self._by_rows(sums)

    def hermitian_product(
        self, data: Inexact[Array, "segments width"], x: Inexact[Array, " n *block"]
    ) -> Inexact[Array, " n *block"]:
        def product(x: Array) -> Array:
            def sums(part: slice) -> Array:
                terms = take(x, load(self.columns)[part])
                return jnp.sum(jnp.expand_dims(data[part], range(2, terms.ndim)) * terms, axis=1)

            return self._by_rows(sums)

        both = jax.jit(functools.partial(_with_adjoint, product))
        if x.ndim == 1 or not 0 < x.shape[1] <= _MOST_COLUMNS_APART:
            return both(x)
        # The gradient in the values is then one kernel. For a block, each gathered row is stored.
        return jnp.stack([both(column) for column in jnp.unstack(x, axis=1)], axis=1)

    def _by_rows(self, sums: Callable[[slice], Array]) -> Array:
        """The total of each row, from the `sums` of some of the segments."""
        size, overflow = self.shape[0], self.overflow
        if overflow is None or not self.extra:
            return sums(slice(size))
        # A scatter runs on one core and fuses with nothing, so it sees the long rows alone.
        rest = jax.ops.segment_sum(
            sums(slice(self.room, self.room + self.extra)),
            load(overflow.long_rows)[: self.extra],
            min(self.extra, size) + 1,
            indices_are_sorted=True,
            mode="promise_in_bounds",
        )
        return sums(slice(size)) + take(rest, load(overflow.places)[:size])

    def transposed_product(
        self, data: Inexact[Array, "segments width"], y: Inexact[Array, " rows *block"]
    ) -> Inexact[Array, " columns *block"]:
        # The transpose of the unrolled sum would be one scatter to compile for each of its terms.
        y = y.at[self._owners()].get(mode="clip", wrap_negative_indices=False)
        terms = _times(data.ravel(), jnp.repeat(y, data.shape[1], axis=0))
        columns = load(self.columns).ravel()
        return jax.ops.segment_sum(terms, columns, self.shape[1], mode="promise_in_bounds")


class Coordinates(Layout):
    """The entries as they come. It is the slowest layout, and the only one for traced indices."""

    shape: tuple[int, int] = eqx.field(static=True)
    rows: Int[Array, "*lanes entries"]
    columns: Int[Array, "*lanes entries"]

    def in_range(self) -> Bool[Array, " entries"]:
        inside = (self.rows >= 0) & (self.rows < self.shape[0])
        return inside & (self.columns >= 0) & (self.columns < self.shape[1])

    def on_diagonal(self) -> Bool[Array, " entries"]:
        return self.rows.astype(int) == self.columns.astype(int)

    def product(
        self, data: Inexact[Array, " entries"], x: Inexact[Array, " columns *block"]
    ) -> Inexact[Array, " rows *block"]:
        terms = _times(data, x.at[self.columns].get(mode="clip"))
        return jax.ops.segment_sum(terms, self.rows, self.shape[0], mode="clip")


def on_diagonals(offsets: Int[np.ndarray, " diagonals"], size: int, room: int) -> Diagonals:
    known, margin = tuple(offsets.tolist()), int(np.abs(offsets).max())
    return Diagonals((size, size), (len(offsets), room), margin, known, Table(offsets))


def _with_adjoint(product: Callable[[Array], Array], x: Array) -> Array:
    (transposed,) = jax.linear_transpose(product, x)(x.conj())
    return (product(x) + transposed.conj()) / 2


def _times(values: Array, x: Array) -> Array:
    return (values if x.ndim == 1 else values[:, None]) * x


def _total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)
