"""Chebyshev-filtered subspace iteration, for either end of the spectrum of A alone.

Between two Rayleigh-Ritz steps it takes many block products and no inner product, which is what
XLA is fastest at. The degree and the damped interval follow the Ritz values.
"""

import math
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core import blocks, vectors
from ..._core.blocks import Block, PerColumn
from ..._core.dtypes import epsilon
from ..._core.vectors import Real, with_sign
from ..._linalg.polynomial import Chebyshev
from ..._pencil.pencil import Scaled
from ..guards import Guards
from ..reduction import Eigenproblem
from ..ritz import Ritz, rayleigh_ritz
from .search import Method, Missed

# The share of the unwanted part by which it may reach past the estimate of its end.
_MARGIN = 0.03
_MAX_DEGREE = 2000
# A first eigenvalue of this many times the last wanted and the guards is far.
_FAR = 1000
# While the guards say nothing of the gap, a step aims at this gain, as a logarithm, on all beyond
# a trial gap. A step that gains less than half of it shrinks that gap.
_TRIAL_GAIN = 7.0
_SHRINK = 6.0
# A filter in single precision resolves gaps down to this share of the norm, and gains this much.
_LEAST_GAP_IN_SINGLE = 2e-5
_GAIN_IN_SINGLE = 11.0
# From these sizes on, the start's filter and the guards' preconditioner repay their compiling.
_LARGE_SPARSE, _LARGE_ARRAY = 10_000, 512
# With a sparse matrix, this many pairs of products cost as much as a Rayleigh-Ritz step. The start
# takes them to damp all beyond this share of the width.
_FIRST_PAIRS = 20
_FIRST_GAP = 0.045
# The first trial gap, as a share of the width: after that start, and otherwise.
_TRIAL_AFTER_IT, _FIRST_TRIAL = 1 / 400, 1 / 16


_Memory: TypeAlias = Float[Array, "5"]
"""Two points in the spectrum near its ends, the last gap, the residual ratio that is expected, and
one if the last step filtered."""


class _Filter(NamedTuple):
    """The polynomial of degree `2 pairs + 1` that is least on `centre +- 1 / scale`.

    The `locked` vectors stay as they are, and the others are cleared of them every `stride` pairs.
    """

    centre: Real
    scale: Real
    pairs: Int[Array, ""]
    locked: Bool[Array, " m"] | None
    stride: Int[Array, ""]


class Filtered(Method):
    """A target that is "near" must have its centre outside the spectrum."""

    @property
    def _is_large_sparse(self) -> bool:
        large = self.problem.A.operator._is_sparse and self.problem.space.size >= _LARGE_SPARSE
        return large and self.target.kind != "near"

    def improve_random(self, X: Block) -> tuple[Block, Int[Array, ""] | int]:
        if not self._is_large_sparse:
            return X, 0
        problem, target = self.problem, self.target
        assert problem.ends is not None
        low, high = problem.ends
        best = jnp.where(target.rank(low) < target.rank(high), low, high)
        trial = _FIRST_GAP * (high - low)
        centre, radius, gap, _ = self._damped(
            target.sign, best, target.rank(best), trial, low, high
        )
        pairs = jnp.where(gap > _LEAST_GAP_IN_SINGLE * problem.norm, np.int32(_FIRST_PAIRS), 0)
        values = jnp.full(blocks.width(X), best)
        pairs_of_X = Ritz.blank(problem, X)._replace(
            values=values, residuals=problem.project(problem.shifted(best, X))
        )
        plan = _Filter(centre, 1 / radius, pairs, None, pairs)
        block = _apply_filter(problem, problem.single or problem.A, pairs_of_X, plan)
        sound = (pairs > 0) & (vectors.inner(block, block) < jnp.inf)
        return vectors.select(sound, block, X), (2 * pairs + 1) * len(values)

    def guards(self, ritz: Ritz, memory: _Memory) -> Guards | None:
        array = self.problem.A.operator._is_array and self.problem.space.size >= _LARGE_ARRAY
        if not (self._is_large_sparse or (array and self.target.kind != "near")):
            return None
        values = jnp.where(ritz.present, ritz.values, ritz.values[0])
        ends = jnp.minimum(memory[0], values.min()), jnp.maximum(memory[1], values.max())
        return Guards(self.problem.single or self.problem.A, ritz, ends, self.target, self.k)

    def begin(self, start: Block) -> tuple[Block, _Memory]:
        assert self.problem.ends is not None
        low, high = self.problem.ends
        gap = (high - low) * (_TRIAL_AFTER_IT if self._is_large_sparse else _FIRST_TRIAL)
        return start, jnp.stack([low, high, gap, jnp.full_like(low, jnp.inf), jnp.zeros_like(low)])

    def step(
        self, ritz: Ritz, residual_ratio: Real, memory: _Memory, missed: Missed, active: Array
    ) -> tuple[PerColumn, Block, _Memory, Int[Array, ""]]:
        problem, single = self.problem, self.problem.single
        # Orthonormalising a filtered block spreads a far vector over all columns, and its rounding
        # over all the Ritz values. A step without a filter clears that.
        far = jnp.abs(ritz.values[0]) > _FAR * jnp.max(jnp.abs(ritz.values[self.k - 1 :]))
        active &= ~(far & (memory[4] > 0))
        plan, coarse, planned = self._plan(ritz, residual_ratio, memory, active)
        if single is None:
            block = _apply_filter(problem, problem.A, ritz, plan)
        else:
            block = jax.lax.cond(
                coarse,
                lambda: _apply_filter(problem, single, ritz, plan._replace(locked=None)),
                lambda: _apply_filter(problem, problem.A, ritz, plan),
            )
        # Only an end that was badly underestimated can overflow.
        finite = vectors.inner(block, block) < jnp.inf
        widening = jnp.where(finite, 0, 1 / plan.scale) * np.array([-1, 1, 0, 0, 0], np.float32)
        memory = jnp.where(active, planned + widening, jnp.where(np.arange(5) < 4, memory, 0))
        basis = problem.orthonormalise(
            missed.into(vectors.select(active & finite, block, ritz.vectors))
        )
        values, weights = rayleigh_ritz(problem, basis, self.target)
        return values, blocks.mix(basis, weights), memory, (2 * plan.pairs + 1) * len(values)

    def _plan(
        self, ritz: Ritz, residual_ratio: Real, memory: _Memory, active: Array
    ) -> tuple[_Filter, Bool[Array, ""], _Memory]:
        """The next filter, whether single precision will do for it, and what to remember."""
        problem, target, eps = self.problem, self.target, epsilon(self.problem.dtype)
        best, last = ritz.values[0], ritz.values[self.k - 1]
        values = jnp.where(ritz.present, ritz.values, best)
        side = with_sign(1.0, memory[0] + memory[1] - 2 * target.centre)
        sign = side if target.kind == "near" else target.sign
        if target.kind != "far":
            seen = jnp.max(sign * values)
            lowest, highest = jnp.minimum(best, sign * seen), jnp.maximum(best, sign * seen)
        else:
            # A mixture from both ends has a value near the centre, and only its residual tells.
            seen = -jnp.sqrt(jnp.min(target.rank(values) ** 2 + ritz.errors**2))
            distance = -jnp.minimum(target.rank(last), seen)
            last = target.centre + with_sign(distance, last - target.centre)
            lowest, highest = values.min(), values.max()
        # What lies past an end that was underestimated grows, and shows in the Ritz values.
        low, high, gap, expected = (memory[i] for i in range(4))
        low, high = jnp.minimum(low, lowest), jnp.maximum(high, highest)
        trial = jnp.where(residual_ratio <= expected, gap, gap * (1 / _SHRINK))
        centre, radius, gap, trusted = self._damped(sign, last, seen, trial, low, high)
        scale = 1 / radius

        # Converged pairs that grow four times as fast as the last wanted would limit the degree.
        places, place = jnp.abs(values - centre) * scale, jnp.abs(last - centre) * scale
        enough = jnp.minimum(eps**0.7 * (places - 1), 1e-3) * radius
        locked = ritz.errors <= jnp.maximum(enough, problem.rounding(values) / 2)
        locked &= ritz.errors <= jnp.maximum(ritz.requested, ritz.rounding) / 2
        locked &= (ritz.excess <= 0.5) & (places > 2 * (2 * place**2 - 1) ** 2 - 1)
        locked &= locked[0] & ritz.present

        # Growing more would drown the guards in the rounding errors of the leading direction.
        farthest = jnp.maximum(centre - low, high - centre) * scale
        # A mixture from both ends holds eigenvalues far beyond its own value.
        reach = jnp.minimum(jnp.hypot(places, ritz.errors * scale), farthest)
        free = jnp.where(locked[0], jnp.max(jnp.where(locked, 0, reach)), farthest)
        rate, free_rate, fastest = _rate(jnp.stack([place, free, farthest]))
        limit = -0.6 * math.log(eps) / free_rate
        stride = jnp.where(locked[0], -0.2 * math.log(eps) / fastest, _MAX_DEGREE)
        coarse = (gap > _LEAST_GAP_IN_SINGLE * problem.norm) & ~locked[0] & (limit > 4)

        gain = jnp.log(jnp.maximum(16 * residual_ratio, 2))
        gain = jnp.where(trusted, gain, jnp.minimum(gain, _TRIAL_GAIN))
        if problem.single is not None:
            gain = jnp.where(coarse, jnp.minimum(gain, _GAIN_IN_SINGLE), gain)
        pairs = jnp.where(active, _count(jnp.minimum(gain / rate, limit) / 2), 0)
        gain = jnp.clip((2 * pairs + 1).astype(rate.dtype) * rate, 1, _TRIAL_GAIN)
        plan = _Filter(centre, scale, pairs, locked, jnp.maximum(_count(stride), 1))
        expected = residual_ratio * jnp.exp(-gain / 2)
        return plan, coarse, jnp.stack([low, high, gap, expected, jnp.ones_like(gap)])

    def _damped(
        self, sign: Real | int, value: Real, seen: Real, trial: Real, low: Real, high: Real
    ) -> tuple[Real, Real, Real, Bool[Array, ""]]:
        """The centre and radius of the interval to damp, its gap, and whether guards gave that.

        `value` is the last wanted one, and `seen` is the rank of the last guard.
        """
        target, centre = self.target, self.target.centre
        last, worst = sign * value, jnp.maximum(sign * low, sign * high)
        if target.kind == "far":
            last, worst = target.rank(value), target.rank(jnp.clip(centre, low, high))
        unwanted = worst - last
        # All is in proportion to the unwanted part, which may be a speck of a decaying spectrum.
        trial = jnp.clip(trial, unwanted * (_TRIAL_GAIN / (2 * _MAX_DEGREE)) ** 2, unwanted / 2)
        size = jnp.minimum(self.problem.norm, 64 * (jnp.abs(value) + unwanted))
        trial = jnp.maximum(trial, 4 * epsilon(value.dtype) * size)
        trusted = _SHRINK * (seen - last) >= trial
        gap = jnp.where(trusted, seen - last, trial)
        if target.kind != "far":
            radius = jnp.maximum((1 + _MARGIN) * unwanted - gap, gap / 4) / 2
            return sign * (last + gap + radius), radius, gap, trusted
        half = jnp.maximum(-last - gap, gap / 4)
        left = jnp.clip(low - _MARGIN * unwanted, centre - half, centre + half - gap / 4)
        right = jnp.clip(high + _MARGIN * unwanted, centre - half + gap / 4, centre + half)
        return (left + right) / 2, (right - left) / 2, gap, trusted


def _rate(place: PerColumn) -> PerColumn:
    """The logarithm of the growth that one more degree gives, this many radii from the centre."""
    place = jnp.maximum(place, 1)
    return jnp.log(place + jnp.sqrt((place - 1) * (place + 1)))


def _count(x: Real) -> Int[Array, ""]:
    return jnp.where(x > 0, jnp.minimum(x, _MAX_DEGREE // 2), 0).astype(jnp.int32)


def _apply_filter(problem: Eigenproblem, A: Scaled, ritz: Ritz, plan: _Filter) -> Block:
    """`T(A) X` for the Chebyshev polynomial T, in the precision of this A.

    It is computed as `T(theta) x + z`. The residual drives z, so that the rounding errors of a long
    recurrence shrink with the residual. That lets single precision serve a solve in double.
    """
    centre, scale, pairs, locked, stride = plan
    place, drive = (ritz.values - centre) * scale, scale
    if locked is not None:
        place, drive = jnp.where(locked, 1, place), jnp.where(locked, 0, drive)
    # A residual keeps the rounding of `C M`, which does not shrink with it, and which A would
    # carry into the constraints' null space.
    forcing, twice = problem.project(ritz.residuals) * drive, 2 * scale
    if A.factor.dtype != place.dtype:
        forcing, centre, twice = vectors.in_single((forcing, centre, twice))

    # What rounding puts outside the constraints has the eigenvalue `centre`, and does not grow.
    shifted = problem.restricted(A, centre)

    def step(z: Block, t: PerColumn) -> Block:
        return shifted(z) * twice + forcing * (2 * t.astype(centre.dtype))

    def clear(z: Block) -> Block:
        # A step of the power method, lest a huge component leave a locked vector's error behind.
        far = (ritz.vectors + ritz.residuals * vectors.reciprocal(ritz.values - centre)) * locked
        # Twice, since what rounding leaves of a huge component would grow again in a stretch.
        return blocks.remove(blocks.remove(z, far, far), far, far)

    def stretch(carry: tuple[Array, Chebyshev]) -> tuple[Array, Chebyshev]:
        done, (even, odd, values) = carry
        even, odd = jax.lax.cond(done > 0, lambda: (clear(even), clear(odd)), lambda: (even, odd))
        end = jnp.minimum(done + stride, pairs)
        return end, Chebyshev(even, odd, values).advance(step, place, done, end)

    terms = Chebyshev.begin(forcing, place)
    if locked is None:
        terms = terms.advance(step, place, jnp.int32(0), pairs)
    else:
        _, terms = jax.lax.while_loop(lambda c: c[0] < pairs, stretch, (jnp.int32(0), terms))
    return ritz.vectors * terms.values[0] + terms.odd
