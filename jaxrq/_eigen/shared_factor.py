"""Factors of the pencil, and solves for several shifts that share one."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from .._core import blocks
from .._core.blocks import Block, PerColumn
from .._core.lanes import only_if
from .._core.space import Space
from .._core.vectors import Real, select, zeros_like
from .._linalg.factor.saddle_point import SaddlePoint
from .._linalg.factor.shifted_matrix import Factor, ShiftedMatrix
from .._linalg.minres import Solved
from .reduction import Eigenproblem

Run: TypeAlias = Callable[[Block, Callable[[Block], Block] | None, int | Int[Array, ""]], Solved]
"""MINRES, given its right-hand side, its preconditioner and its step limit."""

Matrices: TypeAlias = ShiftedMatrix | SaddlePoint

# So many block solves cost a few factorisations.
_STEPS_WITH_A_FACTOR = 24


class SharedFactor(NamedTuple):
    """One factor of `A - s B`, which preconditions the solves for all shifts near s.

    `shift` is s. It is NaN before the first factor, and `None` where that is near enough for all.
    """

    matrices: Matrices
    factor: Factor
    shift: Real | None

    def apply(self, R: Block) -> Block:
        space = Space.of_columns(R)
        X = space.unflatten(self.matrices.inverse(self.factor, space.flatten(R)))
        return X if self.shift is None else select(jnp.isnan(self.shift), R, X)

    def solve(
        self,
        problem: Eigenproblem,
        shifts: PerColumn,
        rhs: Block,
        run: Run,
        unaided: ArrayLike = False,
    ) -> tuple[Solved, "SharedFactor"]:
        """Columns that do not converge soon get a new factor, at the shift of the middle one.

        With `unaided` there is one run, without any factor.
        """
        if self.shift is None:
            return run(rhs, self.apply, problem.krylov_steps), self
        aided, shifts = jnp.logical_not(unaided), jnp.nan_to_num(shifts)
        limit = jnp.where(aided, _STEPS_WITH_A_FACTOR, problem.krylov_steps)

        def turn(state: tuple) -> tuple:
            old, pending, kept, first = state
            middle = jnp.argsort(jnp.where(pending, shifts, jnp.inf))[jnp.sum(pending) // 2]
            shift = just_below(problem, shifts[middle])
            near = first & (8 * jnp.abs(shift - kept[1]) < jnp.ptp(shifts))

            def renewed(_: tuple[Factor, Real]) -> tuple[Factor, Real]:
                return factorise_pencil(problem, self.matrices, jnp.ones_like(shift), -shift), shift

            kept = only_if(aided & ~near, renewed, kept)
            precondition = functools.partial(
                only_if, aided, SharedFactor(self.matrices, *kept).apply
            )
            new = run(rhs * pending, precondition, limit)
            x = blocks.select_columns(pending, new.x, old.x)
            converged = jnp.where(pending, new.converged, old.converged)
            solved = Solved(x, converged, old.num_products + new.num_products)
            # No factor would serve a column better than its own.
            served = ~near & (jnp.arange(len(shifts)) == middle)
            return solved, pending & aided & ~converged & ~served, kept, jnp.array(False)

        pending = blocks.peaks(rhs) != 0
        first = Solved(zeros_like(rhs), ~pending, jnp.int32(0)), pending, self[1:], jnp.array(True)
        solved, _, kept, _ = jax.lax.while_loop(lambda state: jnp.any(state[1]), turn, first)
        return solved, SharedFactor(self.matrices, *kept)


def just_below(problem: Eigenproblem, values: Float[Array, "*k"]) -> Float[Array, "*k"]:
    """Just off the eigenvalue, rounding along the Ritz vector does not swamp the rest."""
    return values - 4 * problem.rounding(values)


def shifted_matrices(problem: Eigenproblem) -> Matrices:
    A, B = problem.A, None if problem.B is None else problem.B.operator
    if problem.restriction is not None:
        return SaddlePoint.of(A.operator, B, problem.restriction.columns, A.free, problem.dtype)
    return ShiftedMatrix.of(A.operator, B, A.free, problem.space.size, problem.dtype)


def factorise_pencil(
    problem: Eigenproblem, matrices: Matrices, a: Real, b: Real, nudge: Real | float = 0.0
) -> Factor:
    """The factor of `a A + b B`, for the operators at unit scale."""
    return matrices.factorise(
        a * problem.A.factor, b if problem.B is None else b * problem.B.factor, nudge
    )


def no_factor_yet(problem: Eigenproblem) -> SharedFactor:
    matrices = shifted_matrices(problem)
    return SharedFactor(matrices, matrices.no_factor(), jnp.full_like(problem.norm, jnp.nan))
