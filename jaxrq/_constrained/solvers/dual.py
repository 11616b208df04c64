"""The eigenvalue dual (appendix B of Zhou, Bai and Li).

With one more unknown s, the problem on the sphere is to minimise `y'Hy + 2 Re(s g'y)` where
`|s|^2 = y'By = 1`. Its Lagrangian dual is the largest value of the concave function

    2 lowest_eigenvalue([[t, g'], [g, H]], diag(1, B)) - t

which it takes at `t = multiplier - g'y`, where `(1, y)` is a lowest eigenvector.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._core.accuracy import rounding_level
from ..._core.vectors import (
    Real,
    Tree,
    Vector,
    dtype_of,
    inner,
    reciprocal,
    select,
    vdot,
    zeros_like,
)
from ..._linalg.cg import Linear
from ..sphere import SphereProblem
from .descent import Descent, Situation, Stepped, Stepper
from .quadratic import Gradient, Iterate, Quadratic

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

    def _stepper(self, sphere: SphereProblem, quadratic: Quadratic) -> Stepper:
        def step(at: Iterate, gradient: Gradient, now: Situation) -> Stepped:
            # The middle of a ball has no direction to start an eigen-solve from.
            solving = ~now.escaping & (at.distance > 0) & (now.left > 2)
            budget = jnp.where(solving, now.left - 2, 0)
            x, steps = _lowest_eigenvector(sphere, at, gradient, now.size, budget)
            x = select(now.escaping, now.escape, select(steps > 0, x, gradient.direction))
            cost = jnp.minimum(steps + 2, now.left)
            return Stepped(*quadratic.step(at, gradient, x, now.size, now.steps), cost, cost)

        return Stepper(step)


def _lowest_eigenvector(
    sphere: SphereProblem, at: Iterate, gradient: Gradient, size: Real, budget: Int[Array, ""]
) -> tuple[Vector, Int[Array, ""]]:
    """The y of `(s, y)` at the parameter that the iterate suggests, and the steps that it took."""
    unit_vector = gradient.scale * at.unit_vector.vector
    # Inside a ball, the sphere is the one through the iterate.
    g = reciprocal(at.distance) * sphere.linear
    t = gradient.point.multiplier - inner(g, unit_vector)

    def matvec(x: Tree) -> Tree:
        s, y = x.leaves
        return Tree((t * s + vdot(g, y), sphere.matvec(y) + s * g))

    def on_y(function: Linear) -> Linear:
        return lambda x: Tree((x.leaves[0], function(x.leaves[1])))

    x = 0.5**0.5 * Tree((jnp.ones((), dtype_of(g)), unit_vector))
    mass_matvec = None if sphere.B is None else on_y(sphere.mass_matvec)
    bordered = Quadratic(
        matvec, mass_matvec, on_y(sphere.project), zeros_like(x), jnp.array(True), False
    )
    start = bordered.iterate(x, jnp.ones_like(t))
    first = bordered.gradient(start)
    rounding = rounding_level(size * first.point.length + jnp.abs(t)) / 3
    target = jnp.maximum(_FORCING * first.point.residual, rounding)

    def advance(state: tuple[Iterate, Gradient, Array]) -> tuple[Iterate, Gradient, Array]:
        at, gradient, steps = state
        at, _ = bordered.step(
            at, gradient, on_y(sphere.precondition)(gradient.direction), size, steps
        )
        return at, bordered.gradient(at), steps + 1

    last, _, steps = jax.lax.while_loop(
        lambda state: (state[1].point.residual > target) & (state[2] < budget),
        advance,
        (start, first, jnp.int32(0)),
    )
    s, y = last.unit_vector.vector.leaves
    return jnp.where(s == 0, 1, jnp.sign(s).conj()) * y, steps
