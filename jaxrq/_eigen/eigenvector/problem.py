"""The eigenproblem at unit size, and the test that a vector solves it."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.options import Tolerance, rounding_level, swamping_level
from ..._core.results import Failure, Status
from ..._core.vectors import (
    Real,
    all_finite,
    inner,
    largest_entry,
    magnitude,
    norm,
    normalise,
    safe_norm,
    typical_entry,
)
from ..._linalg.proportion import at_unit_size
from ..._operators.base import LinearMap
from ..._operators.dense import Matrix
from ..._operators.measure import Probes
from .function import EigenvectorFunction

SETUP_MATVECS = 2
MEASURE_MATVECS = 2


class Point(NamedTuple):
    """A unit vector, its Rayleigh quotient, and `A x - quotient x`."""

    vector: Float[Array, " n"]
    quotient: Real
    residual: Float[Array, " n"]


class Measured(NamedTuple):
    """A point whose residual comes from a product of its own, with the rounding level there."""

    point: Point
    residual_norm: Real
    rounding: Real


class Problem(eqx.Module):
    """The caller's matrix is `unit * (apply + shift I)`, and the other fields are in that unit.

    Attributes:
        generic: A random vector whose entries are of size 1/2 to 3/2.
        width: A lower bound on the diameter of the field of values, which for a symmetric matrix
            is the width of the spectrum.
        least_row: The size of the smallest row that is not zero.
        typical_row: The size of most rows, which a few huge ones do not change.
    """

    operator: LinearMap
    function: EigenvectorFunction
    tolerance: Tolerance
    unit: Real
    shift: Real
    generic: Float[Array, " n"]
    width: Real
    least_row: Real
    typical_row: Real

    def apply(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.operator._general_product(x) / self.unit

    def apply_transpose(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        return jax.vjp(self.apply, x)[1](x)[0]

    def height(
        self, quotient: Float[Array, "*points"], misfit: Float[Array, "*points"]
    ) -> Float[Array, "*points"]:
        """The eigenvector function at a unit vector with this squared residual."""
        return self.function.on_sphere(quotient + self.shift, misfit)

    def measure(self, x: Float[Array, " n"]) -> Measured:
        """The direction of x as it would be returned, judged afresh."""
        x = normalise(at_unit_size(x)[0])
        x = jnp.where(largest_entry(x, x) < 0, -x, x)
        image = self.apply(x)
        point = rayleigh_point(x, jnp.zeros_like(self.unit), image)

        # Rounding x and the terms of `A x` acts like a random change to each entry of x. Large
        # entries of A that x does not touch thus excuse nothing.
        terms = jnp.maximum(safe_norm(self.apply(self.generic * x)), self.least_row)
        rounding = jnp.minimum(rounding_level(terms), swamping_level(self.typical_row))
        rounding = jnp.maximum(rounding, rounding_level(jnp.abs(point.quotient)))
        return Measured(point, safe_norm(point.residual), rounding)

    def allowed_residual(self, quotient: Real, rounding: Real) -> Real:
        scale = jnp.minimum(self.width, jnp.abs(quotient + self.shift))
        return jnp.maximum(self.tolerance.bound(scale), rounding)

    def accepts(self, quotient: Real, residual_norm: Real, allowed: Real) -> Bool[Array, ""]:
        """Whether this is an eigenpair at which the function vanishes."""
        wrong_by = -self.function.sign * (quotient + self.shift)
        return (residual_norm <= allowed) & (wrong_by <= allowed)

    def is_solved_by(self, measured: Measured) -> Bool[Array, ""]:
        quotient = measured.point.quotient
        allowed = self.allowed_residual(quotient, measured.rounding)
        return self.accepts(quotient, measured.residual_norm, allowed)

    def eigenvalue(self, quotient: Real) -> Real:
        return self.unit * (quotient + self.shift)


def rayleigh_point(x: Float[Array, " n"], guess: Real, residual: Float[Array, " n"]) -> Point:
    """The point at a unit vector x, given `A x - guess x`."""
    for _ in range(2):  # The second pass removes the rounding error of the first.
        correction = inner(x, residual)
        guess, residual = guess + correction, residual - correction * x
    return Point(x, guess, residual)


def without_shift(A: LinearMap, size: int, dtype: np.dtype) -> tuple[LinearMap, Real]:
    """A, as it is and ready for a solver, less a multiple of the identity; and that multiple.

    Only an array is shifted, by the point nearest zero in the range of its diagonal.
    """
    if not isinstance(A, Matrix):
        return A._specialise(size, dtype), jnp.zeros((), dtype)
    _, shift = A._centred(size, dtype)
    return Matrix(A.matrix.astype(dtype) - shift * jnp.eye(size, dtype=dtype)), shift


def at_unit_scale(
    operator: LinearMap,
    shift: Real,
    function: EigenvectorFunction,
    tolerance: Tolerance,
    probes: Probes,
) -> tuple[Problem, Failure]:
    first, second = (z + jnp.where(z < 0, -0.5, 0.5) for z in probes)
    images = [operator._general_product(z) for z in (first, second)]
    unit = magnitude(images)
    images = [image / unit for image in images]
    rows = jnp.maximum(*map(jnp.abs, images))
    spread = images[0] - inner(first, images[0]) / inner(first, first) * first
    problem = Problem(
        operator,
        function,
        Tolerance(tolerance.rtol, tolerance.atol / unit),
        unit,
        shift / unit,
        generic=first,
        width=norm(spread) / norm(first),
        least_row=jnp.min(rows, where=rows > 0, initial=1),
        typical_row=typical_entry(rows),
    )
    message = "A product with `A` holds NaN or inf."
    return problem, Failure(~all_finite(images), Status.non_finite, message)
