"""Which eigenvalues `eigsh` is asked for."""

from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._core import blocks
from .._core.blocks import Block, PerColumn
from .._core.dtypes import as_numbers, epsilon, working_dtype
from .._core.vectors import Real, reciprocal
from .eigenproblem import Eigenproblem
from .ritz import Ritz, conditioned, rayleigh_ritz

Kind = Literal["end", "near", "far"]
_TARGETS: dict[str, tuple[Kind, float]] = {
    "LM": ("far", 0.0),
    "SM": ("near", 0.0),
    "SA": ("end", 1.0),
    "LA": ("end", -1.0),
}


class Target(eqx.Module):
    """The eigenvalues of least `rank` are wanted.

    For "end" the rank is `parameter * theta`, with a parameter of 1 or -1. For "near" it is the
    distance from `parameter`, and for "far" the negative of that.
    """

    kind: Kind = eqx.field(static=True)
    parameter: Real

    def in_units_of(self, problem: Eigenproblem) -> "Target":
        parameter = jax.lax.stop_gradient(self.parameter).astype(problem.norm.dtype)
        if self.kind == "end":
            return Target(self.kind, parameter)
        centre = (parameter - problem.shift) / problem.unit
        if problem.B is None:
            # Outside the spectrum, any centre on the same side asks for the same.
            centre = jnp.clip(centre, *_enclosure(problem))
        return Target(self.kind, centre)

    def rank(self, values: PerColumn) -> PerColumn:
        if self.kind == "end":
            return self.parameter * values
        distance = jnp.abs(values - self.parameter)
        return distance if self.kind == "near" else -distance

    def ranks(self, ritz: Ritz) -> PerColumn:
        """The ranks of Ritz pairs, which are infinite where a column is absent."""
        rank = self.rank(ritz.values)
        if self.kind == "near":
            # A mixture from both sides has a value near the centre, but a large residual too.
            rank = jnp.hypot(rank, ritz.errors * reciprocal(ritz.weights))
        return jnp.where(ritz.present, rank, jnp.inf)

    def within(self, values: PerColumn, present: Bool[Array, " k"]) -> "Target":
        """A target that orders these values alike, without the rounding of a distant centre."""
        if self.kind == "end":
            return self
        low = jnp.min(jnp.where(present, values, jnp.inf))
        high = jnp.max(jnp.where(present, values, -jnp.inf))
        return Target(self.kind, jnp.clip(self.parameter, low, high))

    def order(self, values: PerColumn, present: Bool[Array, " k"]) -> Int[Array, " k"]:
        return jnp.argsort(jnp.where(present, self.within(values, present).rank(values), jnp.inf))

    def ritz_pairs(self, problem: Eigenproblem, X: Block) -> Ritz:
        """Those of the span of X, by rank."""
        ritz = rayleigh_ritz(problem, conditioned(problem, X), self.order)
        return blocks.permute(ritz, jnp.argsort(self.ranks(ritz))) if self.kind == "near" else ritz

    def slack(self, problem: Eigenproblem, ritz: Ritz) -> PerColumn:
        """How far each rank may be from that of its eigenvalue."""
        centre = 0 if self.kind == "end" else jnp.abs(self.parameter)
        return ritz.slack(problem) + 2 * epsilon(problem.dtype) * centre


def _enclosure(problem: Eigenproblem) -> tuple[Real, Real]:
    """An interval around the spectrum. For bands it is tight, since shifts are solved with."""
    operator, wide = problem.A.operator, 16 * problem.norm
    bands, absolute = operator._bands(), operator._absolute()
    if bands is None or absolute is None:
        return -wide, wide
    diagonal = bands[0].real
    radii = absolute._product(jnp.ones_like(diagonal)) - jnp.abs(diagonal)
    low, high = jnp.min(diagonal - radii), jnp.max(diagonal + radii)
    return jnp.maximum(low / problem.A.unit, -wide), jnp.minimum(high / problem.A.unit, wide)


def check_target(which: Any, sigma: Any) -> Target:
    """The target in the caller's units."""
    if not isinstance(which, str) or which not in _TARGETS:
        raise ValueError(f"`which` must be one of {', '.join(_TARGETS)}, but is {which!r}.")
    kind, parameter = _TARGETS[which]
    if sigma is None:
        return Target(kind, jnp.asarray(parameter))
    if which != "LM":
        raise ValueError(
            f'`sigma` asks for the eigenvalues nearest to it, so leave out `which="{which}"`.'
        )
    sigma = as_numbers(sigma, "sigma")
    if sigma.shape != () or jnp.iscomplexobj(sigma):
        raise ValueError(f"`sigma` must be a real scalar, but is {jax.typeof(sigma)}.")
    return Target("near", sigma.astype(working_dtype(sigma)))
