"""What is worked out on the host from where a matrix's entries stand: its layout, and an order."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable
from types import ModuleType
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.csgraph
from jaxtyping import Array, Int, Shaped

from .._core.dtypes import working_dtype
from .._core.ladder import SMALL, padded_size, room_for, without_compiling
from .._core.stages import Stages, as_stage
from .._core.tables import HostOnly, Indices, Table, load, take_or_zero
from .layouts import MAX_BANDWIDTH, Diagonals, Layout, Overflow, Segments, on_diagonals

Integers: TypeAlias = Int[np.ndarray, " _"]
Places: TypeAlias = tuple[Integers, ...]
"""The rows, the columns and the slots of some entries."""

Derived = TypeVar("Derived")

ABSENT = np.iinfo(np.int32).max
"""The slot of a value that is not stored."""

# Unrolling more than this takes longer to compile than it saves.
_MAX_DIAGONALS = 32
_WIDTHS = range(1, 17)
# That of all small matrices, of which only bands keep their diagonals up to the second size.
_SMALL_WIDTH, _TINY = 8, 256
# Costs in units of one gathered entry, from timings on a CPU.
_DIAGONAL_ENTRY_COST = 0.4
_SEGMENT_COST = 2.0
# A block with fewer rows stays in a near cache in any order. A new order must bring the entries so
# many times nearer to the diagonal.
_LEAST_TO_REORDER = 10_000
_LEAST_GAIN_IN_ORDER = 3
_MOST_DERIVED = 4


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Pattern(HostOnly):
    """The distinct entries of a matrix, and the slot of each among an operator's flat values.

    `size` is its number of rows, without any padding.
    """

    rows: Table
    columns: Table
    slots: Table
    size: int
    _derived: dict = dataclasses.field(default_factory=dict, compare=False, repr=False)

    @property
    def key(self) -> Hashable:
        return self.rows, self.columns, self.slots, self.size

    def within(self, size: int) -> Places:
        """Those of a band matrix that was padded may lie beyond."""
        parts = self.rows.indices, self.columns.indices, self.slots.indices
        if self.size <= size:
            return parts
        return tuple(x[np.maximum(*parts[:2]) < size] for x in parts)

    def derived(self, key: Hashable, make: Callable[[], Derived]) -> Derived:
        """`make()`. The last few are kept for as long as this pattern is."""
        found = self._derived.pop(key) if key in self._derived else make()
        self._derived[key] = found
        for old in list(self._derived)[:-_MOST_DERIVED]:
            self._derived.pop(old, None)
        return found


class Arrangement(NamedTuple):
    """`slots` has one for each entry as it was given. A triangle has entries on just one side."""

    layout: Diagonals | Segments
    pattern: Pattern
    slots: Table
    is_triangle: bool


class Reordering(NamedTuple):
    """Unknown `order[i]` moves to place i, and unknown j to place `rank[j]`.

    The flat values of the old layout go to these `slots` of the new one.
    """

    order: Indices
    rank: Indices
    slots: Indices
    layout: Diagonals | Segments


@functools.lru_cache(maxsize=8)
def choose_layout(
    row_table: Table, column_table: Table, shape: tuple[int, int], roomy: bool
) -> Arrangement:
    """The fastest layout. A `roomy` one can be padded. The last few are kept, for a sweep."""
    rows, columns, entry = distinct(row_table.indices, column_table.indices, shape[1])
    size, room = shape[0], padded_size(shape[0]) if roomy else shape[0]
    lengths = np.bincount(rows, minlength=size)
    cost, width = best_width([lengths], None)[0], best_width([lengths], room if roomy else None)[1]

    layout: Diagonals | Segments
    offsets = _offsets(rows, columns, size, cost, roomy) if shape[0] == shape[1] else None
    if offsets is not None:
        layout = on_diagonals(offsets, size, room)
        slots = np.searchsorted(offsets, columns - rows) * room + rows
    else:
        extra = room_for_overflow([lengths], width) if roomy else None
        layout, slots = in_segments(rows, columns, shape, width, room, extra)
    if entry is not None:
        row_table, column_table = Table(rows), Table(columns)
    pattern = Pattern(row_table, column_table, Table(slots), size)
    given = pattern.slots if entry is None else Table(slots[entry])
    return Arrangement(
        layout, pattern, given, bool(np.any(columns < rows) != np.any(columns > rows))
    )


def distinct(
    rows: Integers, columns: Integers, width: int
) -> tuple[Integers, Integers, Integers | None]:
    """The entries in the order of the rows, and unless they were so, the place of each there."""
    rows, columns = rows.astype(np.int64), columns.astype(np.int64)
    positions = rows * width + columns
    if np.all(positions[1:] > positions[:-1]):
        return rows, columns, None
    positions, entry = np.unique(positions, return_inverse=True)
    return *np.divmod(positions, width), entry


def _offsets(
    rows: Integers, columns: Integers, size: int, cost: float, roomy: bool
) -> Integers | None:
    """Those of the occupied diagonals, if they beat segments of this cost."""
    offsets = np.flatnonzero(np.bincount(columns - rows + size)) - size
    most = min(_MAX_DIAGONALS, cost / (_DIAGONAL_ENTRY_COST * size))
    if roomy and size <= _TINY and offsets.any():
        # Many a small graph has few diagonals by chance, and would have a program of its own.
        most = 1.5 * len(rows) / size * (np.abs(offsets).max() <= MAX_BANDWIDTH)
    return offsets if 0 < len(offsets) <= most else None


def best_width(lengths: Iterable[Integers], room: int | None) -> tuple[float, int]:
    """The cost of a product in segments and their width, for rows of these lengths."""
    counts = np.bincount(np.concatenate(list(lengths)))

    def cost(width: int) -> float:
        extra = int(counts @ _extra_segments(np.arange(len(counts)), width))
        return counts.sum() * (width + (extra > 0)) + extra * (width + _SEGMENT_COST)

    return min((cost(w), w) for w in (_WIDTHS if room is None or room > SMALL else [_SMALL_WIDTH]))


def room_for_overflow(lengths: list[Integers], width: int) -> int:
    """A small matrix always has some, so that those with and without long rows are alike."""
    size, count = max(map(len, lengths)), max(_extra_segments(x, width).sum() for x in lengths)
    if size <= SMALL:
        return room_for(count, size, 1 if size <= 2 * _TINY else 1 / 4)
    return count and room_for(max(count, size / 64), size)


def in_segments(
    rows: Integers,
    columns: Integers,
    shape: tuple[int, int],
    width: int,
    room: int,
    overflow: int | None,
) -> tuple[Segments, Integers]:
    """For `distinct` entries, with `room` for so many rows and segments of `overflow`."""
    lengths = np.bincount(rows, minlength=room)
    extra = _extra_segments(lengths, width)
    owners = np.repeat(np.arange(room), extra)
    used, overflow = len(owners), len(owners) if overflow is None else overflow
    part, place = np.divmod(np.arange(len(rows)) - (np.cumsum(lengths) - lengths)[rows], width)
    segment = np.where(part == 0, rows, room + (np.cumsum(extra) - extra)[rows] + part - 1)
    slots = segment * width + place

    places = np.where(extra > 0, np.cumsum(extra > 0), 0)
    long_rows = np.append(places[owners], np.full(overflow - used, min(overflow, room)))
    owners = np.append(owners, np.zeros(overflow - used, int))
    # Padding multiplies a zero by the row's own entry of x, which is likely to be in cache.
    own = np.minimum(np.append(np.arange(room), owners), shape[1] - 1).astype(np.int32)
    table = np.repeat(own, width)
    table[slots] = columns
    tables = Overflow(Table(owners), Table(long_rows), Table(places)) if overflow else None
    return Segments(shape, Table(table.reshape(-1, width)), tables, used), slots


def _extra_segments(lengths: Integers, width: int) -> Integers:
    return np.maximum(lengths - 1, 0) // width


def arrange(values: Shaped[Array, " entries"], slots: Indices, shape: tuple[int, ...]) -> Array:
    """The values in their slots. Integers stay so, to take the precision of the other inputs."""
    inexact = jnp.issubdtype(values.dtype, jnp.inexact)
    dtype = working_dtype(values) if inexact else jax.dtypes.canonicalize_dtype(int)

    def filled(xp: ModuleType, values: Array | np.ndarray) -> Array | np.ndarray:
        if xp is jnp or not isinstance(slots, Table):
            return Stages.here().run(_fill, values, slots, shape, dtype)
        data = np.zeros(shape, dtype)
        with np.errstate(all="ignore"):
            np.add.at(data.reshape(-1), slots.indices, values.astype(dtype, copy=False))
        return data

    return without_compiling(filled, values)


def _fill(values: Array, slots: Indices, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    places = jnp.zeros(shape[0] * shape[1], dtype).at[load(slots)]
    return places.add(values.astype(dtype), mode="drop", wrap_negative_indices=False).reshape(shape)


def transposed(pattern: Pattern, layout: Layout, roomy: bool) -> tuple[Arrangement, Table]:
    """The arrangement of the transpose, and the slot here of each of its values."""

    def make() -> tuple[Arrangement, Table]:
        new = choose_layout.__wrapped__(pattern.columns, pattern.rows, layout.shape[::-1], roomy)
        sources = np.full(new.layout.stored, ABSENT, np.int32)
        sources.reshape(-1)[new.slots.indices] = pattern.slots.indices
        return new, Table(sources)

    return pattern.derived(("transposed", roomy), make)


@as_stage
def gather(data: Shaped[Array, "..."], slots: Indices) -> Shaped[Array, "..."]:
    return take_or_zero(data.ravel(), slots)


def reordering(pattern: Pattern, layout: Layout, padded: bool) -> Reordering | None:
    """An order of the unknowns that makes products much faster, if there is one."""
    if not isinstance(layout, Segments) or layout.shape[0] < _LEAST_TO_REORDER:
        return None
    return pattern.derived(("order", padded), lambda: _reordering(pattern, layout, padded))


def _reordering(pattern: Pattern, layout: Segments, padded: bool) -> Reordering | None:
    rows, columns, shape = pattern.rows.indices, pattern.columns.indices, (pattern.size,) * 2
    graph = scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape)
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(graph)
    order = np.append(order, np.arange(pattern.size, layout.shape[0]))
    rank = np.argsort(order)
    before, after = (np.abs(i - j).sum() for i, j in ((rows, columns), (rank[rows], rank[columns])))
    if _LEAST_GAIN_IN_ORDER * after >= before:
        return None
    new = choose_layout.__wrapped__(Table(rank[rows]), Table(rank[columns]), shape, padded)
    slots = np.full(layout.stored, ABSENT, np.int32).ravel()
    slots[pattern.slots.indices] = new.slots.indices
    kept = new.layout.padded(len(order)) if padded else new.layout
    return Reordering(Table(order), Table(rank), Table(slots), kept)


@functools.lru_cache(maxsize=8)
def pattern_of_bands(count: int, size: int) -> Pattern:
    """For the lower bands of `Banded`, followed by their conjugates."""
    offsets, columns = np.nonzero(np.arange(count)[:, None] + np.arange(size) < size)
    rows, slots, off = columns + offsets, offsets * size + columns, offsets > 0
    mirrored = (rows, columns[off]), (columns, rows[off]), (slots, slots[off] + count * size)
    a, b, c = (Table(np.concatenate(pair)) for pair in mirrored)
    return Pattern(a, b, c, size)
