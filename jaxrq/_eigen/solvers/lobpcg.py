"""Knyazev's locally optimal block iteration: the best of X, a correction and the last step.

For an end of the spectrum the corrections are preconditioned residuals. For the interior they come
from rough solves with `A - sigma B`.
"""

from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._core import blocks
from ..._core.blocks import Block, PerColumn
from ..._core.dtypes import epsilon
from ..._core.lanes import only_if
from ..._core.precision import matmul
from ..._core.vectors import Real, reciprocal, select, with_sign, zeros_like
from ..._pencil.shifted import Shifted
from ..._pencil.target import Target
from ..reduction import Eigenproblem
from ..ritz import Ritz, congruent, small_eigenpairs
from .chebyshev import Filtered
from .interior import InteriorPairs
from .search import Method, Missed

_CORRECTION_RTOL = 1e-2
_POLE_MARGIN = 4
AnyMethod = TypeVar("AnyMethod", bound=Method)


class _Memory(NamedTuple):
    """`seen` is the least and the greatest Ritz value so far, which only the interior needs."""

    last_step: Block
    seen: Float[Array, "2"]


class LOBPCG(Method):
    def begin(self, start: Block) -> tuple[Block, _Memory]:
        # The start enters as the last step, from no vectors at all.
        nothing = jnp.array([jnp.inf, -jnp.inf], self.problem.norm.dtype)
        return zeros_like(start), _Memory(start, nothing)

    def step(
        self,
        ritz: Ritz,
        residual_ratio: Real,
        memory: _Memory,
        missed: Missed,
        active: Array,
        invert: ArrayLike = True,
    ) -> tuple[PerColumn, Block, _Memory, Int[Array, ""]]:
        """Unless it may `invert`, a step for the interior takes the residuals as they are."""
        problem, width, interior = self.problem, len(ritz.values), self.target.kind == "near"
        if interior:
            correction, products = self._inverted(ritz, missed, active & invert)
            correction = select(invert, correction, missed.into(ritz.residuals))
        else:
            M, products = problem.preconditioner, jnp.int32(0)
            correction = missed.into(ritz.residuals if M is None else M(ritz.residuals))
        rest = blocks.at_unit_size(blocks.join(problem.project(correction), memory.last_step))
        rest = problem.orthonormalise(rest, against=ritz.split)

        span = blocks.join(ritz.vectors, rest)
        image = blocks.join(ritz.residuals + ritz.weighted * ritz.values, problem.A(rest))
        weighted = problem.mass(span)
        H, G = blocks.gram(span, image), blocks.gram(span, weighted)
        values, weights = small_eigenpairs(H, G, None if interior else self.target)

        # Those have errors in proportion to the largest Ritz value, which the corrections make far
        # larger than the wanted ones. A Newton step and a second, smaller problem remove them.
        turn = blocks.hermitian_part(congruent(H, weights)) * reciprocal(values[:, None] - values)
        weights -= matmul(weights, jnp.where(abs(turn) < epsilon(problem.dtype) ** 0.3, turn, 0))
        if interior:
            residuals = blocks.mix(image, weights) - blocks.mix(weighted, weights) * values
            present = blocks.peaks(weights) > 0
            memory = memory._replace(seen=_widened(memory.seen, values, present))
            inside = _is_inside(problem, self.target, memory.seen)
            pairs = InteriorPairs.of(problem, self.target, values, residuals, present, inside)
            values, rotation = pairs.nearest(congruent(H, weights), congruent(G, weights), width)
            weights = matmul(weights, rotation)
        else:
            best = weights[:, :width]
            values, rotation = small_eigenpairs(congruent(H, best), congruent(G, best), self.target)
            weights = matmul(best, rotation)
        step = blocks.mix(rest, weights[width:])
        X = blocks.mix(ritz.vectors, weights[:width]) + step
        return values, X, memory._replace(last_step=step), products + 2 * width

    def _inverted(self, ritz: Ritz, missed: Missed, active: Array) -> tuple[Block, Int[Array, ""]]:
        """The residuals after a rough solve, and the products that it took."""
        problem, resolvent = self.problem, self.resolvent
        shifts = jnp.full_like(ritz.values, self.target.centre)
        if resolvent is not None or problem.preconditioner is None:
            shifts = jnp.where(missed.column, shifts, self._poles(ritz))
        # The solve turns the direction of the check into a vector that ranks as wanted.
        rhs = missed._replace(direction=problem.project(problem.mass(missed.direction))).into(
            ritz.residuals
        )
        rhs *= active

        def goal(given: PerColumn, found: PerColumn) -> PerColumn:
            return jnp.maximum(_CORRECTION_RTOL * given, problem.rounding(shifts) * found)

        if resolvent is not None:
            return resolvent(shifts, rhs), jnp.int32(0)
        if problem.preconditioner is None:
            solved = ritz.beside(problem, shifts).minres(rhs, goal, None, rough=True)
        else:
            # Projecting against rough vectors would spoil a good preconditioner.
            solved = Shifted(problem, shifts).minres(rhs, goal, problem.preconditioner)
        return solved.x, solved.num_products

    def _poles(self, ritz: Ritz) -> PerColumn:
        """Shifts that follow the unconverged pairs on each side of sigma, a few residuals behind.

        Across a wide gap, sigma itself would hardly tell the eigenvalues at its edge apart.
        """
        offsets, slack = ritz.values - self.target.centre, ritz.slack
        places = np.arange(len(slack))
        pending = (places < self.k) & ((ritz.errors > ritz.aim / 2) | (ritz.excess > 0.5))
        behind = jnp.maximum(jnp.abs(offsets) - _POLE_MARGIN * slack, 0)
        ahead = (pending & ((offsets[:, None] > 0) == (offsets > 0))) | (places[:, None] == places)
        behind = jnp.min(jnp.where(ahead, behind, jnp.inf), axis=1)
        # Mixtures from both edges keep large residuals. Every other column goes by the ranks.
        ranks = jnp.sqrt(offsets**2 + slack**2)
        nearest = jnp.min(jnp.where(pending | (places == self.k - 1), ranks, jnp.inf))
        spread = jnp.max(jnp.where(ritz.present, ranks, 0)) - nearest
        bold = jnp.where(places % 2 == 1, nearest - _POLE_MARGIN * spread, 0)
        return self.target.centre + with_sign(jnp.maximum(behind, bold), offsets)


class EndFirst(Method):
    """For `sigma` without a good inverse, where an end is far cheaper to reach than the interior.

    It takes the steps for an end until Ritz values have been seen on both sides of sigma.
    """

    def begin(self, start: Block) -> tuple[Block, tuple]:
        if (ends := self.problem.ends) is None:
            X, own = self._as(LOBPCG).begin(start)
            return X, (own, None)
        own = _Memory(zeros_like(start), jnp.stack(ends))
        return start, (own, self._as(Filtered).begin(start)[1])

    def step(
        self, ritz: Ritz, residual_ratio: Real, memory: tuple, missed: Missed, active: Array
    ) -> tuple[PerColumn, Block, tuple, Int[Array, ""]]:
        own, plan = memory
        own = own._replace(seen=_widened(own.seen, ritz.values, ritz.present))
        inside = active & _is_inside(self.problem, self.target, own.seen)

        def by_filter(state: tuple) -> tuple:
            values, X, new, count = self._as(Filtered).step(
                ritz, residual_ratio, plan, missed, active
            )
            return values, X, (own, new), count

        def by_lobpcg(state: tuple) -> tuple:
            method = self._as(LOBPCG)
            values, X, new, count = method.step(ritz, residual_ratio, own, missed, active, inside)
            return values, X, (new, state[2][1]), count

        state = ritz.values, ritz.vectors, (own, plan), jnp.int32(0)
        if plan is None:
            return by_lobpcg(state)
        # The second loop must wait for the first, since both call LAPACK.
        return only_if(inside, by_lobpcg, only_if(~inside, by_filter, state))

    def _as(self, method: type[AnyMethod]) -> AnyMethod:
        return method(self.problem, self.target, self.k, None)


def _widened(
    seen: Float[Array, "2"], values: PerColumn, present: Bool[Array, " m"]
) -> Float[Array, "2"]:
    low, high = (jnp.where(present, values, end) for end in seen)
    return jnp.stack([jnp.minimum(low.min(), seen[0]), jnp.maximum(high.max(), seen[1])])


def _is_inside(problem: Eigenproblem, target: Target, seen: Float[Array, "2"]) -> Bool[Array, ""]:
    """Whether there are eigenvalues on both sides of sigma, by more than rounding."""
    margin = problem.rounding(jnp.asarray(target.centre)) / (4 * problem.norm_of_B)
    return (seen[0] < target.centre - margin) & (target.centre + margin < seen[1])
