"""The eigenvalue dual (appendix B of Zhou, Bai and Li).

With one more unknown s, the problem on the sphere is to minimise `y'Hy + 2 Re(s g'y)` where
`|s|^2 = y'By = 1`. Its Lagrangian dual is the largest value of the concave function

    2 lowest_eigenvalue([[t, g'], [g, H]], diag(1, B)) - t

which it takes at `t = multiplier - g'y`, where `(1, y)` is a lowest eigenvector.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._core.options import rounding_level
from .._core.vectors import (
    Real,
    Vector,
    add_scaled,
    dtype_of,
    inner,
    reciprocal,
    scale,
    select,
    vdot,
    zeros_like,
)
from .descent import Descent, Escape, Step, Stride
from .frame import Frame, Quadratic, Standing
from .sphere import Sphere

# How far each eigen-solve reduces its residual.
_FORCING = 1e-3


class EigenvalueDual(Descent):
    """The dual method of Eriksson, Olsson and Kahl: a sequence of eigenproblems in one parameter.

    Each step finds a lowest eigenvector of the matrix bordered by the linear term, and moves to
    the best feasible point in its span with the iterate, which gives the next parameter. It needs
    only products, and uses a preconditioner if there is one. `num_steps` counts the eigenproblems,
    while `max_steps` limits the iterations of all of them together.

    Args:
        certify: As for `LOPCG`.
    """

    def _stepper(self, sphere: Sphere, quadratic: Quadratic) -> tuple[Step, int]:
        def step(
            frame: Frame, standing: Standing, escape: Escape, norm: Real, left: Int[Array, ""]
        ) -> Stride:
            # The middle of a ball has no direction to start an eigen-solve from.
            solving = ~escape.due & (frame.reach > 0) & (left > 2)
            budget = jnp.where(solving, left - 2, 0)
            x, steps = _lowest_eigenvector(sphere, frame, standing, norm, budget)
            x = select(steps > 0, x, standing.unit_gradient)
            frame, seen = quadratic.step(
                frame, standing, select(escape.due, escape.direction, x), norm
            )
            return Stride(frame, jnp.minimum(steps + 2, left), seen)

        return step, 0


def _lowest_eigenvector(
    sphere: Sphere, frame: Frame, standing: Standing, norm: Real, budget: Int[Array, ""]
) -> tuple[Vector, Int[Array, ""]]:
    """The y of `(s, y)` at the parameter that the iterate suggests, and the steps that it took."""
    heading = scale(standing.gauge, frame.heading.vector)
    # Inside a ball, the sphere is the one through the iterate.
    g = scale(reciprocal(frame.reach), sphere.linear)
    t = standing.point.multiplier - inner(g, heading)
    one = jnp.ones((), dtype_of(g))

    def apply(x: tuple) -> tuple:
        return scale(t, x[0]) + vdot(g, x[1]), add_scaled(sphere.apply(x[1]), x[0], g)

    bordered = Quadratic(
        apply,
        weigh=None if sphere.mass is None else lambda x: (x[0], sphere.weigh(x[1])),
        project=lambda x: (x[0], sphere.subspace.project(x[1])),
        linear=zeros_like((one, g)),
        phase_is_free=jnp.array(True),
        ball=False,
    )
    start = bordered.frame(scale(0.5**0.5, (one, heading)), jnp.ones_like(t))
    first = bordered.assess(start)
    rounding = rounding_level(norm * first.point.length + jnp.abs(t)) / 3
    target = jnp.maximum(_FORCING * first.point.residual, rounding)

    def unfinished(state: tuple[Frame, Standing, Array]) -> Bool[Array, ""]:
        return (state[1].point.residual > target) & (state[2] < budget)

    def advance(state: tuple[Frame, Standing, Array]) -> tuple[Frame, Standing, Array]:
        s, y = state[1].unit_gradient
        moved, _ = bordered.step(
            state[0].at_step(state[2]), state[1], (s, sphere.precondition(y)), norm
        )
        return moved, bordered.assess(moved), state[2] + 1

    _, last, steps = jax.lax.while_loop(unfinished, advance, (start, first, jnp.int32(0)))
    s, y = last.point.vector
    return scale(jnp.where(s == 0, 1, jnp.sign(s).conj()), y), steps
