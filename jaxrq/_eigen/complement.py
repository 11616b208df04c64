"""Solves with `A - shift B` on the complement of some Ritz vectors."""

import abc
import functools
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact, PRNGKeyArray

from .._core import blocks
from .._core.blocks import Block, PerColumn
from .._core.vectors import matmul, reciprocal, scale
from .._linalg.minres import Solved, minres
from .eigenproblem import Eigenproblem
from .resolvent import Resolvent
from .ritz import Ritz, project_residuals, project_vectors


def solve_on_complement(
    problem: Eigenproblem,
    ritz: Ritz,
    resolvent: Resolvent | None,
    shifts: PerColumn,
    rhs: Block,
    goal: Callable[[PerColumn, PerColumn], PerColumn],
) -> Solved:
    """Z, B-orthogonal to `ritz`, for which `(A - shift B) z - rhs` lies in the span of `B X`.

    A resolvent serves as the preconditioner, and `goal` is as in `minres`.
    """

    precondition: Callable[[Block], Block] | None = problem.preconditioner
    if resolvent is not None:
        # Just off the eigenvalue, rounding along the Ritz vector does not swamp the rest.
        precondition = functools.partial(resolvent, shifts - 4 * problem.rounding(shifts))
    plain = precondition is None and problem.B is None
    return minres(
        functools.partial(problem.shifted, shifts),
        project_residuals(ritz, project_residuals(ritz, rhs)),
        goal=goal,
        max_steps=problem.krylov_steps,
        precondition=precondition,
        project=functools.partial(project_residuals, ritz),
        project_solution=None if plain else functools.partial(project_vectors, ritz),
    )


class Complement(eqx.Module):
    """What a solver knows of the spectrum that it did not return. Derivatives need it."""

    @abc.abstractmethod
    def solve(
        self, problem: Eigenproblem, ritz: Ritz, rhs: Block
    ) -> tuple[Block, Bool[Array, " k"]]:
        """`solve_on_complement` with the Ritz values as shifts, and which columns it solved."""


class Iterative(Complement):
    resolvent: Resolvent | None

    def solve(
        self, problem: Eigenproblem, ritz: Ritz, rhs: Block
    ) -> tuple[Block, Bool[Array, " k"]]:
        rounding = problem.rounding(ritz.values) / 4
        backward = ritz.allowed(problem) * reciprocal(ritz.sizes)

        # The second bound keeps the large eigenvalues of a stiff A, which dominate the right-hand
        # side, from excusing an error in the small.
        def goal(given: PerColumn, found: PerColumn) -> PerColumn:
            requested = jnp.minimum(problem.tolerance.rtol * given, backward * found)
            return jnp.maximum(requested, rounding * found)

        return solve_on_complement(problem, ritz, self.resolvent, ritz.values, rhs, goal)[:2]

    def meets(
        self, problem: Eigenproblem, ritz: Ritz, active: Bool[Array, ""], key: PRNGKeyArray
    ) -> Bool[Array, " k"]:
        """Which Ritz values the rest of the spectrum may share, by inverse iteration."""
        level = 2 * ritz.slack(problem)
        Z = scale(active, problem.random(key, len(level)))

        def goal(given: PerColumn, found: PerColumn) -> PerColumn:
            return jnp.maximum(1e-3 * given / problem.space.size**0.5, backward * found)

        backward = level * reciprocal(ritz.sizes**2) / 4
        sound = jnp.ones_like(level, bool)
        for _ in range(2):
            Z = scale(reciprocal(jnp.sqrt(blocks.inners(Z, problem.weigh(Z)))), Z)
            solved = solve_on_complement(
                problem, ritz, self.resolvent, ritz.values, problem.weigh(Z), goal
            )
            Z, sound = solved.x, sound & solved.converged
        return ~sound | (level * jnp.sqrt(blocks.inners(Z, problem.weigh(Z))) >= 1)


class Spectral(Complement):
    """All the other eigenpairs. A zero column stands for none."""

    values: PerColumn
    vectors: Inexact[Array, "n m"]

    def solve(
        self, problem: Eigenproblem, ritz: Ritz, rhs: Block
    ) -> tuple[Block, Bool[Array, " k"]]:
        weights = self.coefficients(problem, ritz.values, rhs)
        solution = problem.space.unflatten(matmul(self.vectors, weights))
        return solution, jnp.ones_like(ritz.values, bool)

    def coefficients(
        self, problem: Eigenproblem, shifts: PerColumn, rhs: Block
    ) -> Inexact[Array, "m k"]:
        along = blocks.gram(self.vectors, problem.space.flatten(rhs))
        return along * reciprocal(self.values[:, None] - shifts[None]).astype(along.dtype)
