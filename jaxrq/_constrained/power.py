"""The projected power method."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._core.lanes import any_lane
from .._core.vectors import Real, Vector, add_scaled, reciprocal, scale, select
from .._linalg import lanczos
from .descent import Descent, Escape, Step, Stride
from .frame import Frame, Quadratic, Standing
from .sphere import Sphere

_BOUNDING_STEPS = 24


class ProjectedPower(Descent):
    """The projected power method of Xu, Li and Schuurmans, with which the paper compares its own.

    It repeats `y <- normalise((alpha - H) y - g)`, with `alpha` above the spectrum. Its steps grow
    as the condition number, where those of `Lanczos` grow as its square root.

    Args:
        certify: As for `LOPCG`.
    """

    def _stepper(self, sphere: Sphere, quadratic: Quadratic) -> tuple[Step, int]:
        alpha = _top_of_spectrum(sphere)

        def step(
            frame: Frame, standing: Standing, escape: Escape, norm: Real, left: Int[Array, ""]
        ) -> Stride:
            kept = jnp.maximum(alpha - standing.point.multiplier, 0) * standing.gauge * frame.reach
            y = add_scaled(scale(kept, frame.heading.vector), -1, sphere.unweigh(standing.gradient))
            y = sphere.subspace.project(y)
            length = sphere.reach(y)
            reach = jnp.where(quadratic.ball & (length < alpha), length / alpha, 1)
            moved = quadratic.frame(scale(reciprocal(length), y), reach)

            def escaped() -> Frame:
                frames = quadratic.step(frame, standing, escape.direction, norm)[0], moved
                return select(escape.due, *frames)

            moved = jax.lax.cond(any_lane(escape.due), escaped, lambda: moved)
            return Stride(moved, jnp.int32(1), jnp.abs(alpha) / 3)

        return step, _BOUNDING_STEPS


def _top_of_spectrum(sphere: Sphere) -> Real:
    """The right end of Gershgorin's discs for a short Lanczos run from a random vector.

    It may fall short of the largest eigenvalue by a little, which the method tolerates.
    """

    def project(w: Vector) -> tuple[Vector, Real]:
        w = sphere.subspace.project_twice(w)
        length = sphere.reach(w)
        return w, jnp.where(length > jnp.finfo(length.dtype).eps * sphere.norm, length, 0)

    process = lanczos.Process(lambda x: sphere.unweigh(sphere.apply(x)), sphere.inner, project)

    def extend(row: Array, state: tuple[lanczos.Recurrence, Real]) -> tuple:
        recurrence, _, alpha = lanczos.advance(process, state[0])
        end = alpha + recurrence.beta + jnp.where(row > 0, state[0].beta, 0)
        return recurrence, jnp.where(state[0].beta > 0, jnp.maximum(state[1], end), state[1])

    start = lanczos.begin(sphere.retract(sphere.random), 0, 0).recurrence
    lowest = jnp.full_like(sphere.norm, -jnp.inf)
    return jax.lax.fori_loop(0, _BOUNDING_STEPS, extend, (start, lowest))[1]
