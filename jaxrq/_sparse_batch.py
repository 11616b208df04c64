"""Sparse matrices of different sizes and patterns as one pytree, whose indices are data."""

import dataclasses
from collections.abc import Iterator, Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree, Shaped

from ._core.dtypes import Numbers, as_numbers, is_traced
from ._core.ladder import padded_size, room_for
from ._core.space import Structure
from ._core.tables import Table
from ._core.vectors import Vector
from ._linalg.definite import DENSE_UP_TO
from ._linalg.factor.analysis import Analysis
from ._linalg.factor.entries import Extent
from ._linalg.factor.lane import Lane, Summary
from ._operators import patterns
from ._operators.base import Operator
from ._operators.convert import SparseLike, as_sparse, is_sparse
from ._operators.layouts import Diagonals, Segments, on_diagonals
from ._operators.patterns import ABSENT, Integers


class SparseBatch(Operator):
    """What `sparse_batch` makes of matrices. Each lane of a `vmap` over it is an operator.

    All lanes have one `shape`. The solvers leave out the rows past a lane's own `size`, and their
    vectors are zero there. `batch[i]` is one lane, and a slice or an array of indices a batch.

    Attributes:
        values: The entries, by rows and then by columns. Those of the padding are ignored.
        rows, columns: Where they stand. For the padding both are out of range, so that
            `x[rows]` reads some entry and `segment_sum` drops the term.
        size: The number of rows without the padding.
    """

    values: Shaped[Array, "*lanes entries"]
    rows: Int[Array, "*lanes entries"]
    columns: Int[Array, "*lanes entries"]
    size: Int[Array, "*lanes"]
    _slots: Int[Array, "*lanes entries"]
    _layout: Diagonals | Segments
    _summary: Summary | None

    @property
    def shape(self) -> tuple[int, int]:
        """That of a lane, with its padding."""
        return self._layout.shape

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def mask(self) -> Bool[Array, "*lanes n"]:
        """Which rows are not padding."""
        shape = *self.size.shape, self.shape[0]
        return jax.lax.broadcasted_iota(np.int32, shape, len(shape) - 1) < self.size[..., None]

    def with_values(self, values: Numbers) -> "SparseBatch":
        """The same patterns with other `values`, which may be traced and differentiated."""
        values = as_numbers(values, "values")
        if values.shape != self.values.shape:
            raise ValueError(
                f"`values` must have the shape {self.values.shape} of the batch's own, but has "
                f"shape {values.shape}."
            )
        return dataclasses.replace(self, values=values)

    def mv(self, x: Vector) -> Vector:
        return self._as_linear_map("op") @ x

    def __repr__(self) -> str:
        return f"SparseBatch(shape={self.shape}, values={eqx.tree_pformat(self.values)})"

    def __len__(self) -> int:
        return len(self.size)

    def __getitem__(self, index: ArrayLike | slice | Sequence[int]) -> "SparseBatch":
        picked = index if isinstance(index, slice) or is_traced(index) else np.asarray(index)
        if isinstance(picked, np.ndarray):
            picked = np.arange(len(self))[picked]  # JAX would clip an index that is out of range.
        return jax.tree.map(lambda x: x[picked], self)

    def __iter__(self) -> Iterator["SparseBatch"]:
        return map(self.__getitem__, range(len(self)))

    def _as_linear_map(self, name: str) -> Lane:
        if self.size.ndim or self.values.ndim != 1:
            raise ValueError(f"`{name}` is a whole batch. Apply `jax.vmap`, and pass one lane.")
        data = patterns.arrange(self.values, self._slots, self._layout.stored)
        return Lane(data, self._layout, self.size, self._slots, self._summary)


def sparse_batch(samples: Sequence[PyTree]) -> PyTree:
    """Join sparse matrices of different sizes and patterns, for `jit`, `vmap` and `grad`.

    Call it outside `jit`, since it orders and analyses each pattern on the host. Sizes are rounded
    up, so another batch of as many like matrices has the same shapes, and compiles nothing.

    Args:
        samples: Each is a square sparse matrix, or a tuple, dict or other pytree of such matrices
            and arrays. The matrices of a sample have one size, and all that are not diagonal get
            the union of their patterns.

    Returns:
        One such pytree, with a `SparseBatch` for each matrix. Arrays are stacked. One that has a
        row for each row of the matrices, in every sample, is first padded with zeros.

    Example:
        >>> import jax, scipy.sparse, jaxrq
        >>> def path(n):
        ...     return scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))
        >>> batch = jaxrq.sparse_batch([path(2), path(3), path(5)])
        >>> lowest = lambda A: jaxrq.eigsh(A, 1, which="SA").eigenvalues[0]
        >>> print(jax.jit(jax.vmap(lowest))(batch).round(3))
        [1.    0.586 0.268]
    """
    if is_sparse(samples) or not (samples := list(samples)):
        raise ValueError("`samples` must be a list with at least one sparse matrix.")
    structure: Structure = jax.tree.structure(samples[0], is_sparse)
    for i, sample in enumerate(samples):
        if (own := jax.tree.structure(sample, is_sparse)) != structure:
            raise ValueError(f"Sample {i} is a {own}, but sample 0 is a {structure}.")
    parts = list(zip(*(jax.tree.leaves(sample, is_sparse) for sample in samples), strict=True))
    matrices = {
        place: [_Matrix.of(x, f"samples[{i}]") for i, x in enumerate(part)]
        for place, part in enumerate(parts)
        if any(map(is_sparse, part))
    }
    if not matrices:
        raise TypeError("`samples` holds no sparse matrix. Stack arrays with `jnp.stack`.")
    sizes, *others = ([x.size for x in part] for part in matrices.values())
    if any(own != sizes for own in others):
        raise ValueError("The matrices of each sample must have one size.")

    found: dict[int, SparseBatch | Array] = {}
    diagonal = {place for place, part in matrices.items() if all(x.is_diagonal for x in part)}
    for group in filter(None, (sorted(diagonal), sorted(matrices.keys() - diagonal))):
        found |= zip(group, _with_one_pattern([matrices[place] for place in group]), strict=True)
    paths = (jax.tree_util.keystr(x) for x, _ in jax.tree.leaves_with_path(samples[0], is_sparse))
    return structure.unflatten(
        found[place] if place in found else _stacked(part, sizes, f"sample{path}")
        for place, (part, path) in enumerate(zip(parts, paths, strict=True))
    )


@dataclasses.dataclass
class _Matrix:
    values: np.ndarray
    rows: Integers
    columns: Integers
    size: int

    @staticmethod
    def of(matrix: SparseLike, name: str) -> "_Matrix":
        if not is_sparse(matrix):
            raise TypeError(f"`{name}` has no sparse matrix where another sample has one.")
        sparse = as_sparse(matrix, name, keep_zeros=True)
        if sparse.shape[0] != sparse.shape[1]:
            raise ValueError(f"`{name}` must be a square matrix, but has shape {sparse.shape}.")
        if (pattern := sparse._pattern()) is None or is_traced(sparse.data):
            raise TypeError(
                "`sparse_batch` takes concrete matrices, outside `jit` and `grad`. Give the batch "
                "traced values with `with_values`."
            )
        rows, columns, slots = pattern.within(pattern.size)
        return _Matrix(np.asarray(sparse.data).ravel()[slots], rows, columns, pattern.size)

    @property
    def is_diagonal(self) -> bool:
        return np.array_equal(self.rows, self.columns)

    @property
    def zeros_on_diagonal(self) -> Integers:
        return self.rows[(self.rows == self.columns) & (self.values == 0)]


def _with_one_pattern(parts: list[list[_Matrix]]) -> list[SparseBatch]:
    """A batch for each part. Its lanes have the entries of all the parts of their samples."""
    samples = [_united(sample) for sample in zip(*parts, strict=True)]
    firsts = [sample[0] for sample in samples]
    largest = max(x.size for x in firsts)
    size, count = padded_size(largest), room_for(max(1, *(len(x.rows) for x in firsts)), largest)
    layouts, slots = zip(*_layouts(firsts, size), strict=True)

    def tables(*lanes: Table) -> Array:
        return jax.device_put(np.stack([x.indices for x in lanes]))

    def indices(lanes: Sequence[Integers], filler: int) -> Array:
        return _joined([x.astype(np.int32) for x in lanes], count, filler)

    extent = Extent(largest, padded=True)
    analyses = [
        Analysis((x.rows, x.columns, own), None, x.size, extent, x.zeros_on_diagonal)
        for x, own in zip(firsts, slots, strict=True)
    ]
    shared = (
        indices([x.rows for x in firsts], size),
        indices([x.columns for x in firsts], size),
        jax.device_put(np.array([x.size for x in firsts], np.int32)),
        indices(slots, ABSENT),
        jax.tree.map(tables, *layouts, is_leaf=lambda x: isinstance(x, Table)),
        Summary.of(analyses, extent) if size > DENSE_UP_TO else None,
    )
    return [
        SparseBatch(_joined([x.values for x in part], count, 0), *shared)
        for part in zip(*samples, strict=True)
    ]


def _united(matrices: Sequence[_Matrix]) -> list[_Matrix]:
    size, keys = matrices[0].size, [x.rows * np.int64(x.size) + x.columns for x in matrices]
    union = keys[0] if len(keys) == 1 else np.unique(np.concatenate(keys))

    def widened(values: np.ndarray, keys: Integers) -> _Matrix:
        wide = np.zeros(len(union), values.dtype)
        wide[np.searchsorted(union, keys)] = values
        return _Matrix(wide, union // size, union % size, size)

    return [widened(x.values, own) for x, own in zip(matrices, keys, strict=True)]


def _layouts(matrices: list[_Matrix], size: int) -> list[tuple[Diagonals | Segments, Integers]]:
    """Of one structure, each with the slots of its entries."""
    if all(x.is_diagonal for x in matrices):
        return [(on_diagonals(np.zeros(1, int), size, size), x.rows) for x in matrices]
    lengths = [np.bincount(x.rows, minlength=x.size) for x in matrices]
    width = patterns.best_width(lengths, size)[1]
    room = (size, size), width, size, patterns.room_for_overflow(lengths, width)
    found = (patterns.in_segments(x.rows, x.columns, *room) for x in matrices)
    return [(layout.padded(size), slots) for layout, slots in found]


def _stacked(part: Sequence[Numbers], sizes: list[int], name: str) -> Array:
    arrays = [np.asarray(x) for x in part]
    if any(x.dtype.kind in "OSU" for x in arrays):
        raise TypeError(f"`{name}` must hold numbers, since a batch passes through `jit`.")
    by_rows = [x.shape[:1] for x in arrays] == [(size,) for size in sizes]
    if len({x.shape[by_rows:] for x in arrays}) > 1:
        raise ValueError(
            f"`{name}` must have one shape in all the samples, or else a row for each row of "
            f"the matrices. Its shapes begin {[x.shape for x in arrays[:4]]}, beside sizes "
            f"{sizes[:4]}. Pad it yourself, or give data on the edges as a sparse matrix."
        )
    if by_rows:
        return _joined(arrays, padded_size(max(sizes)), 0)
    return as_numbers(np.stack(arrays), "samples")


def _joined(lanes: Sequence[np.ndarray], length: int, filler: int) -> Array:
    dtype = np.result_type(*{x.dtype for x in lanes})
    whole = np.full((len(lanes), length, *lanes[0].shape[1:]), filler, dtype)
    for row, lane in zip(whole, lanes, strict=True):
        row[: len(lane)] = lane
    return as_numbers(whole, "samples")
