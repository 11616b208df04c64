"""The linearly constrained Rayleigh quotient."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._core.compiling import with_automatic_sharding
from .._core.implicit import substitute
from .._core.options import Options, check_key
from .._core.results import Failure, Solution, Status, raise_on_failure
from .._core.vectors import all_finite, divide, multiply
from .inputs import Arguments, as_constraints, check_arguments
from .pose import Posed, pose
from .problem import Constraints, Problem
from .solve import Job, choose_solver, conclude, iterate
from .solver import Solver


class CRQSolution(Solution):
    """The result of `crqopt`, with the fields of `Solution` besides these.

    Attributes:
        vector: The minimiser v. It is NaN where the input allows no answer.
        value: `v'Av`.
        multiplier: `lam` in `A v = lam B v + C mu`, which holds on the entries not fixed.
        constraint_multipliers: `mu`, with one entry for each column of `C`.
        hard_case: True where, to the tolerance, the minimiser is not unique.
        num_matvecs: The number of products with `A`, those of the checks included.
    """

    vector: Inexact[Array, "*lanes n"]
    value: Float[Array, "*lanes"]
    multiplier: Float[Array, "*lanes"]
    constraint_multipliers: Inexact[Array, "*lanes m"]
    hard_case: Bool[Array, "*lanes"]
    num_matvecs: Int[Array, "*lanes"]


def crqopt(
    A: Any,
    C: Any = None,
    b: Any = None,
    *,
    B: Any = None,
    fixed: Any = None,
    fixed_values: Any = 0,
    solver: Any = None,
    preconditioner: Any = None,
    v0: Any = None,
    key: Any = None,
    rtol: Any = None,
    atol: Any = 0,
    max_steps: Any = None,
    throw: Any = True,
    history: Any = False,
    progress: Any = False,
) -> CRQSolution:
    """Find the global minimum of `v'Av` subject to `v'Bv = 1` and `C'v = b`.

    `vector`, `value` and both multipliers are differentiable in `A`, `B`, `C`, `b` and
    `fixed_values`, in either mode and to any order.

    Args:
        A: A symmetric or Hermitian operator, in any form that `as_operator` takes.
        C: The constraints as columns: shape `(n, m)` or `(n,)`, dense or sparse. They may be
            redundant, and of any scale.
        b: Shape `(m,)`, or a scalar. Zero by default.
        B: A symmetric operator that is positive definite on the entries that are not fixed. The
            default is the identity.
        fixed: A boolean mask, or indices, of entries of v to hold at `fixed_values`.
        fixed_values: A scalar, a vector of length n, or one value for each index.
        solver: `Dense()`, `Lanczos()`, `LOPCG()`, `ProjectedPower()` or `EigenvalueDual()`. The
            default is `LOPCG()` with a preconditioner, and otherwise `Dense()` up to 256 unknowns.
            Above that it is `Lanczos()`, before which `LOPCG()` has a try if there is `B` or `v0`.
        preconditioner: A symmetric positive definite operator that approximates the inverse of
            `A - multiplier * B` on the entries that are not fixed. Derivatives use it too.
        v0: A start, such as the `vector` of a nearby problem. It also gives size and dtype where
            `A` is a function.
        key: The key for the random starts. The default is a fixed one.
        rtol: Success needs `residual <= atol + rtol * scale`, or a residual of `32 eps |A|`.
            `scale` is at most the smaller of `|multiplier|` and the width of the spectrum. The
            default is 1e-10 in double precision and 1e-5 in single.
        atol: See `rtol`.
        max_steps: The limit on the steps of the solve, and again on those of the check. The
            default is `100 n`, kept between 1,000 and 20,000.
        throw: Whether a failure raises. Otherwise only `status` and `success` tell of it.
        history: Whether to record the residual and the value at each step.
        progress: Whether to print the residual to standard error as the solve goes.

    Example:
        >>> import jax, jax.numpy as jnp, jaxrq
        >>> A = jnp.array([[2.0, 1, 0], [1, 2, 0], [0, 0, 5]])
        >>> C = jnp.array([1.0, 0, 0])
        >>> print(f"{jaxrq.crqopt(A, C, 0.6).value:.4f}")
        1.0400
        >>> print(f"{jax.grad(lambda b: jaxrq.crqopt(A, C, b).value)(0.6):.4f}")
        -0.7000

    References:
        Zhou, Bai and Li, Linear constrained Rayleigh quotient optimization: theory and algorithms.
    """
    arguments = check_arguments(A, B, preconditioner, C, b, fixed, fixed_values, v0)
    options = Options(
        rtol=rtol, atol=atol, max_steps=max_steps, throw=throw, history=history, progress=progress
    )
    check_key(key)
    return _crqopt(arguments, choose_solver(solver, arguments, warm=v0 is not None), options, key)


@eqx.filter_jit
def _crqopt(arguments: Arguments, solver: Solver, options: Options, key: Any) -> CRQSolution:
    return with_automatic_sharding(_solve, arguments.space.size, arguments, solver, options, key)


def _solve(arguments: Arguments, solver: Solver, options: Options, key: Any) -> CRQSolution:
    dtype = arguments.working_dtype()
    constraints, failures = as_constraints(arguments, dtype)
    posed = pose(arguments, dtype, constraints.free, key, centre=True)
    B = None if posed.B is None else posed.B.operator
    problem = Problem(posed.A.operator, B, constraints.rescaled(posed.weights))
    start = None
    if arguments.v0 is not None:
        start = divide(arguments.v0.astype(dtype), posed.weights)
        failures += [Failure(~all_finite(start), Status.non_finite, "`v0` holds NaN or inf.")]

    job = Job("crqopt", "A", posed, solver, options)
    found = iterate(job, problem, start, options.tolerance(dtype), failures)
    answer, shared, failures = conclude(job, problem, found)
    solution = CRQSolution(
        vector=_with_exact_values(multiply(posed.weights, answer.vector), constraints, posed),
        value=answer.value,
        multiplier=answer.multiplier,
        constraint_multipliers=answer.constraint_multipliers,  # type: ignore[arg-type]
        **shared,
    )
    return raise_on_failure(solution, failures, "crqopt") if options.throw else solution


def _with_exact_values(
    v: Inexact[Array, " n"], constraints: Constraints, posed: Posed
) -> Inexact[Array, " n"]:
    """v without the rounding that rescaling leaves on its fixed entries."""
    if posed.weights is None:
        return v
    return substitute(~jnp.isnan(v), jax.lax.stop_gradient(constraints.fill(v)), v)
