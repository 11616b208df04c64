"""Judging what a solver found, from the answer itself."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact

from ..._ground.dtypes import epsilon
from ..._ground.options import rounding_level, swamping_level
from ..._ground.status import Failure, Status
from ..._ground.vectors import Real, add_scaled, inner, norm, scale
from .inputs import Constraints
from .reduce import Reduction
from .sphere import Outcome


class Answer(NamedTuple):
    """A point of `A v = multiplier v + C constraint_multipliers`, for A without its shift."""

    vector: Inexact[Array, " n"]
    value: Real
    multiplier: Real
    constraint_multipliers: Inexact[Array, " m"]


class Verdict(NamedTuple):
    answer: Answer
    residual: Real
    hard_case: Bool[Array, ""]
    failures: list[Failure]


def verify(constraints: Constraints, reduction: Reduction, outcome: Outcome) -> Verdict:
    feasible, sphere = reduction.feasible, reduction.sphere
    y, is_point = outcome.point.vector, feasible.radius == 0
    vector = constraints.fill(
        add_scaled(feasible.centre, feasible.radius, jnp.where(is_point, 0, y))
    )
    image = sphere.apply(vector)
    value = inner(vector, image)

    # A single feasible point is optimal without a multiplier. It gets its value in that place.
    multiplier = jnp.where(is_point, value, outcome.point.multiplier)
    multiplier = jnp.where(jnp.isfinite(multiplier), multiplier, value)
    force = add_scaled(image, -multiplier, vector)
    residual = jnp.where(is_point, 0, norm(feasible.subspace.project_twice(force)))
    terms = jnp.maximum(outcome.norm, jnp.abs(multiplier))
    allowed = feasible.radius * sphere.allowed_residual(multiplier, outcome.norm)
    stationary = residual <= jnp.maximum(allowed, rounding_level(terms))
    own_terms = norm(sphere.subspace.mask(image)) + jnp.abs(multiplier)
    resolved = (residual <= swamping_level(reduction.typical_row) + rounding_level(own_terms)) | (
        residual <= feasible.radius * sphere.requested_residual(multiplier)
    )

    slack = sphere.slack(multiplier, outcome.norm)
    is_global = is_point | (multiplier <= outcome.lower_bound + 3 * slack)
    failures = [
        Failure(
            ~jnp.isfinite(value + residual + outcome.norm),
            Status.non_finite,
            "A product with `A` held NaN or inf during the solve.",
        ),
        Failure(
            ~stationary & outcome.out_of_steps,
            Status.max_steps_reached,
            "The residual did not meet the tolerance in `max_steps` steps. Raise `max_steps` or "
            "`rtol`, or for a few thousand unknowns pass `solver=Dense()`.",
        ),
        Failure(
            ~stationary,
            Status.stagnated,
            "The iteration ended, but the residual recomputed from its answer misses the "
            "tolerance. Products with `A` may be inexact, or not repeatable. Raise `rtol`.",
        ),
        Failure(
            ~resolved,
            Status.stagnated,
            "`A` is too badly scaled for this precision: the rounding errors of its largest rows "
            "swamp the rest. Hold entries with `fixed` in place of a penalty, or set `atol` to the "
            "residual that you accept.",
        ),
        Failure(
            ~is_global,
            Status.unverified,
            "A stationary point was found, but the check that it is the global minimum did not "
            "finish. Raise `max_steps`, or waive the check with `solver=Lanczos(certify=False)`.",
        ),
    ]
    answer = Answer(
        vector,
        sphere.unit * value,
        sphere.unit * multiplier,
        scale(sphere.unit, feasible.multipliers(force)),
    )
    # The lowest eigenvector makes up `coupling / gap` of y. If that is more than rounding explains,
    # and the coupling is within the tolerance, the other sign gives a second minimiser.
    gap, coupling = outcome.lowest - multiplier, jnp.abs(outcome.coupling)
    either_sign = (coupling <= slack / 2) & (coupling > epsilon(y.dtype) ** 0.25 * gap)
    hard_case = ~is_point & ((gap <= slack) | either_sign)
    return Verdict(answer, sphere.unit * residual, hard_case, failures)
