"""From the arguments to a quadratic on the unit sphere (section 2.1 of Zhou, Bai and Li)."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from .._core.dtypes import epsilon
from .._core.implicit import stop_gradient
from .._core.options import Tolerance, krylov_step_limit
from .._core.results import Diagnosis, Failure, History, Status
from .._core.space import Space, seed_of
from .._core.vectors import (
    Real,
    Vector,
    all_finite,
    inner,
    least_entry,
    norm,
    power_of_two,
    reciprocal,
    safe_norm,
    select,
    zeros_like,
)
from .._pencil.arguments import Arguments, Request
from .._pencil.constraints import ROUNDING, Centre, Constraints
from .._pencil.pencil import Pencil, measure_pencil, width_of_spectrum
from .problem import equilibrated, over, times, weights_for
from .sphere import SphereProblem, solve_with_mass

INDEFINITE_PRECONDITIONER = (
    "`preconditioner` is not positive definite. It should approximate the inverse of a definite "
    "matrix near `A - multiplier * B`, or for `trust_region` near `H + multiplier * B`."
)


class Radii(NamedTuple):
    """The radius of a trust region as it was `given`, and where that is infinite or invalid `unit`.

    `unit` is what steps are measured by: the radius, or a smaller one that no Newton step reaches
    unless H is singular to rounding. By a far larger one, its squares would underflow.
    """

    given: Real
    finite: Real
    unit: Real

    @staticmethod
    def of(pencil: Pencil, g: Vector, radius: Real) -> "Radii":
        length = safe_norm(g)
        curvature = safe_norm(pencil.A.operator._apply(reciprocal(length) * g))
        unit = jnp.minimum(radius, length / curvature * epsilon(radius.dtype) ** -1.25)
        unit = jnp.where(unit > 0, unit, radius)
        unit = jnp.where((unit > 0) & (unit < jnp.inf), unit, 1)
        return Radii(radius, jnp.where((radius > 0) & (radius < jnp.inf), radius, unit), unit)

    def scale(self, binding: Bool[Array, ""]) -> Real:
        """That of an answer. On the boundary of a vast region, g is below rounding at either."""
        return jnp.where(binding, self.finite, self.unit)


class Reduction(NamedTuple):
    """`v = centre + radius * y` turns the value into `constant + unit radius^2 (y'Hy + 2 Re g'y)`.

    The radius is zero where only one point is feasible. The caller's vector is `weights * v`, and
    in a trust region it is scaled by the `radii` too. `diagnosis` is that of the input.
    """

    sphere: SphereProblem
    constant: Real
    weights: Vector | None
    radii: Radii | None
    diagnosis: Diagnosis


def ravelled(arguments: Arguments, space: Space) -> Arguments:
    """For a `space` that is theirs, or else that of their joined leaves."""
    if space == arguments.space:
        return arguments
    g, start = (
        x if x is None else arguments.space.flatten(x) for x in (arguments.g, arguments.start)
    )
    return dataclasses.replace(arguments, space=space, g=g, start=start)


def reduce_to_sphere(
    arguments: Arguments, request: Request, space: Space, dense: bool, wanted: ArrayLike
) -> Reduction:
    """Nothing here carries gradients. With `dense`, B is factorised whatever its form and size."""
    arguments, options, seed = ravelled(arguments, space), request.options, seed_of(request.key)
    (operands, failures), ball = arguments.operands(), arguments.g is not None
    weights, name = weights_for(operands, space, seed + 32), "H" if ball else "A"
    operands = stop_gradient(equilibrated(operands, weights), arguments)
    dtype, A = operands.constraints.b.dtype, operands.A.operator
    tolerance = options.tolerance(dtype)
    pencil, shortest, _, indefinite, faults = measure_pencil(operands, space, tolerance, seed, name)
    pencil, radii, subspace = _with_unscaled_mass(pencil), None, pencil.subspace
    g, start = jax.tree.map(lambda x: x.astype(dtype), (arguments.g, arguments.start))
    start = None if start is None else over(weights, start)
    failures += [Failure(jnp.logical_not(wanted), Status.invalid_input, "No solve is wanted.")]
    if arguments.radius is not None:
        g = times(weights, g)
        radii = Radii.of(pencil, g, arguments.radius.astype(tolerance.rtol.dtype))
        g, start = jax.tree.map(lambda x: x * (1 / radii.unit), (g, start))
        failures += [
            Failure(~all_finite(arguments.g), Status.non_finite, "`g` holds NaN or inf."),
            Failure(~(radii.given > 0), Status.invalid_input, "`radius` must be positive."),
        ]
    if start is not None:
        message = f"`{'p0' if ball else 'v0'}` holds NaN or inf."
        failures += [Failure(~all_finite(start), Status.non_finite, message)]
    diagnosis = Diagnosis.of([*failures, *faults])

    pencil, faults = pencil.with_tested_mass(
        None, ~diagnosis.failed, dense=dense, restrict=subspace.compress
    )
    diagnosis = diagnosis.then(faults)
    if ball:
        centre, radius, faults = zeros_like(g), jnp.ones_like(pencil.norm), []
    else:
        centre, radius, faults = _feasible_set(pencil, operands.constraints, shortest, diagnosis)
        g = A._apply(centre)
    g_norm = safe_norm(subspace.mask(g))
    faults += [
        Failure(
            ~jnp.isfinite(g_norm), Status.non_finite, f"A product with `{name}` holds NaN or inf."
        ),
        Failure(indefinite & (radius > 0), Status.not_positive_definite, INDEFINITE_PRECONDITIONER),
    ]
    diagnosis = diagnosis.then(faults)

    size = _size_of_operator(pencil, g_norm, None if ball else centre)
    unit = power_of_two(jnp.maximum(size, g_norm * reciprocal(radius)))
    linear = subspace.project_twice(g * (1 / unit))
    length = norm(linear)
    factor = jnp.where(length <= 2 * epsilon(dtype) * g_norm / unit, 0, reciprocal(radius))
    # A residual is at most its length in the rescaled variables over the least weight.
    residual_unit = unit * radius / (1.0 if weights is None else least_entry(weights))
    atol = tolerance.atol * reciprocal(residual_unit) / (1.0 if radii is None else radii.finite)
    floor = None if pencil.B is not None else A._lower_bound(subspace.free)
    sphere = SphereProblem(
        **vars(_in_unit(pencil, unit, size, atol)),
        linear=factor * linear,
        ball=ball,
        max_steps=krylov_step_limit(space.size) if options.max_steps is None else options.max_steps,
        active=~diagnosis.failed & (radius > 0),
        centre=centre,
        radius=radius,
        linear_norm=factor * length,
        probe=subspace.project_twice(space.random(seed + 5, dtype)),
        guess=None,
        floor=jnp.full_like(unit, -jnp.inf) if floor is None else floor / unit,
        history=None,
        progress=request.name if options.progress else None,
        residual_unit=residual_unit,
    )
    if subspace.is_constrained:
        sphere = _with_own_width(sphere)
    if start is not None:
        sphere = dataclasses.replace(sphere, guess=_as_guess(sphere, start))
    if options.history:
        first = sphere.evaluate(sphere.start())
        history = History.empty(sphere.max_steps, unit.dtype).record(0, first.residual, first.value)
        sphere = dataclasses.replace(sphere, history=history)
    return Reduction(sphere, operands.A.shift + inner(centre, g), weights, radii, diagnosis)


def _with_unscaled_mass(pencil: Pencil) -> Pencil:
    """Its diagonal is one already, and the sphere is that of B itself."""
    if (B := pencil.B) is None:
        return pencil
    return dataclasses.replace(
        pencil,
        B=dataclasses.replace(B, factor=jnp.ones_like(B.factor)),
        norm_of_B=pencil.norm_of_B / B.factor,
        width=pencil.width * B.factor,
    )


def _in_unit(pencil: Pencil, unit: Real, size: Real, atol: Real) -> Pencil:
    """With A of this `size` divided by `unit`, which makes room for g. That takes one product."""
    change = 1 / unit / pencil.A.factor
    return dataclasses.replace(
        pencil,
        A=dataclasses.replace(pencil.A, factor=1 / unit),
        offset=pencil.offset * change,
        norm=size / unit,
        width=pencil.width * change,
        typical_row=pencil.typical_row * change,
        tolerance=Tolerance(pencil.tolerance.rtol, atol),
        num_matvecs=pencil.num_matvecs + 1,
    )


def _size_of_operator(pencil: Pencil, g_norm: Real, centre: Vector | None) -> Real:
    """A lower bound on the norm of A, where g is given or is `A centre`."""
    size = pencil.norm / pencil.A.factor
    if centre is not None:
        size = jnp.maximum(size, g_norm / jnp.maximum(norm(centre), 1))
    # Nothing is left of a multiple of the identity. It still needs a size to measure rounding by.
    nominal = jnp.where(g_norm > 0, epsilon(size.dtype) * g_norm, 1 / pencil.A.factor)
    return jnp.where(size == 0, nominal, size)


def _feasible_set(
    pencil: Pencil, constraints: Constraints, shortest: Centre, diagnosis: Diagnosis
) -> tuple[Vector, Real, list[Failure]]:
    """Its centre and radius, and why it can be empty."""
    centre, mask = constraints.fill(shortest.vector), pencil.subspace.mask
    if pencil.B is None:
        square = rounded = inner(centre, centre)
    else:
        centre -= solve_with_mass(pencil, pencil.B(centre), ~diagnosis.failed)
        square = inner(centre, pencil.B.operator._apply(centre))
        rounded = pencil.norm_of_B * inner(mask(centre), mask(centre))

    # How far rounding in the data can move the centre's squared length.
    eps, excess = epsilon(square.dtype), square - 1
    uncertainty = ROUNDING * eps * (jnp.maximum(rounded, 1) + shortest.sensitivity)
    uncertainty = jnp.minimum(uncertainty, eps**0.5)
    single = shortest.determined | (excess >= -jnp.minimum(uncertainty / 2, 4 * ROUNDING * eps))
    failures = [
        Failure(
            jnp.logical_not(shortest.consistent),
            Status.infeasible,
            "The constraints are inconsistent: some columns of `C` depend on each other or on "
            "the fixed entries, and their entries of `b` disagree.",
        ),
        Failure(
            ~(excess <= uncertainty),
            Status.infeasible,
            "No unit vector meets the constraints: the shortest v that has `C'v = b` and the "
            "fixed values is longer than 1. Scale `b` and `fixed_values` down.",
        ),
        Failure(
            shortest.determined & (excess < -uncertainty),
            Status.infeasible,
            "No unit vector meets the constraints: they determine v completely, and it is "
            "shorter than 1. Remove a constraint.",
        ),
    ]
    to_sphere = jnp.where(single, reciprocal(jnp.sqrt(square)), 1)
    radius = jnp.sqrt(jnp.where(single, 0, -excess))
    return constraints.fill(to_sphere * centre), radius, failures


def _with_own_width(sphere: SphereProblem) -> SphereProblem:
    """Constraints can take most of the spectrum's width away."""
    x = sphere.probe
    width = width_of_spectrum(sphere.project(sphere.A(x)), sphere.project(sphere.mass(x)))
    return dataclasses.replace(sphere, width=width, num_matvecs=sphere.num_matvecs + 1)


def _as_guess(sphere: SphereProblem, start: Vector) -> Vector:
    if sphere.ball:
        return sphere.retract(jnp.minimum(1e6 * reciprocal(safe_norm(start)), 1) * start)
    # Without B the centre is normal to the null space, and the scale of the start does not matter.
    y = start if sphere.B is None else start - sphere.centre
    y = sphere.subspace.project_twice(reciprocal(safe_norm(y)) * y)
    cold = select(sphere.linear_norm > 0, -sphere.linear, sphere.probe)
    return sphere._normalise(select(norm(y) > 4 * epsilon(sphere.norm.dtype), y, cold))
