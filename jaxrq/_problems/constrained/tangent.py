"""Solving the linearised optimality conditions, by the null-space method."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact

from ..._ground.dtypes import epsilon
from ..._ground.options import rounding_level
from ..._ground.vectors import (
    Real,
    add_scaled,
    inner,
    norm,
    reciprocal,
    safe_norm,
    scale,
    select,
    vdot,
    zeros_like,
)
from ..._kernels.cg import cg
from .feasible import FeasibleSet
from .sphere import Outcome, Solver, Sphere


class Unknowns(NamedTuple):
    """The unknowns of the optimality conditions, or anything of their shape."""

    vector: Inexact[Array, " n"]
    multiplier: Real
    constraint_multipliers: Inexact[Array, " m"]


class Linearisation(eqx.Module):
    """What the solve left behind that its derivative can use. None of it carries gradients.

    Attributes:
        generic: A random vector, which is finite even in a lane that failed.
    """

    feasible: FeasibleSet
    sphere: Sphere
    outcome: Outcome
    hard_case: Bool[Array, ""]
    generic: Inexact[Array, " n"]
    solver: Solver
    max_steps: int = eqx.field(static=True)

    @property
    def phase_is_free(self) -> Bool[Array, ""]:
        """With homogeneous constraints, a complex minimiser times any phase is one too."""
        return jnp.all(self.feasible.centre == 0)


def solve_linearised(at: Linearisation, active: Bool[Array, ""], rhs: Unknowns) -> Unknowns:
    """The `(dv, dlam, dmu)` with, on the free entries,

        (A - lam) dv - dlam v - C dmu = rhs.vector
        -Re(v'dv) = rhs.multiplier
        -C'dv = rhs.constraint_multipliers

    It is NaN if the solve fails, and zero where `active` is false or `rhs` is zero.
    """
    feasible, sphere, (y, multiplier, _, _) = at.feasible, at.sphere, at.outcome.point
    v = sphere.subspace.mask(add_scaled(feasible.centre, feasible.radius, y))
    inverse_radius = reciprocal(feasible.radius)
    force = scale(1 / sphere.unit, sphere.subspace.mask(rhs.vector))

    def shifted(x: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
        return sphere.subspace.mask(add_scaled(sphere.apply(x), -multiplier, x))

    # The constraints fix the part of dv that is normal to the feasible set.
    normal = feasible.shortest_solution(-rhs.constraint_multipliers)
    normal = add_scaled(normal, -(rhs.multiplier + inner(v, normal)) * inverse_radius, y)
    terms = safe_norm(force) + at.outcome.norm * safe_norm(normal)
    along, solved = _solve_on_tangent_space(at, active, force - shifted(normal), terms)

    dv = normal + along
    unbalanced = shifted(dv) - force
    d_multiplier = inner(y, unbalanced) * inverse_radius
    d_mu = feasible.multipliers(add_scaled(unbalanced, -d_multiplier, v))
    step = Unknowns(dv, sphere.unit * d_multiplier, scale(sphere.unit, d_mu))
    return select(active, scale(jnp.where(solved, 1, jnp.nan), step), zeros_like(step))


def _solve_on_tangent_space(
    at: Linearisation, active: Bool[Array, ""], rhs: Inexact[Array, " n"], terms: Real
) -> tuple[Inexact[Array, " n"], Bool[Array, ""]]:
    """Solve with `H - lam`, which is positive definite there at a strict minimum.

    `terms` is the size of what `rhs` was summed from.
    """
    sphere, (y, multiplier, _, _), operator_norm = at.sphere, at.outcome.point, at.outcome.norm
    subspace, eps = sphere.subspace, epsilon(y.dtype)
    rounding = rounding_level(operator_norm)
    allowed = sphere.allowed_residual(multiplier, operator_norm)

    def shifted(x: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
        return add_scaled(sphere.apply(x), -multiplier, x)

    def project(x: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
        x = subspace.project(x)
        along = vdot(y, x)
        return add_scaled(x, -jnp.where(at.phase_is_free, along, along.real.astype(y.dtype)), y)

    def definite(x: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
        """An operator on the whole space that agrees with `shifted` on the tangent space."""
        inside = subspace.project(x)
        outside = add_scaled(x - inside, vdot(y, x), y)
        image = add_scaled(subspace.project(shifted(inside)), operator_norm, outside)
        return add_scaled(image, rounding, x)

    precondition = at.solver._approximate_inverse(definite, y)

    def solve(task: tuple[Array, Real, Real]) -> tuple[Array, Array]:
        return cg(
            shifted,
            task[0],
            inner=inner,
            project=project,
            precondition=precondition,
            rtol=task[1],
            backward_tol=task[2],
            # In the hard case, an eigenvalue within the tolerance of the lowest may repeat it.
            singular_below=jnp.where(at.hard_case, allowed, rounding),
            max_steps=at.max_steps,
        )

    # A minimiser that can turn freely has no derivative, though a right-hand side that misses the
    # free direction would not show it. A random one does.
    sides = jnp.stack([rhs, at.generic])
    sides = jax.vmap(lambda x: project(project(x)))(sides)
    sizes = jnp.stack([terms, norm(at.generic)])
    needed = jnp.stack([active, active & at.hard_case & (terms != 0)])
    needed &= ~(jax.vmap(safe_norm)(sides) <= 4 * eps * sizes)
    rtol = jnp.maximum(jnp.minimum(sphere.tolerance.rtol, 1e-3), eps**0.5)
    tasks = (
        jnp.where(needed[:, None], sides, 0),
        jnp.stack([rtol, jnp.full_like(rtol, 1e-3 / len(y) ** 0.5)]),
        jnp.stack([sphere.target_residual(multiplier, operator_norm), jnp.inf * rtol]),
    )
    solutions, solved = jax.lax.map(solve, tasks)
    return solutions[0], jnp.all(solved)
