"""Which eigenvalues are wanted."""

from typing import Literal, TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._core.blocks import PerColumn
from .._core.vectors import Real

Kind: TypeAlias = Literal["low", "high", "near", "far"]


class Target(eqx.Module):
    """An end of the spectrum, or the eigenvalues near `centre` or far from it."""

    kind: Kind = eqx.field(static=True)
    centre: Real | float = 0.0

    @property
    def is_end(self) -> bool:
        return self.kind in ("low", "high")

    @property
    def sign(self) -> int:
        return -1 if self.kind in ("high", "far") else 1

    def rank(self, values: Float[Array, "*k"]) -> Float[Array, "*k"]:
        """The eigenvalues of least rank are wanted."""
        return self.sign * (values if self.is_end else jnp.abs(values - self.centre))

    def within(self, values: PerColumn, present: Bool[Array, " k"]) -> "Target":
        """A target that orders these values alike, without the rounding of a distant centre."""
        if self.is_end:
            return self
        low = jnp.min(jnp.where(present, values, jnp.inf))
        high = jnp.max(jnp.where(present, values, -jnp.inf))
        return Target(self.kind, jnp.clip(self.centre, low, high))

    def order(self, values: PerColumn, present: Bool[Array, " k"]) -> Int[Array, " k"]:
        return jnp.argsort(jnp.where(present, self.within(values, present).rank(values), jnp.inf))
