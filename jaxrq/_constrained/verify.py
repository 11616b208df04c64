"""Judging what a solver found, from the answer itself."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._core.dtypes import epsilon
from .._core.options import rounding_level, swamping_level
from .._core.results import Failure, Status
from .._core.vectors import (
    Real,
    Vector,
    add_scaled,
    divide,
    inner,
    multiply,
    norm,
    safe_norm,
    scale,
    select,
    zeros_like,
)
from .preconditioner import INDEFINITE
from .problem import Answer, Problem
from .reduce import Reduction
from .solver import Outcome
from .sparse_normals import SparseNormals


class Verdict(NamedTuple):
    """`answer` is for A without its shift."""

    answer: Answer
    residual: Real
    hard_case: Bool[Array, ""]
    failures: list[Failure]


def verify(
    name: str, problem: Problem, reduction: Reduction, outcome: Outcome, weights: Vector | None
) -> Verdict:
    feasible, sphere, point = reduction.feasible, reduction.sphere, outcome.point
    subspace, is_point = sphere.subspace, feasible.radius == 0
    y = select(is_point, zeros_like(point.vector), point.vector)
    vector = problem.fill(add_scaled(feasible.centre, feasible.radius, y))
    image, weighed = sphere.apply(vector), sphere.weigh(vector)
    gradient, value = image, inner(vector, image)
    if problem.g is not None:
        gradient = add_scaled(image, 1 / sphere.unit, problem.g)
        value += 2 * inner(vector, scale(1 / sphere.unit, problem.g))

    # A single feasible point is optimal without a multiplier. It gets its value in that place.
    multiplier = jnp.where(is_point | ~jnp.isfinite(point.multiplier), value, point.multiplier)
    force = add_scaled(gradient, -multiplier, weighed)
    unbalanced = select(is_point, zeros_like(force), subspace.project_twice(force))
    residual = norm(unbalanced)

    length = feasible.radius * point.length + norm(subspace.mask(feasible.centre))
    length = length if problem.B is not None else jnp.minimum(length, 1)
    length = length if problem.g is not None else jnp.maximum(length, 1)
    size = jnp.maximum(outcome.norm, jnp.abs(multiplier))
    rounding = rounding_level(sphere.terms(multiplier, size, length) - norm(sphere.linear))
    allowed = feasible.radius * sphere.allowed_residual(multiplier, outcome.norm, point.length)
    stationary = residual <= jnp.maximum(allowed, rounding)

    own_terms = norm(subspace.mask(image)) + norm(subspace.mask(gradient))
    own_terms += jnp.abs(multiplier) * jnp.maximum(norm(subspace.mask(weighed)), 1)
    resolved = residual <= jnp.maximum(
        swamping_level(reduction.typical_row) * jnp.maximum(length, epsilon(length.dtype))
        + rounding_level(own_terms),
        feasible.radius * sphere.requested_residual(multiplier, point.length),
    )

    slack = sphere.slack(multiplier, outcome.norm, point.length)
    failures = [
        Failure(
            ~jnp.isfinite(value + residual + outcome.norm),
            Status.non_finite,
            f"A product with `{name}`, `B` or `preconditioner` held NaN or inf during the solve.",
        ),
        Failure(outcome.bad_preconditioner, Status.not_positive_definite, INDEFINITE),
        *_shortfalls(name, stationary, outcome.out_of_steps, resolved),
        Failure(
            ~_is_feasible(problem, reduction, vector, weighed),
            Status.stagnated,
            "The answer misses the constraints by more than rounding: `B` or a sparse `C` is too "
            "ill-conditioned to be solved with iteratively. Pass it as a dense array.",
        ),
        Failure(
            ~is_point & ~outcome.is_global(sphere),
            Status.unverified,
            "A stationary point was found, but the check that it is the global minimum did not "
            "finish. Raise `max_steps`, or waive the check, as in `solver=Lanczos(certify=False)`.",
        ),
    ]
    mu = None if subspace.normals is None else subspace.normals.multipliers(subspace.mask(force))
    answer = Answer(vector, sphere.unit * value, sphere.unit * multiplier, scale(sphere.unit, mu))

    # The lowest eigenvector makes up `coupling / gap` of y. If that is more than rounding explains,
    # and the coupling is within the tolerance, the other sign gives a second minimiser.
    gap, coupling = outcome.lowest - multiplier, jnp.abs(outcome.coupling)
    either_sign = (coupling <= slack / 2) & (coupling > epsilon(gap.dtype) ** 0.25 * gap)
    hard_case = ~is_point & ((gap <= slack) | either_sign)
    residual = residual if weights is None else safe_norm(divide(unbalanced, weights))
    return Verdict(answer, sphere.unit * residual, hard_case, failures)


def _shortfalls(
    name: str, stationary: Bool[Array, ""], out_of_steps: Bool[Array, ""], resolved: Bool[Array, ""]
) -> list[Failure]:
    return [
        Failure(
            ~stationary & out_of_steps,
            Status.max_steps_reached,
            "The residual did not meet the tolerance in `max_steps` steps. Raise `max_steps` or "
            "`rtol`, pass a `preconditioner`, or for a few thousand unknowns `solver=Dense()`.",
        ),
        Failure(
            ~stationary,
            Status.stagnated,
            "The iteration ended, but the residual recomputed from its answer misses the "
            f"tolerance. Products with `{name}` may be inexact, or not repeatable. Raise `rtol`.",
        ),
        Failure(
            ~resolved,
            Status.stagnated,
            f"`{name}` is too badly scaled for this precision: the rounding errors of its largest "
            "rows swamp the rest. Rescale the unknowns, hold entries with `fixed` in place of a "
            "penalty, or set `atol` to the residual that you accept.",
        ),
    ]


def _is_feasible(
    problem: Problem, reduction: Reduction, vector: Vector, weighed: Vector
) -> Bool[Array, ""]:
    """Where the constraints are met by an iteration, whether that iteration did its work."""
    sphere, constraints = reduction.sphere, problem.constraints
    normals, feasible = sphere.subspace.normals, jnp.array(True)
    if constraints is None:
        return feasible
    length = jnp.maximum(norm(sphere.subspace.mask(vector)), 1)
    doubt = epsilon(length.dtype) ** (2 / 3)
    if sphere.mass is not None:
        rounding = rounding_level(sphere.mass.norm * length**2)
        feasible &= jnp.abs(inner(vector, weighed) - 1) <= doubt + rounding
    if isinstance(normals, SparseNormals):
        unmet = multiply(normals.factors, constraints.measure(vector) - constraints.b)
        feasible &= norm(unmet) <= doubt * length + rounding_level(normals.norm * length)
    return feasible | (reduction.feasible.radius == 0)
