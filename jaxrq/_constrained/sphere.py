"""The core problem: a quadratic on the unit sphere, or in the unit ball.

    minimise y'Hy + 2 Re(g'y)  over the y of a subspace with y'By = 1, or y'By <= 1

A stationary point has `Hy + g = multiplier * By`. It is the global minimum exactly when the
multiplier is at most the lowest eigenvalue of `(H, B)` on the subspace. In the ball the multiplier
is also at most zero, and zero inside.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._core.dtypes import epsilon
from .._core.options import Tolerance, rounding_level
from .._core.vectors import (
    Real,
    Vector,
    add,
    add_scaled,
    inner,
    largest_entry,
    norm,
    reciprocal,
    scale,
    select,
    vdot,
    zeros_like,
)
from .._operators.base import LinearMap
from .mass import Mass
from .preconditioner import Preconditioner
from .subspace import Subspace


class Point(NamedTuple):
    """A feasible vector, with what one product tells about it. `length` is its 2-norm."""

    vector: Vector
    multiplier: Real
    residual: Real
    value: Real
    length: Real


class Sphere(NamedTuple):
    """The problem, in units in which the operator is of size about one.

    Attributes:
        operator: With `unit` it gives H, before projection.
        unit: The power of two by which the caller's operator is divided.
        shift: The multiple of the identity that was taken out of the operator.
        linear: g. It is exactly zero where it is no more than rounding.
        ceiling: What the multiplier may not pass: zero in the ball, and `None` on the sphere.
        floor: A number that no eigenvalue lies below. It is -inf unless the entries prove one.
        random: A random vector of the subspace, of unit 2-norm.
        random_length: The length of the projection from which `random` was normalised.
        guess: The caller's start as a feasible vector, if there is one.
        width: A lower bound on the width of the spectrum, or with B an estimate.
        norm: A lower bound on the norm of the operator, which solvers improve.
    """

    operator: LinearMap
    unit: Real
    shift: Real
    subspace: Subspace
    mass: Mass | None
    preconditioner: Preconditioner | None
    linear: Vector
    ceiling: Real | None
    floor: Real
    random: Vector
    random_length: Real
    guess: Vector | None
    width: Real
    norm: Real
    tolerance: Tolerance

    def apply(self, x: Vector) -> Vector:
        return scale(1 / self.unit, self.operator._apply(x))

    def weigh(self, x: Vector) -> Vector:
        """`B x`, before projection."""
        return x if self.mass is None else self.mass.operator._apply(x)

    def unweigh(self, r: Vector) -> Vector:
        """`B^-1 r` on the subspace, once it is projected."""
        return r if self.mass is None else self.mass.solve(self.subspace, r)

    def precondition(self, r: Vector) -> Vector:
        return r if self.preconditioner is None else self.preconditioner.apply(self.subspace, r)

    def inner(self, x: Vector, y: Vector) -> Real:
        """`Re(x'By)`."""
        return inner(x, self.weigh(y))

    def reach(self, x: Vector) -> Real:
        """The length of x as B measures it."""
        return jnp.sqrt(self.inner(x, x))

    def retract(self, x: Vector, inside: Bool[Array, ""] | bool = False) -> Vector:
        """x, projected and scaled to the sphere. With `inside` it is scaled only if too long."""
        x = self.subspace.project(x)
        reach = self.reach(x)
        return scale(reciprocal(jnp.where(inside, jnp.maximum(reach, 1), reach)), x)

    def is_inside(self, y: Vector) -> Bool[Array, ""]:
        """Whether y lies within the ball by more than rounding."""
        if self.ceiling is None:
            return jnp.array(False)
        rounding = rounding_level(self.mass_norm() * inner(y, y))
        return jnp.isfinite(self.ceiling) & (self.inner(y, y) < 1 - rounding)

    def mass_norm(self) -> Real:
        return jnp.ones_like(self.norm) if self.mass is None else jnp.maximum(self.mass.norm, 1)

    def evaluate(self, y: Vector) -> Point:
        project = self.subspace.project
        gradient = add(project(self.apply(y)), self.linear)
        multiplier = slope = inner(y, gradient)
        if self.ceiling is not None:
            multiplier = jnp.where(self.is_inside(y), 0, jnp.minimum(slope, self.ceiling))
        weighed = y if self.mass is None else project(self.weigh(y))
        residual = norm(add_scaled(gradient, -multiplier, weighed))
        is_unit = self.mass is None and self.ceiling is None
        length = jnp.ones_like(slope) if is_unit else norm(y)
        return Point(y, multiplier, residual, slope + inner(self.linear, y), length)

    def start(self) -> Vector:
        """The caller's start, or else a cold one."""
        return self.cold_start() if self.guess is None else self.guess

    def cold_start(self) -> Vector:
        """The middle of the ball. On the sphere, the direction of descent or else a random one."""
        if self.ceiling is not None:
            return zeros_like(self.linear)
        y = select(norm(self.linear) > 0, scale(-1, self.linear), self.random)
        return scale(reciprocal(self.reach(y)), y)

    def requested_residual(self, multiplier: Real, length: Real) -> Real:
        # An error in the residual moves the multiplier and the value by `length` times as much.
        size = jnp.minimum(self.width, jnp.abs(multiplier + self.shift)) / jnp.maximum(length, 1)
        if self.ceiling is not None:
            size = jnp.maximum(size, norm(self.linear))
        return self.tolerance.bound(size)

    def terms(self, multiplier: Real, operator_norm: Real, length: Real) -> Real:
        """The size of what the residual is summed from."""
        if self.mass is not None:
            # Solvers that divide by B report the norm of that quotient, which excuses nothing.
            operator_norm = jnp.minimum(operator_norm, 8 * self.norm)
            operator_norm = jnp.maximum(operator_norm, jnp.abs(multiplier) * self.mass.norm)
        return operator_norm * length + norm(self.linear)

    def allowed_residual(self, multiplier: Real, operator_norm: Real, length: Real) -> Real:
        rounding = rounding_level(self.terms(multiplier, operator_norm, length))
        return jnp.maximum(self.requested_residual(multiplier, length), rounding)

    def target_residual(self, multiplier: Real, operator_norm: Real, length: Real) -> Real:
        """What to aim an estimate at. It leaves most of the rounding level to actual rounding."""
        return self.allowed_residual(multiplier, operator_norm, length / 16)

    def is_stationary(self, point: Point, operator_norm: Real) -> Bool[Array, ""]:
        allowed = self.allowed_residual(point.multiplier, operator_norm, point.length)
        return point.residual <= allowed

    def slack(self, multiplier: Real, operator_norm: Real, length: Real) -> Real:
        """How far apart a multiplier and an eigenvalue may be and still count as equal."""
        length = jnp.maximum(length, 1)
        # The caller's diagonal was rounded with its shift in place.
        stored = 2 * epsilon(self.shift.dtype) * jnp.abs(self.shift)
        return length * self.allowed_residual(multiplier, operator_norm, length) + stored

    def threshold(self, point: Point, operator_norm: Real) -> Real:
        """If all eigenvalues lie above this, a stationary point is the one global minimiser."""
        return point.multiplier + self.slack(point.multiplier, operator_norm, point.length)

    def orient(self, eigenpair: Point, operator_norm: Real) -> tuple[Vector, Real]:
        """A lowest eigenvector z, turned so that the minimiser has a positive part of it, and z'g.

        Where g has no say, as in the hard case, the largest entry of z is made real and positive.
        The z'g returned is negative, if only by a rounding error: that small change to g turns
        the hard case into a nearly hard one, which needs no treatment of its own.
        """
        z, multiplier, residual, _, length = eigenpair
        tiny = epsilon(self.norm.dtype) * jnp.minimum(
            operator_norm, self.terms(multiplier, operator_norm, length)
        )
        coupling = vdot(z, self.linear)
        noise = jnp.minimum(2 * residual + 4 * tiny, 1e-3 * norm(self.linear))
        noise = jnp.minimum(noise, self.allowed_residual(multiplier, operator_norm, length) / 4)
        decided = jnp.abs(coupling) > noise
        phase = jnp.where(decided, -coupling, jnp.conj(largest_entry(z, z)))
        strength = jnp.maximum(jnp.where(decided, jnp.abs(coupling), 0), tiny)
        return scale(jnp.sign(phase), z), -strength
