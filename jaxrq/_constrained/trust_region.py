"""The trust-region subproblem."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from .._batches.constrained import RegionShortcut
from .._core.dtypes import RealLike, as_numbers, as_real_scalar, is_traced
from .._core.implicit import undefined_derivative
from .._core.options import Options, check_key, static_flag
from .._core.results import Diagnosis, Failure, History, Solution, Status, raise_on_failure
from .._core.space import Space
from .._core.vectors import (
    Vector,
    as_pytree,
    as_vector,
)
from .._core.widening import keeping_double
from .._operators.convert import (
    OperatorLike,
    acting_on,
    as_operators,
    dtypes_of,
    numbers_as_array,
)
from .._pencil.arguments import Arguments, Request
from .._pencil.driver import Attempt, solve
from .problem import Problem, times
from .reduce import Reduction, ravelled
from .solve import SphereFamily, check_solver, is_dense, with_derivative
from .sphere import Solver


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

    _long: ClassVar[tuple[str, ...]] = ("step",)
    _shown: ClassVar[tuple[str, ...]] = "value", "multiplier", "on_boundary"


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
        if own and own != space and not own.is_flat and not space.is_flat:
            raise ValueError(
                f"`g` must have the tree structure that the operators act on, with {own}, but has "
                f"{space} in {space.structure}."
            )
    arguments = Arguments(*fitted, space, given, start=p0, g=g, radius=size)
    throw, request = static_flag(throw, "throw"), Request("trust_region", solver, options, key)
    check_solver(arguments, request)
    route = (
        RegionShortcut[TrustRegionSolution].around(solve, arguments, request)
        if is_dense(request)
        else solve
    )
    solution, diagnosis = route(arguments, request, SphereFamily(_conclude))
    return raise_on_failure(solution, diagnosis, "trust_region") if throw else solution


def _as_vector(x: PyTree[ArrayLike], name: str) -> Vector:
    x = jax.tree.map(lambda leaf: as_numbers(leaf, name), numbers_as_array(x))
    if Space.of(x).size == 0:
        raise ValueError(f"`{name}` must be a vector or a pytree of arrays, but has no entries.")
    return as_vector(x)


def _conclude(
    arguments: Arguments, reduction: Reduction, found: Attempt
) -> tuple[TrustRegionSolution, Diagnosis]:
    """From the answer for `p / scale` in the unit ball."""
    (sphere, _, weights, radii, _), binding = reduction, found.answer.binding
    space, arguments = arguments.space, ravelled(arguments, sphere.space)
    assert radii is not None
    assert arguments.radius is not None
    dtype, scale = sphere.dtype, radii.scale(binding)
    g = times(weights, jax.tree.map(lambda x: x.astype(dtype), arguments.g))
    radius = jnp.where(binding, arguments.radius.astype(scale.dtype), scale)
    problem = Problem.of(arguments, weights)._replace(g=g * (1 / scale), radius=radius / scale)
    answer, shared = with_derivative(problem, reduction, found)

    step, history = times(weights, scale * answer.vector), shared.history
    value = scale * (scale * answer.value) / 2
    # A cotangent is multiplied by the square of the radius on its way back.
    underflows = binding & (scale < jnp.finfo(dtype).tiny ** 0.5)
    step, value = undefined_derivative(underflows, (step, value))
    if history is not None:
        values = scale * (scale * history.value) / 2
        history = History(scale * history.residual, values, history.normalised_residual)
    message = "The value overflows. Scale `H` and `g` down, or shorten `radius`."
    diagnosis = found.diagnosis.then([Failure(jnp.isinf(value), Status.non_finite, message)])
    on_boundary = ~found.answer.inside & (binding | (radii.unit == radii.given))
    return TrustRegionSolution(
        step=as_pytree(step if space == sphere.space else space.unflatten(step)),
        value=value,
        multiplier=0 - answer.multiplier,
        on_boundary=on_boundary & ~jnp.isnan(value),
        hard_case=shared.hard_case,
        status=diagnosis.status,
        residual=scale * shared.residual,
        num_steps=shared.num_steps,
        num_matvecs=shared.num_matvecs,
        history=history,
        proved=shared.proved & ~diagnosis.failed,
    ), diagnosis
