"""The data that `crqopt` and `trust_region` hand to their common core."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from .._core.vectors import Real, Vector, divide, matmul, multiply
from .._operators.base import LinearMap
from .._operators.sparse import Sparse


class Constraints(NamedTuple):
    """`C'v = b`, and `v = values` outside `free`. Without fixed entries those two are `None`."""

    C: Inexact[Array, "n m"] | Sparse
    b: Inexact[Array, " m"]
    values: Inexact[Array, " n"] | None
    free: Bool[Array, " n"] | None

    def fill(self, x: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
        """x with the fixed values in their places."""
        return (
            x if self.free is None or self.values is None else jnp.where(self.free, x, self.values)
        )

    def force(self, mu: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        """`C mu`."""
        return self.C._product(mu) if isinstance(self.C, Sparse) else matmul(self.C, mu)

    def measure(self, v: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        """`C'v`."""
        if isinstance(self.C, Sparse):
            return self.C._adjoint_product(v)
        return matmul(v.conj(), self.C).conj()

    def rescaled(self, weights: Float[Array, " n"] | None) -> "Constraints":
        """The same constraints on u, where `v = weights * u`."""
        if weights is None:
            return self
        C: Array | Sparse
        if isinstance(self.C, Sparse):
            C = self.C._scaled(weights, jnp.ones(len(self.b), weights.dtype))
        else:
            C = multiply(weights[:, None], self.C)
        values = None if self.values is None else divide(self.values, weights)
        return Constraints(C, self.b, values, self.free)


class Problem(NamedTuple):
    """Minimise `v'Av + 2 Re(g'v)` subject to the constraints and `v'Bv = 1`.

    A `B` of `None` is the identity. `crqopt` has constraints and no g. `trust_region` has g and no
    constraints, and asks for `v'Bv <= radius^2` instead, with a radius whose value is 1.
    """

    A: LinearMap
    B: LinearMap | None
    constraints: Constraints | None = None
    g: Vector | None = None
    radius: Real | None = None

    @property
    def free(self) -> Bool[Array, " n"] | None:
        return None if self.constraints is None else self.constraints.free

    def fill(self, x: Vector) -> Vector:
        return x if self.constraints is None else self.constraints.fill(x)


class Answer(NamedTuple):
    """A point of `A v + g = multiplier B v + C constraint_multipliers`, with its value."""

    vector: Vector
    value: Real
    multiplier: Real
    constraint_multipliers: Inexact[Array, " m"] | None
