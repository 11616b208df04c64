"""The projected power method."""

import jax
import jax.numpy as jnp

from ..._core.lanes import any_lane
from ..._core.vectors import reciprocal, select
from ..._linalg import lanczos
from ..sphere import SphereProblem
from .descent import Descent, Situation, Stepped, Stepper
from .quadratic import Gradient, Iterate, Quadratic


class ProjectedPower(Descent):
    """The projected power method of Xu, Li and Schuurmans, with which the paper compares its own.

    It repeats `y <- normalise((alpha - H) y - g)`, with `alpha` above the spectrum. Its steps grow
    as the condition number, where those of `Lanczos` grow as its square root.

    Args:
        certify: As for `LOPCG`.
    """

    def _stepper(self, sphere: SphereProblem, quadratic: Quadratic) -> Stepper:
        low, high = lanczos.extreme_ritz_values(
            lambda x: sphere.mass_solve(sphere.matvec(x)),
            sphere.probe,
            sphere.inner,
            sphere.subspace.project_twice,
        )
        # This may fall short of the largest eigenvalue by a little, which the method tolerates.
        alpha = high + (high - low) / 16

        def step(at: Iterate, gradient: Gradient, now: Situation) -> Stepped:
            kept = jnp.maximum(alpha - gradient.point.multiplier, 0) * gradient.scale * at.distance
            y = sphere.project(kept * at.unit_vector.vector - sphere.mass_solve(gradient.vector))
            length = jnp.sqrt(sphere.inner(y, y))
            distance = jnp.where(sphere.ball & (length < alpha), length / alpha, 1)
            moved = quadratic.iterate(reciprocal(length) * y, distance)

            def escaped() -> Iterate:
                other, _ = quadratic.step(at, gradient, now.escape, now.size, now.steps)
                return select(now.escaping, other, moved)

            size = jnp.maximum(now.size, jnp.maximum(-low, high) / 2)
            return Stepped(jax.lax.cond(any_lane(now.escaping), escaped, lambda: moved), size)

        return Stepper(step, lanczos.RITZ_STEPS)
