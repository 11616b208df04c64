"""Checking the arguments of `eigsh` and `grqi`, and bringing them to one structure and dtype."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from scipy.sparse.linalg import LinearOperator

from .._core.blocks import Block
from .._core.dtypes import as_numbers, is_traced
from .._core.ladder import without_compiling
from .._core.options import FixedLike, Selection, as_mask_or_indices, check_fixed
from .._core.space import Space
from .._core.vectors import as_vector
from .._operators.base import LinearMap
from .._operators.convert import (
    OperatorLike,
    SparseLike,
    acting_on,
    as_operators,
    as_sparse,
    dtypes_of,
    is_sparse,
    numbers_as_array,
)
from .._operators.function import Function
from .._operators.sparse import Sparse
from .._pencil.arguments import FEW_COLUMNS, Arguments


def check_arguments(
    A: OperatorLike,
    B: OperatorLike | None,
    preconditioner: OperatorLike | None,
    C: PyTree,
    fixed: FixedLike | None,
    X0: PyTree,
    like: PyTree,
    start_name: str = "X0",
) -> Arguments:
    operators = as_operators(A=A, B=B, preconditioner=preconditioner)
    fixed = None if fixed is None else as_mask_or_indices(fixed)
    if isinstance(C, LinearOperator):
        raise TypeError("`C` must be a matrix, or a projection written in JAX: no LinearOperator.")
    projection, C = (Function(C), None) if callable(C) else (None, C)
    C = _as_sparse_columns(C) if is_sparse(C) else C
    given = dtypes_of(**{start_name: X0, "like": like, "C": C.data if isinstance(C, Sparse) else C})
    like, X0, C = (numbers_as_array(tree) for tree in (like, X0, C))
    space = _space(operators, fixed, C if X0 is None else X0, like)
    fitted = acting_on(space, operators)
    if fixed is not None:
        if not space.is_flat:
            raise ValueError("`fixed` picks entries of a plain vector, but this one is a pytree.")
        fixed = check_fixed(fixed, space.size)
    X0 = None if X0 is None else as_vector(_as_block(X0, space, start_name))
    if projection is not None and (fixed is not None or any(x and x._is_padded for x in fitted)):
        raise ValueError(
            "A projection as `C` goes with neither `fixed` nor a `sparse_batch`. Let it hold those "
            "entries at zero itself."
        )
    C = _as_columns(C, space) if projection is None else projection._acting_on(space)
    keeps_sparse = isinstance(C, Sparse) and C.shape[1] > FEW_COLUMNS
    return Arguments(*fitted, space, given, X0, C, fixed, keeps_sparse=keeps_sparse)


def _as_sparse_columns(C: SparseLike) -> Array | Sparse:
    if 0 in C.shape:
        return jnp.zeros(C.shape, C.dtype)
    return as_sparse(C, "C") if isinstance(C, Sparse) or len(C.shape) != 1 else C.todense()


def _as_columns(C: PyTree, space: Space) -> Array | Sparse | None:
    """One matrix for the joined leaves of a vector, or `None` where it has no column."""
    if C is None:
        return None
    if not isinstance(C, Sparse) and not eqx.is_array(C):
        return space.flatten(as_vector(_as_block(C, space, "C")))
    if not isinstance(C, Sparse):
        C = as_numbers(C, "C")
        if space in (Space.of(C), Space.of_columns(C)) and C.size:
            return space.flatten(_as_block(C, space, "C"))
        C = C[:, None] if C.shape == (space.size,) else C
    if len(C.shape) != 2 or C.shape[0] != space.size:
        hint = " Pass its transpose." * (C.shape[1:] == (space.size,))
        raise ValueError(
            f"`C` holds one constraint in each column, so it must have shape ({space.size}, m) or "
            f"({space.size},), but has shape {C.shape}.{hint}"
        )
    return None if C.shape[1] == 0 else C


def check_method(method: object, known: tuple[str, ...]) -> None:
    if method is not None and (not isinstance(method, str) or method not in known):
        names = ", ".join(f'"{name}"' for name in known)
        raise ValueError(f"`method` must be one of {names} or None, but is {method!r}.")


def check_count(count: int, name: str, space: Space, fixed: FixedLike | None) -> None:
    """Whether `count` vectors fit. A traced `fixed` is judged when its values are known."""
    available = space.size
    if fixed is not None and not any(map(is_traced, jax.tree.leaves(fixed))):
        fixed = as_mask_or_indices(fixed)
        available -= int(fixed.sum()) if fixed.dtype == bool else len(np.unique(fixed % space.size))
    if not 1 <= count <= available:
        raise ValueError(
            f"{name} must be between 1 and the number of free entries, {available}, but is {count}."
        )


def _space(
    operators: dict[str, LinearMap | None], fixed: Selection | None, X0: PyTree, like: PyTree
) -> Space:
    if like is not None:
        space = Space.of(like)
        if space.size == 0:
            raise ValueError("`like` must be an example vector, but has no entries.")
        return space
    for operator in operators.values():
        if operator is not None and operator._space and not operator._space.is_flat:
            return operator._space
    for operator in operators.values():
        if operator is not None and operator.shape is not None:
            return Space.flat(operator.shape[0])
    if isinstance(X0, Sparse):
        return Space.flat(X0.shape[0])
    if X0 is not None:
        return Space.of(X0) if eqx.is_array(X0) and X0.ndim == 1 else Space.of_columns(X0)
    if fixed is not None and fixed.dtype == bool:
        return Space.flat(len(fixed))
    raise ValueError(
        "`A` is a function, and nothing else gives the size of the problem. Pass an example "
        "vector or pytree as `like`, such as `like=jnp.zeros(n)`. An `Operator` can have a "
        "`shape` instead."
    )


def _as_block(X0: PyTree, space: Space, name: str) -> Block:
    X0 = jax.tree.map(lambda leaf: as_numbers(leaf, name), X0)
    leaves = jax.tree.leaves(X0)
    widths = {leaf.shape[-1:] for leaf in leaves}
    if Space.of(X0) == space:
        return jax.tree.map(functools.partial(without_compiling, lambda _, x: x[..., None]), X0)
    if Space.of_columns(X0) == space and len(widths) == 1 and widths.isdisjoint({(), (0,)}):
        return X0
    transposed = space.is_flat and len(leaves) == 1 and leaves[0].shape[1:] == (space.size,)
    raise ValueError(
        f"`{name}` must be a vector with {space}, or hold such vectors along one more axis at the "
        f"end, but has {Space.of(X0)}.{' Pass its transpose.' * transposed}"
    )
