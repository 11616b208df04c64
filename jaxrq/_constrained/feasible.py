"""The feasible set: a sphere about the shortest vector that meets the linear constraints."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core.dtypes import epsilon, real_dtype
from .._core.results import Failure, Status
from .._core.vectors import Real, Vector, all_finite, dtype_of, inner, reciprocal, scale, zeros_like
from .._operators.sparse import Sparse
from .mass import Mass, as_mass
from .normals import ROUNDING, Solved, dense_normals
from .pose import Posed
from .problem import Constraints
from .sparse_normals import sparse_normals
from .subspace import Subspace


class FeasibleSet(NamedTuple):
    """The points `centre + radius * y`, for y in `subspace` with `y'By = 1`.

    See section 2.1 of Zhou, Bai and Li. The radius is zero where the set is a single point.
    """

    subspace: Subspace
    mass: Mass | None
    centre: Vector
    radius: Real


def feasible_set(
    posed: Posed, constraints: Constraints | None, rtol: Real
) -> tuple[FeasibleSet, list[Failure]]:
    random = posed.probes.uniform
    if constraints is None:
        subspace = Subspace(None, None)
        mass, failures = _mass(posed, subspace, rtol)
        radius = jnp.ones((), real_dtype(dtype_of(random)))
        return FeasibleSet(subspace, mass, zeros_like(random), radius), failures

    is_sparse = isinstance(constraints.C, Sparse)
    normals, solved = (
        sparse_normals(constraints, random) if is_sparse else dense_normals(constraints)
    )
    subspace = Subspace(constraints.free, normals)
    mass, bad_mass = _mass(posed, subspace, rtol)
    centre = constraints.fill(solved.solution)
    if mass is None:
        square = rounded = inner(centre, centre)
    else:
        centre -= mass.solve(subspace, mass.operator._apply(centre))
        square = inner(centre, mass.operator._apply(centre))
        rounded = mass.norm * inner(subspace.mask(centre), subspace.mask(centre))

    # How far rounding in the data can move the centre's squared length.
    eps, excess = epsilon(centre.dtype), square - 1
    doubt = ROUNDING * eps * (jnp.maximum(rounded, 1) + solved.sensitivity)
    doubt = jnp.minimum(doubt, eps**0.5)
    single = solved.determined | (excess >= -jnp.minimum(doubt / 2, 4 * ROUNDING * eps))
    on_sphere = constraints.fill(scale(reciprocal(jnp.sqrt(square)), centre))
    feasible = FeasibleSet(
        subspace,
        mass,
        jnp.where(single, on_sphere, centre),
        jnp.sqrt(jnp.where(single, 0, -excess)),
    )
    return feasible, [
        *_bad_equations(constraints, solved),
        *bad_mass,
        *_empty(solved, excess, doubt),
    ]


def _mass(posed: Posed, subspace: Subspace, rtol: Real) -> tuple[Mass | None, list[Failure]]:
    return (None, []) if posed.B is None else as_mass(posed.B, subspace, posed.probes, rtol)


def _bad_equations(constraints: Constraints, solved: Solved) -> list[Failure]:
    data = [x for x in jax.tree.leaves(constraints) if jnp.issubdtype(x.dtype, jnp.inexact)]
    return [
        Failure(
            ~all_finite(data), Status.non_finite, "`C`, `b` or `fixed_values` holds NaN or inf."
        ),
        Failure(
            ~solved.resolved,
            Status.stagnated,
            "The columns of the sparse `C` are too nearly dependent to be solved with iteratively. "
            "Remove those that nearly repeat others, or pass `C` as a dense array.",
        ),
        Failure(
            ~solved.consistent,
            Status.infeasible,
            "The constraints are inconsistent: some columns of `C` depend on each other or on the "
            "fixed entries, and their entries of `b` disagree.",
        ),
    ]


def _empty(solved: Solved, excess: Real, doubt: Real) -> list[Failure]:
    return [
        Failure(
            ~(excess <= doubt),
            Status.infeasible,
            "No unit vector meets the constraints: the shortest v that has `C'v = b` and the fixed "
            "values is longer than 1. Scale `b` and `fixed_values` down.",
        ),
        Failure(
            solved.determined & (excess < -doubt),
            Status.infeasible,
            "No unit vector meets the constraints: they determine v completely, and it is shorter "
            "than 1. Remove a constraint.",
        ),
    ]
