"""Chebyshev-filtered subspace iteration, for either end of the spectrum of A alone.

Between two Rayleigh-Ritz steps it takes many block products and no inner product, which is what
XLA is fastest at. The degree and the damped interval follow the Ritz values.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from .._core import blocks, vectors
from .._core.blocks import Block, PerColumn
from .._core.dtypes import epsilon
from .._core.vectors import Real, add_scaled, reciprocal, scale
from .._linalg import lanczos
from .._operators.dense import HermitianMatrix
from .eigenproblem import Eigenproblem, Scaled
from .method import Method, Proposal, Task
from .ritz import Ritz

_LANCZOS_STEPS = 24
# The share of the unwanted part by which it may reach past the estimate of its end.
_MARGIN = 0.03
_MAX_DEGREE = 2000
# While the guards say nothing of the gap, a step aims at this gain, as a logarithm, on all beyond
# a trial gap. A step that gains less than half of it shrinks that gap.
_TRIAL_GAIN = 7.0
_SHRINK = 6.0
# A filter in single precision resolves gaps down to this share of the norm, and gains this much.
_LEAST_GAP_IN_SINGLE = 2e-5
_GAIN_IN_SINGLE = 11.0


class _Memory(NamedTuple):
    """`low` and `high` lie in the spectrum, near its ends. `expected` is a shortfall."""

    low: Real
    high: Real
    gap: Real
    expected: Real


class _Interval(NamedTuple):
    centre: Real
    radius: Real

    def position(self, values: PerColumn) -> PerColumn:
        return (values - self.centre) / self.radius

    def rate(self, values: PerColumn) -> PerColumn:
        """The logarithm of the growth that one more degree gives."""
        return jnp.arccosh(jnp.maximum(jnp.abs(self.position(values)), 1))


class _Plan(NamedTuple):
    """A filter of degree `2 pairs + 1`.

    The `locked` vectors stay as they are, and the others are cleared of them every `stride` pairs.
    """

    interval: _Interval
    pairs: Int[Array, ""]
    locked: Bool[Array, " m"] | None
    stride: Int[Array, ""]


class Chebyshev(Method):
    def begin(self, task: Task, block: Block, key: PRNGKeyArray) -> tuple[_Memory, Int[Array, ""]]:
        low, high = _spectral_range(task, key)
        memory = _Memory(low, high, (high - low) / 16, jnp.full_like(low, jnp.inf))
        return memory, jnp.int32(_LANCZOS_STEPS)

    def propose(self, task: Task, ritz: Ritz, memory: _Memory, active: Bool[Array, ""]) -> Proposal:
        problem, k = task.problem, task.k
        # What lies past an end that was underestimated grows, and shows in the Ritz values.
        values = jnp.where(ritz.present, ritz.values, ritz.values[0])
        low, high = jnp.minimum(memory.low, values.min()), jnp.maximum(memory.high, values.max())
        shortfalls = (ritz.errors * reciprocal(ritz.aim(problem)))[:k]

        trial = jnp.where(shortfalls.max() <= memory.expected, memory.gap, memory.gap / _SHRINK)
        interval, gap, trusted = _damped(task, values, ritz.errors, trial, low, high)

        rates = interval.rate(values)
        locked = _outliers(problem, ritz, interval, rates, k)
        fastest = jnp.max(jnp.where(locked, 0, rates))
        at_ends = jnp.max(interval.rate(jnp.stack([low, high])))
        fastest = jnp.where(jnp.any(locked), fastest, jnp.maximum(fastest, at_ends))
        # Growing more would drown the guards in the rounding errors of the leading direction.
        growth = -math.log(epsilon(problem.dtype))
        limit = 0.6 * growth / fastest
        coarse = (gap > _LEAST_GAP_IN_SINGLE * problem.norm) & ~jnp.any(locked) & (limit > 4)
        if task.single is not None:
            limit = jnp.where(coarse, jnp.minimum(limit, _GAIN_IN_SINGLE / rates[k - 1]), limit)
        degree = jnp.max(jnp.log(jnp.maximum(16 * shortfalls, 2)) * reciprocal(rates[:k]))
        degree = jnp.where(trusted, degree, jnp.minimum(degree, _TRIAL_GAIN / rates[k - 1]))
        pairs = jnp.where(active, _count(jnp.minimum(degree, limit) / 2), 0)
        stride = _count(0.2 * growth / jnp.max(jnp.where(locked, rates, 0)))

        plan = _Plan(interval, pairs, locked, jnp.maximum(stride, 1))
        if (single := task.single) is None:
            block = _filter(problem.A, ritz, plan)
        else:
            block = jax.lax.cond(
                coarse,
                lambda: _filter(single, ritz, plan._replace(locked=None)),
                lambda: _filter(problem.A, ritz, plan),
            )
        # Only an end that was badly underestimated can overflow.
        finite = vectors.all_finite(block)
        widening = jnp.where(finite, 0, interval.radius)
        gain = jnp.clip((2 * pairs + 1).astype(gap.dtype) * rates[k - 1], 1, _TRIAL_GAIN)
        memory = _Memory(
            low - widening, high + widening, gap, shortfalls.max() * jnp.exp(-gain / 2)
        )
        return Proposal(
            vectors.select(finite, block, ritz.vectors), memory, jnp.int32(2 * len(values)) * pairs
        )


def _count(x: Real) -> Int[Array, ""]:
    return jnp.clip(jnp.nan_to_num(x), 0, _MAX_DEGREE // 2).astype(jnp.int32)


def _spectral_range(task: Task, key: PRNGKeyArray) -> tuple[Real, Real]:
    """The extreme Ritz values of a short Lanczos run."""
    A, start = task.problem.A, vectors.normalise(task.problem.random(key, 1))
    # An array has lost its shift, which is all that could hide its width in single precision.
    if task.single is not None and isinstance(A.operator, HermitianMatrix):
        A, start = task.single, vectors.in_single(start)

    def with_length(w: Block) -> tuple[Block, Real]:
        length = vectors.norm(w)
        return w, jnp.where(length > epsilon(length.dtype), length, 0)

    process = lanczos.Process(A, vectors.inner, with_length)
    run = lanczos.begin(start, _LANCZOS_STEPS, 0)
    run = jax.lax.fori_loop(0, _LANCZOS_STEPS, lambda _, run: lanczos.extend(process, run)[0], run)
    diagonal, below = run.matrix.diagonal, run.matrix.off_diagonal[:-1]
    # Rows after a breakdown take a value from inside the spectrum.
    diagonal = jnp.where(jnp.pad(below, (1, 0), constant_values=1) > 0, diagonal, diagonal[0])
    values = jnp.linalg.eigvalsh(jnp.diag(diagonal) + jnp.diag(below, 1) + jnp.diag(below, -1))
    values = values.astype(task.problem.norm.dtype)
    return values[0], values[-1]


def _damped(
    task: Task, values: PerColumn, errors: PerColumn, trial: Real, low: Real, high: Real
) -> tuple[_Interval, Real, Bool[Array, ""]]:
    """The interval to damp, its gap to the wanted values, and whether the guards gave that gap."""
    target, centre = task.target, task.target.parameter
    ranks = target.rank(values)
    last, seen = ranks[task.k - 1], ranks.max()
    if target.kind == "far":
        # A mixture from both ends has a value near the centre, and only its residual tells.
        seen = -jnp.hypot(ranks, errors).min()
        unwanted = target.rank(jnp.clip(centre, low, high)[None])[0] - last
    else:
        unwanted = target.rank(jnp.stack([low, high])).max() - last

    # All is in proportion to the unwanted part, which may be a speck of a decaying spectrum.
    least = 4 * epsilon(values.dtype) * task.problem.norm
    trial = jnp.clip(trial, unwanted * (_TRIAL_GAIN / (2 * _MAX_DEGREE)) ** 2, unwanted / 2)
    trial = jnp.maximum(trial, least)
    trusted = _SHRINK * (seen - last) >= trial
    gap = jnp.where(trusted, seen - last, trial)
    if target.kind == "far":
        reach = jnp.maximum(-last - gap, gap / 4)
        left = jnp.clip(low - _MARGIN * unwanted, centre - reach, centre + reach - gap / 4)
        right = jnp.clip(high + _MARGIN * unwanted, centre - reach + gap / 4, centre + reach)
        return _Interval((left + right) / 2, (right - left) / 2), gap, trusted
    radius = jnp.maximum((1 + _MARGIN) * unwanted - gap, gap / 4) / 2
    return _Interval(target.parameter * (last + gap + radius), radius), gap, trusted


def _outliers(
    problem: Eigenproblem, ritz: Ritz, interval: _Interval, rates: PerColumn, k: int
) -> Bool[Array, " m"]:
    """Converged pairs that grow so much faster than the rest that they would limit the degree."""
    distance = jnp.abs(ritz.values - interval.centre) - interval.radius
    enough = jnp.minimum(epsilon(problem.dtype) ** 0.7 * distance, 1e-3 * interval.radius)
    accurate = ritz.errors <= jnp.maximum(enough, problem.rounding(ritz.values) / 2)
    return accurate & (ritz.errors <= ritz.allowed(problem) / 2) & (rates > 4 * rates[k - 1])


def _filter(A: Scaled, ritz: Ritz, plan: _Plan) -> Block:
    """`T(A) X` for the Chebyshev polynomial on the interval, in the precision of this A.

    It is computed as `T(theta) x + z`. The residual drives z, so that the rounding errors of a long
    recurrence shrink with the residual. That lets single precision serve a solve in double.
    """
    interval, pairs, locked, stride = plan
    position, drive = interval.position(ritz.values), reciprocal(ritz.errors)
    if locked is not None:
        position, drive = jnp.where(locked, 1, position), jnp.where(locked, 0, drive)
    forcing = scale(drive, ritz.residuals)
    if A.unit.dtype != position.dtype:
        forcing = vectors.in_single(forcing)

    def advance(current: tuple, previous: tuple) -> tuple:
        (z, t), (z_before, t_before) = current, previous
        shifted = add_scaled(A(z), -interval.centre, z)
        z = add_scaled(scale(2 / interval.radius, shifted), 2 * t, forcing)
        return add_scaled(z, -1, z_before), 2 * position * t - t_before

    # Two steps to a turn write each block in place. With one, they would trade places by copying.
    def two_steps(_: Array, state: tuple) -> tuple:
        even = advance(state[1], state[0])
        return even, advance(even, state[1])

    # Twice, since what rounding leaves of a huge component would grow again in the next stride.
    def clear(term: tuple) -> tuple:
        assert locked is not None
        dual = scale(locked, ritz.vectors)
        z = jax.lax.fori_loop(0, 2, lambda _, z: blocks.remove(z, ritz.vectors, dual), term[0])
        return z, term[1]

    def stretch(carry: tuple) -> tuple:
        done, state = carry
        state = jax.lax.cond(done > 0, lambda s: (clear(s[0]), clear(s[1])), lambda s: s, state)
        end = jnp.minimum(done + stride, pairs)
        return end, jax.lax.fori_loop(done, end, two_steps, state)

    state = (vectors.zeros_like(forcing), jnp.ones_like(position)), (forcing, position)
    if locked is None:
        state = jax.lax.fori_loop(jnp.int32(0), pairs, two_steps, state)
    else:
        _, state = jax.lax.while_loop(lambda c: c[0] < pairs, stretch, (jnp.int32(0), state))
    z, t = state[1]
    z = jax.tree.map(lambda z, x: z.astype(x.dtype), z, ritz.vectors)
    return add_scaled(scale(t, ritz.vectors), ritz.errors / interval.radius, z)
