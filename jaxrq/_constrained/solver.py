"""What a solver of a quadratic on a sphere is given, and what it must return."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._core.results import History
from .._core.vectors import Real, Vector
from .sphere import Point, Sphere

Apply = Callable[[Vector], Vector]


class Outcome(NamedTuple):
    """What a solver found. The caller verifies it.

    Attributes:
        lowest: The lowest eigenvalue of H where the solver computed it, and otherwise inf.
        coupling: z'g for its eigenvector z, as `Sphere.orient` gives it, and otherwise zero.
        lower_bound: A number that no eigenvalue of H lies below. It is inf where the caller
            waived the check.
        norm: The largest lower bound seen on the norm of the operator.
        out_of_steps: Whether the step limit cut short work on the answer.
        bad_preconditioner: Whether the preconditioner proved indefinite.
    """

    point: Point
    lowest: Real
    coupling: Real
    lower_bound: Real
    norm: Real
    out_of_steps: Bool[Array, ""]
    bad_preconditioner: Bool[Array, ""]
    num_steps: Int[Array, ""]
    num_matvecs: Int[Array, ""]
    history: History | None

    @staticmethod
    def initial(sphere: Sphere, history: History | None, *, certify: bool) -> "Outcome":
        """The start, about which nothing is known yet."""
        infinity, no, zero = jnp.full_like(sphere.norm, jnp.inf), jnp.array(False), jnp.int32(0)
        return Outcome(
            point=Point(sphere.start(), infinity, infinity, infinity, jnp.ones_like(infinity)),
            lowest=infinity,
            coupling=jnp.zeros_like(infinity),
            lower_bound=sphere.floor if certify else infinity,
            norm=sphere.norm,
            out_of_steps=no,
            bad_preconditioner=no,
            num_steps=zero,
            num_matvecs=zero,
            history=history,
        )

    def is_global(self, sphere: Sphere) -> Bool[Array, ""]:
        """Whether the point, if it is stationary, was shown to be the global minimum."""
        multiplier, length = self.point.multiplier, self.point.length
        return multiplier <= self.lower_bound + 3 * sphere.slack(multiplier, self.norm, length)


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

    def _approximate_inverse(self, sphere: Sphere, apply: Apply) -> Apply | None:
        """A preconditioner for a positive definite operator, for the derivative's linear solve."""
        return None if sphere.preconditioner is None else sphere.precondition


def lower_bound_of(outcome: Outcome, found: Bool[Array, ""], bound: Real) -> Real:
    """The better of the outcome's bound and a new one, where that was `found`."""
    return jnp.where(found, jnp.maximum(bound, outcome.lower_bound), outcome.lower_bound)
