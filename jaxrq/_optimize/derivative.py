"""The derivative of a minimiser, by the implicit function theorem.

Without a projection x solves `g(x) = 0`, and its tangent needs a solve with the Hessian H. With one
it solves `x = P(x - t g(x))` for any `t > 0`, and the solve is with `K = I - J (I - t H)`. The
Jacobian J of a Euclidean projection is symmetric with eigenvalues in [0, 1].
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._core.accuracy import ROUNDING_MULTIPLE
from .._core.dtypes import epsilon
from .._core.implicit import (
    Linearisation,
    attach_derivative,
    filter_custom_jvp,
    hermitian_solve,
    linear_solve,
    partial_jvp,
    stop_gradient,
    substitute,
)
from .._core.vectors import (
    Real,
    Same,
    Vector,
    inner,
    magnitude,
    reciprocal,
    safe_norm,
    select,
    zeros_like,
)
from .._linalg.cg import Linear, cg, refine
from .objective import Objective, random_like, random_phases

_MAX_CG_STEPS = 20_000
_MAX_PASSES = 5


@filter_custom_jvp
def with_derivative(
    objective: Objective, x: Vector, value: Real, failed: Bool[Array, ""]
) -> tuple[Vector, Real]:
    """x and its value, which were computed without gradients, as functions of the objective."""
    return x, value


@with_derivative.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    # This rule only prepares the implicit one. A solve alone must not need second derivatives of f.
    objective, (still, x, value, failed) = primals[0], stop_gradient(primals)
    moving = jax.tree.map(lambda _, t: eqx.is_inexact_array(t), objective, tangents[0])

    def guarded(undefined: Array, objective: Objective) -> Objective:
        return eqx.combine(_cut(undefined, eqx.filter(objective, moving)), objective)

    def tangent_of(answer: Vector, at: _Minimiser | _MinimalValue) -> Vector:
        def attached(objective: Objective) -> Vector:
            data = guarded(at.undefined, objective), _trace_of_all(objective)
            return attach_derivative(data, answer, at, at.undefined, at.undefined)

        return partial_jvp(attached, objective, tangents[0])[1]

    answer = with_derivative(*primals)
    minimiser, t, normal = _cut(failed, answer[0]), None, None
    undefined = failed
    if objective.projection is not None:
        steepness = safe_norm(still.gradient(x)) * reciprocal(safe_norm(x))
        t = reciprocal(jnp.maximum(safe_norm(still.curvature(x)), steepness))
        t = jnp.where(t > 0, t, 1)
        undefined = failed | ~_is_smooth(still, x - t * still.gradient(x), x)
        normal = guarded(failed, objective).gradient(minimiser)
    dx = tangent_of(x, _Minimiser(undefined, t))
    return answer, (dx, tangent_of(value, _MinimalValue(failed, t, minimiser, normal)))


def _cut(undefined: Bool[Array, ""], tree: Same) -> Same:
    """`tree`, through which nothing passes in a lane without a derivative.

    No data are harmless to every f, so such a lane may have NaN in its Jacobians.
    """
    return select(undefined, jax.lax.stop_gradient(tree), tree)


def _trace_of_all(objective: Objective) -> Real:
    """A zero that moves with every leaf. It takes a deliberate NaN past `_cut` to all of them."""
    leaves = jax.tree.leaves(eqx.filter(objective, eqx.is_inexact_array))
    total = inner(random_like(leaves), leaves)
    return substitute(jnp.array(True), jnp.zeros_like(total), total)


class _Minimiser(Linearisation[tuple[Objective, Real], Vector]):
    """The equation of x. The step size `t` is `None` without a projection."""

    undefined: Bool[Array, ""]
    t: Real | None

    def equations(self, data: tuple[Objective, Real], x: Vector) -> tuple[Vector, Real]:
        # No derivative of the exponential vanishes, so the NaN reaches every order.
        image = self._image(data[0], _cut(self.undefined, x))
        return _cut(self.undefined, image), jnp.exp(data[1])

    def _image(self, objective: Objective, x: Vector) -> Vector:
        gradient = objective.gradient(x)
        return gradient if self.t is None else objective.project(x - self.t * gradient)

    def tangent(self, data: tuple[Objective, Real], x: Vector, change: tuple) -> Vector:
        x, t, active = _cut(self.undefined, x), self.t, ~self.undefined
        image = _jacobian(functools.partial(self._image, data[0]), x)
        still, at = stop_gradient((data[0], x))
        H = _jacobian(still.gradient, at)
        if t is None:
            size = safe_norm(still.curvature(at))
            uncertainty = _hessian_uncertainty(still, at, reciprocal(size))
            return hermitian_solve(
                image,
                -change[0],
                lambda b: _definite_solve(H, b, active, size, uncertainty, safe_norm(b)),
            )

        J, uncertainty = (
            _jacobian(still.project, at - t * still.gradient(at)),
            _hessian_uncertainty(still, at, t),
        )
        solve = functools.partial(
            _fixed_point_solve, J, lambda v: v - t * H(v), active, uncertainty
        )
        # JAX cannot differentiate a transposed solve whose matrix turns out not to depend on x.
        one = substitute(jnp.array(True), jnp.ones_like(t), inner(zeros_like(x), x))
        return linear_solve(
            lambda v: one * (v - image(v)),
            change[0],
            functools.partial(solve, adjoint=False),
            functools.partial(solve, adjoint=True),
        )


class _MinimalValue(Linearisation[tuple[Objective, Real], Real]):
    """The value, which to first order does not feel x move. Higher orders reach these fields.

    With a projection the gradient is `normal` to the set, whose own motion then counts too.
    """

    undefined: Bool[Array, ""]
    t: Real | None
    x: Vector
    normal: Vector | None

    def equations(self, data: tuple[Objective, Real], value: Real) -> tuple[Real, Real]:
        value = data[0].value(self.x).astype(value.dtype)
        if self.t is not None and self.normal is not None:
            value += inner(self.normal, data[0].project(self.x - self.t * self.normal))
        return _cut(self.undefined, value), jnp.exp(data[1])

    def tangent(self, data: tuple[Objective, Real], value: Real, change: tuple) -> Real:
        return change[0]


def _fixed_point_solve(
    J: Linear, S: Linear, active: Bool[Array, ""], uncertainty: Real, rhs: Vector, *, adjoint: bool
) -> Vector:
    """Solve with `I - JS` or its adjoint `I - SJ`, through the symmetric `J - JSJ`."""
    size, reduced = safe_norm(rhs), J(rhs if adjoint else S(rhs))
    v = J(_definite_solve(lambda v: J(v - S(J(v))), reduced, active, 1.0, uncertainty, size))
    solution = rhs + (S(v) if adjoint else v)

    # This fails for a function that is no Euclidean projection.
    error = safe_norm(solution - (S(J(solution)) if adjoint else J(S(solution))) - rhs)
    solved = error <= epsilon(size.dtype) ** 0.4 * (size + safe_norm(solution))
    return select(active & (size != 0), solution * jnp.where(solved, 1, jnp.nan), zeros_like(rhs))


def _is_smooth(objective: Objective, z: Vector, x: Vector) -> Bool[Array, ""]:
    """Whether its Jacobian describes the projection on both sides of z, as far as z is uncertain.

    It does not where a constraint is active with a multiplier of zero, at which the minimiser has a
    kink, nor where JAX's derivative of the projection is wrong.
    """
    direction = random_phases(z)
    projected, expected = jax.jvp(objective.project, (z,), (direction,))
    error, unit = projected - x, magnitude(z)
    distance = 1024 * epsilon(unit.dtype) * unit
    distance += jnp.where(safe_norm(error) > 0, 16 * magnitude(error), 0)

    def mismatch(h: Real) -> Real:
        slope = (objective.project(z + h * direction) - projected) * (1 / h)
        return jnp.stack(
            [jnp.max(a, initial=0) for a in jax.tree.leaves(abs(slope - expected))]
        ).max()

    return jnp.maximum(mismatch(distance), mismatch(-distance)) < 0.1


def _hessian_uncertainty(objective: Objective, x: Vector, t: Real) -> Real:
    """By how much, in units of `1 / t`, the Hessian may differ from that at the exact minimiser.

    In a valley of minimisers the Hessian is singular, and only this error makes it look otherwise.
    """
    nearer = objective.project(x - t * objective.gradient(x))
    change = safe_norm(objective.curvature(nearer) - objective.curvature(x))
    return jnp.where(jnp.isfinite(change), jnp.minimum(4 * t * change, 0.01), 0)


def _definite_solve(
    apply: Linear,
    rhs: Vector,
    active: Bool[Array, ""],
    norm: Real | float,
    uncertainty: Real,
    terms: Real,
) -> Vector:
    """The solution, or NaN if `apply` is not definite by more than `uncertainty` times its `norm`.

    `terms` is the size of what `rhs` was summed from. Unknowns of very different scales hide the
    equations of the soft ones below the norm of the others' rounding. So each equation is held to
    the size of its own terms, and those that miss it are solved again.
    """
    eps = epsilon(terms.dtype)
    noise, accuracy = ROUNDING_MULTIPLE * eps * terms, jnp.sqrt(eps + uncertainty)

    def solve(rest: Vector, passes: Array) -> tuple[Vector, Array]:
        rtol = jnp.where(passes == 0, noise * reciprocal(safe_norm(rest)), eps**0.75) + uncertainty
        least = (eps + uncertainty) * norm
        return cg(apply, rest, rtol=rtol, singular_below=least, max_steps=_MAX_CG_STEPS)

    def unmet(x: Vector, correction: Vector, _: Vector) -> tuple[Vector, Array]:
        image = apply(x)
        allowed = accuracy * (abs(rhs) + abs(image) + abs(apply(random_phases(x) * x)))
        rest = jax.tree.map(lambda r, most: jnp.where(abs(r) > most, r, 0), rhs - image, allowed)
        return rest, (safe_norm(rest) > 0) & (safe_norm(correction) > accuracy * safe_norm(x))

    needed = active & ~(safe_norm(rhs) <= noise)
    end = refine(solve, unmet, zeros_like(rhs), rhs, max_passes=_MAX_PASSES, needed=needed)
    return end.x * jnp.where(end.solved & ~end.unfinished, 1, jnp.nan)


def _jacobian(function: Linear, at: Vector) -> Linear:
    return lambda v: jax.jvp(function, (at,), (v,))[1]
