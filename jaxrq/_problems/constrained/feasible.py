"""The feasible set: a sphere about the shortest vector that meets the linear constraints."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact, Int

from ..._ground.dtypes import epsilon, real_dtype
from ..._ground.operators.dense import matmul
from ..._ground.status import Failure, Status
from ..._ground.vectors import Real, all_finite, inner, norm, normalise, reciprocal, safe_norm
from ..._kernels.orthonormal import combination, coordinates, tall_svd
from .inputs import Constraints
from .subspace import Subspace

# How much rounding the data may hold, in units of eps with the columns of C at unit length.
_ROUNDING = 16


class FeasibleSet(NamedTuple):
    """The points `centre + radius * y`, for unit y in `subspace` (Zhou, Bai and Li, section 2.1).

    Attributes:
        inverse: Takes a right-hand side `b` to the coordinates, in `subspace.normals`, of the
            shortest x on the free entries with `C'x = b`.
        radius: Zero where the set is a single point.
    """

    subspace: Subspace
    inverse: Inexact[Array, "m m"]
    centre: Inexact[Array, " n"]
    radius: Real

    def shortest_solution(self, b: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        return combination(matmul(self.inverse, b), self.subspace.normals)

    def multipliers(self, force: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        """The `mu` for which `C mu` is nearest to `force` on the free entries."""
        return matmul(self.inverse.conj().T, coordinates(self.subspace.normals, force))


class _Equations(NamedTuple):
    """`C'v = b` on the free entries, factorised. `solution` is in coordinates of `normals`."""

    normals: Inexact[Array, "m n"]
    inverse: Inexact[Array, "m m"]
    solution: Inexact[Array, " m"]
    rank: Int[Array, ""]
    consistent: Bool[Array, ""]
    sensitivity: Real


def feasible_set(constraints: Constraints) -> tuple[FeasibleSet, list[Failure]]:
    C, b, values, free = constraints
    eps = epsilon(C.dtype)
    equations = _factorise(constraints)
    subspace = Subspace(free, equations.normals)
    centre = constraints.fill(combination(equations.solution, equations.normals))
    determined = equations.rank >= (len(C) if free is None else jnp.sum(free, dtype=jnp.int32))

    # How far rounding in C and b can move the centre's squared length.
    doubt = jnp.minimum(_ROUNDING * eps * (1 + equations.sensitivity), eps**0.5)
    excess = inner(centre, centre) - 1
    single = determined | (excess >= -jnp.minimum(doubt / 2, 4 * _ROUNDING * eps))
    centre = jnp.where(single, constraints.fill(normalise(centre)), centre)
    radius = jnp.sqrt(jnp.where(single, 0, -excess))

    failures = [
        Failure(
            ~all_finite((C, b, values)),
            Status.non_finite,
            "`C`, `b` or `fixed_values` holds NaN or inf.",
        ),
        Failure(
            ~equations.consistent,
            Status.infeasible,
            "The constraints are inconsistent: some columns of `C` depend on each other or on the "
            "fixed entries, and their entries of `b` disagree.",
        ),
        Failure(
            ~(excess <= doubt),
            Status.infeasible,
            "No unit vector meets the constraints: the shortest v that has `C'v = b` and the fixed "
            "values is longer than 1. Scale `b` and `fixed_values` down.",
        ),
        Failure(
            determined & (excess < -doubt),
            Status.infeasible,
            "No unit vector meets the constraints: they determine v completely, and it is shorter "
            "than 1. Remove a constraint.",
        ),
    ]
    return FeasibleSet(subspace, equations.inverse, centre, radius), failures


def _factorise(constraints: Constraints) -> _Equations:
    C, b, values, free = constraints
    eps = epsilon(C.dtype)
    if len(b) == 0:
        zero = jnp.zeros((), real_dtype(C.dtype))
        return _Equations(C.T, C[:0], b, jnp.int32(0), jnp.array(True), zero)

    rows, magnitudes = C.T, jnp.abs(b)
    if free is not None and values is not None:
        b = b - coordinates(rows, values)
        magnitudes += coordinates(jnp.abs(rows), jnp.abs(values))
        rows = jnp.where(free[None], rows, 0)

    # Each equation is scaled to unit length. One with no free entry only has to hold.
    lengths = jax.vmap(safe_norm)(rows)
    weights = reciprocal(jnp.where(lengths > 0, lengths, magnitudes))
    factors = weights.astype(C.dtype)
    mixing, singular_values, normals = tall_svd(factors[:, None] * rows, _ROUNDING * eps)
    rotated = matmul(mixing.T, factors * b)
    inverse_values = reciprocal(singular_values).astype(C.dtype)

    allowance = eps**0.75 + 2 * _ROUNDING * eps * singular_values[0]
    allowance += _ROUNDING * eps * matmul(jnp.abs(mixing.T), weights * magnitudes)
    return _Equations(
        normals=normals,
        inverse=inverse_values[:, None] * mixing.T * factors[None],
        solution=inverse_values * rotated,
        rank=jnp.sum(singular_values > 0, dtype=jnp.int32),
        consistent=~jnp.any((singular_values == 0) & (jnp.abs(rotated) > allowance)),
        sensitivity=norm(inverse_values**2 * rotated),
    )
