"""The caller's problem, in variables in which B has a unit diagonal.

A B of size 1e12 then needs no care anywhere else, and norms weigh every entry as the problem does.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact

from .._core.space import Seed, Space
from .._core.vectors import Real, Vector
from .._linalg.definite import diagonal_sizes
from .._operators.measure import Prepared
from .._pencil.arguments import Arguments, Operands
from .._pencil.constraints import Constraints


class Problem(NamedTuple):
    """Minimise `v'Av + 2 Re(g'v)` subject to the constraints and `v'Bv = 1`.

    The caller's vector is `weights * v`. Without B, which is then the identity, it is v. `crqopt`
    has constraints and no g. `trust_region` has g and no constraints, and asks for
    `v'Bv <= radius^2` instead, with a radius whose value is 1.
    """

    A: Prepared
    B: Prepared | None
    weights: Vector | None
    constraints: Constraints | None
    g: Vector | None = None
    radius: Real | None = None

    @staticmethod
    def of(arguments: Arguments, weights: Vector | None) -> "Problem":
        """With its gradients, in the variables that its reduction chose."""
        A, B, _, constraints = equilibrated(arguments.operands()[0], weights)
        return Problem(A, B, weights, constraints if arguments.g is None else None)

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


def weights_for(operands: Operands, space: Space, seed: Seed) -> Vector | None:
    """Those that give B a unit diagonal."""
    B, constraints = jax.lax.stop_gradient((operands.B, operands.constraints))
    if B is None:
        return None
    sizes = diagonal_sizes(B.operator, space, constraints.b.dtype, constraints.free, seed)
    return jax.tree.map(jax.lax.rsqrt, sizes)


def equilibrated(operands: Operands, weights: Vector | None) -> Operands:
    if weights is None:
        return operands

    def rescaled(prepared: Prepared, weights: Vector) -> Prepared:
        return prepared._replace(operator=prepared.operator._congruent(weights))

    A, B, M, constraints = operands
    return Operands(
        rescaled(A, weights),
        B and rescaled(B, weights),
        M and rescaled(M, jax.tree.map(jnp.reciprocal, weights)),
        constraints.rescaled(weights) if Space.of(weights).is_flat else constraints,
    )


def times(weights: Vector | None, x: Vector) -> Vector:
    return x if weights is None else weights * x


def over(weights: Vector | None, x: Vector) -> Vector:
    return x if weights is None else x / weights
