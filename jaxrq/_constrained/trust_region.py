"""The trust-region subproblem."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Shaped

from .._core.compiling import with_automatic_sharding
from .._core.dtypes import as_numbers, epsilon, is_traced, real_dtype
from .._core.options import Options, Tolerance, check_key
from .._core.results import Failure, History, Solution, Status, raise_on_failure
from .._core.space import Space
from .._core.vectors import (
    Real,
    Vector,
    all_finite,
    as_pytree,
    as_vector,
    divide,
    multiply,
    reciprocal,
    safe_norm,
    scale,
)
from .._operators.base import LinearMap
from .._operators.convert import System, acting_on, as_operators, dtypes_of, numbers_as_array
from .cauchy import with_cauchy_decrease
from .dense import Dense
from .pose import pose
from .problem import Problem
from .solve import Job, choose_solver, conclude, iterate
from .solver import Solver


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
    """

    step: Vector
    value: Float[Array, "*lanes"]
    multiplier: Float[Array, "*lanes"]
    on_boundary: Bool[Array, "*lanes"]
    hard_case: Bool[Array, "*lanes"]
    num_matvecs: Int[Array, "*lanes"]


class _Arguments(System):
    """`g` and `p0` lie in `space`, which is flat where an operator or the solver needs that."""

    g: Vector
    radius: Shaped[Array, ""]
    p0: Vector | None


def trust_region(
    H: Any,
    g: Any,
    radius: Any,
    *,
    B: Any = None,
    solver: Any = None,
    preconditioner: Any = None,
    p0: Any = None,
    key: Any = None,
    rtol: Any = None,
    atol: Any = 0,
    max_steps: Any = None,
    throw: Any = True,
    history: Any = False,
    progress: Any = False,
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
    options = Options(
        rtol=rtol, atol=atol, max_steps=max_steps, throw=throw, history=history, progress=progress
    )
    check_key(key)
    operators = as_operators(H=H, B=B, preconditioner=preconditioner)
    given = dtypes_of(g=g, p0=p0)
    g, radius = _as_vector(g, "g"), _as_radius(radius)
    p0 = None if p0 is None else _as_vector(p0, "p0")
    space = Space.of(g)
    if p0 is not None and Space.of(p0) != space:
        raise ValueError(f"`p0` must have the structure of `g`, with {space}, not {Space.of(p0)}.")
    H, B, preconditioner = acting_on(space, operators)
    arguments = _Arguments(H, B, preconditioner, space, given, g, radius, p0)
    _check_structures(arguments)
    solver = choose_solver(solver, arguments, warm=p0 is not None)
    return _trust_region(arguments, solver, options, key)


def _as_vector(x: Any, name: str) -> Vector:
    x = jax.tree.map(lambda leaf: as_numbers(leaf, name), numbers_as_array(x))
    if Space.of(x).size == 0:
        raise ValueError(f"`{name}` must be a vector or a pytree of arrays, but has no entries.")
    return as_vector(x)


def _as_radius(radius: Any) -> Shaped[Array, ""]:
    array = as_numbers(float(radius) if isinstance(radius, int) else radius, "radius")
    if array.shape != () or jnp.iscomplexobj(array):
        raise ValueError(f"`radius` must be a real scalar, but is {jax.typeof(array)}.")
    if not is_traced(radius) and not float(radius) > 0:
        raise ValueError(f"`radius` must be positive, but is {radius}.")
    return array


def _check_structures(arguments: _Arguments) -> None:
    space = arguments.space
    for operator in (arguments.A, arguments.B, arguments.preconditioner):
        if operator is not None and not (
            space.is_flat or operator._space.is_flat or operator._space == space
        ):
            raise ValueError(
                f"`g` must have the tree structure that the operators act on, with "
                f"{operator._space}, but has {space} in {space.structure}."
            )


@eqx.filter_jit
def _trust_region(
    arguments: _Arguments, solver: Solver, options: Options, key: Any
) -> TrustRegionSolution:
    return with_automatic_sharding(_solve, arguments.space.size, arguments, solver, options, key)


def _solve(
    arguments: _Arguments, solver: Solver, options: Options, key: Any
) -> TrustRegionSolution:
    dtype, space = arguments.working_dtype(), arguments.space
    g, p0 = jax.tree.map(lambda x: x.astype(dtype), (arguments.g, arguments.p0))
    operators = (arguments.A, arguments.B, arguments.preconditioner)
    ravel = isinstance(solver, Dense) or not all(
        operator is None or operator._space == space for operator in operators
    )
    if ravel:
        g, p0 = (None if x is None else space.flatten(x) for x in (g, p0))
    system = System(*operators, Space.of(g), arguments.given)
    job = Job("trust_region", "H", pose(system, dtype, None, key, centre=False), solver, options)
    radius = arguments.radius.astype(real_dtype(dtype))

    solution, failures = _solve_posed(job, multiply(job.posed.weights, g), radius, p0)
    step = multiply(job.posed.weights, solution.step)
    solution = eqx.tree_at(
        lambda s: s.step, solution, as_pytree(space.unflatten(step) if ravel else step)
    )
    return raise_on_failure(solution, failures, "trust_region") if options.throw else solution


def _solve_posed(
    job: Job, g: Vector, radius: Real, p0: Vector | None
) -> tuple[TrustRegionSolution, list[Failure]]:
    """Solve for `p / unit` in the unit ball, where `unit` is the radius unless that is vast."""
    posed = job.posed
    H, B = posed.A.operator, None if posed.B is None else posed.B.operator
    still_H, still_g, still_radius = jax.lax.stop_gradient((H, g, radius))
    unit = _working_radius(still_H, still_g, still_radius)
    failures = [
        Failure(~all_finite(still_g), Status.non_finite, "`g` holds NaN or inf."),
        Failure(~(still_radius > 0), Status.invalid_input, "`radius` must be positive."),
    ]
    start = None
    if p0 is not None:
        start = scale(1 / unit, divide(p0, posed.weights))
        failures += [Failure(~all_finite(start), Status.non_finite, "`p0` holds NaN or inf.")]
    tolerance = job.options.tolerance(radius.dtype)
    length = jnp.where(jnp.isfinite(still_radius), still_radius, unit)
    tolerance = Tolerance(tolerance.rtol, tolerance.atol / length)
    problem = Problem(H, B, g=scale(1 / unit, g), radius=jnp.ones_like(unit))
    found = with_cauchy_decrease(iterate(job, problem, start, tolerance, failures), posed.weights)

    # On the boundary of a vast region, g is below rounding at either scale.
    sphere, point = found.reduction.sphere, found.outcome.point
    on_boundary, binding = ~sphere.is_inside(point.vector), point.multiplier < 0
    unbounded = Failure(
        binding & (still_radius == jnp.inf),
        Status.not_positive_definite,
        "With an infinite `radius` there is no minimum, since `H` is not positive definite.",
    )
    on_boundary &= binding | (unit == still_radius)
    unit = jnp.where(binding, length, unit)
    problem = Problem(H, B, g=scale(1 / unit, g), radius=jnp.where(binding, radius, unit) / unit)
    answer, shared, failures = conclude(
        job, problem, found._replace(failures=[*found.failures, unbounded])
    )

    history = shared.pop("history")
    if history is not None:
        value = unit * (unit * history.value) / 2
        history = History(unit * history.residual, value, history.normalised_residual)
    solution = TrustRegionSolution(
        step=scale(unit, answer.vector),
        value=unit * (unit * answer.value) / 2,
        multiplier=0 - answer.multiplier,
        on_boundary=on_boundary & jnp.isfinite(answer.value),
        history=history,
        **shared
        | {"residual": unit * shared["residual"], "num_matvecs": shared["num_matvecs"] + 1},
    )
    return solution, failures


def _working_radius(H: LinearMap, g: Vector, radius: Real) -> Real:
    """The radius, or a smaller one that no Newton step reaches unless H is singular to rounding.

    Measured by a far larger radius, the squares of a Newton step would underflow.
    """
    length = safe_norm(g)
    curvature = safe_norm(H._apply(scale(reciprocal(length), g)))
    unit = jnp.minimum(radius, length / curvature * epsilon(radius.dtype) ** -1.25)
    unit = jnp.where(unit > 0, unit, radius)
    return jnp.where((unit > 0) & (unit < jnp.inf), unit, 1)
