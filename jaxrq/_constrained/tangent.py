"""Solving the linearised optimality conditions, by the null-space method."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact

from .._core.dtypes import epsilon
from .._core.options import rounding_level
from .._core.vectors import (
    Real,
    Vector,
    add,
    add_scaled,
    inner,
    magnitude,
    norm,
    normalise,
    reciprocal,
    safe_norm,
    scale,
    select,
    size_of,
    subtract,
    vdot,
    zeros_like,
)
from .._linalg.cg import cg
from .feasible import FeasibleSet
from .solver import Outcome, Solver
from .sphere import Sphere


class Unknowns(NamedTuple):
    """The unknowns of the optimality conditions, or anything of their shape."""

    vector: Vector
    multiplier: Real
    constraint_multipliers: Inexact[Array, " m"] | None


class Linearisation(eqx.Module):
    """What the solve left behind that its derivative can use. None of it carries gradients.

    Attributes:
        generic: A random vector, which is finite even in a lane that failed.
        weights: Those of `Posed`.
    """

    feasible: FeasibleSet
    sphere: Sphere
    outcome: Outcome
    hard_case: Bool[Array, ""]
    generic: Vector
    weights: Vector | None
    solver: Solver
    max_steps: int = eqx.field(static=True)

    @property
    def inside(self) -> Bool[Array, ""]:
        """Whether the radius of a ball has no hold on the answer."""
        if self.sphere.ceiling is None:
            return jnp.array(False)
        return self.outcome.point.multiplier == 0

    @property
    def phase_is_free(self) -> Bool[Array, ""]:
        """In a homogeneous problem, a complex minimiser times any phase is one too."""
        return safe_norm((self.feasible.centre, self.sphere.linear)) == 0

    def shifted(self, x: Vector) -> Vector:
        """`(H - multiplier B) x`, before projection."""
        sphere = self.sphere
        return add_scaled(sphere.apply(x), -self.outcome.point.multiplier, sphere.weigh(x))


def solve_linearised(at: Linearisation, active: Bool[Array, ""], rhs: Unknowns) -> Unknowns:
    """The `(dv, dlam, dmu)` with, on the free entries,

        (A - lam B) dv - dlam B v - C dmu = rhs.vector
        -Re(v'B dv) = rhs.multiplier
        -C'dv = rhs.constraint_multipliers

    Inside a ball `dlam` leaves the first equation, and the second is `dlam = rhs.multiplier`.
    The result is NaN if the solve fails, and zero where `active` is false or `rhs` is zero.
    """
    feasible, sphere, y = at.feasible, at.sphere, at.outcome.point.vector
    mask, normals = sphere.subspace.mask, sphere.subspace.normals
    weighed = mask(sphere.weigh(add_scaled(feasible.centre, feasible.radius, y)))
    inverse_radius = jnp.where(at.inside, 0, reciprocal(feasible.radius))
    force = scale(1 / sphere.unit, mask(rhs.vector))

    # The constraints fix the part of dv that is normal to the feasible set.
    normal = zeros_like(y)
    if normals is not None and rhs.constraint_multipliers is not None:
        normal = normals.shortest_solution(-rhs.constraint_multipliers)
    normal = add_scaled(normal, -(rhs.multiplier + inner(weighed, normal)) * inverse_radius, y)
    terms = safe_norm(force) + _operator_norm(at) * safe_norm(normal)
    along, solved = _solve_on_tangent_space(at, active, subtract(force, at.shifted(normal)), terms)

    dv = add(normal, along)
    unbalanced = subtract(mask(at.shifted(dv)), force)
    d_multiplier, d_mu = inner(y, unbalanced) * inverse_radius, None
    if normals is not None:
        d_mu = normals.multipliers(add_scaled(unbalanced, -d_multiplier, weighed))
    d_multiplier = jnp.where(at.inside, rhs.multiplier, sphere.unit * d_multiplier)
    step = Unknowns(dv, d_multiplier, scale(sphere.unit, d_mu))
    return select(active, scale(jnp.where(solved, 1, jnp.nan), step), zeros_like(step))


def _operator_norm(at: Linearisation) -> Real:
    """The size of `H - lam B`."""
    one = jnp.ones_like(at.outcome.norm)
    return at.sphere.terms(at.outcome.point.multiplier, at.outcome.norm, one)


def _solve_on_tangent_space(
    at: Linearisation, active: Bool[Array, ""], rhs: Vector, terms: Real
) -> tuple[Vector, Bool[Array, ""]]:
    """Solve with `H - lam B`, which is positive definite there at a strict minimum.

    `terms` is the size of what `rhs` was summed from.
    """
    sphere, (y, multiplier, *_), operator_norm = at.sphere, at.outcome.point, _operator_norm(at)
    subspace, eps, one = sphere.subspace, epsilon(terms.dtype), jnp.ones_like(terms)
    rounding = rounding_level(operator_norm)
    allowed = sphere.allowed_residual(multiplier, at.outcome.norm, one)
    outward = y if sphere.mass is None else normalise(subspace.project_twice(sphere.weigh(y)))
    outward = select(at.inside, zeros_like(y), outward)

    def project(x: Vector) -> Vector:
        x = subspace.project(x)
        along = vdot(outward, x)
        along = jnp.where(at.phase_is_free, along, along.real.astype(along.dtype))
        return add_scaled(x, -along, outward)

    def definite(x: Vector) -> Vector:
        """An operator on the whole space that agrees with `shifted` on the tangent space."""
        inside = subspace.project(x)
        outside = add_scaled(subtract(x, inside), vdot(outward, x), outward)
        image = add_scaled(subspace.project(at.shifted(inside)), operator_norm, outside)
        return add_scaled(image, rounding, x)

    precondition = at.solver._approximate_inverse(sphere, definite)

    def solve(task: tuple) -> tuple[Vector, Bool[Array, ""]]:
        side, size, needed, rtol, backward_tol = task
        unit = magnitude(side)
        side = project(project(scale(1 / unit, side)))
        needed &= ~(norm(side) <= 4 * eps * size / unit)
        x, solved = cg(
            at.shifted,
            select(needed, side, zeros_like(side)),
            inner=inner,
            project=project,
            precondition=precondition,
            rtol=rtol,
            backward_tol=backward_tol,
            # In the hard case, an eigenvalue within the tolerance of the lowest may repeat it.
            singular_below=jnp.where(at.hard_case, allowed, rounding),
            max_steps=at.max_steps,
        )
        return scale(unit, x), solved

    rtol = jnp.maximum(jnp.minimum(sphere.tolerance.rtol, 1e-3), eps**0.5)
    wanted = rhs, terms, active, rtol, sphere.target_residual(multiplier, at.outcome.norm, one)
    # A minimiser that can turn freely has no derivative, though a right-hand side that misses the
    # free direction would not show it. A random one does.
    suspect = active & at.hard_case & (terms != 0)
    random = at.generic, norm(at.generic), suspect, one * 1e-3 / size_of(y) ** 0.5, one * jnp.inf
    tasks = jax.tree.map(lambda *leaves: jnp.stack(leaves), wanted, random)
    solutions, solved = jax.lax.map(solve, tasks)
    return jax.tree.map(lambda leaf: leaf[0], solutions), jnp.all(solved)
