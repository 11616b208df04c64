"""Judging what a solver found, from the answer itself."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._core.accuracy import MOST_ERROR, Accuracy, rounding_level
from .._core.dtypes import epsilon
from .._core.lanes import any_lane, only_if
from .._core.results import Diagnosis, Failure, Status, unconverged
from .._core.vectors import (
    Real,
    Vector,
    inner,
    norm,
    reciprocal,
    safe_norm,
    select,
    vdot,
    zeros_like,
)
from .._linalg.cg import probe_curvature
from .._operators.measure import row_sizes
from .polynomial import steps_for
from .problem import Answer, Problem
from .reduce import INDEFINITE_PRECONDITIONER, Reduction
from .sphere import Point, Preconditioner, SolverResult, SphereProblem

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
            sphere.random,
            project=sphere.project,
            precondition=None if inverse is None else precondition,
            active=going,
            max_steps=jax.lax.div(jnp.full_like(cost, sphere.max_steps), steps_for(cost)),
        )
        bound = jnp.maximum(jnp.where(height > 0, multiplier - slack, shift), lower_bound)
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
        (stage, jnp.array(polynomial is None), *known, result.num_matvecs, sphere.random),
    )
    lowest = jnp.where(active, lowest, result.lowest)
    result = result._replace(
        lowest=lowest, lower_bound=bound, bad_preconditioner=bad, num_matvecs=matvecs
    )
    return result, stage == _REFUTED, direction


class Verdict(NamedTuple):
    """`answer` is for A without its shift, and the rest is in the units of the reduced problem.

    `rows` are those that the answer was judged by, and `requested` is the error that its value may
    have in any case. By about `doubt` the check leaves room for a lower point. `blur` is the gap
    across which rounding turns the vector by 2%. The diagnosis says nothing of the forward error.
    """

    answer: Answer
    multiplier: Real
    residual: Real
    hard_case: Bool[Array, ""]
    diagnosis: Diagnosis
    accuracy: Accuracy
    rows: Vector
    requested: Real
    doubt: Real
    blur: Real
    num_matvecs: Int[Array, ""]

    def is_resolved(self, gap: Real | float) -> Bool[Array, ""]:
        # The gap says nothing of a lower point on the far side of the sphere.
        counts = self.doubt <= MOST_ERROR * jnp.maximum(self.accuracy.size, gap)
        return self.accuracy.is_resolved(jnp.where(counts, gap, 0), self.requested)


def verify(name: str, problem: Problem, reduction: Reduction, result: SolverResult) -> Verdict:
    """Judge a feasible `result.vector`. `name` is what the caller knows A by."""
    sphere, radius, y = reduction.sphere, reduction.sphere.radius, result.vector
    null_space, constraints, is_point = sphere.null_space, problem.constraints, radius == 0
    v, g, eps = y, zeros_like(y), epsilon(radius.dtype)
    if constraints is not None:
        v = sphere.centre + jnp.where(is_point, 0, radius * y)
        if result.whole is not None:
            v = jnp.where(is_point | jnp.isnan(result.whole), v, result.whole)
        v = constraints.fill(v)
    if problem.g is not None:
        g = problem.g * (1 / sphere.unit)
    gradient, mass_image = sphere.matvec(v) + g, sphere.mass_matvec(v)
    value, mass_square, y_length = inner(v, gradient + g), inner(v, mass_image), norm(y)

    # A single feasible point is optimal without a multiplier. It gets its value in that place.
    multiplier = jnp.where(is_point, value, inner(y, gradient) / radius)
    if sphere.ball:
        inside = sphere._is_inside(inner(y, y), mass_square)
        multiplier = jnp.where(inside, 0, jnp.minimum(multiplier, 0))
    unbalanced = null_space.project_twice(gradient - multiplier * mass_image)
    if null_space.normals is not None:
        # The forces of the constraints reached the multiplier through the rounding errors of y.
        excess = jnp.where(is_point, 0, inner(y, unbalanced))
        multiplier += excess * reciprocal(radius)
        unbalanced -= excess * (y if sphere.mass is None else sphere.project(sphere.mass_matvec(y)))

    if sphere.mass is not None:
        # Under random signs nothing cancels, so this is what each row is summed from.
        terms = abs(sphere.matvec(null_space.mask(reduction.signs * v))) + abs(gradient)
        terms += abs(multiplier * v) + abs(g)
        # A long y magnifies the rounding of the multiplier. Within that, least squares choose it.
        doubt = 4 * eps * inner(abs(y), terms) * reciprocal(radius)
        doubt = jnp.minimum(doubt, -multiplier) if sphere.ball else doubt
        normal = sphere.project(mass_image)
        change = inner(normal, unbalanced) * reciprocal(inner(normal, normal))
        change = jnp.clip(change, -doubt, doubt)
        multiplier, unbalanced = multiplier + change, unbalanced - change * normal
    residual = jnp.where(is_point, 0, safe_norm(unbalanced))

    length = y_length if sphere.ball else jnp.maximum(norm(null_space.mask(v)), 1)
    size = sphere._shifted_norm(multiplier, jnp.maximum(result.norm, jnp.abs(multiplier)))
    allowed = radius * sphere._allowed(multiplier, result.norm, y_length)
    stationary = residual <= jnp.maximum(allowed, rounding_level(size * length))

    x, (rtol, atol) = null_space.mask(v), (sphere.tolerance.rtol, radius * sphere.tolerance.atol)
    own_size = jnp.abs((multiplier + sphere.shift) * inner(x, mass_image))
    own_size = jnp.maximum(
        own_size, jnp.abs(inner(x, g if sphere.ball else gradient + sphere.shift * x))
    )
    plain = Accuracy.in_norm(norm(x), residual, own_size, size + jnp.abs(sphere.shift) / 8)
    accuracy, rows, products = _by_rows(reduction, x, unbalanced, gradient, multiplier, plain)
    resolved = (accuracy.excess(rtol) <= 1) | (residual <= atol)

    # The bound on the spectrum may leave no more room than the answer's own rows explain.
    slack, above = sphere._slack(multiplier, result.norm, y_length), multiplier - result.lower_bound
    is_global = sphere._is_global(multiplier, result.norm, y_length, result.lower_bound)
    room = jnp.maximum(32 * accuracy.aim(rtol), MOST_ERROR * own_size)
    resolved &= ~is_global | ~((above - 3 * atol) * jnp.abs(inner(x, mass_image)) > room)

    rounding = rounding_level(sphere._mass_norm * length**2)
    on_sphere = jnp.abs(mass_square - 1) <= eps ** (2 / 3) + rounding
    feasible = on_sphere | (sphere.ball or sphere.mass is None)
    mu = None if constraints is None else constraints.b
    if constraints is not None and null_space.normals is not None:
        feasible &= null_space.normals.are_met(constraints, v)
        mu = sphere.unit * null_space.normals.multipliers(
            null_space.mask(gradient - multiplier * mass_image)
        )
    failures = _failures(
        name,
        result,
        finite=jnp.isfinite(value + residual + result.norm),
        stationary=stationary,
        resolved=resolved | is_point,
        feasible=feasible | is_point,
        is_global=is_global | is_point,
    )

    # The lowest eigenvector makes up `coupling / gap` of y. If that is more than rounding explains,
    # and the coupling is within the tolerance, the other sign gives a second minimiser.
    gap, coupling = result.lowest - multiplier, jnp.abs(result.coupling)
    either_sign = (coupling <= slack / 2) & (coupling > eps**0.25 * gap)
    hard_case = sphere.active & ((gap <= slack) | either_sign)
    if problem.weights is not None:
        residual = jnp.where(is_point, 0, safe_norm(unbalanced / problem.weights))
    answer = Answer(v, sphere.unit * value, sphere.unit * multiplier, mu)
    diagnosis = reduction.diagnosis.then(failures)
    requested = jnp.where(
        is_point, jnp.inf, norm(x) * radius * sphere._requested(multiplier, y_length)
    )
    blur = jnp.minimum(accuracy.error, rounding_level(plain.condition)) * reciprocal(inner(x, x))
    judged = (
        accuracy,
        rows,
        requested,
        jnp.where(sphere.linear_norm > 0, above * radius**2, 0),
        blur / (2 * MOST_ERROR),
        products + 1 + (sphere.mass is not None),
    )
    return Verdict(answer, multiplier, sphere.unit * residual, hard_case, diagnosis, *judged)


def _by_rows(
    reduction: Reduction,
    x: Vector,
    residual: Vector,
    gradient: Vector,
    multiplier: Real,
    plain: Accuracy,
) -> tuple[Accuracy, Vector, Int[Array, ""]]:
    """The accuracy, the sizes of the rows of `H - multiplier B`, and the products that those took.

    The rows are measured only where the norm, which gave the `plain` accuracy, leaves a doubt.
    """
    sphere = reduction.sphere
    mask, square = sphere.null_space.mask, inner(x, x)
    worst = jnp.maximum(plain.error, rounding_level(plain.condition))
    doubtful = sphere.active & ~(
        worst <= plain._replace(condition=0 * worst).allowed(sphere.tolerance.rtol)
    )

    def measured(_: tuple[Vector, Array]) -> tuple[Vector, Array]:
        probes = reduction.signs, jax.tree.map(jnp.sign, sphere.random)
        rows, products = row_sizes(
            sphere.operator,
            1 / sphere.unit,
            sphere.null_space.free,
            probes,
            sphere.shift,
            sphere.norm,
        )
        # Projecting spreads the rounding of the constraints' forces over all rows.
        forces = 0 if sphere.null_space.normals is None else norm(mask(gradient))
        rows += jnp.abs(multiplier + sphere.shift) + forces * reciprocal(jnp.sqrt(square))
        return rows, jnp.int32(products)

    norms = jax.tree.map(jnp.ones_like, abs(x)) * jnp.where(square > 0, plain.condition / square, 1)
    found, products = only_if(any_lane(doubtful), measured, (norms, jnp.int32(0)))
    rows = select(doubtful, found, norms)
    accuracy = Accuracy.of(x, residual, plain.size, rows, None, inner).at_most(plain)
    return accuracy, rows, products * doubtful


def _failures(
    name: str,
    result: SolverResult,
    *,
    finite: Bool[Array, ""],
    stationary: Bool[Array, ""],
    resolved: Bool[Array, ""],
    feasible: Bool[Array, ""],
    is_global: Bool[Array, ""],
) -> list[Failure]:
    return [
        Failure(
            ~finite,
            Status.non_finite,
            f"A product with `{name}`, `B` or `preconditioner` held NaN or inf during the solve.",
        ),
        Failure(result.bad_preconditioner, Status.not_positive_definite, INDEFINITE_PRECONDITIONER),
        *unconverged(
            ~stationary,
            result.out_of_steps,
            remedy="For a stiff matrix pass `solver=Factorized()`, and for a function a "
            "`preconditioner`. Or raise `max_steps` or `rtol`. `Lanczos()` resolves a tight "
            "cluster of eigenvalues.",
            cause=f"Products with `{name}` may be inexact, or not repeatable. Raise `rtol`.",
        ),
        Failure(
            ~resolved,
            Status.stagnated,
            f"`{name}` or `B` is too badly scaled for this precision: the rounding errors of the "
            "largest rows swamp the rest. Rescale the unknowns, hold entries with `fixed` in place "
            "of a penalty, or set `atol` to the residual that you accept. Or try "
            "`solver=Davidson()` for a graph with hubs, and `Dense()` for a few thousand unknowns.",
        ),
        Failure(
            ~feasible,
            Status.stagnated,
            "The answer misses the constraints by more than rounding: `B` or a sparse `C` is too "
            "ill-conditioned to be solved with iteratively. Pass it as a dense array.",
        ),
        Failure(
            ~is_global,
            Status.unverified,
            "A stationary point was found, but it was not shown to be the global minimum. Raise "
            "`max_steps`, prove it by `solver=Factorized()`, or waive the check, as in "
            "`solver=Lanczos(certify=False)`.",
        ),
    ]
