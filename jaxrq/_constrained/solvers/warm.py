"""The default where there is a start, but no preconditioner."""

import dataclasses

import jax

from ..._core.lanes import any_lane
from ..._core.results import History
from ..._core.vectors import select
from ..sphere import Solver, SolverResult, SphereProblem
from .lanczos import Lanczos
from .lopcg import LOPCG

# A limit up to this is too short to be shared.
_LEAST_SHARE = 200


class LOPCGThenLanczos(Solver):
    """`LOPCG` for a quarter of the steps, and `Lanczos` for what it leaves unsolved.

    Only the first builds on a start, and only the second resolves every tight cluster of low
    eigenvalues. A start must not make a solve fail, so here alone a program holds two solvers.
    """

    def solve(self, problem: SphereProblem) -> SolverResult:
        share = max(problem.max_steps // 4, _LEAST_SHARE)
        if share >= problem.max_steps:
            return LOPCG().solve(problem)
        first = LOPCG().solve(dataclasses.replace(problem, max_steps=share))
        point = problem.evaluate(first.vector)
        first = first._replace(num_matvecs=first.num_matvecs + 1)
        facts = point.multiplier, first.norm, point.length
        solved = point.residual <= problem._allowed(*facts)
        solved &= point.multiplier <= first.lower_bound + 3 * problem._slack(*facts)
        unsolved = problem.active & ~solved

        def resumed() -> SolverResult:
            second = Lanczos()._resume(dataclasses.replace(problem, active=unsolved), first, point)
            if (history := second.history) is not None:
                second = second._replace(history=History(history.residual, history.value))
            return select(unsolved, second, first)

        return jax.lax.cond(any_lane(unsolved), resumed, lambda: first)
