"""From `crqopt`'s problem to a quadratic on the unit sphere, and back."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Inexact

from ..._ground.dtypes import epsilon
from ..._ground.operators.prepare import Prepared, Probes, symmetry_failure
from ..._ground.options import Tolerance
from ..._ground.result import History
from ..._ground.status import Failure, Status
from ..._ground.vectors import (
    Real,
    add_scaled,
    all_finite,
    inner,
    norm,
    power_of_two,
    reciprocal,
    safe_norm,
    scale,
    typical_entry,
)
from .feasible import FeasibleSet
from .sphere import Sphere

SETUP_MATVECS = 4


class Reduction(NamedTuple):
    """`v = centre + radius * y` turns `v'Av` into `offset + unit radius^2 (y'Hy + 2 Re g'y)`.

    `typical_row` is the size of most rows of H, which a few huge ones do not change.
    """

    feasible: FeasibleSet
    sphere: Sphere
    offset: Real
    typical_row: Real

    def residual(self, on_sphere: Array) -> Array:
        return self.sphere.unit * self.feasible.radius * on_sphere

    def history(self, on_sphere: History) -> History:
        value = self.offset + self.sphere.unit * self.feasible.radius**2 * on_sphere.value
        return History(self.residual(on_sphere.residual), value)


def reduce_to_sphere(
    prepared: Prepared,
    feasible: FeasibleSet,
    v0: Inexact[Array, " n"] | None,
    tolerance: Tolerance,
    probes: Probes,
) -> tuple[Reduction, list[Failure]]:
    subspace, _, centre, radius = feasible
    random = subspace.project_twice(probes.uniform)
    random_length = norm(random)
    random = scale(reciprocal(random_length), random)
    vectors = (probes.uniform, subspace.mask(probes.scrambled), random, centre)
    images = tuple(prepared.operator._product(x) for x in vectors)

    # Rows of fixed entries reach no part of the answer, so their size must not set the tolerance.
    probe_norm, random_norm, centre_norm = (safe_norm(subspace.mask(x)) for x in images[1:])
    operator_norm = jnp.maximum(probe_norm * reciprocal(norm(vectors[1])), random_norm)
    operator_norm, inverse_radius = jnp.maximum(operator_norm, centre_norm), reciprocal(radius)
    # Nothing is left of a multiple of the identity. It still needs a size to measure rounding by.
    nominal = jnp.maximum(jnp.abs(prepared.shift), jnp.finfo(radius.dtype).tiny ** 0.5)
    operator_norm = jnp.where(operator_norm == 0, nominal, operator_norm)
    unit = power_of_two(jnp.maximum(operator_norm, centre_norm * inverse_radius))
    random_image, centre_image = scale(1 / unit, images[2:])

    linear = subspace.project_twice(centre_image)
    is_rounding = norm(linear) <= 2 * epsilon(centre.dtype) * centre_norm / unit
    deviation = add_scaled(subspace.project(random_image), -inner(random, random_image), random)
    sphere = Sphere(
        operator=prepared.operator,
        unit=unit,
        shift=prepared.shift / unit,
        subspace=subspace,
        linear=scale(jnp.where(is_rounding, 0, inverse_radius), linear),
        random=random,
        random_length=random_length,
        guess=None if v0 is None else _as_guess(feasible, v0, random),
        width=2 * norm(deviation),
        norm=operator_norm / unit,
        tolerance=Tolerance(tolerance.rtol, tolerance.atol * inverse_radius / unit),
    )
    offset = prepared.shift + inner(centre, images[3])

    failures = [
        Failure(
            ~all_finite(images),
            Status.non_finite,
            "A product with `A` holds NaN or inf.",
        ),
        symmetry_failure("A", prepared, vectors[:2], images[:2], tolerance.rtol),
    ]
    if v0 is not None:
        failures += [Failure(~all_finite(v0), Status.non_finite, "`v0` holds NaN or inf.")]
    return Reduction(
        feasible, sphere, offset, typical_entry(subspace.mask(images[1])) / unit
    ), failures


def _as_guess(
    feasible: FeasibleSet, v0: Inexact[Array, " n"], fallback: Inexact[Array, " n"]
) -> Inexact[Array, " n"]:
    y = feasible.subspace.project_twice(scale(reciprocal(safe_norm(v0)), v0))
    length = norm(y)
    return jnp.where(length > 4 * epsilon(y.dtype), scale(reciprocal(length), y), fallback)
