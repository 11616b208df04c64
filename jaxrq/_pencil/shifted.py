"""Solves with `A - shift B` on the subspace, less a few vectors that are known.

Each method leaves a `ShiftedSolver` behind, made of whatever it has: a factor, bands, a polynomial
or the whole spectrum. The checks of an answer and its derivatives solve with that.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Float, Int

from .._core import blocks
from .._core.blocks import Block, PerColumn
from .._core.lanes import any_lane, only_if
from .._core.vectors import Vector, select
from .._linalg.cg import Linear
from .._linalg.minres import Goal, Solved, minres
from .pencil import Pencil, Scaled


class Shifted(NamedTuple):
    """The systems for z with `(A - shift B) z - rhs` in the span of C and `B X`, and `X'Bz = 0`.

    Attributes:
        shifts: One for each column, or one for all.
        known: X and `B X`, where `X'BX = I`.
        lifted: A definite operator on the whole space that agrees with the system, if there is one.
    """

    pencil: Pencil
    shifts: Float[Array, "*k"]
    known: tuple[Block, Block] | None = None
    lifted: Linear | None = None

    @property
    def just_below(self) -> Float[Array, "*k"]:
        """Just off an eigenvalue, rounding along its vector does not swamp the rest."""
        return self.shifts - 4 * self.pencil.rounding(self.shifts)

    def apply(self, z: Vector) -> Vector:
        return self.pencil.shifted(self.shifts, z)

    def project_residuals(self, R: Block) -> Block:
        return self.pencil.project(R if self.known is None else blocks.remove(R, *self.known[::-1]))

    def project_solutions(self, Z: Block) -> Block:
        Z = self.pencil.project(Z)
        return Z if self.known is None else blocks.remove(Z, *self.known)

    def minres(
        self,
        rhs: Block,
        goal: Goal,
        precondition: Linear | None,
        max_steps: int | Int[Array, ""] | None = None,
        *,
        damping: PerColumn | None = None,
        rough: bool = False,
    ) -> Solved:
        """A `rough` solve takes `rhs` to be projected, and trusts its recurred residual."""
        project, oblique = self.project_residuals, self.known and self.pencil.B
        solved = minres(
            self.apply,
            rhs if rough else project(project(rhs)),
            goal=goal,
            max_steps=self.pencil.krylov_steps if max_steps is None else max_steps,
            precondition=precondition,
            project=project,
            project_solution=self.project_solutions if precondition or oblique else None,
            damping=damping,
            rough=rough,
        )
        # The residual would not show what has strayed from the complement.
        strays = self.known is not None and not rough
        return solved._replace(x=self.project_solutions(solved.x)) if strays else solved


class ShiftedSolver(eqx.Module):
    """This one has only products, and the caller's preconditioner."""

    @property
    def is_factor(self) -> bool:
        """Whether its preconditioner is an exact inverse, at a shift nearby."""
        return False

    def preconditioner(self, system: Shifted) -> Linear | None:
        """About the inverse of the system."""
        return system.pencil.preconditioner

    def solve(self, system: Shifted, rhs: Block, goal: Goal) -> Solved:
        return system.minres(rhs, goal, self.preconditioner(system))


class Preconditioned(ShiftedSolver):
    """One preconditioner that a method made serves all the shifts."""

    inverse: Scaled

    def preconditioner(self, system: Shifted) -> Linear:
        return self.inverse


class Either(ShiftedSolver):
    """The `second` in the lanes where it was `taken`. One that no lane has takes no time."""

    first: ShiftedSolver
    second: ShiftedSolver
    taken: Bool[Array, ""]

    @property
    def is_factor(self) -> bool:
        return self.first.is_factor or self.second.is_factor

    def preconditioner(self, system: Shifted) -> Linear:
        def by(solver: ShiftedSolver, mine: Bool[Array, ""], x: Vector) -> Vector:
            def inverted() -> Vector:
                inverse = solver.preconditioner(system)
                return x if inverse is None else select(mine, inverse(x), x)

            return jax.lax.cond(any_lane(mine), inverted, lambda: x)

        return lambda x: by(self.second, self.taken, by(self.first, ~self.taken, x))

    def solve(self, system: Shifted, rhs: Block, goal: Goal) -> Solved:
        def by(solver: ShiftedSolver, mine: Bool[Array, ""], old: Solved) -> Solved:
            return select(mine, solver.solve(system, rhs * mine, goal), old)

        found = Solved.nothing(rhs)
        for solver, mine in ((self.first, ~self.taken), (self.second, self.taken)):
            found = only_if(any_lane(mine), functools.partial(by, solver, mine), found)
        return found
