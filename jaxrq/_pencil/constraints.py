"""The linear constraints `C'v = b` with the fixed entries, and what they leave free."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from .._core.dtypes import epsilon
from .._core.space import Seed, Space
from .._core.vectors import Real, all_finite, reciprocal, safe_norm
from .._linalg.orthonormal import tall_svd
from .._operators.measure import on_free
from .subspace import DenseSubspace, Long, Short, Subspace, combination, coordinates

ROUNDING = 16
"""How much rounding the data may hold, in units of eps with the columns of C at unit length."""


class Centre(NamedTuple):
    """What the equations say about the free entries.

    Attributes:
        vector: The shortest solution.
        determined: Whether it is the only one.
        sensitivity: How far rounding in C and b can move its squared length, in units of eps.
        resolved: False where the columns are too nearly dependent for any of this to be known.
    """

    vector: Long
    finite: Bool[Array, ""] | bool
    determined: Bool[Array, ""] | bool
    consistent: Bool[Array, ""] | bool
    sensitivity: Real | float
    resolved: Bool[Array, ""] | bool


class Constraints(eqx.Module):
    """`C'v = b`, and `v = values` outside `free`. Without fixed entries those two are `None`.

    So are `values` where they are zero for certain, and no answer depends on the fixed columns.
    """

    C: Inexact[Array, "n m"]
    b: Short
    values: Long | None
    free: Bool[Array, " n"] | None

    def fill(self, x: Long) -> Long:
        """x with the fixed values in their places."""
        if self.free is None or self.values is None:
            return x
        return jnp.where(self.free, x, self.values)

    def combine(self, mu: Short) -> Long:
        """`C mu`, for one column or several."""
        return combination(mu, self.C.T)

    def left_sides(self, v: Long) -> Short:
        """`C'v`, likewise."""
        return coordinates(self.C.T, v)

    def rescaled(self, weights: Float[Array, " n"]) -> "Constraints":
        """The same constraints on u, where `v = weights * u`."""
        values = None if self.values is None else self.values / weights
        return type(self)(self._rescaled_columns(weights), self.b, values, self.free)

    def _rescaled_columns(self, weights: Float[Array, " n"]) -> Inexact[Array, "n m"]:
        return weights[:, None] * self.C

    def factorise(self, space: Space, seed: Seed) -> tuple[Subspace, Centre]:
        rows, b, eps = self.C.T, self.b, epsilon(self.b.dtype)
        unknowns = len(self.C) if self.free is None else jnp.sum(self.free.astype(jnp.float32))
        if len(b) == 0:
            centre = Centre(self.C.sum(1), True, unknowns == 0, True, 0.0, True)
            return Subspace(self.free, space), centre
        magnitudes = jnp.abs(b)
        if self.values is not None:
            b = b - coordinates(rows, self.values)
            magnitudes += coordinates(jnp.abs(rows), jnp.abs(self.values))
        rows = on_free(self.free, self.C).T

        # Each equation is scaled to unit length. One with no free entry only has to hold.
        lengths = jax.vmap(safe_norm)(rows) if len(b) > 1 else safe_norm(rows[0])[None]
        weights = reciprocal(jnp.where(lengths > 0, lengths, magnitudes))
        mixing, values, basis = tall_svd(weights[:, None] * rows, ROUNDING * eps)

        inverses, turned = reciprocal(values), mixing.T * weights
        rotated, terms = jnp.sum(turned * b, 1), jnp.sum(jnp.abs(turned) * magnitudes, 1)
        allowance = eps**0.75 + ROUNDING * eps * (2 * values[0] + terms)
        sides = inverses * rotated
        return DenseSubspace(self.free, space, sides, basis, inverses[:, None] * turned), Centre(
            vector=combination(sides, basis),
            finite=all_finite(b + lengths * weights),
            determined=jnp.sum(jnp.sign(values)) >= unknowns,
            consistent=~jnp.any((values == 0) & (jnp.abs(rotated) > allowance)),
            sensitivity=jnp.linalg.norm(inverses**2 * rotated),
            resolved=True,
        )
