"""The locally optimal step: the best point in the span of the iterate, its last move and one more.

A frame holds the first two as B-orthonormal vectors with their images, so a step takes one
product. A complex space counts as a real one of twice the dimension.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._core.dtypes import epsilon
from .._core.vectors import (
    Real,
    Vector,
    add_scaled,
    inner,
    matmul,
    norm,
    reciprocal,
    scale,
    select,
    vdot,
    zeros_like,
)
from .._linalg.secular import response_in_ball, response_on_sphere
from .sphere import Point, Sphere

_MAX_PASSES = 3
_FIRST_RESTART = 16


class Column(NamedTuple):
    """A vector x with `H x` and `B x`, neither of them projected. Without B the last is `None`."""

    vector: Vector
    image: Vector
    mass_image: Vector | None

    @property
    def weighed(self) -> Vector:
        return self.vector if self.mass_image is None else self.mass_image


class Frame(NamedTuple):
    """The iterate is `reach * heading`. A `move` that there has not been is zero."""

    heading: Column
    move: Column
    reach: Real

    def at_step(self, steps: Int[Array, ""]) -> "Frame":
        """The frame, without its move at every power of two.

        Moves made before the multiplier settled would spoil the conjugacy of all later ones.
        """
        restart = (steps >= _FIRST_RESTART) & (jax.lax.population_count(steps) == 1)
        return self._replace(move=scale(~restart, self.move))


class Standing(NamedTuple):
    """What a frame says about its iterate.

    Attributes:
        gauge: What scales `heading` to unit length, from which rounding lets it drift.
        quotient: The Rayleigh quotient of `heading`.
        gradient: `Hy + g - multiplier By`, projected.
    """

    point: Point
    gauge: Real
    quotient: Real
    gradient: Vector

    @property
    def unit_gradient(self) -> Vector:
        return scale(reciprocal(self.point.residual), self.gradient)


class Quadratic(NamedTuple):
    """A problem of the kind of `Sphere`, given by functions."""

    apply: Callable[[Vector], Vector]
    weigh: Callable[[Vector], Vector] | None
    project: Callable[[Vector], Vector]
    linear: Vector
    phase_is_free: Bool[Array, ""]
    ball: bool

    @staticmethod
    def of(sphere: Sphere) -> "Quadratic":
        weigh = None if sphere.mass is None else sphere.weigh
        project, ball = sphere.subspace.project, sphere.ceiling is not None
        return Quadratic(
            sphere.apply, weigh, project, sphere.linear, norm(sphere.linear) == 0, ball
        )

    def column(self, x: Vector) -> Column:
        return Column(x, self.apply(x), None if self.weigh is None else self.weigh(x))

    def frame(self, heading: Vector, reach: Real) -> Frame:
        column = self.column(heading)
        return Frame(column, zeros_like(column), reach)

    def assess(self, frame: Frame) -> Standing:
        u, reach = frame.heading, frame.reach
        gauge = reciprocal(jnp.sqrt(inner(u.vector, u.weighed)))
        quotient, factor = gauge**2 * inner(u.vector, u.image), gauge * reach
        pull = factor * inner(u.vector, self.linear)
        multiplier = slope = reach**2 * quotient + pull
        if self.ball:
            multiplier = jnp.where(reach < 1, 0, jnp.minimum(slope, 0))
        gradient = add_scaled(self.linear, factor, add_scaled(u.image, -multiplier, u.weighed))
        gradient = self.project(gradient)
        length = reach if self.weigh is None else factor * norm(u.vector)
        point = Point(scale(factor, u.vector), multiplier, norm(gradient), slope + pull, length)
        return Standing(point, gauge, quotient, gradient)

    def step(
        self, frame: Frame, standing: Standing, direction: Vector, operator_norm: Real
    ) -> tuple[Frame, Real]:
        """The frame after a step, and a lower bound on the norm of H that the step gave."""
        u, d, gauge = frame.heading, frame.move, standing.gauge
        w = self.column(self._orthogonalise(frame, direction))
        gauges = jnp.stack([gauge, *(_gauge(x) for x in (d, w))])
        columns = (u, d, w)
        entries = {
            (i, j): inner(columns[i].vector, columns[j].image) for j in (1, 2) for i in range(j + 1)
        }
        H = jnp.array(
            [[entries.get((min(i, j), max(i, j)), gauge) for j in range(3)] for i in range(3)]
        )
        H = (gauges[:, None] * H * gauges[None]).at[0, 0].set(standing.quotient)
        slopes = gauges * jnp.stack([inner(x.vector, standing.gradient) for x in columns])
        x, inside = _minimise(
            H, slopes, gauges > 0, frame.reach, standing.point.multiplier, operator_norm, self.ball
        )

        # The two new vectors are a rotation of `heading` and the move, so no error is magnified.
        reach, sideways = norm(x), jnp.hypot(x[1], x[2])
        cosine, sine = x[0] * reciprocal(reach), sideways * reciprocal(reach)
        # The product also keeps XLA from fusing the scalar work into the loops over long vectors.
        rotation = jnp.array([[cosine, sine], [-sine, cosine]])
        first = jnp.array([True, False, False])
        parts = (
            jnp.where(first, 1, 0).astype(x.dtype),
            jnp.where(first, 0, x * reciprocal(sideways)),
        )
        heading, move = (
            add_scaled(add_scaled(scale(row[0], u), row[1], d), row[2], w)
            for row in matmul(rotation, jnp.stack(parts) * gauges[None])
        )
        curvature = jnp.max(jnp.abs(H)) if self.weigh is None else jnp.zeros_like(gauge)
        return Frame(heading, move, jnp.where(inside, reach, 1)), curvature

    def _orthogonalise(self, frame: Frame, w: Vector) -> Vector:
        """The part of w that is new to the frame, or zero if only rounding is."""
        u, d = frame.heading, frame.move

        def sweep(state: tuple) -> tuple:
            w, length, passes, _ = state
            along = vdot(u.weighed, w)
            # Turning the phase of an eigenvector changes nothing, so it is no direction to search.
            along = jnp.where(self.phase_is_free, along, along.real.astype(along.dtype))
            w = add_scaled(add_scaled(w, -along, u.vector), -inner(d.weighed, w), d.vector)
            w = self.project(scale(reciprocal(length), w))
            left = norm(w)
            return w, left, passes + 1, left < 1 / 4

        w, _, _, cancelled = jax.lax.while_loop(
            lambda state: state[3] & (state[2] < _MAX_PASSES),
            sweep,
            (w, norm(w), jnp.int32(0), jnp.array(True)),
        )
        return select(cancelled, zeros_like(w), w)


def _gauge(x: Column) -> Real:
    return reciprocal(jnp.sqrt(inner(x.vector, x.weighed)))


def _minimise(
    H: Float[Array, "3 3"],
    slopes: Float[Array, "3"],
    present: Bool[Array, "3"],
    reach: Real,
    multiplier: Real,
    operator_norm: Real,
    ball: bool,
) -> tuple[Float[Array, "3"], Bool[Array, ""]]:
    """The minimiser in three dimensions, and whether it lies inside the ball.

    The iterate is `reach * e1`. `slopes`, the gradient there, gives the linear term, so that
    errors in H slow the iteration but cannot move its end.
    """
    eps, identity = epsilon(H.dtype), jnp.eye(3, dtype=H.dtype)
    here = reach * identity[0]
    # A pull of the size of rounding towards the iterate keeps it where two minimisers tie.
    pull = 2 * eps * operator_norm
    away = 2 * (norm(H) + jnp.abs(multiplier)) + pull
    K = H + jnp.diag(jnp.where(present, pull - multiplier, away))
    eigenvalues, rotation = jnp.linalg.eigh(K)
    components = matmul(slopes - reach * K[0], rotation)
    floor = eps * pull * jnp.where(rotation[0, 0] < 0, 1, -1).astype(H.dtype)
    raised = components.at[0].set(
        jnp.where(jnp.abs(components[0]) > eps * pull, components[0], floor)
    )
    x = response_on_sphere(eigenvalues, jnp.abs(raised), jnp.isfinite(away)) * raised
    inside = jnp.array(False)
    if ball:
        response, inside = response_in_ball(eigenvalues + multiplier, jnp.abs(components), pull)
        x = jnp.where(inside, response * components, x)
    x = jnp.where(present, matmul(rotation, x), 0)

    # A short step would drown in the rounding of x. Newton's step then agrees with it, is exact
    # in the relative sense, and makes the iteration that of conjugate gradients.
    free = jnp.array([inside, True, True])
    K = jnp.where(free[:, None] & free[None], K, identity)
    newton = -jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(K), True), jnp.where(free, slopes, 0))
    short = jnp.maximum(norm(newton), norm(x - here) / 8) < eps**0.5 * reach
    short &= inside == (reach < 1)
    x = jnp.where(short, here + newton, x)
    return x, inside & (norm(x) < 1)
