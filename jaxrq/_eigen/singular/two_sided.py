"""Singular values that `A'A` would lose in rounding, from decompositions of `A S` for a basis S.

S is the identity, or else the last vectors, their residuals and the last step, as in LOBPCG.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact, Int

from ..._core import blocks
from ..._core.accuracy import rounding_level
from ..._core.blocks import Block, PerColumn
from ..._core.precision import matmul
from ..._core.results import Failure, Log, Status
from ..._core.vectors import Real, reciprocal
from ..._linalg.cg import probe_curvature
from ..._pencil.shifted import ShiftedSolver
from ..._pencil.target import Target
from ..outcome import Controls, Outcome
from ..reduction import Eigenproblem
from ..ritz import evaluate, reorder
from ..solvers.dense import Spectrum
from ..verification import Neighbours
from .sides import Eliminated, Sides, joined

Tall = Inexact[Array, "_ _"]


class _Triplets(NamedTuple):
    """By rank. `weights` make V of the basis."""

    U: Tall
    values: PerColumn
    V: Tall
    weights: Tall


class _State(NamedTuple):
    triplets: _Triplets
    basis: Tall
    excess: Real
    running: Bool[Array, ""]
    steps: Int[Array, ""]


def block_width(k: int) -> int:
    return k + max(4, k // 2)


class TwoSided(NamedTuple):
    problem: Eigenproblem
    gram: Eigenproblem
    target: Target
    k: int
    controls: Controls

    def solve(self, start: Block | None) -> Outcome:
        """From these right vectors, or without any by one decomposition of all of A."""
        problem, gram, target, k, controls = self
        left, right = Sides(problem.A).spaces
        if start is None:
            identity = jnp.eye(right.size, dtype=problem.dtype) * controls.active
            found, steps, products = self._decomposed(identity), jnp.int32(1), jnp.int32(right.size)
            inner: ShiftedSolver = Spectrum(found.values[k:] ** 2 / gram.unit, found.V[:, k:])
        else:
            found, steps = self._iterated(right.flatten(start))
            inner, products = ShiftedSolver(), 3 * block_width(k) * steps

        U, V = left.unflatten(found.U[:, :k]), right.unflatten(found.V[:, :k])
        ritz = evaluate(problem, joined(U, V) * 0.5**0.5)
        following = jnp.min(target.rank(found.values[k:]), initial=jnp.inf)
        # Zero is tied with its mirror image.
        gaps = jnp.minimum(following - target.rank(ritz.values), ritz.values)
        missed, more = jnp.array(False), jnp.int32(0)
        if start is not None and controls.certify:
            active = controls.active & jnp.all(ritz.accurate(problem))
            missed, more = self._checked(found, ritz.resolution[-1], active)
        message = "Singular triplets were found, but the check that none was missed did not pass."
        ritz, tied = reorder((ritz, gaps <= ritz.resolution), jnp.argsort(ritz.values))
        return Outcome(
            ritz,
            tied,
            Eliminated(gram, inner, ritz.values),
            steps >= controls.max_steps,
            [Failure(missed, Status.unverified, message)],
            Log(steps, products + more + k, None),
            proves=start is None,
            neighbours=Neighbours(found.values, None),
        )

    def _forward(self, V: Tall) -> Tall:
        left, right = (sides := Sides(self.problem.A)).spaces
        return left.flatten(sides.forward(right.unflatten(V)))

    def _adjoint(self, U: Tall) -> Tall:
        left, right = (sides := Sides(self.problem.A)).spaces
        return right.flatten(sides.adjoint(left.unflatten(U)))

    def _decomposed(self, basis: Tall, width: int | None = None) -> _Triplets:
        U, values, Yh = jnp.linalg.svd(jnp.nan_to_num(self._forward(basis)), full_matrices=False)
        parts = blocks.columns((U, values, Yh.conj().T), slice(None, None, -self.target.sign))
        U, values, weights = blocks.columns(parts, slice(width))
        return _Triplets(U, values, matmul(basis, weights), weights)

    def _iterated(self, start: Tall) -> tuple[_Triplets, Int[Array, ""]]:
        problem, k, width = self.problem, self.k, block_width(self.k)
        rounding = rounding_level(problem.norm)

        def step(old: _State) -> _State:
            basis = jnp.linalg.qr(old.basis)[0]
            found = self._decomposed(basis, width)
            R = self._adjoint(found.U) - found.V * found.values
            last = matmul(basis[:, width:], found.weights[width:])
            errors, requested = blocks.lengths(R)[:k], problem.tolerance.bound(found.values[:k])
            excess = jnp.max(errors / jnp.maximum(requested, rounding / 8))
            at_rest = jnp.all(errors <= jnp.maximum(requested, rounding)) & (excess >= old.excess)
            running = (excess > 1) & ~at_rest & (old.steps + 1 < self.controls.max_steps)
            return _State(found, jnp.hstack([found.V, R, last]), excess, running, old.steps + 1)

        # A start that is NaN or misses a direction leaves that to the random columns.
        right = Sides(problem.A).spaces[1]
        random = right.flatten(right.random(problem.seed + 20, problem.dtype, 3 * width - k))
        basis = jnp.hstack([jnp.nan_to_num(start), random])
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: self._decomposed(basis, width)))
        first = _State(blank, basis, problem.norm + jnp.inf, self.controls.active, jnp.int32(0))
        end = jax.lax.while_loop(lambda state: state.running, step, first)
        return end.triplets, end.steps

    def _checked(
        self, found: _Triplets, resolution: Real, active: Bool[Array, ""]
    ) -> tuple[Bool[Array, ""], Int[Array, ""]]:
        """Whether a singular value beside these may be better than the last, and the steps taken.

        With the left vectors removed too, rounding stays in proportion to what is left of A.
        """
        problem, sign, last = self.problem, self.target.sign, found.values[self.k - 1]
        U, V = found.U[:, : self.k], found.V[:, : self.k]
        limit = last - sign * (problem.share * last + resolution)

        def project(x: Tall) -> Tall:
            return blocks.remove(blocks.remove(x, V, V), V, V)

        def apply(x: Tall) -> Tall:
            image = blocks.remove(self._forward(x), U, U) * reciprocal(limit)
            return sign * (project(self._adjoint(image)) * reciprocal(limit) - x)

        right = Sides(problem.A).spaces[1]
        start = project(right.flatten(right.random(problem.seed + 21, problem.dtype, 1)))
        active &= limit > 0
        steps = problem.krylov_steps
        test = probe_curvature(apply, start, active=active, max_steps=steps, project=project)
        return active & ~test.definite, test.steps
