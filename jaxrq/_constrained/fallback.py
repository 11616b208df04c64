"""The default where there is a start or a B, but no preconditioner."""

import jax

from .._core.lanes import any_lane
from .._core.results import History
from .._core.vectors import select
from .lanczos import Lanczos
from .lopcg import LOPCG
from .solver import Controls, Outcome, Solver
from .sphere import Sphere

# A limit up to this is too short to be shared.
_LEAST_SHARE = 200


class LOPCGThenLanczos(Solver):
    """`LOPCG` for a quarter of the steps, and `Lanczos` for what it leaves unsolved.

    The first builds on a start and needs no solve with B. Only the second resolves a tight cluster
    at the low end of the spectrum.
    """

    def _minimise(self, sphere: Sphere, controls: Controls) -> Outcome:
        share = max(controls.max_steps // 4, _LEAST_SHARE)
        if share >= controls.max_steps:
            return LOPCG()._minimise(sphere, controls)
        first = LOPCG()._minimise(sphere, controls._replace(max_steps=share))
        solved = sphere.is_stationary(first.point, first.norm) & first.is_global(sphere)
        unsolved = controls.active & ~solved

        def resumed() -> Outcome:
            rest = controls._replace(active=unsolved)
            second = Lanczos()._resume(sphere, rest, first)
            if second.history is not None:
                second = second._replace(
                    history=History(second.history.residual, second.history.value)
                )
            return select(unsolved, second, first)

        return jax.lax.cond(any_lane(unsolved), resumed, lambda: first)
