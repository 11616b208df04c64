"""How many eigenvalues of `a A + b B` are negative, and how many are zero to working precision.

A factor tells that if it is trusted and no eigenvalue is within rounding of zero. Otherwise the
rows are perturbed up and down, by the least amount at which the factors are trusted.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from ..._core.accuracy import MOST_ERROR
from ..._core.dtypes import epsilon
from ..._core.space import seed_of
from ..._core.vectors import Real, inner
from .shifted_matrix import Factor, Nearest, ShiftedMatrix

# The factors in their order: two of the matrix itself, which differ in how its rows are scaled,
# two beside zero, and two that show whether the other eigenvalues are far from those at zero.
BY_ROWS, BY_DIAGONAL, ABOVE, BELOW, FAR_ABOVE, FAR_BELOW, _DONE = np.arange(7, dtype=np.int32)
_MULTIPLES = np.array([0, 0, 1, -1, 1 / MOST_ERROR, -1 / MOST_ERROR])

# In units of `eps`, with rows of size one. A smaller eigenvalue may be a zero that was rounded.
_ZERO = 4


class Counts(NamedTuple):
    """What the factors showed, of which `factor` is the last.

    Attributes:
        negative: For each factor, its negative eigenvalues, or -1 if it was not made or trusted.
        blur: How far the perturbation moves the eigenvalue of `(A, B)` that is nearest.
    """

    stage: Int[Array, ""]
    perturbation: Real
    negative: Int[Array, "6"]
    blur: Real
    factor: Factor
    nearest: Nearest

    @property
    def regular(self) -> Bool[Array, ""]:
        return jnp.max(self.negative[:ABOVE]) >= 0

    @property
    def num_negative(self) -> Int[Array, ""]:
        """Without those that are zero. It is -1 if that is not known."""
        return jnp.max(self.negative[:BELOW])

    @property
    def num_zero(self) -> Int[Array, ""]:
        return jnp.maximum(self.negative[BELOW] - self.negative[ABOVE], 0)

    @property
    def zeros_stand_apart(self) -> Bool[Array, ""]:
        near, far = self.negative[ABOVE:FAR_ABOVE], self.negative[FAR_ABOVE:]
        return jnp.all((near == far) & (near >= 0))


def count_signs(
    matrices: ShiftedMatrix,
    a: Real,
    b: Real,
    first: ArrayLike,
    last: ArrayLike,
    most_blur: Real | float = -1.0,
) -> Counts:
    """Make the factors from `first` to `last`, but none after one that settles the count.

    One of the matrix itself does if it is regular, and the next if it has at `most_blur`.
    """
    eps, seed = epsilon(a.dtype), seed_of(None) + 2

    def attempt(old: Counts) -> Counts:
        stage, exact = old.stage, old.stage < ABOVE
        perturbation = old.perturbation * jnp.asarray(_MULTIPLES, a.dtype)[stage]
        factor = matrices.factorise(a, b, perturbation, by_rows=stage != BY_DIAGONAL)
        trusted = factor.definite | matrices.examine(factor, seed, ~factor.definite)
        nearest = matrices.nearest(factor, seed, trusted & (stage <= ABOVE))
        trusted &= ~exact | (nearest.distance > _ZERO * eps)

        # The largest is past what enlarged pivots change.
        again = ~trusted & (stage == ABOVE) & (old.perturbation < 16 * eps**0.5)
        # One that has grown may have lifted an eigenvalue that is negative by more than rounding.
        x = (factor.scales * nearest.vector)[:, None]
        value = inner(x, matrices.product(factor, x))
        lifted = (value > 0) & (value < 0.99 * perturbation - 4 * _ZERO * eps)
        blur = jnp.where(lifted, jnp.inf, perturbation / nearest.mass)
        blur = jnp.where(stage == ABOVE, blur, old.blur)
        settled = trusted & (exact | (blur <= most_blur))
        skips = (stage == BY_ROWS) & ~matrices.lacks_diagonal(a, b)
        return Counts(
            jnp.where(settled, _DONE, stage + ~again + skips),
            jnp.where(again, 8, 1) * old.perturbation,
            old.negative.at[stage].set(jnp.where(trusted, factor.num_negative, -1)),
            blur,
            factor,
            nearest,
        )

    zero, factor = jnp.zeros_like(a), matrices.no_factor()
    nearest = Nearest(zero, factor.scales.astype(matrices.storage.A.dtype), zero)
    unknown = jnp.full(6, -1, np.int32)
    start = Counts(jnp.asarray(first), zero + 4 * _ZERO * eps, unknown, zero, factor, nearest)
    return jax.lax.while_loop(lambda state: state.stage <= last, attempt, start)
