"""The decrease that a trust-region method needs of a step whose solve was cut short."""

import jax
import jax.numpy as jnp

from .._core.lanes import any_lane
from .._core.results import any_failure
from .._core.vectors import Vector, divide, inner, reciprocal, safe_norm, scale, select
from .solve import Found
from .sphere import Point, Sphere


def with_cauchy_decrease(found: Found, weights: Vector | None) -> Found:
    """A point that is not stationary gives way to a better one along `-g` or `-B^-1 g`."""
    sphere, outcome = found.reduction.sphere, found.outcome
    short = ~sphere.is_stationary(outcome.point, outcome.norm) & ~any_failure(found.failures)

    def improved() -> Point:
        directions, best = [sphere.unweigh(sphere.linear)], outcome.point
        if weights is not None:
            # The caller's own g, which is a step there and a gradient here.
            directions += [divide(divide(sphere.linear, weights), weights)]
        for direction in directions:
            point = _best_along(sphere, scale(reciprocal(safe_norm(direction)), direction))
            best = select(short & (point.value < best.value), point, best)
        return best

    point = jax.lax.cond(any_lane(short), improved, lambda: outcome.point)
    matvecs = outcome.num_matvecs + short.astype(jnp.int32) * (2 if weights is None else 4)
    return found._replace(outcome=outcome._replace(point=point, num_matvecs=matvecs))


def _best_along(sphere: Sphere, uphill: Vector) -> Point:
    d = sphere.retract(uphill)
    slope, curvature = inner(sphere.linear, d), inner(d, sphere.apply(d))
    return sphere.evaluate(scale(jnp.where(curvature > slope, -slope / curvature, -1), d))
