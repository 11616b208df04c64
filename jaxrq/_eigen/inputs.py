"""Checking the arguments of `eigsh` and `grqi`, and bringing them to one structure and dtype."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, Shaped

from .._core.blocks import Block
from .._core.dtypes import as_numbers, is_traced
from .._core.options import FixedLike, Selection, as_mask_or_indices, check_fixed
from .._core.space import Space
from .._core.vectors import as_vector
from .._linalg.definite import DENSE_UP_TO
from .._linalg.factor import analysis
from .._linalg.factor.saddle_point import bordered, has_pattern
from .._operators.banded import Banded
from .._operators.base import LinearMap
from .._operators.convert import (
    OperatorLike,
    SparseLike,
    System,
    acting_on,
    as_operators,
    as_sparse,
    dtypes_of,
    is_sparse,
    numbers_as_array,
)
from .._operators.layouts import Table, take
from .._operators.measure import typical_size
from .._operators.sparse import Sparse

# A sparse C with at most this many columns is as well kept as an array.
_FEW_COLUMNS = 8
# Each column of a dense C is one more row in every front of a factor.
_MOST_DENSE_COLUMNS = 64


class Arguments(System):
    """The caller's operators and start, known to fit `space`."""

    fixed: Shaped[Array, "..."] | None
    X0: Block | None
    C: Shaped[Array, "n m"] | Sparse | None

    @property
    def banded(self) -> bool:
        """Whether each shift can have a direct solve of its own."""
        given = (x for x in (self.A, self.B) if x is not None)
        return self.C is None and all(
            (pattern := x._pattern()) is not None and pattern.banded for x in given
        )

    def reordered(self) -> "tuple[Arguments, Table] | None":
        """These in an order that makes products faster, and the new place of each unknown."""
        alone = self.B is None and self.preconditioner is None and self.space.is_flat
        if not alone or isinstance(self.C, Sparse) or (found := self.A._reordered()) is None:
            return None
        (A, (order, rank, _)), fixed = found, self.fixed
        if fixed is not None and fixed.dtype == bool:
            fixed = take(fixed, order.load())
        elif fixed is not None:
            # An index that is out of range stays so, and is reported.
            fixed = rank.load().at[fixed].get(mode="fill", fill_value=self.space.size)
        X0, C = jax.tree.map(lambda x: take(jnp.asarray(x), order.load()), (self.X0, self.C))
        return Arguments(A, None, None, self.space, self.given, fixed, X0, C), rank

    def with_large_rows_damped(self) -> "Arguments":
        """For the low end of a sparse pencil, Jacobi's preconditioner on the rows above the usual.

        Without it the hubs of a graph would set the number of steps. A grid has none, and is spared
        the time to compile it.
        """
        if self.B is None or self.preconditioner is not None or not self.A._is_sparse:
            return self
        if (pattern := self.A._pattern()) is not None and (pattern.stencil or pattern.banded):
            return self
        A = jax.lax.stop_gradient(self.A)._specialise(self.space.size, self.working_dtype())
        diagonal, absolute = A._diagonal(), A._absolute()
        assert diagonal is not None
        assert absolute is not None
        usual = typical_size(absolute._product(jnp.ones_like(diagonal.real)))
        weights = 1 / jnp.maximum(diagonal.real / usual, 1)
        return dataclasses.replace(self, preconditioner=Banded(weights[None]))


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
    C = _as_sparse_columns(C) if is_sparse(C) else C
    given = dtypes_of(**{start_name: X0, "like": like, "C": C.data if isinstance(C, Sparse) else C})
    like, X0, C = (numbers_as_array(tree) for tree in (like, X0, C))
    space = _space(operators, fixed, C if X0 is None else X0, like)
    fitted = acting_on(space, operators)
    if fixed is not None:
        if not space.is_flat:
            raise ValueError("`fixed` picks entries of a plain vector, but this one is a pytree.")
        fixed = jnp.asarray(check_fixed(fixed, space.size))
    X0 = None if X0 is None else as_vector(_as_block(X0, space, start_name))
    return Arguments(
        fitted[0], fitted[1], fitted[2], space, given, fixed, X0, _as_columns(C, space)
    )


def as_array(C: Array | Sparse | None) -> Array | None:
    return C._product(jnp.eye(C.shape[1], dtype=C.dtype)) if isinstance(C, Sparse) else C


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
    return None if C.shape[1] == 0 else as_array(C) if C.shape[1] <= _FEW_COLUMNS else C


def is_factorable(arguments: Arguments) -> bool:
    """Whether that takes no large operator to be made dense."""
    A, C, size = arguments.A, arguments.C, arguments.space.size
    fits = C is None or has_pattern(C) or A._is_array or size <= DENSE_UP_TO
    return fits and analysis.is_factorable(A, arguments.B, size)


def check_factorable(arguments: Arguments) -> None:
    analysis.check_factorable(arguments.A, arguments.B, arguments.space.size)
    if not is_factorable(arguments):
        raise ValueError(
            "A factorisation needs a sparse `C` whose indices are not traced. Under `jit`, pass in "
            "a `jaxrq.Sparse` or the values alone, in place of a BCOO or BCSR."
        )


def pays_to_factorise(
    arguments: Arguments, *, interior: bool = False, readily: bool = False
) -> bool:
    """The default choice. With a sparse C, each product of an iteration is followed by a solve."""
    A, B, C = arguments.A, arguments.B, arguments.C
    if isinstance(C, Sparse):
        if analysis.analyse(A, B) is None or not has_pattern(C):
            return False
        A, B = eqx.filter_eval_shape(bordered, A, B, C, arguments.working_dtype())
        return analysis.pays_to_factorise(A, B)
    few = C is None or C.shape[1] <= _MOST_DENSE_COLUMNS
    return few and analysis.pays_to_factorise(A, B, interior=interior, readily=readily)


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
        return jax.tree.map(lambda leaf: leaf[..., None], X0)
    if Space.of_columns(X0) == space and len(widths) == 1 and widths.isdisjoint({(), (0,)}):
        return X0
    transposed = space.is_flat and len(leaves) == 1 and leaves[0].shape[1:] == (space.size,)
    raise ValueError(
        f"`{name}` must be a vector with {space}, or hold such vectors along one more axis at the "
        f"end, but has {Space.of(X0)}.{' Pass its transpose.' * transposed}"
    )
