"""Chebyshev's recurrence, for filters and for approximate inverses made of products.

It takes no inner product, so each step is one fused pass over memory and never waits for a device.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._core.loops import repeat
from .._core.vectors import Real, Vector, zeros_like

MAX_PAIRS = 127
"""Beyond a degree of twice this, single precision no longer resolves the interval."""

_MOST_GAIN = 30


def pairs_for(low: Real, gain: Real | float) -> Int[Array, ""]:
    """The `pairs` at which the residual falls by about `exp(-gain)` on `[low, 1]`."""
    wanted = gain / 4 * jax.lax.rsqrt(low)
    return jnp.where(wanted > 0, jnp.minimum(wanted, MAX_PAIRS), 0).astype(jnp.int32)


class Chebyshev(NamedTuple):
    """Two terms of `z[j + 1] = step(z[j], T_j(place)) - z[j - 1]`, from `z[0] = 0`.

    With `step(z, t) = 2 S z + 2 t z[1]` and `z[1] = (S - place) x`, they are
    `(T_j(S) - T_j(place)) x`. `values` holds `T_j(place)` for the `odd` term and the next.
    """

    even: Vector
    odd: Vector
    values: Float[Array, " two *k"]

    @staticmethod
    def begin(first: Vector, place: Float[Array, "*k"]) -> "Chebyshev":
        return Chebyshev(zeros_like(first), first, jnp.stack([place, 2 * place**2 - 1]))

    def advance(
        self,
        step: Callable[[Vector, Float[Array, "*k"]], Vector],
        place: Float[Array, "*k"],
        begin: Int[Array, ""],
        end: Int[Array, ""],
    ) -> "Chebyshev":
        """By `end - begin` pairs of steps."""

        # Two steps to a turn write each term in place. With one, they would be copied to trade.
        def two_steps(_: Array, old: Chebyshev) -> Chebyshev:
            now, following = old.values
            even, after = step(old.odd, now) - old.even, 2 * place * following - now
            values = jnp.stack([after, 2 * place * after - following])
            return Chebyshev(even, step(even, following) - old.odd, values)

        return repeat(begin, end, two_steps, self, usual=8)


def chebyshev_solve(
    apply: Callable[[Vector], Vector],
    precondition: Callable[[Vector], Vector],
    rhs: Vector,
    low: Float[Array, "*k"],
    pairs: Int[Array, ""],
) -> Vector:
    """About `K^-1 rhs`, for a K that is `apply`, in `2 pairs` products.

    The eigenvalues of `precondition(apply(.))` are to be at most one, and those from `low` up are
    solved for. The degree is odd, so the map is positive definite whatever the spectrum really is.
    The columns of a block may each have their own `low`.
    """
    # A polynomial cannot tell apart what lies closer to zero, and a larger gain could overflow.
    degree = 2 * pairs.astype(low.dtype) + 2
    low = jnp.clip(low, 1.5 / degree**2, jnp.minimum((_MOST_GAIN / 2 / degree) ** 2, 0.5))
    place, scale = (1 + low) / (1 - low), 2 / (1 - low)

    def step(z: Vector, t: Array) -> Vector:
        return z * (2 * place) + precondition(rhs * t - apply(z)) * (2 * scale)

    start = Chebyshev.begin(precondition(rhs) * scale, place)
    end = start.advance(step, place, jnp.int32(0), pairs)
    return end.odd * (1 / end.values[0])
