"""The locally optimal preconditioned conjugate gradient solver."""

import jax.numpy as jnp
from jaxtyping import Array, Int

from .._core.vectors import Real, select
from .descent import Descent, Escape, Step, Stride
from .frame import Frame, Quadratic, Standing
from .sphere import Sphere


class LOPCG(Descent):
    """Minimises over the iterate, its last move and the preconditioned residual, at every step.

    A step takes one product each with `A`, `B` and the preconditioner, and no solve with `B`. It
    builds on a start, and near the answer it is the method of conjugate gradients.

    Args:
        certify: Check that the minimum is global, by preconditioned conjugate gradients from a
            random start, and go on to the global one if it is not. A check that passes is wrong
            with probability at most 1e-6. Without it, `success` promises a stationary point only,
            and `hard_case` is false.
    """

    def _stepper(self, sphere: Sphere, quadratic: Quadratic) -> tuple[Step, int]:
        def step(
            frame: Frame, standing: Standing, escape: Escape, norm: Real, left: Int[Array, ""]
        ) -> Stride:
            search = sphere.precondition(standing.unit_gradient)
            frame, seen = quadratic.step(
                frame, standing, select(escape.due, escape.direction, search), norm
            )
            return Stride(frame, jnp.int32(1), seen)

        return step, 0
