"""From the forms that users hold to operators."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

from ..dtypes import as_numbers, is_traced
from .base import Operator
from .dense import Matrix
from .function import Function
from .sparse import Sparse


def as_operator(A: Any) -> Operator:
    """Any accepted form of a symmetric (Hermitian) matrix as an operator.

    The result is a pytree that supports `op @ x` for a vector or a block, can be passed through
    `jit`, and has the stored values as differentiable leaves. Solvers call this themselves. Call
    it once, outside `jit`, to choose the layout of a sparse matrix ahead of many solves.

    Args:
        A: A JAX or NumPy array, which stands for its symmetric part; a SciPy sparse matrix or
            array; a `BCOO` or `BCSR` matrix; a lineax operator; a JAX function `v -> A @ v`; or
            an operator.

    Example:
        >>> import numpy as np, scipy.sparse, jaxrq
        >>> op = jaxrq.as_operator(scipy.sparse.diags_array([1.0, 2.0, 3.0]))
        >>> print(op @ np.ones(3))
        [1. 2. 3.]
    """
    return as_square_operator(A, "A")


def as_square_operator(A: Any, name: str) -> Operator:
    """`as_operator`, with errors that call the argument by `name`."""
    if isinstance(A, Operator):
        operator = A
    elif is_sparse(A):
        operator = as_sparse(A, name)
    elif _is_instance(A, "lineax", "AbstractLinearOperator"):
        operator = _from_lineax(A, name)
    elif _is_instance(A, "scipy.sparse.linalg", "LinearOperator"):
        raise TypeError(
            f"`{name}` is a SciPy LinearOperator, which JAX cannot trace. Pass the matrix itself, "
            f"or a function `v -> {name} @ v` written in JAX."
        )
    elif callable(A):
        operator = Function(A)
    else:
        matrix = as_numbers(A, name)
        _check_square(matrix.shape, name)
        operator = Matrix(matrix)
    if operator.shape is not None:
        _check_square(operator.shape, name)
    return operator


def is_sparse(matrix: Any) -> bool:
    return isinstance(matrix, Sparse | BCOO | BCSR) or bool(scipy.sparse.issparse(matrix))


def as_sparse(matrix: Any, name: str) -> Sparse:
    """Anything that `is_sparse`, of any shape, as a `Sparse`."""
    if isinstance(matrix, Sparse):
        return matrix
    if matrix.ndim != 2:
        raise ValueError(
            f"A sparse `{name}` must have two axes, but has shape {matrix.shape}. "
            "Use `jax.vmap` for a batch."
        )
    if scipy.sparse.issparse(matrix):
        entries = matrix.tocoo(copy=False)
        return Sparse(entries.data, entries.row, entries.col, entries.shape)
    if matrix.n_batch or matrix.n_dense:
        matrix = matrix.to_bcoo() if isinstance(matrix, BCSR) else matrix
        matrix = matrix.update_layout(n_batch=0, n_dense=0)
    rows, columns = _coordinates(matrix)
    # JAX pads its sparse matrices with entries whose indices are out of range.
    stored = (rows < matrix.shape[0]) & (columns < matrix.shape[1])
    values = jnp.where(stored, matrix.data, jnp.zeros_like(matrix.data))
    xp = jnp if is_traced(stored) else np
    return Sparse(values, xp.where(stored, rows, 0), xp.where(stored, columns, 0), matrix.shape)


def _coordinates(matrix: BCOO | BCSR) -> tuple[Any, Any]:
    """Row and column indices, in NumPy where they are concrete so that `jit` leaves them so."""
    index_arrays = [matrix.indices] + ([matrix.indptr] if isinstance(matrix, BCSR) else [])
    xp: Any = jnp if any(map(is_traced, index_arrays)) else np
    indices = xp.asarray(matrix.indices)
    if isinstance(matrix, BCOO):
        return indices[:, 0], indices[:, 1]
    starts = xp.asarray(matrix.indptr)
    rows = xp.searchsorted(starts, xp.arange(len(indices), dtype=starts.dtype), side="right") - 1
    return rows, indices


def _from_lineax(operator: Any, name: str) -> Operator:
    if _is_instance(operator, "lineax", "MatrixLinearOperator"):
        return as_square_operator(operator.matrix, name)
    vector = operator.in_structure()
    if not isinstance(vector, jax.ShapeDtypeStruct) or vector.ndim != 1:
        raise ValueError(f"The lineax operator `{name}` must act on vectors, but takes {vector}.")
    _check_square((operator.out_size(), vector.size), name)
    return Function(jax.tree_util.Partial(_lineax_product, operator), vector.size, vector.dtype)


def _lineax_product(operator: Any, x: jax.Array) -> jax.Array:
    dtype = operator.in_structure().dtype
    if jnp.iscomplexobj(x) and not jnp.issubdtype(dtype, jnp.complexfloating):
        return jax.lax.complex(*(_lineax_product(operator, part) for part in (x.real, x.imag)))
    return operator.mv(x.astype(dtype))


def _is_instance(value: Any, module: str, class_name: str) -> bool:
    """`isinstance` without an import: if the module is not loaded, no value can be of its class."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], class_name))


def _check_square(shape: tuple[int, ...], name: str) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        hint = " Use `jax.vmap` for a batch." if len(shape) > 2 else ""
        raise ValueError(f"`{name}` must be a square matrix, but has shape {shape}.{hint}")
