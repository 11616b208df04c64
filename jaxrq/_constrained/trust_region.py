"""The trust-region subproblem."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from .._core.compiling import compiled
from .._core.dtypes import RealLike, as_numbers, as_real_scalar, epsilon, is_traced, real_dtype
from .._core.handover import unwanted
from .._core.implicit import undefined_derivative
from .._core.options import Options, Tolerance, check_key, static_flag
from .._core.results import Diagnosis, Failure, History, Solution, Status, raise_on_failure
from .._core.space import Space, seed_of
from .._core.vectors import (
    Real,
    Vector,
    all_finite,
    as_pytree,
    as_vector,
    inner,
    reciprocal,
    safe_norm,
    select,
    zeros_like,
)
from .._core.widening import keeping_double
from .._operators.convert import (
    OperatorLike,
    System,
    acting_on,
    as_operators,
    dtypes_of,
    numbers_as_array,
)
from .batch import RegionShortcut
from .choice import Choice
from .problem import Problem, Region, as_problem
from .reduce import reduce_to_sphere
from .solve import conclude, solve_on_sphere
from .sphere import Solver, SolverResult, SphereProblem


class TrustRegionSolution(Solution):
    """The result of `trust_region`, with the fields of `Solution` besides these.

    Attributes:
        step: The minimiser p, in the structure of `g`. It is NaN where the input allows no answer.
        value: `g'p + p'Hp / 2`.
        multiplier: `sigma >= 0` in `(H + sigma B) p = -g`.
        on_boundary: Whether `p'Bp = radius^2`.
        hard_case: True where, to the tolerance, `H + sigma B` is singular, so that the minimiser
            need not be unique.
        num_matvecs: The number of products with `H`, those of the checks included.
        proved: Whether a full decomposition or inertia shows that the minimum is global. Otherwise
            that was checked from a random start, or not at all.
    """

    step: PyTree[Array]
    value: Float[Array, "*lanes"]
    multiplier: Float[Array, "*lanes"]
    on_boundary: Bool[Array, "*lanes"]
    hard_case: Bool[Array, "*lanes"]
    num_matvecs: Int[Array, "*lanes"]
    proved: Bool[Array, "*lanes"]


@keeping_double
def trust_region(
    H: OperatorLike,
    g: PyTree[ArrayLike],
    radius: RealLike,
    *,
    B: OperatorLike | None = None,
    solver: Solver | None = None,
    preconditioner: OperatorLike | None = None,
    p0: PyTree[ArrayLike] | None = None,
    key: PRNGKeyArray | None = None,
    rtol: RealLike | None = None,
    atol: RealLike = 0,
    max_steps: int | None = None,
    throw: bool = True,
    history: bool = False,
    progress: bool = False,
) -> TrustRegionSolution:
    """Find the global minimum of `g'p + p'Hp / 2` subject to `p'Bp <= radius^2`.

    `step`, `value` and `multiplier` are differentiable in `H`, `g`, `radius` and `B`, in either
    mode and to any order. For complex data the linear term is `Re(g'p)`.

    Args:
        H: A symmetric or Hermitian operator, in any form that `as_operator` takes. It need not be
            definite.
        g: A vector, or any pytree of arrays. A function `H` then takes and returns that structure,
            and a matrix acts on the leaves, ravelled and joined.
        radius: A positive number. It may be inf where `H` is positive definite.
        B: A symmetric positive definite operator. The default is the identity.
        solver: As for `crqopt`, with `p0` in the place of `v0`.
        preconditioner: A symmetric positive definite operator that approximates the inverse of
            `H + multiplier * B`. It does not change the shape of the region.
        p0: A start in the structure of `g`, such as the `step` of a nearby problem.
        key: The key for the random starts. The default is a fixed one.
        rtol: Success needs `residual <= atol + rtol * scale`, or a residual at rounding level.
            `scale` is `|g|`, or near a saddle point the larger `multiplier * |p|`. The default is
            1e-10 in double precision and 1e-5 in single.
        atol: See `rtol`.
        max_steps: The limit on the steps of the solve, and again on those of the check. A solve
            that it cuts short fails, but with `throw=False` its step is feasible and decreases
            the model at least as much as the Cauchy point.
        throw: Whether a failure raises. Otherwise only `status` and `success` tell of it.
        history: Whether to record the residual and the value at each step.
        progress: Whether to print the residual to standard error as the solve goes.

    Example:
        >>> import jax.numpy as jnp, jaxrq
        >>> sol = jaxrq.trust_region(jnp.diag(jnp.array([-2.0, 1])), jnp.array([0.0, 3]), 2.0)
        >>> print(f"{sol.value:.4f}", sol.hard_case)
        -5.5000 True
    """
    options = Options(rtol=rtol, atol=atol, max_steps=max_steps, history=history, progress=progress)
    check_key(key)
    operators, given = as_operators(H=H, B=B, preconditioner=preconditioner), dtypes_of(g=g, p0=p0)
    g, p0 = _as_vector(g, "g"), None if p0 is None else _as_vector(p0, "p0")
    size, space = as_real_scalar(radius, "radius"), Space.of(g)
    if not is_traced(radius) and not float(radius) > 0:
        raise ValueError(f"`radius` must be positive, but is {radius}.")
    if p0 is not None and Space.of(p0) != space:
        raise ValueError(f"`p0` must have the structure of `g`, with {space}, not {Space.of(p0)}.")
    fitted = acting_on(space, operators)
    for own in (operator._space for operator in fitted if operator is not None):
        if own != space and not own.is_flat and not space.is_flat:
            raise ValueError(
                f"`g` must have the tree structure that the operators act on, with {own}, but has "
                f"{space} in {space.structure}."
            )
    region = Region(fitted[0], fitted[1], fitted[2], space, given, g, size, p0)
    throw = static_flag(throw, "throw")

    def attempt(solver: Solver, wanted: ArrayLike) -> tuple[TrustRegionSolution, Diagnosis]:
        solve = RegionShortcut(_solve) if RegionShortcut.suits(region, solver, options) else _solve
        return compiled(solve, space.size, region, solver, options, key, wanted)

    found = Choice(region, options, warm=p0 is not None).solve(solver, attempt)
    return raise_on_failure(*found, "trust_region") if throw else found[0]


def _as_vector(x: PyTree[ArrayLike], name: str) -> Vector:
    x = jax.tree.map(lambda leaf: as_numbers(leaf, name), numbers_as_array(x))
    if Space.of(x).size == 0:
        raise ValueError(f"`{name}` must be a vector or a pytree of arrays, but has no entries.")
    return as_vector(x)


def _solve(
    region: Region, solver: Solver, options: Options, key: PRNGKeyArray | None, wanted: ArrayLike
) -> tuple[TrustRegionSolution, Diagnosis]:
    """Solve for `p / unit` in the unit ball, where `unit` is the radius unless that is vast."""
    dtype, space, seed = region.working_dtype(), region.space, seed_of(key)
    g, p0 = jax.tree.map(lambda x: x.astype(dtype), (region.g, jax.lax.stop_gradient(region.p0)))
    operators = region.A, region.B, region.preconditioner
    ravel = solver._needs_matrices or solver._factorises
    ravel |= any(x is not None and x._space != space for x in operators)
    if ravel:
        g, p0 = (None if x is None else space.flatten(x) for x in (g, p0))
    problem = as_problem(System(*operators, Space.of(g), region.given), dtype, None, seed)
    g, radius = problem.times_weights(g), region.radius.astype(real_dtype(dtype))

    still_problem, still_g, still_radius = jax.lax.stop_gradient((problem, g, radius))
    unit, finite_radius, failures = _working_radius(still_problem, still_g, still_radius)
    failures += unwanted(wanted)
    start = None if p0 is None else problem.over_weights(p0) * (1 / unit)
    if start is not None:
        failures += [Failure(~all_finite(start), Status.non_finite, "`p0` holds NaN or inf.")]
    tolerance = options.tolerance(dtype)
    reduction = reduce_to_sphere(
        problem._replace(g=g * (1 / unit), radius=jnp.ones_like(unit)),
        start,
        failures,
        names=("trust_region", "H"),
        space=Space.of(g),
        options=options,
        tolerance=Tolerance(tolerance.rtol, tolerance.atol / finite_radius),
        seed=seed,
        dense=solver._needs_matrices,
    )
    sphere = reduction.sphere
    result = solve_on_sphere(sphere, solver, problem.weights)
    result, multiplier, inside = _with_cauchy_decrease(still_problem, sphere, result)

    # On the boundary of a vast region, g is below rounding at either scale.
    binding = multiplier < 0
    unbounded = Failure(
        binding & (still_radius == jnp.inf),
        Status.not_positive_definite,
        "With an infinite `radius` there is no minimum, since `H` is not positive definite.",
    )
    on_boundary = ~inside & (binding | (unit == still_radius))
    scale = jnp.where(binding, finite_radius, unit)
    diagnosis = reduction.diagnosis.then([unbounded])
    problem = problem._replace(g=g * (1 / scale), radius=jnp.where(binding, radius, scale) / scale)
    reduction = reduction._replace(diagnosis=diagnosis)
    answer, shared, diagnosis = conclude("H", problem, reduction, result, solver)

    step, history = problem.times_weights(scale * answer.vector), shared.history
    value = scale * (scale * answer.value) / 2
    # A cotangent is multiplied by the square of the radius on its way back.
    underflows = binding & (scale < jnp.finfo(dtype).tiny ** 0.5)
    step, value = undefined_derivative(underflows, (step, value))
    if history is not None:
        values = scale * (scale * history.value) / 2
        history = History(scale * history.residual, values, history.normalised_residual)
    message = "The value overflows. Scale `H` and `g` down, or shorten `radius`."
    diagnosis = diagnosis.then([Failure(jnp.isinf(value), Status.non_finite, message)])
    return TrustRegionSolution(
        step=as_pytree(space.unflatten(step) if ravel else step),
        value=value,
        multiplier=0 - answer.multiplier,
        on_boundary=on_boundary & ~jnp.isnan(value),
        hard_case=shared.hard_case & ~reduction.diagnosis.failed,
        status=diagnosis.status,
        residual=scale * shared.residual,
        num_steps=shared.num_steps,
        num_matvecs=shared.num_matvecs + 1,
        history=history,
        proved=shared.proved & ~diagnosis.failed,
    ), diagnosis


def _working_radius(problem: Problem, g: Vector, radius: Real) -> tuple[Real, Real, list[Failure]]:
    """The radius, or a smaller one that no Newton step reaches unless H is singular to rounding.

    Measured by a far larger radius, the squares of a Newton step would underflow. The second result
    is the radius itself unless that is infinite or invalid.
    """
    length = safe_norm(g)
    curvature = safe_norm(problem.A.operator._apply(reciprocal(length) * g))

    unit = jnp.minimum(radius, length / curvature * epsilon(radius.dtype) ** -1.25)
    unit = jnp.where(unit > 0, unit, radius)
    unit = jnp.where((unit > 0) & (unit < jnp.inf), unit, 1)
    failures = [
        Failure(~jnp.isfinite(length), Status.non_finite, "`g` holds NaN or inf."),
        Failure(~(radius > 0), Status.invalid_input, "`radius` must be positive."),
    ]
    return unit, jnp.where((radius > 0) & (radius < jnp.inf), radius, unit), failures


def _with_cauchy_decrease(
    problem: Problem, sphere: SphereProblem, result: SolverResult
) -> tuple[SolverResult, Real, Bool[Array, ""]]:
    """The result, with its multiplier and whether it lies inside the ball.

    A trust-region method needs some decrease even of a solve that was cut short. So a point that is
    not stationary gives way to a better one along `-g` or `-B^-1 g`.
    """
    g, y = sphere.linear, result.vector
    point, inside = sphere._evaluate(y, g, True)

    def try_direction(state: tuple) -> tuple:
        left, (y, value, multiplier, inside) = state
        # Were the solve the same at each turn, XLA would hoist it to run beside other LAPACK calls.
        d = sphere.mass_solve(select(left == 1, g, zeros_like(g)))
        # The second is the caller's own g, which is a step there and a gradient here.
        d = select(left == 1, d, problem.over_weights(problem.over_weights(g)))
        d = sphere._normalise(reciprocal(safe_norm(d)) * d)
        slope, curvature = inner(g, d), inner(d, sphere.matvec(d))

        t = jnp.where(curvature > slope, -slope / curvature, -1)
        low = t * (t * curvature + 2 * slope)
        found = low, jnp.where(t > -1, 0, curvature - slope), t > -1
        better = low < value
        facts = select(low < value, found, (value, multiplier, inside))
        return left - 1, (select(better, t * d, y), *facts)

    short = ~sphere.is_stationary(point, result.norm)
    count = jnp.where(short & sphere.active, 1 + (problem.weights is not None), 0).astype(jnp.int32)
    start = count, (y, point.value, point.multiplier, inside)
    y, _, multiplier, inside = jax.lax.while_loop(lambda state: state[0] > 0, try_direction, start)[
        1
    ]
    return result._replace(vector=y, num_matvecs=result.num_matvecs + 1 + count), multiplier, inside
