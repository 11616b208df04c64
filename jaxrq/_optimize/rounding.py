"""Whether a gradient is no more than its own rounding error.

The test is entry by entry: in a norm, the rounding of one large variable would excuse the gradient
of all the others.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._core.dtypes import epsilon
from .._core.options import ROUNDING_MULTIPLE
from .._core.vectors import Real, Vector, add_scaled, scale, select, zeros_like
from .objective import Objective, balanced_step, random_signs

# One random direction underestimates some entries badly. The largest response to four does not.
_PROBES = 4
ROUNDING_EVALUATIONS = 2 * _PROBES


def is_at_rounding_level(
    objective: Objective, x: Vector, value: Real, gradient: Vector, stalled: Bool[Array, ""]
) -> Bool[Array, ""]:
    sizes = jax.tree.map(jnp.abs, x)
    if objective.projection is None:
        return _within(gradient, _gradient_error(objective, x, sizes, value, gradient, stalled))

    # A projection can spread the rounding of a large entry over the small ones.
    unit = ROUNDING_MULTIPLE * epsilon(value.dtype)
    spread = _spread(objective, x, scale(unit, sizes))
    sizes = jax.tree.map(jnp.maximum, sizes, scale(1 / unit, spread))
    error = _gradient_error(objective, x, sizes, value, gradient, stalled)

    def holds(t: Real) -> Bool[Array, ""]:
        z = add_scaled(x, -t, gradient)
        doubt = jax.tree.map(lambda z, e: unit * jnp.abs(z) + t * e, z, error)
        allowed = add_scaled(_spread(objective, z, doubt), unit, sizes)
        return _within(add_scaled(objective.project(z), -1, x), allowed)

    # Either step size may round away a part of the gradient that the other shows.
    t = balanced_step(x, gradient)
    return jnp.all(jax.lax.map(holds, jnp.stack([t, jnp.ones_like(t)])))


def _spread(objective: Objective, z: Vector, doubt: Vector) -> Vector:
    """How far each entry of the projection of z moves if each entry of z does by `doubt`."""
    projected = objective.project(z)

    def response(probe: Array) -> Vector:
        # Both signs of each direction, since a projection may follow only one.
        direction = _times(doubt, random_signs(z, probe // 2))
        moved = objective.project(add_scaled(z, 1 - 2 * (probe % 2), direction))
        return add_scaled(moved, -1, projected)

    return _largest(response, 2 * _PROBES, doubt)


def _gradient_error(
    objective: Objective,
    x: Vector,
    sizes: Vector,
    value: Real,
    gradient: Vector,
    stalled: Bool[Array, ""],
) -> Vector:
    """What rounding x does to each entry and, once the descent has stalled, what cancels in it.

    In a least-squares problem with curvature L, the terms that cancel are of size `sqrt(L f)`. That
    is only an estimate, which a constant in f inflates.
    """
    eps = epsilon(value.dtype)

    def largest_change(sizes: Vector) -> Vector:
        def change(probe: Array) -> Vector:
            direction = _times(sizes, random_signs(x, probe))
            return add_scaled(objective.gradient(add_scaled(x, eps**0.5, direction)), -1, gradient)

        return jax.tree.map(lambda a: a / eps**0.5, _largest(change, _PROBES, sizes))

    def total(changes: Array, g: Array) -> Array:
        cancelling = select(stalled, jnp.sqrt(changes[1]) * jnp.sqrt(jnp.abs(value)), 0.0)
        return ROUNDING_MULTIPLE * eps * (changes[0] + cancelling + jnp.abs(g))

    both = jax.tree.map(lambda a: jnp.stack([a, jnp.ones_like(a)]), sizes)
    return jax.tree.map(total, jax.lax.map(largest_change, both), gradient)


def _largest(function: Callable[[Array], Vector], count: int, like: Vector) -> Vector:
    """The largest finite size of each entry over `function(0)` to `function(count - 1)`."""

    def larger(known: Array, entry: Array) -> Array:
        return jnp.where(jnp.isfinite(entry), jnp.maximum(known, jnp.abs(entry)), known)

    return jax.lax.fori_loop(
        0, count, lambda i, known: jax.tree.map(larger, known, function(i)), zeros_like(like)
    )


def _times(sizes: Vector, x: Vector) -> Vector:
    return jax.tree.map(lambda size, a: size.astype(a.dtype) * a, sizes, x)


def _within(x: Vector, bounds: Vector) -> Bool[Array, ""]:
    inside = jax.tree.map(lambda a, bound: jnp.all(jnp.abs(a) <= bound), x, bounds)
    return functools.reduce(jnp.logical_and, jax.tree.leaves(inside))
