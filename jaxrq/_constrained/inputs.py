"""Checking the arguments of `crqopt`, and bringing them to one size and dtype."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Shaped

from .._core.dtypes import as_numbers, is_traced
from .._core.fixed import as_mask_or_indices, check_fixed, free_entries
from .._core.results import Failure, Status
from .._core.space import Space
from .._operators.base import LinearMap
from .._operators.convert import System, acting_on, as_operators, as_sparse, dtypes_of, is_sparse
from .._operators.sparse import Sparse
from .problem import Constraints

# A sparse C is made dense only with at most this many columns, or this many entries in all.
_FEW_COLUMNS = 8
_FEW_ENTRIES = 2**18


class Arguments(System):
    """The caller's arrays, with shapes that are known to fit each other."""

    C: Shaped[Array, "..."] | Sparse | None
    b: Shaped[Array, "..."] | None
    fixed: Shaped[Array, "..."] | None
    fixed_values: Shaped[Array, "..."]
    v0: Shaped[Array, "..."] | None


def check_arguments(
    A: Any, B: Any, preconditioner: Any, C: Any, b: Any, fixed: Any, fixed_values: Any, v0: Any
) -> Arguments:
    if fixed is None and not (np.isscalar(fixed_values) and fixed_values == 0):
        raise ValueError("`fixed_values` was given without `fixed`, which says where they go.")
    if C is None and b is not None:
        raise ValueError("`b` was given without `C`. The constraints are `C'v = b`.")

    operators = as_operators(A=A, B=B, preconditioner=preconditioner)
    columns = None if C is None else _as_columns(C)
    C_values = jax.ShapeDtypeStruct((), columns.dtype) if isinstance(columns, Sparse) else columns
    given = dtypes_of(C=C_values if is_sparse(C) else C, b=b, fixed_values=fixed_values, v0=v0)
    b = None if b is None else as_numbers(b, "b")
    v0 = None if v0 is None else as_numbers(v0, "v0")
    fixed = None if fixed is None else as_mask_or_indices(fixed)
    fixed_values = as_numbers(fixed_values, "fixed_values")
    size = _size(operators, columns, fixed, v0)
    A, B, preconditioner = acting_on(Space.flat(size), operators)

    if columns is not None:
        _check_equations(columns, b, size)
    if v0 is not None and v0.shape != (size,):
        raise ValueError(f"`v0` must have shape {(size,)}, but has shape {v0.shape}.")
    if fixed is not None:
        fixed = jnp.asarray(_check_fixed(fixed, fixed_values, size))
    return Arguments(
        A, B, preconditioner, Space.flat(size), given, columns, b, fixed, fixed_values, v0
    )


def as_constraints(arguments: Arguments, dtype: np.dtype) -> tuple[Constraints, list[Failure]]:
    """The constraints in one form, and what can be wrong with traced indices."""
    size, C = arguments.space.size, arguments.C
    if not isinstance(C, Sparse):
        C = jnp.zeros((size, 0), dtype) if C is None else C.astype(dtype)
        C = C[:, None] if C.ndim == 1 else C
    elif C.shape[1] <= _FEW_COLUMNS or size * C.shape[1] <= _FEW_ENTRIES:
        C = C._product(jnp.eye(C.shape[1], dtype=dtype))
    else:
        C = C._specialise(size, dtype)
    b = jnp.broadcast_to(jnp.array(0 if arguments.b is None else arguments.b, dtype), C.shape[1:])

    fixed, values = arguments.fixed, arguments.fixed_values.astype(dtype)
    if fixed is None:
        return Constraints(C, b, None, None), []
    if fixed.dtype == bool:
        return Constraints(C, b, jnp.where(fixed, values, 0), ~fixed), []

    if values.ndim == 1 and len(values) != len(fixed):
        values = values[fixed]
    placed = jnp.zeros(size, dtype).at[fixed].set(values)
    free, failures = free_entries(fixed, size)
    inconsistent = Failure(
        jnp.any((placed[fixed] != values) & ~jnp.isnan(placed[fixed])),
        Status.infeasible,
        "The constraints are inconsistent: `fixed` repeats an index with different values.",
    )
    return Constraints(C, b, placed, free), [*failures, inconsistent]


def _as_columns(C: Any) -> Array | Sparse:
    if not is_sparse(C):
        return as_numbers(C, "C")
    if 0 in C.shape:
        return jnp.zeros(C.shape, C.dtype)
    if len(C.shape) == 1:
        return as_numbers(C.todense(), "C")
    return as_sparse(C, "C")


def _size(
    operators: dict[str, LinearMap | None], C: Array | Sparse | None, fixed: Any, v0: Array | None
) -> int:
    mask = fixed if fixed is not None and fixed.dtype == bool else None
    for source in (*operators.values(), C, mask, v0):
        if source is not None and source.shape:
            return int(source.shape[0])
    raise ValueError(
        "`A` is a function, and nothing else gives the size of the problem. Pass `C`, a boolean "
        "mask as `fixed`, or any vector of the right size and dtype as `v0`."
    )


def _check_equations(C: Array | Sparse, b: Array | None, size: int) -> None:
    if len(C.shape) not in (1, 2) or C.shape[0] != size:
        hint = " Pass its transpose." if C.shape[1:] == (size,) else ""
        raise ValueError(
            f"`C` holds one constraint in each column, so it must have shape ({size}, m) or "
            f"({size},), but has shape {C.shape}.{hint}"
        )
    count = C.shape[1] if len(C.shape) == 2 else 1
    if b is not None and b.shape not in ((), (count,)):
        raise ValueError(
            f"`b` must be a scalar or have shape {(count,)}, one entry for each column of `C`, "
            f"but has shape {b.shape}."
        )


def _check_fixed(fixed: Any, values: Array, size: int) -> Any:
    """`fixed`, checked. A mask that comes with one value for each true entry becomes indices."""
    fixed = check_fixed(fixed, size)
    if fixed.dtype == bool:
        if values.shape in ((), (size,)):
            return fixed
        if is_traced(fixed):
            raise ValueError(
                f"With a traced mask, `fixed_values` must be a scalar or have shape {(size,)}, "
                f"but has shape {values.shape}."
            )
        fixed = np.flatnonzero(fixed)
    if values.shape not in ((), (size,), fixed.shape):
        raise ValueError(
            f"`fixed_values` must be a scalar, or have shape {(size,)} or {fixed.shape} (one value "
            f"for each fixed entry), but has shape {values.shape}."
        )
    return fixed
