"""One truncated Newton step, which tests a claim of convergence and rescues a slow descent.

A small gradient may only mean that the valley is narrow. Newton's step does not depend on the units
of f or of x, so it tells how far the floor still falls.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._core.accuracy import ROUNDING_MULTIPLE
from .._core.dtypes import epsilon
from .._core.vectors import (
    Real,
    Vector,
    all_finite,
    inner,
    largest_size,
    magnitude,
    reciprocal,
    safe_norm,
    select,
    size_of,
    zeros_like,
)
from .._linalg.cg import Linear
from .objective import Evaluation, Objective, random_like

MAX_CG_STEPS = 2000
# A step ends at this many times the size of x, or it would run off along a flat direction.
_REACH = 4
_BALANCING_PASSES, _PROBES = 3, 4
_MAX_HALVINGS = 60


class NewtonStep(NamedTuple):
    """Where the step led.

    Attributes:
        improved: `reached` has a lower value, or half the force where values cannot tell.
        gained: The value is lower by more than rounding.
        settled: The step is negligible, or nothing along it is lower by more than rounding.
        curved: The Hessian is not zero along the gradient.
        blocked: A lower point was refused, because its gradient is not finite.
        products: How often the Hessian was applied.
    """

    reached: Evaluation
    improved: Bool[Array, ""]
    gained: Bool[Array, ""]
    settled: Bool[Array, ""]
    curved: Bool[Array, ""]
    blocked: Bool[Array, ""]
    products: Int[Array, ""]
    evaluations: Int[Array, ""]


class _Direction(NamedTuple):
    step: Vector
    residual: Vector
    search: Vector
    energy: Real
    products: Int[Array, ""]
    curved: Bool[Array, ""]
    running: Bool[Array, ""]
    solved: Bool[Array, ""]


class _Trial(NamedTuple):
    reached: Evaluation
    number: Int[Array, ""]
    improved: Bool[Array, ""]
    blocked: Bool[Array, ""]
    running: Bool[Array, ""]


def newton_step(
    objective: Objective, at: Evaluation, start: Evaluation, active: Bool[Array, ""]
) -> NewtonStep:
    """The step from `at`. A lane that is not `active` does next to nothing."""
    eps, sizes = epsilon(at.value.dtype), _typical_sizes(at.x, start.x)
    hessian, by_differences = _jacobian(objective.gradient, at.x, at.gradient, sizes)
    free, curvature = _on_the_boundary(objective, at, hessian, sizes)
    units = _balanced_units(curvature, at.x, sizes)

    reach = _REACH * jnp.maximum(largest_size(sizes), largest_size(at.x - start.x))
    found = _truncated_cg(
        lambda v: units * curvature(units * v),
        -(units * free(at.gradient)),
        lambda v: largest_size(units * v) / reach,
        active,
    )
    step = free(units * found.step)

    # The second term ends the pursuit of an infimum of zero. A steep start does not raise it.
    noise = ROUNDING_MULTIPLE * eps * jnp.abs(at.value)
    noise += eps**2 * jnp.minimum(jnp.abs(start.value), 1)
    trial = _backtrack(objective, at, step, noise, active)
    gained = trial.improved & (trial.reached.value < at.value - noise)
    negligible = found.solved & (largest_size(step / sizes) <= eps**0.5)
    products = found.products + _BALANCING_PASSES * _PROBES
    return NewtonStep(
        reached=trial.reached,
        improved=trial.improved,
        gained=gained,
        settled=negligible | ~(gained | trial.blocked),
        curved=found.curved,
        blocked=trial.blocked,
        products=products,
        evaluations=trial.number + (products if by_differences else 1),
    )


def _typical_sizes(x: Vector, x0: Vector) -> Vector:
    """The size of each entry. Near zero it is that at the start, but no more than one."""
    overall = largest_size(jax.tree.map(jnp.maximum, abs(x), abs(x0)))
    overall = jnp.where(overall > 0, overall, 1)

    def size(entry: Array, first: Array) -> Array:
        return jnp.maximum(entry, jnp.minimum(jnp.where(first > 0, first, overall), 1))

    return jax.tree.map(size, abs(x), abs(x0))


def _jacobian(
    function: Callable[[Vector], Vector], x: Vector, value: Vector, sizes: Vector
) -> tuple[Linear, bool]:
    """The symmetric Jacobian at x, and whether it had to be taken by differences."""

    def conjugate(v: Vector) -> Vector:
        return jax.tree.map(jnp.conj, v)

    def difference(v: Vector) -> Vector:
        length = largest_size(v / sizes)
        h = epsilon(length.dtype) ** 0.5 * reciprocal(length)
        return (function(x + h * v) - value) * reciprocal(h)

    # Reverse mode, because forward mode through a `custom_vjp` fails only when it is compiled.
    try:
        jax.eval_shape(lambda v: jax.vjp(function, x)[1](v), value)
    except Exception:  # A callback or a loop in a custom rule, whose library picks the error.
        return difference, True
    pull_back = jax.vjp(function, x)[1]
    return lambda v: conjugate(pull_back(conjugate(v))[0]), False


def _on_the_boundary(
    objective: Objective, at: Evaluation, hessian: Linear, sizes: Vector
) -> tuple[Linear, Linear]:
    """The Jacobian J of the projection, which keeps the free directions, and the curvature there.

    Newton's method for `x = P(x - t g)` has the symmetric matrix `J (I - J) / t + J H J`, whose
    first term is the curvature of the boundary.
    """
    if objective.projection is None:
        return lambda v: v, hessian
    # Long enough that rounding does not hide a force on the boundary, and short enough to be local.
    t = epsilon(at.value.dtype) ** 0.5 * reciprocal(largest_size(at.gradient / sizes))
    t = jnp.where(t > 0, t, 1)
    z = at.x - t * at.gradient
    free, _ = _jacobian(objective.project, z, objective.project(z), sizes)

    def curvature(v: Vector) -> Vector:
        inside = free(v)
        return free((v - inside) / t + hessian(inside))

    return free, curvature


def _balanced_units(curvature: Linear, x: Vector, sizes: Vector) -> Vector:
    """Units of x in which the rows of the Hessian have like norms: Ruiz's scaling, by probes."""

    def one_pass(number: Array, units: Vector) -> Vector:
        def add(probe: Array, total: Vector) -> Vector:
            direction = units * random_like(x, number * _PROBES + probe)
            return total + abs(units * curvature(direction))

        rows = jax.lax.fori_loop(0, _PROBES, add, zeros_like(sizes))
        return jax.tree.map(
            lambda unit, row: jnp.where((row > 0) & (row < jnp.inf), unit / jnp.sqrt(row), unit),
            units,
            rows,
        )

    return jax.lax.fori_loop(0, _BALANCING_PASSES, one_pass, sizes)


def _truncated_cg(
    apply: Linear, rhs: Vector, extent: Callable[[Vector], Real], active: Bool[Array, ""]
) -> _Direction:
    """Conjugate gradients that end at curvature that is not positive, or at an `extent` of one.

    Unlike `cg`, it ends with a direction of descent whatever the operator.
    """
    unit = magnitude(rhs)
    rhs = rhs * (1 / unit)
    square = inner(rhs, rhs)
    max_steps = min(8 * size_of(rhs) + 20, MAX_CG_STEPS)

    def advance(old: _Direction) -> _Direction:
        image = apply(old.search)
        curvature = inner(old.search, image)
        length, longest = old.energy / jnp.abs(curvature), 1 / (unit * extent(old.search))
        interior = (curvature > 0) & (length < longest)
        length = jnp.where(length < longest, length, longest)
        step, residual = old.step + length * old.search, old.residual - length * image
        energy = inner(residual, residual)
        solved = interior & (energy <= epsilon(energy.dtype) * square)
        further = interior & ~solved & (unit * extent(step) < 1) & (old.products + 1 < max_steps)
        return _Direction(
            step=step,
            residual=residual,
            search=residual + energy / old.energy * old.search,
            energy=energy,
            products=old.products + 1,
            curved=old.curved | (jnp.abs(curvature) > 0),
            running=further,
            solved=solved,
        )

    no, running = jnp.array(False), active & (square > 0)
    start = _Direction(zeros_like(rhs), rhs, rhs, square, jnp.int32(0), no, running, square == 0)
    end = jax.lax.while_loop(lambda state: state.running, advance, start)
    return end._replace(step=unit * end.step)


def _backtrack(
    objective: Objective, at: Evaluation, step: Vector, noise: Real, active: Bool[Array, ""]
) -> _Trial:
    slope = -inner(at.gradient, step)

    def attempt(last: _Trial) -> _Trial:
        rate = 0.5 ** last.number.astype(slope.dtype)
        new = objective.at(objective.project(at.x + rate * step))
        lower = new.value < at.value - noise
        flatter = (new.value <= at.value + noise) & (new.force < at.force / 2)
        improved = (lower | flatter) & new.finite
        blocked = last.blocked | (lower & jnp.isfinite(new.value) & ~all_finite(new.gradient))
        hopeful = (rate * slope > noise) & (safe_norm(new.x - at.x) != 0)
        further = ~improved & hopeful & (last.number < _MAX_HALVINGS)
        return _Trial(select(improved, new, at), last.number + 1, improved, blocked, further)

    no = jnp.array(False)
    start = _Trial(at, jnp.int32(0), no, no, active & (slope > 0))
    return jax.lax.while_loop(lambda trial: trial.running, attempt, start)
