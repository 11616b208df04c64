"""The derivative of a minimiser, by the implicit function theorem.

Without a projection x solves `g(x) = 0`, and its tangent needs a solve with the Hessian H. With one
it solves `x = P(x - t g(x))` for any `t > 0`, and the solve is with `K = I - J (I - t H)`. The
Jacobian J of a Euclidean projection is symmetric with eigenvalues in [0, 1].
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._core.dtypes import epsilon
from .._core.implicit import (
    filter_custom_jvp,
    hermitian_solve,
    linear_solve,
    partial_jvp,
    stop_gradient,
    substitute,
    undefined_derivative,
)
from .._core.options import ROUNDING_MULTIPLE
from .._core.vectors import (
    Real,
    Vector,
    add,
    add_scaled,
    inner,
    magnitude,
    reciprocal,
    safe_norm,
    scale,
    select,
    zeros_like,
)
from .._linalg.cg import cg
from .objective import Objective, random_signs, random_vector
from .solvers.parameters import matching, scalar_dtype

Linear = Callable[[Vector], Vector]

_MAX_CG_STEPS = 20_000
_MAX_PASSES = 5


def attach_derivative(
    objective: Objective, x: Vector, value: Real, failed: Bool[Array, ""]
) -> tuple[Vector, Real]:
    """x and its value, which were computed without gradients, as functions of the objective."""
    return undefined_derivative(failed, _implicit(objective, x, value, failed))


@filter_custom_jvp
def _implicit(
    objective: Objective, x: Vector, value: Real, failed: Bool[Array, ""]
) -> tuple[Vector, Real]:
    return x, value


@_implicit.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    objective, _, _, failed = primals
    answer = _implicit(*primals)
    moving = jax.tree.map(lambda _, t: eqx.is_inexact_array(t), objective, tangents[0])

    # A failed lane may have NaN in its Jacobians. No cotangent of that lane gets past this cut.
    def cut(tree: Any) -> Any:
        return select(failed, jax.lax.stop_gradient(tree), tree)

    def guarded(objective: Objective) -> Objective:
        return eqx.combine(cut(eqx.filter(objective, moving)), objective)

    def derivative_of(function: Callable[[Objective], Any]) -> Any:
        return partial_jvp(lambda changed: function(guarded(changed)), objective, tangents[0])[1]

    def spoil(condition: Array, tangent: Vector, like: Vector) -> Vector:
        """Where `condition` holds, tie each entry to every input, through which a NaN spreads."""

        def total(changed: Objective) -> Array:
            leaves = jax.tree.leaves(eqx.filter(changed, moving))
            parts = (
                inner(w, x).astype(float)
                for w, x in zip(random_vector(leaves), leaves, strict=True)
            )
            # No derivative of the exponential vanishes, so the NaN reaches every order.
            mixed = substitute(jnp.array(True), jnp.zeros(()), sum(parts, jnp.zeros(())))
            return undefined_derivative(condition, jnp.exp(mixed))

        spoiled = scale(partial_jvp(total, objective, tangents[0])[1], random_vector(like))
        return select(condition, spoiled, matching(like, tangent))

    rule = _free if objective.projection is None else _projected
    dx, d_value, smooth = rule(guarded(objective), cut(answer[0]), derivative_of, ~failed)
    return answer, (spoil(failed | ~smooth, dx, answer[0]), spoil(failed, d_value, answer[1]))


def _free(
    objective: Objective, x: Vector, derivative_of: Callable, active: Bool[Array, ""]
) -> tuple[Vector, Real, Bool[Array, ""]]:
    """The tangents of x and of the value, and whether x has one."""
    d_value, d_gradient = derivative_of(lambda objective: objective.evaluate(x))
    still, at = stop_gradient((objective, x))

    def solve(rhs: Vector) -> Vector:
        size = safe_norm(still.curvature(at))
        doubt = _hessian_doubt(still, at, reciprocal(size))
        return _definite_solve(
            _linear(still.gradient, at), rhs, active, size, doubt, safe_norm(rhs)
        )

    dx = hermitian_solve(_linear(objective.gradient, x), scale(-1, d_gradient), solve)
    return dx, d_value, jnp.array(True)


def _projected(
    objective: Objective, x: Vector, derivative_of: Callable, active: Bool[Array, ""]
) -> tuple[Vector, Real, Bool[Array, ""]]:
    """As `_free`, with a projection."""
    still, at = stop_gradient((objective, x))
    steepness = safe_norm(still.gradient(at)) * reciprocal(safe_norm(at))
    t = reciprocal(jnp.maximum(safe_norm(still.curvature(at)), steepness))
    t = jnp.where(t > 0, t, 1)

    def advance(objective: Objective, x: Vector) -> Vector:
        return add_scaled(x, -t, objective.gradient(x))

    def outcome(changed: Objective) -> tuple[Vector, Real]:
        # The gradient is normal to the set, so only the set's own motion changes the value.
        pushed = inner(objective.gradient(x), changed.project(advance(objective, x)))
        return changed.project(advance(changed, x)), changed.f(x).astype(t.dtype) + pushed

    d_image, d_value = derivative_of(outcome)
    z = advance(still, at)
    J, S = _linear(still.project, z), _linear(lambda x: advance(still, x), at)
    smooth = _is_smooth(still, z, at, J)
    image = _linear(lambda x: objective.project(advance(objective, x)), x)
    solve = functools.partial(
        _fixed_point_solve, J, S, active & smooth, _hessian_doubt(still, at, t)
    )
    # JAX cannot differentiate a transposed solve whose matrix turns out not to depend on x.
    one = substitute(jnp.array(True), jnp.ones_like(t), inner(zeros_like(x), x))
    dx = linear_solve(
        lambda v: scale(one, add_scaled(v, -1, image(v))),
        d_image,
        functools.partial(solve, adjoint=False),
        functools.partial(solve, adjoint=True),
    )
    return dx, d_value, smooth


def _fixed_point_solve(
    J: Linear, S: Linear, active: Bool[Array, ""], doubt: Real, rhs: Vector, *, adjoint: bool
) -> Vector:
    """Solve with `I - JS` or its adjoint `I - SJ`, through the symmetric `J - JSJ`."""

    def symmetric(v: Vector) -> Vector:
        return J(add_scaled(v, -1, S(J(v))))

    size = safe_norm(rhs)
    v = J(
        _definite_solve(
            symmetric, J(rhs if adjoint else S(rhs)), active, jnp.ones_like(size), doubt, size
        )
    )
    solution = add_scaled(rhs, 1, S(v) if adjoint else v)

    # This fails for a function that is no Euclidean projection.
    back = S(J(solution)) if adjoint else J(S(solution))
    error = safe_norm(add_scaled(add_scaled(solution, -1, back), -1, rhs))
    solved = error <= epsilon(size.dtype) ** 0.4 * (size + safe_norm(solution))
    return select(
        active & (size != 0), scale(jnp.where(solved, 1, jnp.nan), solution), zeros_like(rhs)
    )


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


def _hessian_doubt(objective: Objective, x: Vector, t: Real) -> Real:
    """By how much, in units of `1 / t`, the Hessian may differ from that at the exact minimiser.

    In a valley of minimisers the Hessian is singular, and only this error makes it look otherwise.
    """
    nearer = objective.project(add_scaled(x, -t, objective.gradient(x)))
    change = safe_norm(add_scaled(objective.curvature(nearer), -1, objective.curvature(x)))
    return jnp.where(jnp.isfinite(change), jnp.minimum(4 * t * change, 0.01), 0)


def _definite_solve(
    apply: Linear, rhs: Vector, active: Bool[Array, ""], norm: Real, doubt: Real, terms: Real
) -> Vector:
    """The solution, or NaN if `apply` is not definite by more than `doubt` times its `norm`.

    `terms` is the size of what `rhs` was summed from. Unknowns of very different scales hide the
    equations of the soft ones below the norm of the others' rounding. So each equation is held to
    the size of its own terms, and those that miss it are solved again.
    """
    eps = epsilon(scalar_dtype(rhs))
    noise, signs = ROUNDING_MULTIPLE * eps * terms, random_signs(rhs)

    def unmet(wanted: Array, image: Array, mixed: Array) -> Array:
        allowed = jnp.sqrt(eps + doubt) * (jnp.abs(wanted) + jnp.abs(image) + jnp.abs(mixed))
        return jnp.where(jnp.abs(wanted - image) > allowed, wanted - image, 0)

    def refine(state: tuple) -> tuple:
        x, rest, passes, _ = state
        correction, solved = cg(
            apply,
            rest,
            inner=inner,
            project=lambda x: x,
            precondition=None,
            rtol=jnp.where(passes == 0, noise * reciprocal(safe_norm(rest)), eps**0.75) + doubt,
            backward_tol=jnp.full_like(norm, jnp.inf),
            singular_below=(eps + doubt) * norm,
            max_steps=_MAX_CG_STEPS,
        )
        x = add(x, correction)
        rest = jax.tree.map(unmet, rhs, apply(x), apply(jax.tree.map(jnp.multiply, signs, x)))
        again = solved & (safe_norm(rest) > 0)
        again &= safe_norm(correction) > jnp.sqrt(eps + doubt) * safe_norm(x)
        sound = solved & ~(again & (passes + 1 == _MAX_PASSES))
        return scale(jnp.where(sound, 1, jnp.nan), x), rest, passes + 1, again & sound

    needed = active & ~(safe_norm(rhs) <= noise)
    start = zeros_like(rhs), rhs, jnp.int32(0), needed
    return jax.lax.while_loop(lambda state: state[-1], refine, start)[0]


def _linear(function: Linear, at: Vector) -> Linear:
    return lambda v: jax.jvp(function, (at,), (v,))[1]
