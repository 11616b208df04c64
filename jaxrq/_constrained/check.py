"""The check that a stationary point is the global minimum, for solvers that do not prove it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._core.lanes import any_lane
from .._core.vectors import Vector, inner, reciprocal, select, vdot
from .._linalg.cg import probe_curvature
from .._pencil.pencil import Preconditioner
from .polynomial import steps_for
from .sphere import Point, SolverResult, SphereProblem

_ABOVE, _BELOW, _SETTLED, _REFUTED = range(4)


def check_minimum(
    sphere: SphereProblem,
    result: SolverResult,
    point: Point,
    active: Bool[Array, ""],
    polynomial: tuple[Preconditioner, Int[Array, ""]] | None = None,
) -> tuple[SolverResult, Bool[Array, ""], Vector]:
    """Whether a stationary point is the global minimum, by CG from the random vector.

    It tests for eigenvalues up to just above the multiplier and, if there are any, for those below
    it. In an eigenproblem the first test lifts the point's own eigenvalue out of the way. If no
    other is near, Temple's inequality shows that this one is the lowest.

    Args:
        polynomial: The solver's own preconditioner, and the products that it takes. Its rounding
            can keep a test from a verdict, and the test is then repeated without it.

    Returns:
        The result with what was shown, whether a lower point exists, and a direction towards it.
    """
    inverse, products = polynomial or (sphere.preconditioner, 0)
    sphere = dataclasses.replace(sphere, preconditioner=inverse)
    own, multiplier = sphere.mass_matvec(result.vector), point.multiplier
    slack = sphere._slack(multiplier, result.norm, point.length)
    lift = jnp.where(sphere.linear_norm == 0, sphere.norm * reciprocal(inner(own, own)), 0)

    def test(state: tuple) -> tuple:
        stage, plain, lowest, lower_bound, bad, matvecs, direction = state
        above, going = stage == _ABOVE, stage < _SETTLED
        shift = multiplier + jnp.where(above, slack, -2 * slack)
        height, cost = jnp.where(above, lift, 0), jnp.where(plain, np.int32(0), products)

        def precondition(r: Vector) -> Vector:
            if polynomial is None:
                return sphere.precondition(r)
            return jax.lax.cond(plain, lambda: r, lambda: sphere.precondition(r))

        found = probe_curvature(
            lambda x: (
                sphere.matvec(x) - shift * sphere.mass_matvec(x) + height * vdot(own, x) * own
            ),
            sphere.probe,
            project=sphere.project,
            precondition=None if inverse is None else precondition,
            active=going,
            max_steps=jax.lax.div(jnp.full_like(cost, sphere.max_steps), steps_for(cost)),
        )
        own_error = jnp.minimum(slack, point.residual * point.length)
        bound = jnp.maximum(jnp.where(height > 0, multiplier - own_error, shift), lower_bound)
        after = jnp.where(found.refuted, jnp.where(above, _BELOW, _REFUTED), _SETTLED)
        again = ~(found.definite | found.refuted | plain)
        return (
            jnp.where(going & ~again, after, stage),
            plain | again,
            jnp.where(found.definite & ((stage == _BELOW) | (height > 0)), multiplier, lowest),
            jnp.where(found.definite, bound, lower_bound),
            bad | found.bad_preconditioner if polynomial is None else bad,
            matvecs + found.steps * (1 + cost),
            select(going, found.direction, direction),
        )

    needed = active & (multiplier + slack >= result.lower_bound)
    stage = jnp.where(needed, _ABOVE, _SETTLED).astype(jnp.int32)
    known = jnp.full_like(slack, jnp.inf), result.lower_bound, result.bad_preconditioner
    stage, _, lowest, bound, bad, matvecs, direction = jax.lax.while_loop(
        lambda state: any_lane(state[0] < _SETTLED),
        test,
        (stage, jnp.array(polynomial is None), *known, result.num_matvecs, sphere.probe),
    )
    lowest = jnp.where(active, lowest, result.lowest)
    result = result._replace(
        lowest=lowest, lower_bound=bound, bad_preconditioner=bad, num_matvecs=matvecs
    )
    return result, stage == _REFUTED, direction
