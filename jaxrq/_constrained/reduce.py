"""From a `Problem` to a quadratic on the unit sphere (section 2.1 of Zhou, Bai and Li)."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._core.dtypes import epsilon
from .._core.options import Options, Tolerance, krylov_step_limit
from .._core.results import Diagnosis, Failure, History, Status, any_failure
from .._core.space import Seed, Space
from .._core.vectors import (
    Real,
    Vector,
    all_finite,
    dtype_of,
    inner,
    least_entry,
    matmul,
    norm,
    power_of_two,
    reciprocal,
    safe_norm,
    select,
    zeros_like,
)
from .._linalg.constraints import ROUNDING, Centre, NullSpace, coordinates
from .._linalg.definite import DENSE_UP_TO, factorise_mass, probe_mass
from .._operators.measure import Measurement, Prepared, measure, random_signs
from .problem import Problem
from .sphere import Mass, Preconditioner, SphereProblem

# A preconditioner may well work in a lower precision than the problem.
_PRECONDITIONER_RTOL = 1e-3

INDEFINITE_PRECONDITIONER = (
    "`preconditioner` is not positive definite. It should approximate the inverse of a definite "
    "matrix near `A - multiplier * B`, or for `trust_region` near `H + multiplier * B`."
)


class Reduction(NamedTuple):
    """`v = centre + radius * y` turns the value into `offset + unit radius^2 (y'Hy + 2 Re g'y)`.

    The radius is zero where only one point is feasible.

    Attributes:
        signs: Those that A was measured with.
        diagnosis: What is wrong with the input.
    """

    sphere: SphereProblem
    offset: Real
    signs: Vector
    diagnosis: Diagnosis


def reduce_to_sphere(
    problem: Problem,
    start: Vector | None,
    failures: list[Failure],
    *,
    names: tuple[str, str],
    space: Space,
    options: Options,
    tolerance: Tolerance,
    seed: Seed,
    dense: bool,
) -> Reduction:
    """Nothing here carries gradients.

    Args:
        failures: What the caller knows can be wrong with the input.
        names: What the user knows the function and A by.
        dense: Whether the solver makes the operators dense.
    """
    problem, start = jax.lax.stop_gradient((problem, start))
    constraints, A, rtol = problem.constraints, problem.A.operator, tolerance.rtol
    dtype = dtype_of(problem.g if constraints is None else constraints.b)
    normals, shortest = (None, None) if constraints is None else constraints.factorise(seed + 2)
    null_space = NullSpace(problem.free, normals)
    signs = random_signs(space, seed + 3, dtype)
    probes = null_space.mask(signs), random_signs(space, seed + 4, dtype)
    random = null_space.mask(space.random(seed + 5, dtype))

    mass = None
    bad_mass: list[Failure] = []
    if problem.B is not None:
        mass, bad_mass = _as_mass(problem.B, null_space, probes, random, rtol, dense)
    if shortest is None:
        assert problem.g is not None
        centre, radius, force = zeros_like(random), jnp.ones_like(rtol), problem.g
        failures = failures + bad_mass
    else:
        centre, radius, bad_equations, empty = _feasible_set(problem, shortest, null_space, mass)
        force = A._apply(centre)
        failures = failures + bad_equations + bad_mass + empty

    measured = measure(names[1], problem.A, probes, problem.free, rtol)
    force_norm = safe_norm(null_space.mask(force))
    size = _size_of_operator(problem, measured, force_norm, centre)
    unit = power_of_two(jnp.maximum(size, force_norm * reciprocal(radius)))
    message = f"A product with `{names[1]}` holds NaN or inf."
    failures += [Failure(~jnp.isfinite(force_norm), Status.non_finite, message), *measured.failures]
    preconditioner = None
    if problem.preconditioner is not None:
        preconditioner, bad = _as_preconditioner(problem.preconditioner, null_space, probes, radius)
        failures += bad
    diagnosis = Diagnosis.of([tolerance.failure(), *failures])

    linear, random = (null_space.project_twice(x) for x in (force * (1 / unit), random))
    length = norm(linear)
    factor = jnp.where(length <= 2 * epsilon(dtype) * force_norm / unit, 0, reciprocal(radius))
    # A residual is at most its length in the rescaled variables over the least weight.
    residual_unit = (
        unit * radius / (1.0 if problem.weights is None else least_entry(problem.weights))
    )
    floor = None if mass is not None else A._lower_bound(problem.free)
    sphere = SphereProblem(
        linear=factor * linear,
        ball=problem.radius is not None,
        max_steps=krylov_step_limit(space.size) if options.max_steps is None else options.max_steps,
        active=~diagnosis.failed & (radius > 0),
        operator=A,
        unit=unit,
        shift=problem.A.shift / unit,
        null_space=null_space,
        centre=centre,
        radius=radius,
        mass=mass,
        preconditioner=preconditioner,
        linear_norm=factor * length,
        random=random,
        guess=None,
        floor=jnp.full_like(unit, -jnp.inf) if floor is None else floor / unit,
        width=unit,
        norm=size / unit,
        bulk=4 * measured.typical_row * measured.unit / unit,
        tolerance=Tolerance(rtol, tolerance.atol * reciprocal(residual_unit)),
        history=None,
        progress=names[0] if options.progress else None,
        residual_unit=residual_unit,
    )
    guess = None if start is None else _as_guess(sphere, start)
    sphere = dataclasses.replace(sphere, width=_width(sphere), guess=guess)
    if options.history:
        first = sphere.evaluate(sphere.start())
        history = History.empty(sphere.max_steps, unit.dtype).record(0, first.residual, first.value)
        sphere = dataclasses.replace(sphere, history=history)
    offset = problem.A.shift + inner(centre, force)
    return Reduction(sphere, offset, signs, diagnosis)


def _size_of_operator(
    problem: Problem, measured: Measurement, force_norm: Real, centre: Vector
) -> Real:
    """A lower bound on the norm of A, where `force_norm` is that of `A centre` or of g."""
    size = measured.unit * measured.norm
    if problem.g is None:
        size = jnp.maximum(size, force_norm / jnp.maximum(norm(centre), 1))
    # Nothing is left of a multiple of the identity. It still needs a size to measure rounding by.
    nominal = jnp.maximum(jnp.abs(problem.A.shift), jnp.finfo(size.dtype).tiny ** 0.5)
    nominal = jnp.where(force_norm > 0, epsilon(size.dtype) * force_norm, nominal)
    return jnp.where(size == 0, nominal, size)


def _feasible_set(
    problem: Problem, shortest: Centre, null_space: NullSpace, mass: Mass | None
) -> tuple[Vector, Real, list[Failure], list[Failure]]:
    """Its centre and radius, what can be wrong with the equations, and why it can be empty."""
    assert problem.constraints is not None
    centre, values = problem.fill(shortest.vector), problem.constraints.values
    finite = shortest.finite & (values is None or all_finite(values))
    if mass is None:
        square = rounded = inner(centre, centre)
    else:
        centre -= mass.solve(null_space, mass.operator._apply(centre))
        square = inner(centre, mass.operator._apply(centre))
        rounded = mass.norm * inner(null_space.mask(centre), null_space.mask(centre))

    # How far rounding in the data can move the centre's squared length.
    eps, excess = epsilon(square.dtype), square - 1
    doubt = ROUNDING * eps * (jnp.maximum(rounded, 1) + shortest.sensitivity)
    doubt = jnp.minimum(doubt, eps**0.5)
    single = shortest.determined | (excess >= -jnp.minimum(doubt / 2, 4 * ROUNDING * eps))
    bad_equations = [
        Failure(
            jnp.logical_not(finite),
            Status.non_finite,
            "`C`, `b` or `fixed_values` holds NaN or inf.",
        ),
        Failure(
            jnp.logical_not(shortest.resolved),
            Status.stagnated,
            "The columns of the sparse `C` are too nearly dependent to be solved with "
            "iteratively. Remove those that nearly repeat others, or pass `C` as a dense array.",
        ),
        Failure(
            jnp.logical_not(shortest.consistent),
            Status.infeasible,
            "The constraints are inconsistent: some columns of `C` depend on each other or on "
            "the fixed entries, and their entries of `b` disagree.",
        ),
    ]
    empty = [
        Failure(
            ~(excess <= doubt),
            Status.infeasible,
            "No unit vector meets the constraints: the shortest v that has `C'v = b` and the "
            "fixed values is longer than 1. Scale `b` and `fixed_values` down.",
        ),
        Failure(
            shortest.determined & (excess < -doubt),
            Status.infeasible,
            "No unit vector meets the constraints: they determine v completely, and it is "
            "shorter than 1. Remove a constraint.",
        ),
    ]
    to_sphere = jnp.where(single, reciprocal(jnp.sqrt(square)), 1)
    radius = jnp.sqrt(jnp.where(single, 0, -excess))
    return problem.fill(to_sphere * centre), radius, bad_equations, empty


def _as_mass(
    B: Prepared,
    null_space: NullSpace,
    probes: tuple[Vector, Vector],
    random: Vector,
    rtol: Real,
    dense: bool,
) -> tuple[Mass, list[Failure]]:
    operator, space, free = B.operator, Space.of(random), null_space.free
    measured, factor = measure("B", B, probes, free, rtol), None
    if space.is_flat and (dense or operator._is_array or space.size <= DENSE_UP_TO):
        matrix = operator._matrix(space.size, dtype_of(random))
        factor, indefinite = factorise_mass(matrix, free, null_space.compress)
    else:
        active = ~any_failure(measured.failures)
        indefinite = probe_mass(lambda x: null_space.mask(operator._apply(x)), None, random, active)
    failures = measured.failures + indefinite
    return Mass(operator, measured.unit * measured.norm, factor, ~any_failure(failures)), failures


def _as_preconditioner(
    M: Prepared, null_space: NullSpace, probes: tuple[Vector, Vector], radius: Real
) -> tuple[Preconditioner, list[Failure]]:
    probes, U = (probes[0], null_space.mask(probes[1])), null_space.basis
    rows = jax.tree.map(lambda *leaves: jnp.stack(leaves), *probes)
    # One loop compiles the preconditioner once, however many vectors there are.
    products = jax.lax.map(
        lambda x: null_space.mask(M.operator._apply(x)),
        rows if U is None else jnp.concatenate([rows, U]),
    )
    x, y = (jax.tree.map(lambda leaf, i=i: leaf[i], products) for i in range(2))
    rtol = jnp.full_like(radius, _PRECONDITIONER_RTOL)
    measured = measure("preconditioner", M, probes, None, rtol, (x, y))
    first, second = inner(probes[0], x), inner(probes[1], y)

    mixed = (radius > 0) & ~(jnp.sign(first) * jnp.sign(second) > 0)
    factor = jnp.where(first < 0, -1, 1) / measured.unit
    indefinite, correction = (
        Failure(mixed, Status.not_positive_definite, INDEFINITE_PRECONDITIONER),
        None,
    )
    if U is not None:
        MU = factor * products[2:]
        gram = jax.vmap(coordinates, (None, 0))(U, MU) if len(U) > 1 else coordinates(U, MU[0])
        if len(U) == 1:
            correction = reciprocal(gram.real) * MU
        else:
            # Zero rows of U get a one. The radius makes this LAPACK call wait for those on B.
            absent = jnp.eye(len(U), dtype=bool) & (gram == 0)
            correction = matmul(jnp.linalg.inv(jnp.where(absent, 1, gram) + 0 * radius), MU)
    return Preconditioner(M.operator, factor, correction), [*measured.failures, indefinite]


def _width(sphere: SphereProblem) -> Real:
    """Twice the spread of the spectrum as the random vector sees it."""
    x = sphere.random
    image = sphere.matvec(x)
    mass_image = sphere.mass_matvec(x)
    deviation = sphere.project(image - inner(x, image) / inner(x, mass_image) * mass_image)
    mass_image = sphere.null_space.mask(mass_image)
    square, mass_square = inner(deviation, deviation), inner(mass_image, mass_image)
    return jnp.where(mass_square > 0, 2 * jnp.sqrt(square / mass_square), 0)


def _as_guess(sphere: SphereProblem, start: Vector) -> Vector:
    if sphere.ball:
        return sphere.retract(jnp.minimum(1e6 * reciprocal(safe_norm(start)), 1) * start)
    # Without B the centre is normal to the null space, and the scale of the start does not matter.
    y = start if sphere.mass is None else start - sphere.centre
    y = sphere.null_space.project_twice(reciprocal(safe_norm(y)) * y)
    cold = select(sphere.linear_norm > 0, -sphere.linear, sphere.random)
    return sphere._normalise(select(norm(y) > 4 * epsilon(sphere.norm.dtype), y, cold))
