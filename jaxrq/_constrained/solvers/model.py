"""The problem in the span of a few B-orthonormal vectors, among which the iterate lies."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._core.dtypes import epsilon
from ..._core.vectors import Real, inner
from ..._linalg.secular import response_in_ball, response_on_sphere
from ..._linalg.small_eigh import small_eigh

Short = Float[Array, " k"]
Square = Float[Array, "k k"]


class Minimum(NamedTuple):
    """The minimiser, its multiplier less the iterate's, and the eigenpairs of the model's K."""

    x: Short
    inside: Bool[Array, ""]
    rise: Real
    eigenvalues: Short
    rotation: Square


class Model(NamedTuple):
    """The iterate is `distance * unit_vector`, and K is H less its multiplier.

    `slopes`, the gradient there, gives the linear term, so that errors in H slow the iteration but
    cannot move its end. A vector that is not `present` has an eigenvalue far `away` to itself.
    """

    K: Square
    slopes: Short
    present: Bool[Array, " k"]
    unit_vector: Short
    distance: Real
    multiplier: Real
    perturbation: Real
    away: Real

    @staticmethod
    def of(
        H: Square,
        slopes: Short,
        present: Bool[Array, " k"],
        unit_vector: Short | Bool[Array, " k"],
        distance: Real,
        multiplier: Real,
        size: Real,
    ) -> "Model":
        """`size` is a lower bound on the norm of the whole H."""
        # A perturbation of the size of rounding keeps the iterate where two minimisers tie.
        perturbation = 2 * epsilon(H.dtype) * size
        away = 2 * len(H) * jnp.max(jnp.abs(H)) + 2 * jnp.abs(multiplier) + perturbation
        K = H + jnp.eye(len(H), dtype=H.dtype) * jnp.where(present, perturbation - multiplier, away)
        return Model(
            K,
            slopes,
            present,
            unit_vector.astype(H.dtype),
            distance,
            multiplier,
            perturbation,
            away,
        )

    def minimise(self, ball: bool) -> Minimum:
        noise, first = epsilon(self.K.dtype) * self.perturbation, jnp.arange(len(self.K)) == 0
        linear = self.slopes - self.distance * times(self.K, self.unit_vector)
        rotation, eigenvalues = small_eigh(self.K)

        components = times(rotation.T, linear)
        floor = jnp.where(times(rotation.T, self.unit_vector) < 0, noise, -noise)
        raised = jnp.where(first & ~(jnp.abs(components) > noise), floor, components)
        response, rise = response_on_sphere(eigenvalues, jnp.abs(raised), jnp.isfinite(self.away))
        x, inside = response * raised, jnp.array(False)
        if ball:
            unshifted = eigenvalues + self.multiplier
            response, inside = response_in_ball(unshifted, jnp.abs(components), self.perturbation)
            x = jnp.where(inside, response * components, x)
            rise = jnp.where(inside, -self.multiplier, rise)
        x = jnp.where(self.present, times(rotation, x), 0)
        return Minimum(x, inside, rise, eigenvalues, rotation)

    def refined(self, found: Minimum, newton: Short) -> tuple[Short, Bool[Array, ""]]:
        """The minimiser, given Newton's step, and whether it lies inside the ball.

        A short step would drown in the rounding of x. Newton's step then agrees with it, is exact
        in the relative sense, and makes the iteration that of conjugate gradients.
        """
        x, inside, here = found.x, found.inside, self.distance * self.unit_vector
        square = jnp.maximum(inner(newton, newton), inner(x - here, x - here) / 64)
        short = square < epsilon(x.dtype) * self.distance**2
        x = jnp.where(short & (inside == (self.distance < 1)), here + newton, x)
        return x, inside & (inner(x, x) < 1)


def times(matrix: Square, x: Short) -> Short:
    """`matrix @ x` as a sum, which fuses with the scalar work around it."""
    return jnp.sum(matrix * x[None], axis=1)
