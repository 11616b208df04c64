"""From a `Problem` to a quadratic on the unit sphere, and back."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._core.dtypes import epsilon
from .._core.options import Tolerance
from .._core.results import Failure, History, Status
from .._core.vectors import (
    Real,
    Vector,
    add_scaled,
    all_finite,
    inner,
    least_entry,
    norm,
    power_of_two,
    reciprocal,
    safe_norm,
    scale,
    select,
    subtract,
    typical_entry,
)
from .._operators.measure import symmetry_failure
from .feasible import FeasibleSet
from .pose import Posed
from .preconditioner import as_preconditioner
from .problem import Problem
from .sphere import Sphere


class Reduction(NamedTuple):
    """`v = centre + radius * y` turns the value into `offset + unit radius^2 (y'Hy + 2 Re g'y)`.

    Attributes:
        typical_row: The size of most rows of H, which a few huge ones do not change.
        least_weight: A residual is at most its length in the rescaled variables over this.
    """

    feasible: FeasibleSet
    sphere: Sphere
    offset: Real
    typical_row: Real
    least_weight: Real

    def residual(self, on_sphere: Array) -> Array:
        return self.sphere.unit * self.feasible.radius / self.least_weight * on_sphere

    def history(self, on_sphere: History) -> History:
        value = self.offset + self.sphere.unit * self.feasible.radius**2 * on_sphere.value
        return History(self.residual(on_sphere.residual), value, on_sphere.normalised_residual)


def setup_matvecs(problem: Problem) -> int:
    return 4 if problem.g is None else 3


def reduce_to_sphere(
    name: str,
    posed: Posed,
    problem: Problem,
    feasible: FeasibleSet,
    start: Vector | None,
    tolerance: Tolerance,
) -> tuple[Reduction, list[Failure]]:
    """`name` is what the caller knows A by."""
    (subspace, mass, centre, radius), probes, shift = feasible, posed.probes, posed.A.shift
    random = subspace.project_twice(probes.uniform)
    random_length = norm(random)
    random = scale(reciprocal(random_length), random)
    vectors = (probes.uniform, subspace.mask(probes.scrambled), random)
    images = tuple(problem.A._apply(x) for x in vectors)
    force = problem.A._apply(centre) if problem.g is None else problem.g

    # Rows of fixed entries reach no part of the answer, so their size must not set the tolerance.
    probe_norm, random_norm, force_norm = (
        safe_norm(subspace.mask(x)) for x in (*images[1:], force)
    )
    operator_norm = jnp.maximum(probe_norm * reciprocal(norm(vectors[1])), random_norm)
    if problem.g is None:
        operator_norm = jnp.maximum(operator_norm, force_norm / jnp.maximum(norm(centre), 1))
    # Nothing is left of a multiple of the identity. It still needs a size to measure rounding by.
    nominal = jnp.maximum(jnp.abs(shift), jnp.finfo(radius.dtype).tiny ** 0.5)
    nominal = jnp.where(force_norm > 0, epsilon(radius.dtype) * force_norm, nominal)
    operator_norm = jnp.where(operator_norm == 0, nominal, operator_norm)
    inverse_radius = reciprocal(radius)
    unit = power_of_two(jnp.maximum(operator_norm, force_norm * inverse_radius))

    linear = subspace.project_twice(scale(1 / unit, force))
    is_rounding = norm(linear) <= 2 * epsilon(radius.dtype) * force_norm / unit
    preconditioner = None
    bad_preconditioner: list[Failure] = []
    if posed.preconditioner is not None:
        preconditioner, bad_preconditioner = as_preconditioner(
            posed.preconditioner, subspace, probes
        )
    least_weight = jnp.ones_like(unit) if posed.weights is None else least_entry(posed.weights)
    sphere = Sphere(
        operator=problem.A,
        unit=unit,
        shift=shift / unit,
        subspace=subspace,
        mass=mass,
        preconditioner=preconditioner,
        linear=scale(jnp.where(is_rounding, 0, inverse_radius), linear),
        ceiling=None if problem.radius is None else jnp.zeros_like(unit),
        floor=_floor(problem, unit) / unit,
        random=random,
        random_length=random_length,
        guess=None,
        width=unit,
        norm=operator_norm / unit,
        tolerance=Tolerance(tolerance.rtol, tolerance.atol * least_weight * inverse_radius / unit),
    )
    sphere = sphere._replace(
        width=_width(sphere, scale(1 / unit, images[2])),
        guess=None if start is None else _as_guess(sphere, centre, start),
    )
    typical_row = typical_entry(subspace.mask(images[1])) / unit
    failures = [
        Failure(
            ~all_finite((images, force)),
            Status.non_finite,
            f"A product with `{name}` holds NaN or inf.",
        ),
        symmetry_failure(name, posed.A, vectors[:2], images[:2], tolerance.rtol),
        *bad_preconditioner,
    ]
    offset = shift + inner(centre, force)
    return Reduction(feasible, sphere, offset, typical_row, least_weight), failures


def _width(sphere: Sphere, random_image: Vector) -> Real:
    random = sphere.random
    weighed = sphere.weigh(random)
    quotient = inner(random, random_image) * reciprocal(inner(random, weighed))
    deviation = sphere.subspace.project(add_scaled(random_image, -quotient, weighed))
    return 2 * norm(deviation) * reciprocal(norm(sphere.subspace.mask(weighed)))


def _floor(problem: Problem, like: Real) -> Real:
    bound = None if problem.B is not None else problem.A._lower_bound(problem.free)
    return jnp.full_like(like, -jnp.inf) if bound is None else bound


def _as_guess(sphere: Sphere, centre: Vector, start: Vector) -> Vector:
    if sphere.ceiling is not None:
        length = safe_norm(start)
        return sphere.retract(scale(jnp.minimum(1e6 * reciprocal(length), 1), start), inside=True)
    # Without B the centre is normal to the subspace, and the scale of the start does not matter.
    y = start if sphere.mass is None else subtract(start, centre)
    y = sphere.subspace.project_twice(scale(reciprocal(safe_norm(y)), y))
    usable = norm(y) > 4 * epsilon(sphere.norm.dtype)
    return select(usable, scale(reciprocal(sphere.reach(y)), y), sphere.cold_start())
