"""Sparse operators."""

import numbers
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int, Shaped

from .._core.accuracy import rounding_level
from .._core.compiling import on_cpu
from .._core.dtypes import Numbers, as_numbers, is_staging, is_traced, working_dtype
from .._core.tables import HostOnly, Table, load, take_or_zero
from .._core.vectors import Real, safe_norm
from .base import LinearMap
from .layouts import Coordinates, Diagonals, Layout
from .patterns import Pattern, Reordering, arrange, choose_layout, gather, reordering, transposed


class Sparse(LinearMap):
    """A sparse matrix from its entries: `values[k]` stands at `(rows[k], cols[k])`.

    Duplicates are summed, and a symmetric matrix lists both of its triangles. The values may be
    traced, so the matrix can be assembled under `jit` and differentiated.

    Args:
        values: One value for each entry.
        rows: Their row indices. Concrete indices (NumPy arrays, say) select a fast layout.
            Traced indices work, but the product is several times slower, and an index out of
            range gives NaN where a concrete one raises.
        cols: Their column indices, likewise.
        shape: `(n, n)`, or `(n, m)` for `svds` or for constraints.

    Example:
        >>> import numpy as np, jaxrq
        >>> A = jaxrq.Sparse(np.array([2.0, -1, -1, 2]), [0, 0, 1, 1], [0, 1, 0, 1], (2, 2))
        >>> print(A @ np.array([1.0, 3.0]))
        [-1.  5.]
    """

    data: Shaped[Array, "..."]
    layout: Layout
    pattern: HostOnly
    count: Table | Int[Array, "*lanes"] | None
    is_triangle: bool = eqx.field(static=True)

    _is_sparse: ClassVar[bool] = True

    def __init__(self, values: Numbers, rows: Numbers, cols: Numbers, shape: Sequence[int]):
        values = as_numbers(values, "values")
        rows, cols, shape = _as_indices(rows, "rows"), _as_indices(cols, "cols"), _as_shape(shape)
        if not (values.ndim == 1 and values.shape == rows.shape == cols.shape):
            raise ValueError(
                "`values`, `rows` and `cols` must be vectors of one length, but have shapes "
                f"{values.shape}, {rows.shape} and {cols.shape}."
            )
        _check_range(rows, "rows", shape[0])
        _check_range(cols, "cols", shape[1])
        self.count = None
        if isinstance(rows, np.ndarray) and isinstance(cols, np.ndarray):
            chosen = choose_layout(Table(rows), Table(cols), shape, not is_staging())
            self.layout, self.pattern, slots, self.is_triangle = chosen
            self.data = arrange(values, slots, chosen.layout.stored)
        else:
            self.layout = Coordinates(shape, jnp.asarray(rows), jnp.asarray(cols))
            self.pattern, self.is_triangle = HostOnly(), False
            values = values.astype(working_dtype(values))
            self.data = jnp.where(self.layout.in_range(), values, jnp.nan)

    def _with(self, **fields: object) -> "Sparse":
        other = object.__new__(type(self))  # Equinox would keep a `copy.copy` for ever.
        vars(other).update(vars(self), **fields)
        return other

    @property
    def shape(self) -> tuple[int, int]:
        return self.layout.shape

    @property
    def dtype(self) -> np.dtype:
        return self.data.dtype

    @property
    def T(self) -> "Sparse":
        """The transpose, with a layout of its own."""
        layout, pattern = self.layout, self._pattern()
        if isinstance(layout, Coordinates):
            return self._with(layout=Coordinates(layout.shape[::-1], layout.columns, layout.rows))
        if pattern is None:
            raise TypeError("A matrix of a `sparse_batch` has no transpose.")
        new, slots = transposed(pattern, layout, not is_staging())
        return self._with(data=gather(self.data, slots), layout=new.layout, pattern=new.pattern)

    def _product(self, x: Inexact[Array, " columns *block"]) -> Inexact[Array, " rows *block"]:
        return self.layout.product(self.data.astype(x.dtype), x)

    def _specialise(self, size: int, dtype: np.dtype) -> "Sparse":
        return self._with_data(self.data.astype(dtype))

    def _asymmetry(self, centred: LinearMap, shift: Real) -> Real | None:
        if not self.is_triangle:
            return None
        # Probes would lose it in the rounding of a large diagonal.
        data = self.data.astype(centred.dtype)
        unmatched = safe_norm(data - jnp.where(self.layout.on_diagonal(), data.real, 0))
        return (unmatched > rounding_level(safe_norm(data))).astype(unmatched.dtype)

    def _with_data(self, data: Shaped[Array, "..."]) -> "Sparse":
        return self._with(data=data)

    def _adjoint_product(self, y: Inexact[Array, " rows *block"]) -> Inexact[Array, " m *block"]:
        return self.layout.transposed_product(self.data.astype(y.dtype).conj(), y)

    def _scaled(self, rows: Float[Array, " rows"], columns: Float[Array, " columns"]) -> "Sparse":
        """`diag(rows) @ self @ diag(columns)`."""
        like = jax.ShapeDtypeStruct(self.data.shape, rows.dtype)
        spread = jax.linear_transpose(lambda data: self.layout.product(data, columns), like)
        return self._with_data(self.data * spread(rows)[0].astype(self.data.dtype))

    def _diagonal(self) -> Shaped[Array, " n"]:
        on_diagonal = self._with_data(jnp.where(self.layout.on_diagonal(), self.data, 0))
        return on_diagonal._product(jnp.ones(self.shape[1], self.dtype))

    def _off_diagonal(self) -> "Sparse":
        return self._with_data(jnp.where(self.layout.on_diagonal(), 0, self.data))

    def _absolute(self) -> "Sparse":
        return self._with_data(jnp.abs(self.data))

    def _hermitian_product(self, x: Inexact[Array, " n *block"]) -> Inexact[Array, " n *block"]:
        # Mirrored entries get one gradient, so that a step along it keeps the matrix symmetric.
        return self.layout.hermitian_product(self.data.astype(x.dtype), x)

    def _pattern(self) -> Pattern | None:
        return self.pattern if isinstance(self.pattern, Pattern) else None

    @property
    def _bandwidth(self) -> int | None:
        return self.layout.bandwidth if isinstance(self.layout, Diagonals) else None

    @property
    def _is_stencil(self) -> bool:
        layout = self.layout
        return isinstance(layout, Diagonals) and layout.bandwidth is None and layout.stored[0] <= 7

    @property
    def _room(self) -> int | None:
        return self.layout.room if self.count is None else None

    def _padded(self, size: int, columns: int | None = None) -> "Sparse | None":
        if size != self._room or (columns is not None and isinstance(self.layout, Diagonals)):
            return None
        count = Table(np.array(self.shape[0]))
        return self._with(layout=self.layout.padded(columns or size), count=count)

    @property
    def _is_padded(self) -> bool:
        return self.count is not None

    def _present(self) -> Bool[Array, " n"] | None:
        if self.count is None:
            return None
        return jnp.arange(self.shape[0], dtype=np.int32) < load(self.count)

    def _fast_width(self, width: int) -> int:
        # XLA's code for a CPU takes 16 columns of shifted copies in less time than 5.
        slow = isinstance(self.layout, Diagonals) and on_cpu()
        return 16 if slow and 4 < width < 16 else width

    def _reordering(self) -> Reordering | None:
        pattern = self._pattern()
        return None if pattern is None else reordering(pattern, self.layout, self._is_padded)

    def _reordered(self, new: Reordering) -> "Sparse":
        data = arrange(self.data.ravel(), new.slots, new.layout.stored)
        return self._with(data=data, layout=new.layout, pattern=HostOnly())

    def _values_at(self, slots: Array, rows: Array, columns: Array) -> Shaped[Array, " entries"]:
        return take_or_zero(self.data.ravel(), slots)

    def _bands(self) -> Shaped[Array, "bands n"] | None:
        layout = self.layout
        if not isinstance(layout, Diagonals) or layout.bandwidth is None:
            return None
        data = self.data[:, : self.shape[0]].conj()
        upper, zero = dict(zip(layout.known or (), data, strict=True)), jnp.zeros_like(data[0])
        return jnp.stack([upper.get(i, zero) for i in range(layout.bandwidth + 1)])


def _as_indices(indices: Numbers, name: str) -> Array | np.ndarray:
    traced = any(is_traced(leaf) for leaf in jax.tree.leaves(indices))
    array = jnp.asarray(indices) if traced else np.asarray(indices)
    if array.size == 0:
        return array.astype(np.int32)
    if not jnp.issubdtype(array.dtype, jnp.integer):
        raise TypeError(f"`{name}` must hold integers, but has dtype {array.dtype}.")
    return array


def _as_shape(shape: object) -> tuple[int, int]:
    sizes = tuple(shape) if isinstance(shape, tuple | list) else ()
    if len(sizes) != 2 or not all(isinstance(s, numbers.Integral) and int(s) > 0 for s in sizes):
        raise ValueError(f"`shape` must be two positive Python ints, but is {shape}.")
    return int(sizes[0]), int(sizes[1])


def _check_range(indices: Array | np.ndarray, name: str, size: int) -> None:
    if not is_traced(indices) and indices.size and (indices.min() < 0 or indices.max() >= size):
        raise ValueError(
            f"`{name}` must lie in 0..{size - 1} for this `shape`, but runs from "
            f"{indices.min()} to {indices.max()}."
        )
