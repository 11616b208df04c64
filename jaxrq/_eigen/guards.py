"""A preconditioner for solves beside the wanted pairs, from what a filtered iteration leaves.

The guards are the Ritz pairs beyond the wanted ones. They span what makes `A - shift` nearly
singular, so it is inverted exactly on them, and by a polynomial on the rest of the spectrum. That
is the balancing preconditioner of Mandel. It is definite however poor the guards are.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._core import blocks, vectors
from .._core.blocks import Block, PerColumn
from .._core.compiling import with_numpy_promotion
from .._core.vectors import Real, power_of_two, reciprocal, zeros_like
from .._linalg.minres import Goal
from .._linalg.polynomial import MAX_PAIRS, chebyshev_solve, pairs_for
from .reduction import Eigenproblem
from .ritz import Ritz, Target

# The share of its span by which the polynomial reaches past the estimate of the far end.
_MARGIN = 0.1
# As logarithms: what the polynomial gains on the rest, and the most that it may magnify the
# rounding errors along the wanted vectors.
_GAIN, _GROWTH = 7.5, 9.0
# The guards of a warm start overstate the gap. With cheap products, none above this is believed.
_WIDEST_SPARSE_GAP = 0.01


class Preconditioner(NamedTuple):
    """`apply` takes this many `products` for each column."""

    apply: Callable[[Block], Block]
    products: Int[Array, ""]

    def max_steps(self, problem: Eigenproblem) -> Int[Array, ""]:
        """Steps of conjugate gradients that go as far as the most without it."""
        return problem.krylov_steps // (1 + self.products // 4)


class Guards(eqx.Module):
    """Pairs by rank whose first k are wanted, and two points near the spectrum's ends."""

    ritz: Ritz
    ends: tuple[Real, Real]
    target: Target
    k: int = eqx.field(static=True)

    def preconditioner(
        self, problem: Eigenproblem, shifts: PerColumn, signs: PerColumn, weight: Real | float = 0.0
    ) -> Preconditioner:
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

        return Preconditioner(apply, polynomial.products)

    def _polynomial(
        self, problem: Eigenproblem, shifts: PerColumn, signs: PerColumn
    ) -> Preconditioner:
        A, rank, ritz = problem.single or problem.A, self.target.rank, self.ritz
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
        restricted = None if problem.restriction is None else problem.restricted(A, middle)

        def shifted(z: Block) -> Block:
            return A(z) - z * shift if restricted is None else restricted(z) + z * (middle - shift)

        def apply(block: Block) -> Block:
            rhs = block if A is problem.A else vectors.in_single(block)
            Z = chebyshev_solve(
                shifted,
                lambda z: z * scale,
                blocks.widened(rhs, spare),
                least,
                pairs,
            )
            return problem.project(blocks.columns(Z, slice(width)) * signs)

        return Preconditioner(apply, 2 * pairs)

    @with_numpy_promotion
    def solve(self, problem: Eigenproblem, wanted: Ritz, rhs: Block, goal: Goal) -> Block:
        """Z, orthogonal to `wanted`, with `(A - value) z - rhs` in their span."""
        shifts, target = wanted.values, self.target
        side = target.sign if target.is_end else jnp.copysign(1, target.centre - shifts)
        signs = side * jnp.ones_like(shifts)
        M = self.preconditioner(problem, shifts, signs)
        # At unit size, a cotangent of 1e-200 does not underflow.
        unit = power_of_two(blocks.peaks(rhs))
        rhs = wanted.project_residuals(rhs * (signs / unit))
        size = blocks.lengths(rhs)

        def apply(Z: Block) -> Block:
            return problem.shifted(shifts, Z) * signs

        def project(R: Block) -> Block:
            return problem.project(wanted.project_residuals(R))

        def unfinished(Z: Block, residual: Block) -> Bool[Array, " k"]:
            return unit * blocks.lengths(residual) > goal(unit * size, unit * blocks.lengths(Z))

        def step(old: _Iterate) -> _Iterate:
            search = M.apply(old.residual)
            energy = blocks.inners(old.residual, search)
            direction = search + old.direction * (energy * reciprocal(old.energy))
            image = apply(direction)
            length = jnp.where(old.running, energy * reciprocal(blocks.inners(direction, image)), 0)
            Z = old.Z + direction * length
            residual = project(old.residual - image * length)
            running = old.running & unfinished(Z, residual)
            return _Iterate(Z, residual, direction, energy * running, running, old.steps + 1)

        def goes_on(state: _Iterate) -> Bool[Array, ""]:
            return jnp.any(state.running) & (state.steps < M.max_steps(problem))

        zeros = zeros_like(rhs)
        first = _Iterate(zeros, rhs, zeros, 0 * size, size > 0, jnp.int32(0))
        return jax.lax.while_loop(goes_on, step, first).Z * unit


class _Iterate(NamedTuple):
    """That of conjugate gradients. An `energy` of zero marks the start."""

    Z: Block
    residual: Block
    direction: Block
    energy: PerColumn
    running: Bool[Array, " k"]
    steps: Int[Array, ""]
