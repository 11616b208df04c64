"""From the forms that users hold to operators that fit each other."""

import dataclasses
import sys
from collections.abc import Callable
from typing import Protocol, TypeAlias, TypeGuard, TypeVar, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental.sparse import BCOO, BCSR
from jaxtyping import Array, Bool, Inexact, PyTree, Shaped

from .._core.dtypes import Numbers, as_numbers, has_own_precision, is_traced, working_dtype
from .._core.ladder import may_be_padded, without_compiling
from .._core.precision import at_full_precision
from .._core.results import Failure
from .._core.space import Space
from .banded import Banded
from .base import LinearMap, Operator
from .dense import Matrix
from .function import Function
from .host import dtype_on_device, on_host
from .sparse import Sparse


@runtime_checkable
class LineaxOperator(Protocol):
    def mv(self, vector: PyTree[Array]) -> PyTree[Array]: ...
    def in_structure(self) -> PyTree[jax.ShapeDtypeStruct]: ...
    def out_size(self) -> int: ...


SparseLike: TypeAlias = Sparse | BCOO | BCSR | scipy.sparse.sparray | scipy.sparse.spmatrix
"""A sparse matrix of any shape."""

OperatorLike: TypeAlias = (
    Operator | Numbers | SparseLike | LineaxOperator | Callable[[PyTree[Array]], PyTree[Array]]
)
"""Whatever `as_operator` takes."""


def as_operator(A: OperatorLike) -> Operator:
    """Any accepted form of a symmetric (Hermitian) matrix as an operator.

    The result is a pytree that supports `op @ x` for a vector or a block, can be passed through
    `jit`, and has the stored values as differentiable leaves. Solvers call this themselves. Call
    it once, outside `jit`, to choose the layout of a sparse matrix ahead of many solves.

    Args:
        A: A JAX or NumPy array, which stands for its symmetric part; a vector, which stands for a
            diagonal matrix; a SciPy sparse matrix or `LinearOperator`; a `BCOO` or `BCSR` matrix; a
            lineax operator; a JAX function `v -> A @ v`; or an operator. A sparse matrix may be
            rectangular, for `svds` and for constraints.

    Example:
        >>> import numpy as np, scipy.sparse, jaxrq
        >>> op = jaxrq.as_operator(scipy.sparse.diags_array([1.0, 2.0, 3.0]))
        >>> print(op @ np.ones(3))
        [1. 2. 3.]
    """
    return as_sparse(A, "A") if is_sparse(A) else as_square_operator(A, "A")


def as_square_operator(A: OperatorLike, name: str) -> LinearMap:
    """`as_operator`, with errors that call the argument by `name`."""
    if isinstance(A, LinearMap):
        operator = A
    elif isinstance(A, Operator):
        operator = A._as_linear_map(name) or _from_subclass(A, name)
    elif is_sparse(A):
        operator = as_sparse(A, name)
    elif "lineax" in sys.modules and isinstance(A, LineaxOperator):
        operator = _from_lineax(A, name)
    elif isinstance(A, scipy.sparse.linalg.LinearOperator):
        _check_square(A.shape, name)
        operator = Function(on_host(A), Space.flat(A.shape[0]), dtype_on_device(A))
    elif callable(A):
        operator = Function(A)
    else:
        matrix = as_numbers(A, name)
        if matrix.ndim == 1 and matrix.size:
            return Banded(without_compiling(lambda _, x: x[None], matrix))
        _check_square(matrix.shape, name)
        operator = Matrix(matrix)
    if operator.shape is not None:
        _check_square(operator.shape, name)
    return operator


def is_sparse(matrix: object) -> TypeGuard[SparseLike]:
    return isinstance(matrix, Sparse | BCOO | BCSR) or bool(scipy.sparse.issparse(matrix))


def as_sparse(matrix: SparseLike, name: str, *, keep_zeros: bool = False) -> Sparse:
    """Anything that `is_sparse`, of any shape, as a `Sparse`."""
    if isinstance(matrix, Sparse):
        return matrix
    if matrix.ndim != 2:
        raise ValueError(
            f"A sparse `{name}` must have two axes, but has shape {matrix.shape}. "
            "Use `jax.vmap` for a batch."
        )
    if not isinstance(matrix, BCOO | BCSR):
        entries = matrix.tocoo(copy=False)
        triples = entries.data, entries.row, entries.col
        # A factorisation would take a stored zero for a pivot.
        if not keep_zeros and np.any(absent := (entries.row == entries.col) & (entries.data == 0)):
            triples = tuple(x[~absent] for x in triples)
        return Sparse(*triples, entries.shape)
    if matrix.n_batch or matrix.n_dense:
        matrix = matrix.to_bcoo() if isinstance(matrix, BCSR) else matrix
        matrix = matrix.update_layout(n_batch=0, n_dense=0)
    rows, columns = _coordinates(matrix)
    # JAX pads its sparse matrices with entries whose indices are out of range.
    stored = (rows < matrix.shape[0]) & (columns < matrix.shape[1])
    if isinstance(stored, np.ndarray) and stored.all():
        return Sparse(matrix.data, rows, columns, matrix.shape)
    values = jnp.where(stored, matrix.data, jnp.zeros_like(matrix.data))
    xp = jnp if is_traced(stored) else np
    return Sparse(values, xp.where(stored, rows, 0), xp.where(stored, columns, 0), matrix.shape)


def _coordinates(matrix: BCOO | BCSR) -> tuple[Array | np.ndarray, Array | np.ndarray]:
    """Row and column indices, in NumPy where they are concrete so that `jit` leaves them so."""
    index_arrays = [matrix.indices] + ([matrix.indptr] if isinstance(matrix, BCSR) else [])
    xp = jnp if any(map(is_traced, index_arrays)) else np
    indices = xp.asarray(matrix.indices)
    if isinstance(matrix, BCOO):
        return indices[:, 0], indices[:, 1]
    starts = xp.asarray(matrix.indptr)
    rows = xp.searchsorted(starts, xp.arange(len(indices), dtype=starts.dtype), side="right") - 1
    return rows, indices


def _from_subclass(A: Operator, name: str) -> Function:
    diagonal, shape = A.diagonal(), getattr(A, "shape", None)
    if diagonal is not None:
        diagonal = as_numbers(diagonal, f"{name}.diagonal()")
        shape = shape or 2 * diagonal.shape
        if 2 * diagonal.shape != tuple(shape) or diagonal.ndim != 1:
            raise ValueError(f"`{name}.diagonal()` must have shape (n,), not {diagonal.shape}.")
    if shape is not None:
        _check_square(shape, name)
    space = None if shape is None else Space.flat(shape[0])
    dtype = getattr(A, "dtype", None)
    dtype = None if dtype is None else np.dtype(dtype)
    return Function(jax.tree_util.Partial(type(A).mv, A), space, dtype, diagonal)


def _from_lineax(operator: LineaxOperator, name: str) -> LinearMap:
    if _is_instance(operator, "lineax", "MatrixLinearOperator"):
        return as_square_operator(vars(operator)["matrix"], name)
    vector = operator.in_structure()
    if not isinstance(vector, jax.ShapeDtypeStruct) or vector.ndim != 1:
        raise ValueError(f"The lineax operator `{name}` must act on vectors, but takes {vector}.")
    _check_square((operator.out_size(), vector.size), name)
    return Function(
        jax.tree_util.Partial(_lineax_product, operator), Space.flat(vector.size), vector.dtype
    )


def _lineax_product(operator: LineaxOperator, x: jax.Array) -> jax.Array:
    dtype = operator.in_structure().dtype
    if jnp.iscomplexobj(x) and not jnp.issubdtype(dtype, jnp.complexfloating):
        return jax.lax.complex(*(_lineax_product(operator, part) for part in (x.real, x.imag)))
    # lineax traces a function when its operator is made, which fixes the precision of that time.
    return at_full_precision(operator.mv, x.astype(dtype))


def _is_instance(value: object, module: str, class_name: str) -> bool:
    """`isinstance` without an import: if the module is not loaded, no value can be of its class."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], class_name))


def _check_square(shape: tuple[int, ...], name: str) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        hint = " Use `jax.vmap` for a batch." if len(shape) > 2 else ""
        raise ValueError(f"`{name}` must be a square matrix, but has shape {shape}.{hint}")


AnySystem = TypeVar("AnySystem", bound="System")


class System(eqx.Module):
    """LinearMaps that are known to fit `space`. `given` holds the dtypes of the other arguments."""

    A: LinearMap
    B: LinearMap | None
    preconditioner: LinearMap | None
    space: Space = eqx.field(static=True)
    given: tuple[jax.ShapeDtypeStruct, ...] = eqx.field(static=True)

    def working_dtype(self) -> np.dtype:
        # A function takes its precision from all the rest, and may then widen it.
        operands: list[object] = [*self.given, self.A, self.B]
        for operator in (self.A, self.B):
            if operator is not None:
                dtype = operator._result_dtype(self.space.size, *operands)
                operands.append(jax.ShapeDtypeStruct((), dtype))
        return dtype

    def present(self) -> tuple[Bool[Array, " n"] | None, list[Failure]]:
        """Which unknowns are not padding, and whether the lanes of two batches fail to match."""
        present = self.A._present()
        if self.B is None:
            return present, []
        return self.B._present() if present is None else present, self.A._mismatches(self.B)

    def padded(self: AnySystem) -> AnySystem | None:
        """With as many unknowns as A has room for, if all the operators can follow."""
        size, given = (
            self.A._room,
            {"A": self.A, "B": self.B, "preconditioner": self.preconditioner},
        )
        if size is None or not self.space.is_flat or not may_be_padded(self):
            return None
        found = {name: x._padded(size) for name, x in given.items() if x is not None}
        if any(x is None for x in found.values()):
            return None
        return dataclasses.replace(self, space=Space.flat(size), **found)  # type: ignore[arg-type]


def as_operators(**named: OperatorLike | None) -> dict[str, LinearMap | None]:
    """Each argument as an operator. All but the first may be `None`."""
    return {
        name: None if value is None and place else as_square_operator(value, name)
        for place, (name, value) in enumerate(named.items())
    }


def acting_on(
    space: Space, operators: dict[str, LinearMap | None]
) -> tuple[LinearMap, LinearMap | None, LinearMap | None]:
    """Up to three operators, checked against `space`. Plain functions are told of its structure."""

    def fit(name: str, operator: LinearMap) -> LinearMap:
        if operator.shape not in (None, (space.size, space.size)):
            padded = any(x is not None and x._is_padded for x in operators.values())
            raise ValueError(
                f"`{name}` has shape {operator.shape}, but the vectors have {space.size} entries."
                + " Those of a `sparse_batch` are padded: put both matrices in its samples."
                * padded
            )
        return operator._acting_on(space)

    fitted = [value and fit(name, value) for name, value in operators.items()] + [None, None]
    assert fitted[0] is not None
    return fitted[0], fitted[1], fitted[2]


def dtypes_of(**named: PyTree) -> tuple[jax.ShapeDtypeStruct, ...]:
    """The dtype of every leaf of the arguments, weak for Python numbers."""

    def of_leaf(leaf: PyTree, name: str) -> jax.ShapeDtypeStruct:
        dtype = leaf.dtype if hasattr(leaf, "dtype") else as_numbers(leaf, name).dtype
        return jax.ShapeDtypeStruct((), dtype, weak_type=not has_own_precision(leaf))

    leaves = (of_leaf(leaf, name) for name, tree in named.items() for leaf in jax.tree.leaves(tree))
    return tuple(dict.fromkeys(leaves))


def numbers_as_array(tree: PyTree) -> PyTree:
    """A list of plain numbers is an array, and not a pytree of scalars."""
    plain = isinstance(tree, list) and not any(hasattr(x, "shape") for x in jax.tree.leaves(tree))
    return jnp.asarray(tree) if plain else tree


class MatrixPair(eqx.Module):
    """The matrices of `A x = lam B x`, symmetric or not. A `B` of `None` is the identity."""

    A: LinearMap
    B: LinearMap | None

    def apply(
        self, x: Inexact[Array, " n *block"]
    ) -> tuple[Inexact[Array, " n *block"], Inexact[Array, " n *block"]]:
        """`A x` and `B x`."""
        Bx = x if self.B is None else self.B._general_product(x)
        return self.A._general_product(x).astype(x.dtype), Bx.astype(x.dtype)


def as_matrix_pair(
    A: OperatorLike,
    B: OperatorLike | None,
    x: Numbers,
    *others: Shaped[Array, "..."],
    block: bool = False,
) -> tuple[MatrixPair, Inexact[Array, "..."]]:
    """The pencil, and a vector `u` or a block `Y` in the working dtype of all the arguments."""
    name, weak = "Y" if block else "u", not has_own_precision(x)
    x = as_numbers(x, name)
    if block and not (x.ndim == 2 and 0 < x.shape[1] <= x.shape[0]):
        raise ValueError(f"`Y` must have shape (n, p) with 1 <= p <= n, but has shape {x.shape}.")
    if not block and not (x.ndim == 1 and x.size):
        raise ValueError(
            f"`u` must be a vector, but has shape {x.shape}. Use `jax.vmap` for a batch."
        )

    pencil = MatrixPair(
        as_square_operator(A, "A"), None if B is None else as_square_operator(B, "B")
    )
    operands = [pencil.A, pencil.B, jax.ShapeDtypeStruct((), x.dtype, weak_type=weak), *others]
    for label, operator in (("A", pencil.A), ("B", pencil.B)):
        if operator is None:
            continue
        if operator.shape not in (None, (len(x), len(x))):
            raise ValueError(
                f"`{label}` has shape {operator.shape}, but `{name}` has {len(x)} rows."
            )
        operands.append(jax.ShapeDtypeStruct((), operator._result_dtype(len(x), *operands)))
    return pencil, x.astype(working_dtype(*operands))
