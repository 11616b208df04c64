"""A pair of operators that need not be symmetric."""

from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Inexact, Shaped

from .._core.dtypes import as_numbers, has_own_precision, working_dtype
from .base import LinearMap
from .convert import as_square_operator


class Pencil(eqx.Module):
    """The matrices of `A x = lam B x`. A `B` of `None` is the identity."""

    A: LinearMap
    B: LinearMap | None

    def apply(
        self, x: Inexact[Array, " n *block"]
    ) -> tuple[Inexact[Array, " n *block"], Inexact[Array, " n *block"]]:
        """`A x` and `B x`."""
        Bx = x if self.B is None else self.B._general_product(x)
        return self.A._general_product(x).astype(x.dtype), Bx.astype(x.dtype)


def as_pencil(
    A: Any, B: Any, x: Any, *others: Shaped[Array, "..."], block: bool = False
) -> tuple[Pencil, Inexact[Array, "..."]]:
    """The pencil, and a vector `u` or a block `Y` in the working dtype of all the arguments."""
    name, weak = "Y" if block else "u", not has_own_precision(x)
    x = as_numbers(x, name)
    if block and not (x.ndim == 2 and 0 < x.shape[1] <= x.shape[0]):
        raise ValueError(f"`Y` must have shape (n, p) with 1 <= p <= n, but has shape {x.shape}.")
    if not block and not (x.ndim == 1 and x.size):
        raise ValueError(
            f"`u` must be a vector, but has shape {x.shape}. Use `jax.vmap` for a batch."
        )

    pencil = Pencil(as_square_operator(A, "A"), None if B is None else as_square_operator(B, "B"))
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
