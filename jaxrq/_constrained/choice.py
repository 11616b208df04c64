"""The default solver, and the one that takes over where it does not finish."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
from jaxtyping import ArrayLike

from .._core.dtypes import is_traced
from .._core.handover import UNFINISHED, Attempt, Found, hand_over, has_room_for_another
from .._core.options import Options, krylov_step_limit
from .._linalg.definite import DENSE_UP_TO, MAX_MATERIALISED_SIZE
from .._linalg.factor.analysis import check_factorable, pays_to_factorise, products_for_a_factor
from .._operators.convert import System
from .solvers.davidson import Davidson
from .solvers.dense import Dense
from .solvers.factorized import Factorized
from .solvers.lanczos import Lanczos
from .solvers.lopcg import LOPCG
from .sphere import Solver, SolverResult, SphereProblem

# A limit up to this is too short to be shared between two iterations.
_LEAST_SHARE = 200
# Below this size `Davidson` takes longer to compile than it saves.
_POLYNOMIAL_FROM = 10_000


class _Limited(Solver):
    """An iteration that has only so many `steps` of all."""

    solver: Solver
    steps: int = eqx.field(static=True)

    def solve(self, problem: SphereProblem) -> SolverResult:
        return self.solver.solve(dataclasses.replace(problem, max_steps=self.steps))


class Choice(NamedTuple):
    """What the solvers are chosen by. A problem is `warm` if it has a start."""

    system: System
    options: Options
    warm: bool
    sparse_normals: bool = False

    def solve(
        self, solver: object, attempt: Callable[[Solver, ArrayLike], Attempt[Found]]
    ) -> Attempt[Found]:
        """By the caller's solver or the defaults. `attempt` takes one, and the lanes to solve."""
        if solver is not None:
            return attempt(self._checked(solver), True)
        first, size = self.first(), self.system.space.size
        if self.system.preconditioner is not None or size <= DENSE_UP_TO:
            return attempt(first, True)
        limit = self.options.max_steps
        if (share := self._share(first)) is None:
            goes_on = limit is None and has_room_for_another(size)
        elif goes_on := share < (krylov_step_limit(size) if limit is None else limit):
            first = _Limited(first, share)
        found = attempt(first, True)
        if not goes_on:
            return found
        found = hand_over(found, UNFINISHED, lambda wanted: attempt(self._second(), wanted))
        if size > MAX_MATERIALISED_SIZE or is_traced(found[1].index):
            return found
        # Only this solver keeps out of rows that swamp the rest.
        return hand_over(found, UNFINISHED, lambda wanted: attempt(Dense(), wanted))

    def first(self) -> Solver:
        A, B, size = self.system.A, self.system.B, self.system.space.size
        if self.system.preconditioner is not None:
            return LOPCG()
        if size <= DENSE_UP_TO:
            return Dense()
        cheap = A._is_sparse and (B is None or B._is_sparse)
        if cheap and not self.sparse_normals and size >= _POLYNOMIAL_FROM:
            return Davidson()
        return LOPCG() if self.warm or B is not None else Lanczos()

    def _share(self, first: Solver) -> int | None:
        """The steps after which the first solver gives way, if it does before they run out."""
        A, B, size = self.system.A, self.system.B, self.system.space.size
        if not self.sparse_normals and pays_to_factorise(A, B, readily=True):
            return products_for_a_factor(A, B)
        if self.warm and isinstance(first, LOPCG):
            limit = self.options.max_steps
            return max((krylov_step_limit(size) if limit is None else limit) // 4, _LEAST_SHARE)
        pattern = A._pattern()
        if pattern is not None and pattern.stencil and has_room_for_another(size):
            # That is several times the steps for a plain grid.
            return 1000 + 20 * math.isqrt(size)
        return None

    def _second(self) -> Solver:
        A, B, size = self.system.A, self.system.B, self.system.space.size
        if not self.sparse_normals and pays_to_factorise(A, B, interior=True):
            return Factorized()
        first = self.first()
        if isinstance(first, Davidson) or (self.warm and isinstance(first, LOPCG)):
            return Lanczos()
        return Dense() if size <= MAX_MATERIALISED_SIZE else Davidson()

    def _checked(self, solver: object) -> Solver:
        system, size = self.system, self.system.space.size
        if not isinstance(solver, Solver):
            raise TypeError(
                "`solver` must be an instance such as `jaxrq.Lanczos()`, `jaxrq.LOPCG()` or "
                f"`jaxrq.Dense()`, but is {solver!r}."
            )
        if solver._factorises:
            check_factorable(system.A, system.B, size)
            if self.sparse_normals:
                raise ValueError(
                    "`solver=Factorized()` needs `C` as a dense array. For thousands of "
                    "constraints use `LOPCG()`, with a `preconditioner` from `factorize`."
                )
        stored = system.A._is_array and (system.B is None or system.B._is_array)
        if solver._needs_matrices and size > MAX_MATERIALISED_SIZE and not stored:
            raise ValueError(
                "`solver=Dense()` makes a sparse or matrix-free operator dense only up to "
                f"{MAX_MATERIALISED_SIZE:,} unknowns, but there are {size:,}. Use `Lanczos()`, "
                "or pass arrays."
            )
        return solver
