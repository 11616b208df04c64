"""The core problem, a quadratic on the unit sphere, and what a solver of it must do.

    minimise y'Hy + 2 Re(g'y)  over unit vectors y of a subspace

A stationary point has `Hy + g = multiplier * y`. It is the global minimum exactly when the
multiplier is at most the lowest eigenvalue of H on the subspace.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact, Int

from ..._ground.dtypes import epsilon
from ..._ground.operators.base import Operator
from ..._ground.options import Tolerance, rounding_level
from ..._ground.result import History
from ..._ground.vectors import Real, add_scaled, inner, largest_entry, norm, reciprocal, scale, vdot
from .subspace import Subspace

Apply = Callable[[Inexact[Array, " n"]], Inexact[Array, " n"]]


class Point(NamedTuple):
    """A feasible vector, with what one product tells about it."""

    vector: Inexact[Array, " n"]
    multiplier: Real
    residual: Real
    value: Real


class Sphere(NamedTuple):
    """The problem, in units in which the operator is of size about one.

    Attributes:
        operator: With `unit` it gives H, before projection.
        unit: The power of two by which the caller's operator is divided.
        shift: The multiple of the identity that was taken out of the operator.
        linear: g. It is exactly zero where it is no more than rounding.
        random: A random unit vector of the subspace.
        random_length: The length of the projection from which `random` was normalised.
        guess: The caller's start as a unit vector of the subspace, if there is one.
        width: A lower bound on the width of the spectrum of H.
        norm: A lower bound on the norm of the operator, which solvers improve.
    """

    operator: Operator
    unit: Real
    shift: Real
    subspace: Subspace
    linear: Inexact[Array, " n"]
    random: Inexact[Array, " n"]
    random_length: Real
    guess: Inexact[Array, " n"] | None
    width: Real
    norm: Real
    tolerance: Tolerance

    def apply(self, x: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
        return scale(1 / self.unit, self.operator._product(x))

    def evaluate(self, y: Inexact[Array, " n"]) -> Point:
        gradient = self.subspace.project(self.apply(y)) + self.linear
        multiplier = inner(y, gradient)
        residual = norm(add_scaled(gradient, -multiplier, y))
        return Point(y, multiplier, residual, multiplier + inner(self.linear, y))

    def start(self) -> Inexact[Array, " n"]:
        """The caller's start, or else the direction of descent, or else a random one."""
        if self.guess is not None:
            return self.guess
        length = norm(self.linear)
        return jnp.where(length > 0, scale(-reciprocal(length), self.linear), self.random)

    def requested_residual(self, multiplier: Real) -> Real:
        return self.tolerance.bound(jnp.minimum(self.width, jnp.abs(multiplier + self.shift)))

    def allowed_residual(self, multiplier: Real, operator_norm: Real) -> Real:
        rounding = rounding_level(operator_norm + norm(self.linear))
        return jnp.maximum(self.requested_residual(multiplier), rounding)

    def target_residual(self, multiplier: Real, operator_norm: Real) -> Real:
        """What to aim an estimate at. It leaves most of the rounding level to actual rounding."""
        return self.allowed_residual(multiplier, operator_norm / 16)

    def slack(self, multiplier: Real, operator_norm: Real) -> Real:
        """How far apart a multiplier and an eigenvalue may be and still count as equal."""
        # The caller's diagonal was rounded with its shift in place.
        stored = 2 * epsilon(self.shift.dtype) * jnp.abs(self.shift)
        return self.allowed_residual(multiplier, operator_norm) + stored

    def orient(self, eigenpair: Point, operator_norm: Real) -> tuple[Inexact[Array, " n"], Real]:
        """A lowest eigenvector z, turned so that the minimiser has a positive part of it, and z'g.

        Where g has no say, as in the hard case, the largest entry of z is made real and positive.
        The z'g returned is negative, if only by a rounding error: that small change to g turns
        the hard case into a nearly hard one, which needs no treatment of its own.
        """
        z, tiny = eigenpair.vector, epsilon(self.norm.dtype) * operator_norm
        coupling = vdot(z, self.linear)
        noise = jnp.minimum(2 * eigenpair.residual + 4 * tiny, 1e-3 * norm(self.linear))
        noise = jnp.minimum(noise, self.allowed_residual(eigenpair.multiplier, operator_norm) / 4)
        decided = jnp.abs(coupling) > noise
        phase = jnp.where(decided, -coupling, jnp.conj(largest_entry(z, z)))
        strength = jnp.maximum(jnp.where(decided, jnp.abs(coupling), 0), tiny)
        return scale(jnp.sign(phase), z), -strength


class Outcome(NamedTuple):
    """What a solver found. The caller verifies it.

    Attributes:
        lowest: The lowest eigenvalue of H where the solver computed it, and otherwise inf.
        coupling: z'g for its eigenvector z, as `Sphere.orient` gives it, and otherwise zero.
        lower_bound: A number that no eigenvalue of H lies below. It is -inf where the check did
            not finish, and inf where the caller waived it.
        norm: The largest lower bound seen on the norm of the operator.
        out_of_steps: Whether the step limit cut short work on the answer.
    """

    point: Point
    lowest: Real
    coupling: Real
    lower_bound: Real
    norm: Real
    out_of_steps: Bool[Array, ""]
    num_steps: Int[Array, ""]
    num_matvecs: Int[Array, ""]
    history: History | None


class Controls(NamedTuple):
    """How a solver is to run.

    Attributes:
        active: False in a lane that has already failed or is already solved.
        history: The record to extend from row 1, if one is wanted.
        report: Takes whether a report is due, the step and the residual, if progress is wanted.
    """

    active: Bool[Array, ""]
    max_steps: int
    history: History | None
    report: Callable[[Array, Array, Array], None] | None


class Solver(eqx.Module):
    """A method for a quadratic on a sphere. It only iterates: the problem does all the rest."""

    @abc.abstractmethod
    def _minimise(self, sphere: Sphere, controls: Controls) -> Outcome: ...

    def _approximate_inverse(self, apply: Apply, like: Inexact[Array, " n"]) -> Apply | None:
        """A preconditioner for a positive definite operator, for the derivative's linear solve."""
        return None
