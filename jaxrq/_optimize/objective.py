"""A function with its feasible set, and how far a point is from being stationary for it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._core.compiling import explicit_sharding
from .._core.dtypes import epsilon
from .._core.options import ROUNDING_MULTIPLE, private_key
from .._core.vectors import Real, Vector, add_scaled, normalise, safe_norm
from .solvers.parameters import matching


class Stationarity(NamedTuple):
    """Two measures that both are `|g|` without a projection.

    Attributes:
        residual: `|x - P(x - g)|`.
        force: The part of g that the set does not bear. Unlike `residual` it scales with f, however
            small the set is.
    """

    residual: Real
    force: Real


class Objective(eqx.Module):
    """`f` and the projection P as functions of x alone. All that they depend on is a leaf."""

    f: Callable
    projection: Callable | None

    def evaluate(self, x: Vector) -> tuple[Real, Vector]:
        """The value, and the direction of steepest ascent."""
        value, grad = jax.value_and_grad(self.f)(x)
        return value, jax.tree.map(jnp.conj, grad)

    def gradient(self, x: Vector) -> Vector:
        return self.evaluate(x)[1]

    def project(self, x: Vector) -> Vector:
        return x if self.projection is None else matching(x, self.projection(x))

    def stationarity(self, x: Vector, gradient: Vector) -> Stationarity:
        size, length = safe_norm(gradient), safe_norm(x)
        if self.projection is None:
            return Stationarity(size, size)

        def movement(t: Any) -> Real:
            return safe_norm(add_scaled(self.project(add_scaled(x, -t, gradient)), -1, x))

        # `x - g` rounds a small gradient away. A step as long as x does not, and in exact
        # arithmetic `movement(t) / t` only falls as t grows.
        t = balanced_step(x, gradient)
        force, residual = movement(t) / t, movement(1)
        rounded = (t > 1) & (residual <= ROUNDING_MULTIPLE * epsilon(t.dtype) * length)
        return Stationarity(jnp.where(rounded, force, residual), force)

    def curvature(self, x: Vector) -> Vector:
        """The Hessian times a fixed random vector of unit length."""
        return jax.jvp(self.gradient, (x,), (normalise(random_signs(x)),))[1]


def balanced_step(x: Vector, gradient: Vector) -> Real:
    """The step size at which the step is as long as x."""
    length, size = safe_norm(x), safe_norm(gradient)
    return jnp.minimum(
        jnp.where((length > 0) & (size > 0), length / size, 1), jnp.finfo(size.dtype).max
    )


def random_vector(like: Vector, draw: Any = 0) -> Vector:
    """A fixed vector of normal random numbers."""
    leaves, structure = jax.tree.flatten(like)
    keys = jax.random.split(jax.random.fold_in(private_key(None), draw), len(leaves))
    drawn = [
        jax.random.normal(key, x.shape, x.dtype, out_sharding=explicit_sharding(x))
        for key, x in zip(keys, leaves, strict=True)
    ]
    return jax.tree.unflatten(structure, drawn)


def random_signs(like: Vector, draw: Any = 0) -> Vector:
    """A fixed random vector whose entries have the size one."""
    return jax.tree.map(jnp.sign, random_vector(like, draw))
