"""The derivative of a minimiser, by the implicit function theorem.

Without a projection x solves `g(x) = 0`, and its tangent needs a solve with the Hessian H. With one
it solves `x = P(x - t g(x))` for any `t > 0`, and the solve is with `K = I - J (I - t H)`. The
Jacobian J of a Euclidean projection is symmetric with eigenvalues in [0, 1].
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._ground.dtypes import epsilon
from ..._ground.options import ROUNDING_MULTIPLE
from ..._ground.vectors import (
    Real,
    Vector,
    add_scaled,
    inner,
    magnitude,
    reciprocal,
    safe_norm,
    scale,
    select,
    zeros_like,
)
from ..._kernels.cg import cg
from ..._kernels.implicit import hermitian_solve, linear_solve, partial_jvp, undefined_derivative
from ..optimizers.parameters import scalar_dtype
from .objective import Objective, random_signs

Linear = Callable[[Vector], Vector]

_MAX_CG_STEPS = 20_000


def attach_derivative(
    objective: Objective, x: Vector, value: Real, failed: Bool[Array, ""]
) -> tuple[Vector, Real]:
    """x and its value, which were computed without gradients, as functions of the objective."""
    return undefined_derivative(failed, _implicit(objective, x, value, failed))


@eqx.filter_custom_jvp
def _implicit(
    objective: Objective, x: Vector, value: Real, failed: Bool[Array, ""]
) -> tuple[Vector, Real]:
    return x, value


@_implicit.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    objective, _, _, failed = primals
    answer = _implicit(*primals)

    # A failed lane may have NaN in its Jacobians. No cotangent of that lane gets past this cut.
    def cut(tree: Any) -> Any:
        return select(failed, jax.lax.stop_gradient(tree), tree)

    x, rule = cut(answer[0]), _free if objective.projection is None else _projected
    moving = _moving(objective, tangents[0])

    def derivative_of(function: Callable[[Objective], Any]) -> Any:
        def guarded(objective: Objective) -> Any:
            return function(eqx.combine(cut(eqx.filter(objective, moving)), objective))

        return partial_jvp(guarded, objective, tangents[0])[1]

    guarded = eqx.combine(cut(eqx.filter(objective, moving)), objective)
    dx, d_value = rule(guarded, x, derivative_of, ~failed)

    # There every output is tied to every input instead, through which a NaN then spreads.
    _, spoiled = partial_jvp(
        lambda objective: _total(undefined_derivative(failed, eqx.filter(objective, moving))),
        objective,
        tangents[0],
    )
    return answer, jax.tree.map(
        lambda d, like: jnp.where(failed, spoiled.astype(like.dtype), d.astype(like.dtype)),
        (dx, d_value),
        answer,
    )


def _free(
    objective: Objective, x: Vector, derivative_of: Callable, active: Bool[Array, ""]
) -> tuple[Vector, Real]:
    d_value, d_gradient = derivative_of(lambda objective: objective.evaluate(x))
    still, at = _stop_gradient((objective, x))

    def solve(rhs: Vector) -> Vector:
        hessian = _linear(still.gradient, at)
        return _definite_solve(hessian, rhs, active, still.curvature(at), safe_norm(rhs))

    return hermitian_solve(_linear(objective.gradient, x), scale(-1, d_gradient), solve), d_value


def _projected(
    objective: Objective, x: Vector, derivative_of: Callable, active: Bool[Array, ""]
) -> tuple[Vector, Real]:
    still, at = _stop_gradient((objective, x))
    force = still.gradient(at)
    t = reciprocal(jnp.maximum(still.curvature(at), safe_norm(force) * reciprocal(safe_norm(at))))
    t = jnp.where(t > 0, t, 1)

    def advance(objective: Objective, x: Vector) -> Vector:
        return add_scaled(x, -t, objective.gradient(x))

    def outcome(objective: Objective) -> tuple[Vector, Real]:
        # The gradient is normal to the set, so only the set's own motion changes the value.
        pushed = objective.project(z)
        value = objective.f(x).astype(t.dtype) + inner(gradient, pushed)
        return objective.project(advance(objective, x)), value

    gradient, z = objective.gradient(x), advance(objective, x)
    d_image, d_value = derivative_of(outcome)
    image = _linear(lambda x: objective.project(advance(objective, x)), x)

    def inverse(transposed: bool) -> Linear:
        """With `M = J - J (I - tH) J`, which is symmetric, K and its adjoint are inverted by CG."""
        z = advance(still, at)
        J, S = _linear(still.project, z), _linear(lambda x: advance(still, x), at)
        smooth = _is_smooth(still, z, at, J)

        def solve(rhs: Vector) -> Vector:
            reduced = J(rhs if transposed else S(rhs))
            v = J(
                _definite_solve(
                    lambda v: J(add_scaled(v, -1, S(J(v)))),
                    reduced,
                    active,
                    0 * t + 1,
                    safe_norm(rhs),
                )
            )
            solution = add_scaled(rhs, 1, S(v) if transposed else v)
            back = S(J(solution)) if transposed else J(S(solution))
            error = safe_norm(add_scaled(add_scaled(solution, -1, back), -1, rhs))
            solved = error <= epsilon(t.dtype) ** 0.4 * (safe_norm(rhs) + safe_norm(solution))
            wanted = active & (safe_norm(rhs) != 0)
            solution = scale(jnp.where(solved & smooth, 1, jnp.nan), solution)
            return select(wanted, solution, zeros_like(solution))

        return solve

    dx = linear_solve(lambda v: add_scaled(v, -1, image(v)), d_image, inverse(False), inverse(True))
    return dx, d_value


def _is_smooth(objective: Objective, z: Vector, x: Vector, J: Linear) -> Bool[Array, ""]:
    """Whether J describes the projection on both sides of z, as far as z is uncertain.

    It does not where a constraint is active with a multiplier of zero, at which the minimiser has a
    kink, nor where JAX's derivative of the projection is wrong.
    """
    signs, projected = random_signs(z), objective.project(z)
    error = add_scaled(projected, -1, x)
    eps = epsilon(scalar_dtype(z))
    distance = 1024 * eps * magnitude(z)
    distance += jnp.where(safe_norm(error) > 0, 16 * magnitude(error), 0)

    def mismatch(h: Real) -> Real:
        slope = scale(1 / h, add_scaled(objective.project(add_scaled(z, h, signs)), -1, projected))
        leaves = jax.tree.leaves(add_scaled(slope, -1, J(signs)))
        return jnp.max(jnp.stack([jnp.max(jnp.abs(leaf), initial=0) for leaf in leaves]))

    return jnp.maximum(mismatch(distance), mismatch(-distance)) < 0.1


def _definite_solve(
    apply: Linear, rhs: Vector, active: Bool[Array, ""], operator_norm: Real, terms: Real
) -> Vector:
    """The solution, or NaN if `apply` is not definite. `terms` is what `rhs` was summed from."""
    eps, size = epsilon(scalar_dtype(rhs)), safe_norm(rhs)
    noise = ROUNDING_MULTIPLE * eps * terms
    solution, solved = cg(
        apply,
        select(active & ~(size <= noise), rhs, zeros_like(rhs)),
        inner=inner,
        project=lambda x: x,
        precondition=None,
        rtol=noise * reciprocal(size),
        backward_tol=jnp.full_like(size, jnp.inf),
        singular_below=eps * operator_norm,
        max_steps=_MAX_CG_STEPS,
    )
    return scale(jnp.where(solved, 1, jnp.nan), solution)


def _linear(function: Linear, at: Vector) -> Linear:
    return lambda v: jax.jvp(function, (at,), (v,))[1]


def _moving(objective: Objective, tangent: Any) -> Any:
    """For each leaf, whether it has a tangent."""
    return jax.tree.map(lambda _, t: eqx.is_inexact_array(t), objective, tangent)


def _total(tree: Any) -> Array:
    sums = [jnp.sum(x.real + x.imag).astype(float) for x in jax.tree.leaves(tree)]
    return sum(sums, jnp.zeros(()))


def _stop_gradient(tree: Any) -> Any:
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, tree)
