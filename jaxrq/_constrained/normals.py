"""The equations `C'x = b` for a dense C, through an orthonormal basis of its columns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact

from .._core.dtypes import epsilon, real_dtype
from .._core.vectors import Real, matmul, norm, reciprocal, safe_norm
from .._linalg.orthonormal import combination, coordinates, tall_svd
from .problem import Constraints

ROUNDING = 16
"""How much rounding the data may hold, in units of eps with the columns of C at unit length."""


class Normals(NamedTuple):
    """The columns of C on the free entries, factorised.

    Attributes:
        basis: Its rows span them, and each is either of unit length or zero.
        inverse: Takes `b` to the coordinates, in that basis, of the shortest x with `C'x = b`.
    """

    basis: Inexact[Array, "m n"]
    inverse: Inexact[Array, "m m"]

    def split(self, x: Inexact[Array, " n"]) -> tuple[Inexact[Array, " n"], Real]:
        """x without its part along the columns, and the length of that part."""
        along = coordinates(self.basis, x)
        return (x - combination(along, self.basis) if len(along) else x), norm(along)

    def shortest_solution(self, b: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        return combination(matmul(self.inverse, b), self.basis)

    def multipliers(self, force: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        """The `mu` for which `C mu` is nearest to `force`."""
        return matmul(self.inverse.conj().T, coordinates(self.basis, force))


class Solved(NamedTuple):
    """What the equations say about the free entries.

    Attributes:
        solution: The shortest one.
        determined: Whether it is the only one.
        sensitivity: How far rounding in C and b can move its squared length, in units of eps.
        resolved: False where the columns are too nearly dependent for any of this to be known.
    """

    solution: Inexact[Array, " n"]
    determined: Bool[Array, ""]
    consistent: Bool[Array, ""]
    sensitivity: Real
    resolved: Bool[Array, ""]


def dense_normals(constraints: Constraints) -> tuple[Normals, Solved]:
    C, b, values, free = constraints
    assert isinstance(C, Array)
    eps, true = epsilon(C.dtype), jnp.array(True)
    unknowns = jnp.int32(len(C)) if free is None else jnp.sum(free, dtype=jnp.int32)
    if len(b) == 0:
        zero = jnp.zeros((), real_dtype(C.dtype))
        return Normals(C.T, C[:0]), Solved(C.sum(1), unknowns == 0, true, zero, true)

    rows, magnitudes = C.T, jnp.abs(b)
    if free is not None and values is not None:
        b = b - coordinates(rows, values)
        magnitudes += coordinates(jnp.abs(rows), jnp.abs(values))
        rows = jnp.where(free[None], rows, 0)

    # Each equation is scaled to unit length. One with no free entry only has to hold.
    lengths = jax.vmap(safe_norm)(rows)
    weights = reciprocal(jnp.where(lengths > 0, lengths, magnitudes))
    factors = weights.astype(C.dtype)
    mixing, singular_values, basis = tall_svd(factors[:, None] * rows, ROUNDING * eps)
    rotated = matmul(mixing.T, factors * b)
    inverse_values = reciprocal(singular_values).astype(C.dtype)

    allowance = eps**0.75 + 2 * ROUNDING * eps * singular_values[0]
    allowance += ROUNDING * eps * matmul(jnp.abs(mixing.T), weights * magnitudes)
    return Normals(basis, inverse_values[:, None] * mixing.T * factors[None]), Solved(
        solution=combination(inverse_values * rotated, basis),
        determined=jnp.sum(singular_values > 0, dtype=jnp.int32) >= unknowns,
        consistent=~jnp.any((singular_values == 0) & (jnp.abs(rotated) > allowance)),
        sensitivity=norm(inverse_values**2 * rotated),
        resolved=true,
    )
