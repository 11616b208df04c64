"""The number t for which `a = t b` holds best, in three senses of best.

With `a = Au` and `b = Bu` these are the Rayleigh quotients. With a step `a` and the change `b` that
it made in the gradient, they are the step sizes of Barzilai and Borwein.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from .._core.compiling import with_numpy_promotion
from .._core.vectors import Real, Vector, inner, magnitude

Scalar = Inexact[Array, ""]


class Proportion(NamedTuple):
    """The inner products of `a / a_unit` and `b / b_unit`, whose squares stay in range."""

    a_unit: Real
    b_unit: Real
    aa: Real
    ba: Scalar
    bb: Real

    @staticmethod
    def of(a: Vector, b: Vector, dot: Callable[[Vector, Vector], Scalar]) -> "Proportion":
        (a, a_unit), (b, b_unit) = at_unit_size(a), at_unit_size(b)
        aa, bb = inner(a, a), inner(b, b)
        a_unit, b_unit = jnp.where(aa == 0, b_unit, a_unit), jnp.where(bb == 0, a_unit, b_unit)
        return Proportion(a_unit, b_unit, aa, dot(b, a), bb)

    def standard(self) -> Scalar:
        """`b'a / b'b`, which minimises `|a - t b|`."""
        return self.a_unit / self.b_unit / self.bb * self.ba

    def harmonic(self) -> Scalar:
        """`a'a / a'b`, which minimises `|a / t - b|`."""
        return self.a_unit / self.b_unit * ratio(self.aa, self.ba.conj())

    def homogeneous(self) -> Scalar:
        """The t that minimises `|a - t b| / sqrt(1 + |t|^2)`."""
        return ratio(*self.homogeneous_coordinates())

    def homogeneous_coordinates(self) -> tuple[Scalar, Scalar]:
        """A numerator and a denominator of `homogeneous`, the larger of which is of size one.

        Equation (11) of Ferrandi and Hochstenbach cancels where `|a| < |b|`. There the same root of
        their quadratic (13) is taken from the product of the two roots.
        """
        common = jnp.maximum(self.a_unit, self.b_unit)
        a, b = self.a_unit / common, self.b_unit / common
        (d, c), _ = at_unit_size((a**2 * self.aa - b**2 * self.bb, 2 * a * b * self.ba))
        # Where d and c both vanish every t is as good as any other. This makes it zero.
        tied = (d == 0) & (c == 0) & (self.bb > 0)
        r = jnp.sqrt(jnp.where(tied, 1, d**2 + inner(c, c)))
        larger = r + jnp.where(d > 0, d, -d)
        return jnp.where(d > 0, larger, c), jnp.where(d > 0, c.conj(), larger)


@with_numpy_promotion
def at_unit_size(x: Vector) -> tuple[Vector, Real]:
    """x divided by a power of two near its largest entry, and that power, which has no gradient."""
    unit = magnitude(jax.lax.stop_gradient(x))
    return jax.tree.map(lambda leaf: 1 / unit * leaf, x), unit


def ratio(x: Scalar, y: Scalar) -> Scalar:
    """`x / y`, with a derivative that does not square y, and inf for a complex pole too."""
    y, unit = at_unit_size(y)
    pole = (y == 0) & (jnp.abs(x) > 0)
    return jnp.where(pole, jnp.inf, 1 / unit * (x / jnp.where(pole, 1, y)))
