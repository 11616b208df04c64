"""The defaults in which one solver has a try before another. Only here does a program hold two."""

import dataclasses

import equinox as eqx
import jax

from ..._core.lanes import any_lane
from ..._core.vectors import select
from ..sphere import Solver, SolverResult, SphereProblem
from .factorized import Factorized
from .lanczos import Lanczos


class InTurn(Solver):
    """`first` for a `share` of the steps, and `second` for what it leaves unsolved.

    `LOPCG` goes before `Lanczos` since only it builds on a start, which must not make a solve fail.
    An iteration goes before `Factorized` since an easy problem should not pay for a factor.
    """

    first: Solver
    second: Lanczos | Factorized
    share: int = eqx.field(static=True)

    def solve(self, problem: SphereProblem) -> SolverResult:
        if self.share >= problem.max_steps:
            return self.first.solve(problem)
        first = self.first.solve(dataclasses.replace(problem, max_steps=self.share))
        point = problem.evaluate(first.vector)
        first = first._replace(num_matvecs=first.num_matvecs + 1)
        solved = problem.is_stationary(point, first.norm)
        solved &= problem._is_global(point.multiplier, first.norm, point.length, first.lower_bound)
        problem = dataclasses.replace(problem, active=problem.active & ~solved)
        if isinstance(self.second, Factorized):
            return self.second._resume(problem, first)

        def resumed() -> SolverResult:
            assert isinstance(self.second, Lanczos)
            second = self.second._resume(problem, first, point)
            if (history := second.history) is not None:
                second = second._replace(
                    history=dataclasses.replace(history, normalised_residual=None)
                )
            return select(problem.active, second, first)

        return jax.lax.cond(any_lane(problem.active), resumed, lambda: first)
