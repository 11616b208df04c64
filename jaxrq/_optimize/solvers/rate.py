"""The learning rate that the measured curvature supports, and the factor of each leaf on it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..._core.vectors import Real, Tree, reciprocal, select
from .probe import Curvature, PerLeaf, inners

# Steps between two measurements: half the steps so far, within these limits.
_SHORTEST_GAP, _LONGEST_GAP = 2, 128
# Before and after so many steps: the weight of a measurement, and the most that the rate grows by.
_YOUNG, _EARLY_WEIGHT, _LATE_WEIGHT, _EARLY_GROWTH, _LATE_GROWTH = 40, 0.5, 0.3, 10, 2
# A gradient counts as at most the first multiple of the usual, and a curvature as the second.
_MOST_SIZE, _MOST_SURPRISE = 16, 64
# These were chosen on the tasks `TUNED_ON` of benchmarks/networks.py. Transformers would have the
# rate lower, and convolutional networks higher.
_BASE, _NOISE_SHARE, _STABLE_SHARE, _SIZE_SHARE, _HOLD, _PROBE_SHARE = (
    0.8,
    0.65,
    0.75,
    0.2,
    10,
    0.03,
)
_BY_CURVATURE, _MOST_FACTOR, _LEAST_FACTOR = 0.3, 5, 0.05
# Past about so many steps the cap falls as their inverse, and a rate that is held as their root.
_SETTLED = 4000


class Rates(NamedTuple):
    """The rate, the running means that it comes from, and the factors of the leaves."""

    rate: Real
    known: Curvature
    factors: PerLeaf


class Sizes(NamedTuple):
    """The root mean square of each leaf of the parameters, and its share of their entries."""

    of_leaves: PerLeaf
    shares: PerLeaf

    @staticmethod
    def of(x: Tree) -> "Sizes":
        squares, counts = inners(x, x), np.array([leaf.size for leaf in jax.tree.leaves(x)], float)
        shares = jnp.asarray(counts / counts.sum(), squares.dtype)
        return Sizes(jnp.sqrt(squares / np.maximum(counts, 1).astype(squares.dtype)), shares)

    @property
    def typical(self) -> Real:
        return jnp.sqrt(jnp.sum(self.shares * self.of_leaves**2))


def gap_after(count: Int[Array, ""]) -> Int[Array, ""]:
    return jnp.clip(count // 2, _SHORTEST_GAP, _LONGEST_GAP)


def trial_length(rate: Real, sizes: Sizes) -> Real:
    """That of the step tried. Over too short a step, a kink would pass for a huge curvature.

    Over too long a one, a loss whose gradient is bounded looks flat enough for any rate.
    """
    typical = sizes.typical
    return jnp.maximum(rate / 4, jnp.clip(rate, _PROBE_SHARE * typical, _SIZE_SHARE * typical))


def updated(
    old: Rates, new: Curvature, of_leaves: PerLeaf, count: Int[Array, ""], sizes: Sizes, b1: Real
) -> Rates:
    """After a measurement, which may have told nothing."""
    age = count.astype(old.rate.dtype)
    usable = jnp.isfinite(jnp.stack(new)).all() & (new.size > 0)
    known = _blended(old.known, new, age)
    rate = _next_rate(old.rate, known, sizes, b1, age)
    found = Rates(rate, known, _next_factors(old.factors, of_leaves, sizes))
    # The gradient is finite here and not after the step, which has left the domain of the loss.
    too_far = jnp.isfinite(new.size) & (new.size > 0) & ~usable
    found = select(usable, found, old._replace(rate=jnp.where(too_far, old.rate / 2, old.rate)))
    return jax.tree.map(lambda x: x.astype(age.dtype), found)


def after_cuts(factors: PerLeaf, cuts: PerLeaf, count: Int[Array, ""]) -> PerLeaf:
    """Gradients that stay huge show that the loss has changed, so their leaves warm up again."""
    lowered = jnp.maximum(factors * jnp.maximum(cuts, 1 / 2), _LEAST_FACTOR)
    return jnp.where(count < _YOUNG, factors, lowered)


def damping(known: Curvature, size: Real) -> Real:
    """What makes a batch with a huge loss count as one with a large loss."""
    most = _MOST_SIZE * jnp.maximum(known.size, 1)
    return jnp.where((known.size > 0) & (size > most), most / size, 1)


def _blended(known: Curvature, new: Curvature, age: Real) -> Curvature:
    weight = jnp.where(known.size == 0, 1, jnp.where(age < _YOUNG, _EARLY_WEIGHT, _LATE_WEIGHT))
    surprise = jnp.maximum(new.total * reciprocal(_MOST_SURPRISE * known.total), 1)
    new = Curvature(new.along / surprise, new.total / surprise, new.noise / surprise, new.size)
    return jax.tree.map(lambda a, b: a + weight * (b - a), known, new)


def _next_rate(rate: Real, known: Curvature, sizes: Sizes, b1: Real, age: Real) -> Real:
    """The homogeneous step size, lengthened as far as the batches agree on the curvature.

    Momentum keeps a step stable at many times that size, but only against curvature that stays.
    What varies between batches must obey `rate * noise^2 < 2 along` whatever the momentum.
    """
    homogeneous = 1 / known.total
    stable = _STABLE_SHARE * 2 * (1 + b1) / ((1 + 2 * b1) * (1 - b1)) * homogeneous
    quiet = _NOISE_SHARE * known.along * reciprocal(known.noise) ** 2
    longer = jnp.minimum(stable, jnp.where(known.noise == 0, jnp.inf, quiet))
    # Curvature says nothing of a step as long as the weights, which saturates a network for good.
    modest = _SIZE_SHARE * sizes.typical / (1 + age / _SETTLED)

    def supported(size: Real) -> Real:
        return jnp.maximum(_BASE * size * homogeneous, jnp.minimum(size * longer, modest))

    # A network sharpens until any rate looks too large, so one that followed would fall for ever.
    level = supported(jnp.maximum(known.size, 1))
    lowered = rate / jnp.sqrt(1 + gap_after(age.astype(int)) / (age + _SETTLED))
    held = jnp.minimum(lowered, jnp.clip(modest, level, _HOLD * level))
    growth = jnp.where(age < _YOUNG, _EARLY_GROWTH, _LATE_GROWTH)
    return jnp.clip(supported(known.size), held, growth * rate)


def _next_factors(factors: PerLeaf, curvatures: PerLeaf, sizes: Sizes) -> PerLeaf:
    """A leaf takes longer steps where it is large, and where the loss is flat."""
    seen = (curvatures > 0) & (curvatures < jnp.inf)
    size = jnp.where(sizes.typical > 0, sizes.of_leaves / sizes.typical, 1)
    aims = jnp.log(jnp.maximum(size, 1)) - _BY_CURVATURE * jnp.log(curvatures)
    aims, shares = jnp.where(seen, aims, 0), sizes.shares * seen
    aims -= jnp.sum(shares * aims) * reciprocal(jnp.sum(shares))
    aims = jnp.clip(jnp.exp(aims), 1 / _MOST_FACTOR, _MOST_FACTOR)
    return jnp.where(seen, factors * (aims / factors) ** _LATE_WEIGHT, factors)
