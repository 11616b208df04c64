"""A function with its feasible set, and whether a point is stationary for it."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._core.accuracy import ROUNDING_MULTIPLE
from .._core.compiling import explicit_sharding
from .._core.dtypes import epsilon, working_dtype
from .._core.space import Space, seed_of
from .._core.vectors import Real, Vector, as_pytree, as_vector, safe_norm, size_of, zeros_like
from .solvers.parameters import matching

# One random direction underestimates some entries badly. The largest response to four does not.
_PROBES = 4
ROUNDING_EVALUATIONS = 2 * _PROBES


class Stationarity(NamedTuple):
    """Two measures that both are `|g|` without a projection.

    Attributes:
        residual: `|x - P(x - g)|`.
        force: The part of g that the set does not bear. Unlike `residual` it scales with f, however
            small the set is.
    """

    residual: Real
    force: Real


class Evaluation(NamedTuple):
    """A point with what is known there. See `Stationarity` for the last two."""

    x: Vector
    value: Real
    gradient: Vector
    residual: Real
    force: Real

    @property
    def finite(self) -> Bool[Array, ""]:
        # A projection can make a finite residual of an infinite gradient, but not a finite force.
        return jnp.isfinite(self.value) & jnp.isfinite(self.residual) & jnp.isfinite(self.force)


class Objective(eqx.Module):
    """`f` and the projection P as functions of x alone. All that they depend on is a leaf."""

    f: Callable
    projection: Callable | None

    def value(self, x: Vector) -> Real:
        with jax.default_matmul_precision("highest"):
            return self.f(as_pytree(x))

    def evaluate(self, x: Vector) -> tuple[Real, Vector]:
        """The value, and the direction of steepest ascent."""
        # The rules of differentiation in f are traced only now.
        with jax.default_matmul_precision("highest"):
            value, grad = jax.value_and_grad(self.value)(x)
        return value, jax.tree.map(jnp.conj, grad)

    def gradient(self, x: Vector) -> Vector:
        return self.evaluate(x)[1]

    def at(self, x: Vector, known: tuple[Real, Vector] | None = None) -> Evaluation:
        """The evaluation at x, from the value and the gradient if they are `known`."""
        value, gradient = self.evaluate(x) if known is None else known
        residual, force = self.stationarity(x, gradient)
        return Evaluation(x, value.astype(residual.dtype), gradient, residual, force)

    def project(self, x: Vector) -> Vector:
        if self.projection is None:
            return x
        with jax.default_matmul_precision("highest"):
            return as_vector(matching(as_pytree(x), self.projection(as_pytree(x))))

    def stationarity(self, x: Vector, gradient: Vector) -> Stationarity:
        size, length = safe_norm(gradient), safe_norm(x)
        if self.projection is None:
            return Stationarity(size, size)
        # `x - g` rounds a small gradient away. A step as long as x does not, and in exact
        # arithmetic the force only falls as the step grows.
        t = _balanced_step(x, gradient)
        force = safe_norm(self.project(x - t * gradient) - x) / t
        residual = safe_norm(self.project(x - gradient) - x)
        rounded = (t > 1) & (residual <= ROUNDING_MULTIPLE * epsilon(t.dtype) * length)
        return Stationarity(jnp.where(rounded, force, residual), force)

    def curvature(self, x: Vector) -> Vector:
        """The Hessian times a fixed random vector of unit length."""
        return jax.jvp(self.gradient, (x,), (random_phases(x) / size_of(x) ** 0.5,))[1]


def _balanced_step(x: Vector, gradient: Vector) -> Real:
    """The step size at which the step is as long as x."""
    length, size = safe_norm(x), safe_norm(gradient)
    return jnp.minimum(
        jnp.where((length > 0) & (size > 0), length / size, 1), jnp.finfo(size.dtype).max
    )


def random_like(x: Vector, draw: int | Int[Array, ""] = 0) -> Vector:
    """A fixed random vector whose leaves are real or complex, and sharded, as those of x are."""
    leaves, structure = jax.tree.flatten(x)
    first = seed_of(None) + jnp.uint32(draw * len(leaves))

    def like(leaf: Array, seed: Array) -> Array:
        draw = functools.partial(Space.of(leaf).random, dtype=working_dtype(leaf))
        if (sharding := explicit_sharding(leaf)) is None:
            return draw(seed)
        with jax.sharding.use_abstract_mesh(sharding.mesh.abstract_mesh):
            return jax.sharding.auto_axes(draw, out_sharding=sharding.spec)(seed)

    return jax.tree.unflatten(structure, [like(leaf, first + i) for i, leaf in enumerate(leaves)])


def random_phases(x: Vector, draw: int | Int[Array, ""] = 0) -> Vector:
    """`random_like`, with entries of the size one."""
    return jax.tree.map(jnp.sign, random_like(x, draw))


def is_at_rounding_level(
    objective: Objective, x: Vector, value: Real, gradient: Vector, stalled: Bool[Array, ""]
) -> Bool[Array, ""]:
    """Whether the gradient is no more than its own rounding error.

    The test is entry by entry: in a norm, the rounding of one large variable would excuse the
    gradient of all the others.
    """
    if objective.projection is None:
        return _within(gradient, _gradient_error(objective, x, abs(x), value, gradient, stalled))

    # A projection can spread the rounding of a large entry over the small ones.
    unit = ROUNDING_MULTIPLE * epsilon(value.dtype)
    sizes = jax.tree.map(jnp.maximum, abs(x), _spread(objective, x, unit * abs(x)) / unit)
    error = _gradient_error(objective, x, sizes, value, gradient, stalled)

    def holds(t: Real) -> Bool[Array, ""]:
        z = x - t * gradient
        allowed = _spread(objective, z, unit * abs(z) + t * error) + unit * sizes
        return _within(objective.project(z) - x, allowed)

    # Either step size may round away a part of the gradient that the other shows.
    t = _balanced_step(x, gradient)
    return jnp.all(jax.lax.map(holds, jnp.stack([t, jnp.ones_like(t)])))


def _spread(objective: Objective, z: Vector, uncertainty: Vector) -> Vector:
    """How far each entry of the projection of z moves if each entry of z does by `uncertainty`."""
    projected = objective.project(z)

    def response(probe: Array) -> Vector:
        # Both signs of each direction, since a projection may follow only one.
        direction = uncertainty * random_phases(z, probe // 2) * (1 - 2 * (probe % 2))
        return objective.project(z + direction) - projected

    return _largest(response, 2 * _PROBES, uncertainty)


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
            # The last probe reverses the first, since the domain of f may end on one side. Under
            # entries of unequal size no sum cancels by design.
            draw, sign = probe % (_PROBES - 1), jnp.where(probe == _PROBES - 1, -1, 1)
            direction = sizes * (random_phases(x, draw) + random_like(x, draw) / 2) * sign
            return objective.gradient(x + eps**0.5 * direction) - gradient

        return _largest(change, _PROBES, sizes) / eps**0.5

    def total(changes: Array, g: Array) -> Array:
        cancelling = jnp.where(stalled, jnp.sqrt(changes[1]) * jnp.sqrt(jnp.abs(value)), 0)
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


def _within(x: Vector, bounds: Vector) -> Bool[Array, ""]:
    inside = jax.tree.map(lambda a, bound: jnp.all(jnp.abs(a) <= bound), x, bounds)
    return functools.reduce(jnp.logical_and, jax.tree.leaves(inside))
