"""Which eigenvalues are wanted."""

from typing import Literal, TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._core.blocks import PerColumn
from .._core.vectors import Real

Kind: TypeAlias = Literal["low", "high", "near", "far"]


class Target(eqx.Module):
    """An end of the spectrum, or the eigenvalues near `centre` or far from it.

    With a `side` of 1 or -1, those that are near must also lie above it, or below.
    """

    kind: Kind = eqx.field(static=True)
    centre: Real | float = 0.0
    side: int = eqx.field(static=True, default=0)

    @property
    def is_end(self) -> bool:
        return self.kind in ("low", "high")

    @property
    def sign(self) -> int:
        return -1 if self.kind in ("high", "far") else 1

    def rank(self, values: Float[Array, "*k"]) -> Float[Array, "*k"]:
        """The eigenvalues of least rank are wanted."""
        if self.side:
            return jnp.where(self.admits(values), jnp.abs(values - self.centre), _behind(values))
        return self.sign * (values if self.is_end else jnp.abs(values - self.centre))

    def admits(self, values: Float[Array, "*k"]) -> Bool[Array, "*k"]:
        return self.side * (values - self.centre) >= 0

    def between(self, low: Real, high: Real) -> "Target":
        """With a centre that asks for the same of eigenvalues in this interval."""
        clipped = jnp.clip(
            self.centre, low if self.side >= 0 else None, high if self.side <= 0 else None
        )
        return Target(self.kind, clipped, self.side)

    def ends(self, rank: Real) -> tuple[Real, Real]:
        """Those of the interval of the eigenvalues near the centre, up to this rank."""
        return self.centre - rank * (self.side <= 0), self.centre + rank * (self.side >= 0)

    def within(self, values: PerColumn, present: Bool[Array, " k"]) -> "Target":
        """A target that orders these values alike, without the rounding of a distant centre."""
        if self.is_end:
            return self
        low = jnp.min(jnp.where(present, values, jnp.inf))
        high = jnp.max(jnp.where(present, values, -jnp.inf))
        return self.between(low, high)

    def order(self, values: PerColumn, present: Bool[Array, " k"]) -> Int[Array, " k"]:
        return jnp.argsort(jnp.where(present, self.within(values, present).rank(values), jnp.inf))


def _behind(values: Float[Array, "*k"]) -> float:
    """A rank past all others, whose square is still finite."""
    return float(jnp.finfo(values.dtype).max) ** 0.25
