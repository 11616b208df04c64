"""A preconditioner for solves beside the wanted pairs, from what an iteration leaves.

The guards are the Ritz pairs beyond the wanted ones. They span what makes `A - shift` nearly
singular, so it is inverted exactly on them, and on the rest of the spectrum by a polynomial or a
factor. That is the balancing preconditioner of Mandel. It is definite however poor the guards are.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._core import blocks, vectors
from .._core.blocks import Block, PerColumn
from .._core.lanes import only_if
from .._core.vectors import Real, reciprocal, with_sign
from .._linalg.cg import Linear
from .._linalg.factor.shifted_matrix import Factor
from .._linalg.minres import Goal, Solved
from .._linalg.polynomial import MAX_PAIRS, chebyshev_solve, pairs_for
from .._pencil.factored import Factored, factorise
from .._pencil.pencil import Pencil, Scaled
from .._pencil.shifted import Shifted, ShiftedSolver
from .._pencil.target import Target
from .ritz import Ritz

# The share of its span by which the polynomial reaches past the estimate of the far end.
_MARGIN = 0.1
# As logarithms: what the polynomial gains on the rest, and the most that it may magnify the
# rounding errors along the wanted vectors.
_GAIN, _GROWTH = 7.5, 9.0
# The guards of a warm start overstate the gap. With cheap products, none above this is believed.
_WIDEST_SPARSE_GAP = 0.01
# For so many columns, a factorisation costs less than the steps that it saves.
_MANY_SHIFTS = 32


class Counted(NamedTuple):
    """`apply` takes this many `products` for each column."""

    apply: Callable[[Block], Block]
    products: Int[Array, ""]

    def max_steps(self, problem: Pencil) -> Int[Array, ""]:
        """Steps of conjugate gradients that go as far as the most without it."""
        return problem.krylov_steps // (1 + self.products // 4)


class Guards(ShiftedSolver):
    """Pairs by rank whose first k are wanted, and two points near the spectrum's ends.

    `A` is the copy to take the polynomial of.
    """

    A: Scaled
    ritz: Ritz
    ends: tuple[Real, Real]
    target: Target
    k: int = eqx.field(static=True)

    def balanced(
        self, problem: Pencil, shifts: PerColumn, signs: PerColumn, weight: Real | float = 0.0
    ) -> Counted:
        """About the inverse of `sign (A - shift)`, and on the wanted vectors `weight`.

        Each column has its shift, and the sign that makes that matrix definite beside the wanted.
        """
        X, R, values = self.ritz.vectors, self.ritz.residuals, self.ritz.values[:, None]
        is_guard = (jnp.arange(len(values)) >= self.k)[:, None]
        distances = jnp.maximum(signs * (values - shifts), problem.rounding(values))
        inverses = jnp.where(is_guard, 1 / distances, 0)
        polynomial = self._polynomial(problem, shifts, signs)

        def apply(block: Block) -> Block:
            along = blocks.gram(X, block)
            Z = polynomial.apply(
                block - blocks.mix(X, along) - blocks.mix(R, signs * inverses * along)
            )
            exact = jnp.where(
                is_guard, inverses * (along - signs * blocks.gram(R, Z)), weight * along
            )
            return Z + blocks.mix(X, exact - blocks.gram(X, Z))

        return Counted(apply, polynomial.products)

    def _polynomial(self, problem: Pencil, shifts: PerColumn, signs: PerColumn) -> Counted:
        A, rank, ritz = self.A, self.target.rank, self.ritz
        low, high = (signs * (end - shifts) for end in self.ends)
        near, far = jnp.minimum(low, high), jnp.maximum(low, high)
        span = jnp.maximum((1 + _MARGIN) * far, problem.rounding(shifts))
        last = jnp.max(jnp.where(ritz.present, rank(ritz.values), -jnp.inf))
        gap = jnp.maximum(last - rank(shifts), near) / span
        gap = jnp.clip(gap, 1e-12, _WIDEST_SPARSE_GAP if A.operator._is_sparse else 0.5)
        # Beyond the shift the polynomial grows, by about `exp(4 excess)` with each pair.
        excess = jnp.sqrt(gap + jnp.maximum(-near, 0) / span) - jnp.sqrt(gap)
        pairs = pairs_for(jnp.min(gap), _GAIN)
        pairs = jnp.minimum(pairs, pairs_for(jnp.max(excess) ** 2, _GROWTH))
        # Single precision resolves a share of the norm, of which the span may be a small part.
        resolved = MAX_PAIRS * jnp.sqrt(jnp.minimum(jnp.min(span) / problem.norm, 1))
        pairs = jnp.minimum(pairs, resolved.astype(pairs.dtype))
        width, real = len(shifts), A.factor.dtype
        spare = A.operator._fast_width(width) - width
        shift, scale, least = (
            jnp.pad(x, (0, spare), "edge").astype(real) for x in (shifts, signs / span, gap)
        )

        # What rounding puts outside the constraints gets an eigenvalue among the unwanted.
        middle = (shifts[-1] + signs[-1] * span[-1] / 2).astype(real)
        restricted = problem.restricted(A, middle) if problem.subspace.is_constrained else None

        def shifted(z: Block) -> Block:
            return A(z) - z * shift if restricted is None else restricted(z) + z * (middle - shift)

        def apply(block: Block) -> Block:
            rhs = block if real == problem.norm.dtype else vectors.in_single(block)
            Z = chebyshev_solve(
                shifted,
                lambda z: z * scale,
                blocks.widened(rhs, spare),
                least,
                pairs,
            )
            return problem.project(blocks.columns(Z, slice(width)) * signs)

        return Counted(apply, 2 * pairs)

    def solve(self, system: Shifted, rhs: Block, goal: Goal) -> Solved:
        shifts, target = system.shifts, self.target
        side = target.sign if target.is_end else with_sign(1.0, target.centre - shifts)
        M = self.balanced(system.pencil, shifts, side * jnp.ones_like(shifts))
        return system.minres(rhs, goal, M.apply, M.max_steps(system.pencil))


class FactorWithGuards(ShiftedSolver):
    """A factor of `sign (A - s B)` for one s, and the pairs that follow the wanted ones."""

    factor: Factored
    guards: Ritz
    sign: int = eqx.field(static=True)
    at_an_end: bool = eqx.field(static=True)

    @staticmethod
    def of(factor: Factored, target: Target, ritz: Ritz, k: int) -> ShiftedSolver:
        guards = blocks.columns(ritz, slice(k, None))
        return FactorWithGuards(factor, guards, target.sign if target.is_end else 1, target.is_end)

    @property
    def is_factor(self) -> bool:
        return True

    def preconditioner(self, system: Shifted) -> Linear:
        inverse, guards = self.factor.preconditioner(system), self.guards
        masses = blocks.inners(guards.vectors, system.pencil.mass(guards.vectors))
        distances = (self.sign * masses)[:, None] * (guards.values[:, None] - system.shifts)
        inverses = with_sign(reciprocal(jnp.hypot(distances, guards.slack[:, None])), distances)

        def apply(R: Block) -> Block:
            along = blocks.gram(guards.vectors, R)
            Z = inverse(R - blocks.mix(guards.weighted, along))
            return Z + blocks.mix(
                guards.vectors, inverses * along - blocks.gram(guards.weighted, Z)
            )

        return apply

    def solve(self, system: Shifted, rhs: Block, goal: Goal) -> Solved:
        solver = self
        if self.at_an_end and system.shifts.size >= _MANY_SHIFTS:
            solver = dataclasses.replace(self, factor=self._amid(system))
        return ShiftedSolver.solve(solver, system, rhs, goal)

    def _amid(self, system: Shifted) -> Factored:
        """A factor in a gap, where it serves the first and the last shift about equally well."""
        ranks, matrices = jnp.sort(self.sign * system.shifts), self.factor.matrices
        guards = jnp.where(self.guards.present, self.sign * self.guards.values, ranks[-1])
        rest, spread = jnp.max(guards, initial=ranks[-1]), ranks[-1] - ranks[0]
        best = rest - jnp.sqrt((rest - ranks[0]) * (rest - ranks[-1]))
        gaps, middles = jnp.diff(ranks), (ranks[1:] + ranks[:-1]) / 2
        place = jnp.argmax(gaps / (jnp.abs(middles - best) + spread / 16))

        def renewed(_: Factor) -> Factor:
            return factorise(system.pencil, matrices, self.sign, -middles[place])

        # Where the guards reach as far again, or all the shifts are one, the old factor will do.
        pays = spread > jnp.maximum(rest - ranks[-1], 2**10 * system.pencil.rounding(ranks[-1]))
        return Factored(matrices, only_if(pays, renewed, self.factor.factor))
