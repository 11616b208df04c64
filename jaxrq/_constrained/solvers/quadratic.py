"""The iterate of a solver that only goes downhill, its gradient, and the locally optimal step.

The step goes to the best point in the span of the iterate, its last move and one more direction.
The first two are kept B-orthonormal with their images, so a step takes one product. A complex space
counts as a real one of twice the dimension.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._core.precision import matmul
from ..._core.vectors import Real, Tree, Vector, inner, norm, reciprocal, select, vdot, zeros_like
from ..._linalg.cg import Linear
from ..sphere import Point
from .model import Model

_MAX_PASSES = 3
_FIRST_RESTART = 16

Triple = Float[Array, "3"]


class Column(NamedTuple):
    """A vector x with `H x` and `B x`, neither of them projected. Without B the last is `None`."""

    vector: Vector
    image: Vector
    under_B: Vector | None

    @property
    def mass_image(self) -> Vector:
        return self.vector if self.under_B is None else self.under_B


class Iterate(NamedTuple):
    """The point `distance * unit_vector`, and the `move` that led there, which is zero at a start.

    `memory` is whatever else a solver keeps from step to step.
    """

    unit_vector: Column
    move: Column
    distance: Real
    memory: PyTree[Array] = None


class Gradient(NamedTuple):
    """`Hy + g - multiplier By`, projected, and what else an iterate says about itself.

    Attributes:
        scale: What scales `unit_vector` to unit length, from which rounding lets it drift.
        quotient: The Rayleigh quotient of `unit_vector`.
    """

    vector: Vector
    point: Point
    scale: Real
    quotient: Real

    @property
    def direction(self) -> Vector:
        return reciprocal(self.point.residual) * self.vector


class Quadratic(NamedTuple):
    """A problem of the kind of `SphereProblem`, given by functions."""

    matvec: Linear
    mass_matvec: Linear | None
    project: Linear
    linear: Vector
    phase_is_free: Bool[Array, ""]
    ball: bool

    def column(self, x: Vector) -> Column:
        return Column(x, self.matvec(x), None if self.mass_matvec is None else self.mass_matvec(x))

    def iterate(self, unit_vector: Vector, distance: Real) -> Iterate:
        column = self.column(unit_vector)
        return Iterate(column, zeros_like(column), distance)

    def gradient(self, at: Iterate) -> Gradient:
        u, distance = at.unit_vector, at.distance
        mass_square, energy, along = (
            inner(u.vector, x) for x in (u.mass_image, u.image, self.linear)
        )
        square = None if u.under_B is None else inner(u.vector, u.vector)

        scale = reciprocal(jnp.sqrt(mass_square))
        quotient, factor = scale**2 * energy, scale * distance
        multiplier = slope = distance**2 * quotient + factor * along
        if self.ball:
            multiplier = jnp.where(distance < 1, 0, jnp.minimum(slope, 0))
        length = distance if square is None else factor * jnp.sqrt(square)
        value = slope + factor * along
        vector = self.project(self.linear + factor * (u.image - multiplier * u.mass_image))
        return Gradient(vector, Point(multiplier, norm(vector), value, length), scale, quotient)

    def step(
        self, at: Iterate, gradient: Gradient, direction: Vector, size: Real, steps: Int[Array, ""]
    ) -> tuple[Iterate, Real]:
        """The iterate after so many `steps` and one more, and a better bound on the `size` of H."""
        u, d = at.unit_vector, at.move

        def remove(w: Vector) -> Vector:
            along = vdot(u.mass_image, w)
            if along.dtype.kind == "c":
                # Turning the phase of an eigenvector changes nothing, so it is not searched.
                along = jnp.where(self.phase_is_free, along, along.real)
            return w - along * u.vector - inner(d.mass_image, w) * d.vector

        w = self.column(self.new_part(remove, direction))
        d_scale, w_scale = (reciprocal(jnp.sqrt(inner(x.vector, x.mass_image))) for x in (d, w))
        scales = jnp.stack([gradient.scale, d_scale, w_scale])
        slopes = scales * jnp.stack([inner(x.vector, gradient.vector) for x in (u, d, w)])
        pairs = (u, d), (u, w), (d, d), (d, w), (w, w)
        ud, uw, dd, dw, ww = (inner(x.vector, y.image) for x, y in pairs)
        H = _from_entries([ud, ud, uw, ud, dd, dw, uw, dw, ww], (3, 3)) * scales[:, None] * scales
        H = jnp.where(_places(3, 3) == 0, gradient.quotient, H)
        first, multiplier = _places(3) == 0, gradient.point.multiplier
        model = Model.of(H, slopes, scales > 0, first, at.distance, multiplier, size)
        found = model.minimise(self.ball)
        x, inside = model.refined(found, _newton_step(model.K, slopes, found.inside))

        # The two new vectors are a rotation of the two old ones, so no error is magnified.
        sideways = jnp.sqrt(x[1] ** 2 + x[2] ** 2)
        length = jnp.sqrt(x[0] ** 2 + sideways**2)
        across = jnp.where(first, -sideways, x[0] * x * reciprocal(sideways))
        # Moves made before the multiplier settled would spoil the conjugacy of all later ones,
        # so the move is dropped at every power of two.
        restart = is_restart(steps + 1)
        rows = jnp.where(_places(2)[:, None] == 0, x, jnp.where(restart, 0, across))
        # A matrix product keeps XLA from repeating the scalar work in the loops over long vectors.
        rows = matmul(rows, jnp.eye(3, dtype=rows.dtype) * scales * reciprocal(length))
        unit_vector, move = ((a * Tree(u) + b * Tree(d) + c * Tree(w)).leaves for a, b, c in rows)
        size = jnp.maximum(size, jnp.max(jnp.abs(H))) if self.mass_matvec is None else size
        return Iterate(unit_vector, move, jnp.where(inside, length, 1)), size

    def new_part(self, remove: Linear, w: Vector) -> Vector:
        """What the projection `remove` leaves of w, rescaled, or zero if that is only rounding."""

        def sweep(state: tuple) -> tuple:
            w, square, passes = state
            w = self.project(reciprocal(jnp.sqrt(square)) * remove(w))
            return w, inner(w, w), passes + 1

        w, square, _ = jax.lax.while_loop(
            lambda state: (state[2] == 0) | ((state[1] < 1 / 16) & (state[2] < _MAX_PASSES)),
            sweep,
            (w, inner(w, w), jnp.int32(0)),
        )
        return select(square < 1 / 16, zeros_like(w), w)


def is_restart(steps: Int[Array, ""]) -> Bool[Array, ""]:
    return (steps >= _FIRST_RESTART) & (steps & (steps - 1) == 0)


def _places(*shape: int) -> Int[Array, "..."]:
    return jnp.arange(math.prod(shape), dtype=jnp.int32).reshape(shape)


def _from_entries(entries: list[Real], shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Selecting by place is one small kernel, where stacking would be one for each entry."""
    array = jnp.broadcast_to(entries[0], shape)
    for place, entry in enumerate(entries[1:], 1):
        array = jnp.where(_places(*shape) == place, entry, array)
    return array


def _newton_step(K: Float[Array, "3 3"], slopes: Triple, inside: Bool[Array, ""]) -> Triple:
    """By elimination, and NaN unless K is definite. On the sphere the first unknown stays zero."""
    inverse = jnp.where(inside, jnp.where(K[0, 0] > 0, 1 / K[0, 0], jnp.nan), 0)
    p, q = inverse * K[0, 1], inverse * K[0, 2]
    a, b, c = K[1, 1] - p * K[0, 1], K[1, 2] - p * K[0, 2], K[2, 2] - q * K[0, 2]
    r, s, determinant = slopes[1] - p * slopes[0], slopes[2] - q * slopes[0], a * c - b * b
    factor = jnp.where((a > 0) & (determinant > 0), 1 / determinant, jnp.nan)
    y, z = factor * (c * r - b * s), factor * (a * s - b * r)
    return -_from_entries([inverse * slopes[0] - p * y - q * z, y, z], (3,))
