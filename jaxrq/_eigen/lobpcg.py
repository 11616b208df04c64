"""Locally optimal block iterations: the best in the span of X, a correction and the last step.

`LOBPCG` is Knyazev's method for the ends of the spectrum. `ShiftInvert` is its like for the
interior.
"""

import abc
import functools

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from .._core import blocks
from .._core.blocks import Block, PerColumn, Small
from .._core.vectors import add_scaled, matmul, scale, zeros_like
from .._linalg.minres import minres
from .._linalg.orthonormal import scaled_eigh, whitening
from .complement import solve_on_complement
from .eigenproblem import Eigenproblem
from .method import Method, Proposal, Task
from .ritz import Ritz, conditioned, project_vectors, small_eigenpairs

_CORRECTION_RTOL = 1e-2
_POLE_MARGIN = 4


class _LocallyOptimal(Method):
    @abc.abstractmethod
    def _correction(
        self, task: Task, ritz: Ritz, active: Bool[Array, ""]
    ) -> tuple[Block, Int[Array, ""]]:
        """A new direction for each column, and the products that they took."""

    @abc.abstractmethod
    def _best_first(self, task: Task, span: Block, image: Block, basis: Small) -> Small:
        """A rotation of `basis`, which makes `span` orthonormal, with the wanted columns first."""

    def begin(self, task: Task, block: Block, key: PRNGKeyArray) -> tuple[Block, Int[Array, ""]]:
        return zeros_like(block), jnp.int32(0)

    def propose(self, task: Task, ritz: Ritz, memory: Block, active: Bool[Array, ""]) -> Proposal:
        problem, width = task.problem, len(ritz.values)
        correction, products = self._correction(task, ritz, active)
        # Conditioning magnifies what the first projection left, so a second one follows.
        rest = conditioned(problem, project_vectors(ritz, blocks.join(correction, memory))).block
        rest = project_vectors(ritz, rest)

        span = blocks.join(ritz.vectors, rest)
        image = add_scaled(ritz.residuals, ritz.values, ritz.weighted)
        image = blocks.join(image, problem.A(rest))
        basis = whitening(blocks.gram(span, problem.weigh(span)))
        weights = self._best_first(task, span, image, basis)[:, :width]
        step = blocks.mix(rest, weights[width:])
        block = add_scaled(blocks.mix(ritz.vectors, weights[:width]), 1, step)
        return Proposal(block, step, products + 2 * width)


class LOBPCG(_LocallyOptimal):
    def _correction(
        self, task: Task, ritz: Ritz, active: Bool[Array, ""]
    ) -> tuple[Block, Int[Array, ""]]:
        preconditioner = task.problem.preconditioner
        return ritz.residuals if preconditioner is None else preconditioner(
            ritz.residuals
        ), jnp.int32(0)

    def _best_first(self, task: Task, span: Block, image: Block, basis: Small) -> Small:
        values, weights = small_eigenpairs(blocks.gram(span, image), basis)
        return weights[:, task.target.order(values, blocks.peaks(weights) > 0)]


class ShiftInvert(_LocallyOptimal):
    """Corrections come from rough solves with `A - sigma B`.

    The block is chosen to make `(A - sigma B) x` least, in the norm of the inverse of B. Unlike
    Ritz values that is not misled by a mixture from both sides, and unlike harmonic ones it holds
    where sigma is an eigenvalue.
    """

    def _correction(
        self, task: Task, ritz: Ritz, active: Bool[Array, ""]
    ) -> tuple[Block, Int[Array, ""]]:
        problem = task.problem
        shifts = jnp.full_like(ritz.values, task.target.parameter)
        if task.resolvent is not None or problem.preconditioner is None:
            shifts = _poles(task, ritz)

        def goal(given: PerColumn, found: PerColumn) -> PerColumn:
            return jnp.maximum(_CORRECTION_RTOL * given, problem.rounding(shifts) * found)

        rhs = scale(active, ritz.residuals)
        if task.resolvent is not None:
            return task.resolvent(shifts, rhs), jnp.int32(0)
        if problem.preconditioner is None:
            solved = solve_on_complement(problem, ritz, None, shifts, rhs, goal)
        else:
            # Projecting against rough vectors would spoil a good preconditioner.
            solved = minres(
                functools.partial(problem.shifted, shifts),
                rhs,
                precondition=problem.preconditioner,
                goal=goal,
                max_steps=problem.krylov_steps,
            )
        return solved.x, solved.num_products

    def _best_first(self, task: Task, span: Block, image: Block, basis: Small) -> Small:
        problem = task.problem
        folded = add_scaled(image, -task.target.parameter, problem.weigh(span))
        # The singular values of a factor keep the digits that its square would lose.
        lengths, squares, rotation = scaled_eigh(blocks.gram(folded, _unweigh(problem, folded)))
        factor = scale(lengths, scale(jnp.sqrt(jnp.maximum(squares, 0)), rotation).conj().T)
        factor = matmul(factor, basis)
        absent = jnp.where(blocks.peaks(basis) == 0, 2 * jnp.linalg.norm(factor) + 1, 0)
        factor = jnp.concatenate([factor, jnp.diag(absent).astype(factor.dtype)])
        rotation = jnp.linalg.svd(factor, full_matrices=False)[2].conj().T[:, ::-1]
        present = jnp.arange(len(absent)) < jnp.sum(absent == 0)
        return jnp.where(present[None], matmul(basis, rotation), 0)


def _poles(task: Task, ritz: Ritz) -> PerColumn:
    """Shifts that follow the unconverged pairs on each side of sigma, a few residuals behind.

    Across a wide gap, sigma itself would hardly tell the eigenvalues at its edge apart.
    """
    offsets = ritz.values - task.target.parameter
    reach = jnp.maximum(jnp.abs(offsets) - _POLE_MARGIN * ritz.slack(task.problem), 0)
    pending = (jnp.arange(len(reach)) < task.k) & (ritz.errors > ritz.aim(task.problem) / 2)
    ahead = pending[None] & (offsets[:, None] * offsets[None] > 0)
    reach = jnp.minimum(reach, jnp.min(jnp.where(ahead, reach[None], jnp.inf), axis=1))
    # Mixtures from both edges keep large residuals. Every other column goes by the ranks instead.
    ranks = task.target.ranks(ritz)
    nearest = jnp.min(jnp.where(pending, ranks, ranks[task.k - 1]))
    spread = jnp.max(jnp.where(ritz.present, ranks, 0)) - nearest
    bold = jnp.where(jnp.arange(len(reach)) % 2 == 1, nearest - _POLE_MARGIN * spread, 0)
    return task.target.parameter + jnp.copysign(jnp.maximum(reach, bold), offsets)


def _unweigh(problem: Eigenproblem, R: Block) -> Block:
    if problem.B is None:
        return R
    level = problem.rounding(jnp.zeros(1, problem.norm.dtype)) / problem.norm * problem.norm_of_B
    return minres(
        problem.weigh,
        R,
        goal=lambda _, found: level / 4 * found,
        max_steps=problem.krylov_steps,
    ).x
