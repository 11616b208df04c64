"""Judging what a solver found, from the answer itself.

Norms settle most answers. The rows are measured only where they leave a doubt, and the spectrum is
looked at only where the rows do.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

from .._core.accuracy import MOST_ERROR, Accuracy, imprecise, rounding_level
from .._core.dtypes import epsilon
from .._core.results import Diagnosis, Failure, Status, unconverged
from .._core.vectors import Real, Vector, inner, norm, reciprocal, safe_norm, select
from .._linalg.cg import probe_curvature
from .._pencil.shifted import Shifted, ShiftedSolver
from .._pencil.subspace import Constrained, DenseSubspace
from .derivative import Minimum, OptimalityConditions
from .problem import Answer, over
from .reduce import INDEFINITE_PRECONDITIONER, Reduction
from .sphere import SolverResult, SphereProblem

# Two minima whose values differ by this share count as tied, whatever the tolerance.
_TIE = 1e-6


class Verdict(NamedTuple):
    """A minimum, and in the units of the reduced problem what is known of its error.

    Attributes:
        unsettled: Whether the diagnosis needs a closer look, which may add a failure.
        x, residual: The free part of the answer, and its residual.
        spread: What projecting spreads over all rows, as a size for each.
        requested: The error that the value may have in any case.
        excess, reach: How far the multiplier may lie above the spectrum, and how much lower the
            value can be for each unit of that.
    """

    minimum: Minimum
    diagnosis: Diagnosis
    num_matvecs: Int[Array, ""]
    unsettled: Bool[Array, ""]
    accuracy: Accuracy
    x: Vector
    residual: Vector
    spread: Real
    requested: Real
    excess: Real
    reach: Real

    def tolerable(self, sphere: SphereProblem, gap: Real | float = 0.0) -> Real:
        """How much lower a point the bound on the spectrum may leave open.

        That is what the tolerance or the answer's own rows explain. Those may explain at most 1% of
        the value or of the gap, except inside a ball, where a singular H is no fault.
        """
        size = jnp.where(self.minimum.inside, jnp.inf, jnp.maximum(self.accuracy.size, gap))
        explained = jnp.minimum(MOST_ERROR * size, 32 * self.accuracy.aim(sphere.tolerance.rtol))
        return jnp.maximum(jnp.maximum(12 * self.requested, _TIE * self.accuracy.size), explained)

    def is_resolved(self, sphere: SphereProblem) -> Bool[Array, ""]:
        """Whether the value is good to 1% of its own size."""
        lowest = ~(self.excess * self.reach > self.tolerable(sphere))
        return lowest & self.accuracy.is_resolved(0.0, self.requested)


def verify(
    reduction: Reduction, result: SolverResult, binding: Bool[Array, ""], inside: Bool[Array, ""]
) -> Verdict:
    """Judge a feasible `result.vector` by norms. The flags say where in a ball it lies."""
    (sphere, _, weights, radii, diagnosis), y = reduction, result.vector
    subspace, radius, eps = sphere.subspace, sphere.radius, epsilon(sphere.dtype)
    is_point = radius == 0
    if radii is None:
        v, g = jnp.where(is_point, 0, radius * y) + sphere.centre, jnp.zeros_like(y)
        assert result.whole is not None
        v = jnp.where(is_point | jnp.isnan(result.whole), v, result.whole)
        v = v if subspace.free is None else jnp.where(subspace.free, v, sphere.centre)
    else:
        v, g = y, sphere.linear * (radii.unit / radii.scale(binding))
        message = (
            "With an infinite `radius` there is no minimum, since `H` is not positive definite."
        )
        unbounded = binding & (radii.given == jnp.inf)
        diagnosis = diagnosis.then([Failure(unbounded, Status.not_positive_definite, message)])
    gradient, mass_image = sphere.matvec(v) + g, sphere.mass_matvec(v)
    value, mass_square, y_length = inner(v, gradient + g), inner(v, mass_image), norm(y)

    # A single feasible point is optimal without a multiplier. It gets its value in that place.
    multiplier = jnp.where(is_point, value, inner(y, gradient) / radius)
    if sphere.ball:
        within = sphere._is_inside(inner(y, y), mass_square)
        multiplier = jnp.where(within, 0, jnp.minimum(multiplier, 0))
    unbalanced = subspace.project_twice(gradient - multiplier * mass_image)
    if subspace.is_constrained:
        # The term `C mu` reached the multiplier through the rounding errors of y.
        excess = jnp.where(is_point, 0, inner(y, unbalanced))
        multiplier += excess * reciprocal(radius)
        unbalanced -= excess * (y if sphere.B is None else sphere.project(sphere.mass_matvec(y)))

    if sphere.B is not None:
        # Under random signs nothing cancels, so this is what each row is summed from.
        terms = abs(sphere.matvec(subspace.mask(sphere.signs(0) * v))) + abs(gradient)
        terms += abs(multiplier * v) + abs(g)
        # A long y magnifies the rounding of the multiplier. Within that, least squares choose it.
        blur = 4 * eps * inner(abs(y), terms) * reciprocal(radius)
        blur = jnp.minimum(blur, -multiplier) if sphere.ball else blur
        normal = sphere.project(mass_image)
        change = inner(normal, unbalanced) * reciprocal(inner(normal, normal))
        change = jnp.clip(change, -blur, blur)
        multiplier, unbalanced = multiplier + change, unbalanced - change * normal
    residual = jnp.where(is_point, 0, safe_norm(unbalanced))

    length = y_length if sphere.ball else jnp.maximum(norm(subspace.mask(v)), 1)
    size = sphere._shifted_norm(multiplier, jnp.maximum(result.norm, jnp.abs(multiplier)))
    allowed = radius * sphere._allowed(multiplier, result.norm, y_length)
    stationary = residual <= jnp.maximum(allowed, rounding_level(size * length))

    rounding = rounding_level(sphere._mass_norm * length**2)
    on_sphere = jnp.abs(mass_square - 1) <= eps ** (2 / 3) + rounding
    feasible = (on_sphere | sphere.ball) & subspace.holds(v, 1.0)
    is_global = sphere._is_global(multiplier, result.norm, y_length, result.lower_bound)
    failures = _failures(
        "H" if sphere.ball else "A",
        result,
        finite=jnp.isfinite(value + residual + result.norm),
        stationary=stationary,
        feasible=feasible | is_point,
        is_global=is_global | is_point,
    )

    # The lowest eigenvector makes up `coupling / gap` of y. If that is more than rounding explains,
    # and the coupling is within the tolerance, the other sign gives a second minimiser.
    gap, coupling = result.lowest - multiplier, jnp.abs(result.coupling)
    slack = sphere._slack(multiplier, result.norm, y_length)
    either_sign = (coupling <= slack / 2) & (coupling > eps**0.25 * gap)

    x, mu = subspace.mask(v), None if sphere.ball else jnp.zeros(0, sphere.dtype)
    if isinstance(subspace, Constrained):
        mu = sphere.unit * subspace.multipliers(gradient - multiplier * mass_image)
    own_size = jnp.maximum(
        jnp.abs((multiplier + sphere.offset) * inner(x, mass_image)),
        jnp.abs(inner(x, g if sphere.ball else gradient + sphere.offset * x)),
    )
    plain = Accuracy.in_norm(norm(x), residual, own_size, size + jnp.abs(sphere.offset) / 8)
    worst, square = jnp.maximum(plain.error, rounding_level(plain.condition)), inner(x, x)
    residual = (
        residual
        if weights is None
        else jnp.where(is_point, 0, safe_norm(over(weights, unbalanced)))
    )
    minimum = Minimum(
        answer=Answer(v, sphere.unit * value, sphere.unit * multiplier, mu),
        y=y,
        multiplier=multiplier,
        residual=sphere.unit * residual,
        norm=result.norm,
        rows=jax.tree.map(jnp.ones_like, abs(x))
        * jnp.where(square > 0, plain.condition / square, 1),
        blur=jnp.minimum(plain.error, rounding_level(plain.condition)) * reciprocal(square),
        hard_case=sphere.active & ((gap <= slack) | either_sign),
        proved=result.proved,
        binding=binding,
        inside=inside,
        rejected=diagnosis.failed,
    )
    # The other side of the sphere is twice the radius away.
    sides = jnp.where((sphere.linear_norm > 0) & ~inside, 4, 1)
    verdict = Verdict(
        minimum=minimum,
        diagnosis=diagnosis.then(failures),
        num_matvecs=result.num_matvecs + 1 + (sphere.B is not None),
        unsettled=~(worst <= plain._replace(condition=0 * worst).allowed(sphere.tolerance.rtol)),
        accuracy=plain,
        x=x,
        residual=unbalanced,
        spread=subspace.is_constrained * norm(subspace.mask(gradient)) * reciprocal(norm(x)),
        requested=norm(x) * radius * sphere._requested(multiplier, y_length),
        excess=multiplier - jnp.minimum(result.lower_bound, result.lowest),
        reach=sides * (mass_square if sphere.ball else radius**2),
    )
    unsettled = verdict.unsettled | ~verdict.is_resolved(sphere)
    return verdict._replace(unsettled=unsettled & sphere.active & ~diagnosis.failed)


def by_rows(reduction: Reduction, verdict: Verdict) -> Verdict:
    """With the backward error taken row by row, in the lanes that were unsettled."""
    minimum, plain, x, due = verdict.minimum, verdict.accuracy, verdict.x, verdict.unsettled
    sphere = reduction.sphere
    rows, products = sphere.row_sizes()
    rows += jnp.abs(minimum.multiplier + sphere.offset) + verdict.spread
    rows = select(due, rows, minimum.rows)
    residual, subspace = verdict.residual, sphere.subspace
    if isinstance(subspace, DenseSubspace):
        change = subspace.balanced(subspace.duals(1 / rows), rows[:, None], residual[:, None])
        change = due * (residual - change[:, 0])
        assert minimum.answer.constraint_multipliers is not None
        residual, mu = residual - change, sphere.unit * subspace.multipliers(change)
        answer = minimum.answer._replace(
            constraint_multipliers=mu + minimum.answer.constraint_multipliers
        )
        length = sphere.unit * safe_norm(over(reduction.weights, residual))
        minimum = minimum._replace(answer=answer, residual=jnp.where(due, length, minimum.residual))
    accuracy = Accuracy.of(x, residual, plain.size, rows, None, inner).at_most(plain)
    # The two tolerances add up, as they do for the solver that stopped here.
    beyond = 1 - sphere.radius * sphere.tolerance.atol * reciprocal(safe_norm(verdict.residual))
    passes = beyond * accuracy.excess(sphere.tolerance.rtol) <= 1
    diagnosis = verdict.diagnosis.also(_badly_scaled("H" if sphere.ball else "A", due & ~passes))
    blur = jnp.minimum(minimum.blur, accuracy.error * reciprocal(inner(x, x)))
    verdict = verdict._replace(
        minimum=minimum._replace(rows=rows, blur=blur),
        diagnosis=diagnosis,
        num_matvecs=verdict.num_matvecs + products * due,
        accuracy=accuracy,
    )
    return verdict._replace(unsettled=due & ~diagnosis.failed & ~verdict.is_resolved(sphere))


def by_spectrum(sphere: SphereProblem, verdict: Verdict, solver: ShiftedSolver) -> Diagnosis:
    """A value near zero is judged by its gap, and a bound that is too coarse is sharpened."""
    minimum, accuracy, due = verdict.minimum, verdict.accuracy, verdict.unsettled
    gap, at_zero = (
        jnp.zeros_like(verdict.reach),
        due & ~accuracy.is_resolved(0.0, verdict.requested),
    )
    if not sphere.ball:
        conditions = OptimalityConditions(sphere, minimum, ~due, None, solver)
        gap = jnp.where(at_zero, conditions.gap(accuracy.rounding, at_zero), 0)
    drowned = at_zero & ~accuracy.is_resolved(gap, verdict.requested)

    below = verdict.tolerable(sphere, gap) * reciprocal(verdict.reach)
    system, coarse = Shifted(sphere, minimum.multiplier - below), due & (verdict.excess > below)
    test = probe_curvature(
        system.apply,
        sphere.random(2),
        project=sphere.project,
        precondition=sphere.preconditioner,
        active=coarse & ~drowned,
        max_steps=sphere.krylov_steps,
    )
    diagnosis = verdict.diagnosis.also(imprecise(drowned, "the minimum"))
    return diagnosis.also(_lower_point(coarse & ~test.definite))


def _badly_scaled(name: str, happened: ArrayLike) -> Failure:
    return Failure(
        happened,
        Status.stagnated,
        f"`{name}` or `B` is too badly scaled for this precision: the rounding errors of the "
        "largest rows swamp the rest. Rescale the unknowns, hold entries with `fixed` in place "
        "of a penalty, or set `atol` to the residual that you accept. Or try "
        "`solver=Davidson()` for a graph with hubs, and `Dense()` for a few thousand unknowns.",
    )


def _lower_point(happened: ArrayLike) -> Failure:
    message = (
        "A stationary point was found, but rounding hides whether another is lower. "
        "`solver=Dense()` and `solver=Factorized()` resolve more."
    )
    return Failure(happened, Status.stagnated, message)


def _failures(
    name: str,
    result: SolverResult,
    *,
    finite: Bool[Array, ""],
    stationary: Bool[Array, ""],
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
        _badly_scaled(name, False),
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
        imprecise(False, "the minimum"),
        _lower_point(False),
    ]
