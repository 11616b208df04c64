"""The linearly constrained Rayleigh quotient."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..._ground.operators.prepare import draw_probes, prepare
from ..._ground.options import Options, check_key, krylov_step_limit, private_key
from ..._ground.progress import report_progress
from ..._ground.result import History, Solution, raise_on_failure
from ..._ground.sharding import with_automatic_sharding
from ..._ground.status import any_failure, status_of
from .dense import Dense
from .derivative import attach_derivative
from .feasible import feasible_set
from .inputs import Arguments, as_constraints, check_arguments
from .lanczos import Lanczos
from .reduce import SETUP_MATVECS, Reduction, reduce_to_sphere
from .sphere import Controls, Outcome, Solver
from .tangent import Linearisation
from .verify import verify

_DENSE_UP_TO = 256


class CRQSolution(Solution):
    """The result of `crqopt`, with the fields of `Solution` besides these.

    Attributes:
        vector: The minimiser v. It is NaN where the input allows no answer.
        value: `v'Av`.
        multiplier: `lam` in `A v = lam v + C mu`, which holds on the entries that are not fixed.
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
    fixed: Any = None,
    fixed_values: Any = 0,
    solver: Any = None,
    v0: Any = None,
    key: Any = None,
    rtol: Any = None,
    atol: Any = 0,
    max_steps: Any = None,
    throw: Any = True,
    history: Any = False,
    progress: Any = False,
) -> CRQSolution:
    """Find the global minimum of `v'Av` subject to `v'v = 1` and `C'v = b`.

    `vector`, `value` and both multipliers are differentiable in `A`, `C`, `b` and `fixed_values`,
    in either mode and to any order.

    Args:
        A: A symmetric or Hermitian operator, in any form that `as_operator` takes.
        C: The constraints as columns: shape `(n, m)` or `(n,)`, dense or sparse. They may be
            redundant, and of any scale.
        b: Shape `(m,)`, or a scalar. Zero by default.
        fixed: A boolean mask, or indices, of entries of v to hold at `fixed_values`.
        fixed_values: A scalar, a vector of length n, or one value for each index.
        solver: `Lanczos()` or `Dense()`. The default is `Dense()` up to 256 unknowns.
        v0: A start, such as an earlier `vector`. If it meets the tolerance, `Lanczos` only checks
            that it is global. It also gives size and dtype where `A` is a function.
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
    arguments = check_arguments(A, C, b, fixed, fixed_values, v0)
    options = Options(
        rtol=rtol, atol=atol, max_steps=max_steps, throw=throw, history=history, progress=progress
    )
    check_key(key)
    if solver is None:
        solver = Dense() if arguments.size <= _DENSE_UP_TO else Lanczos()
    if not isinstance(solver, Solver):
        raise TypeError(
            f"`solver` must be an instance such as `jaxrq.Lanczos()` or `jaxrq.Dense()`, "
            f"but is {solver!r}."
        )
    return _crqopt(arguments, solver, options, key)


@eqx.filter_jit
def _crqopt(arguments: Arguments, solver: Solver, options: Options, key: Any) -> CRQSolution:
    return with_automatic_sharding(_solve, arguments.size, arguments, solver, options, key)


def _solve(arguments: Arguments, solver: Solver, options: Options, key: Any) -> CRQSolution:
    size, dtype, key = arguments.size, arguments.working_dtype(), private_key(key)
    prepared = prepare(arguments.A, size, dtype)
    constraints, bad_indices = as_constraints(arguments, dtype)
    tolerance = options.tolerance(dtype)
    v0 = None if arguments.v0 is None else arguments.v0.astype(dtype)

    # The iteration is never differentiated.
    still_prepared, still_constraints, v0 = jax.lax.stop_gradient((prepared, constraints, v0))
    probes = draw_probes(key, size, dtype)
    feasible, bad_constraints = feasible_set(still_constraints)
    reduction, bad_operator = reduce_to_sphere(still_prepared, feasible, v0, tolerance, probes)
    bad_input = [tolerance.failure(), *bad_indices, *bad_constraints, *bad_operator]
    rejected = any_failure(bad_input)

    outcome = _iterate(solver, reduction, ~rejected & (feasible.radius > 0), options)
    answer, residual, hard_case, bad_answer = verify(still_constraints, reduction, outcome)
    answer, residual = jax.tree.map(lambda x: jnp.where(rejected, jnp.nan, x), (answer, residual))
    failures = bad_input + bad_answer
    failed = any_failure(failures)

    max_steps = max(options.max_steps or 0, krylov_step_limit(size))
    linearisation = Linearisation(
        feasible,
        reduction.sphere,
        outcome._replace(history=None),
        hard_case,
        probes.uniform,
        solver,
        max_steps,
    )
    history = outcome.history
    if history is not None:
        value = answer.value + prepared.shift
        history = reduction.history(history).record(outcome.num_steps, residual, value)
    answer = attach_derivative(prepared.operator, constraints, answer, failed, linearisation)

    solution = CRQSolution(
        vector=answer.vector,
        value=answer.value + prepared.shift,
        multiplier=answer.multiplier + prepared.shift,
        constraint_multipliers=answer.constraint_multipliers,
        hard_case=hard_case & ~rejected,
        status=status_of(failures),
        residual=residual,
        num_steps=outcome.num_steps,
        num_matvecs=outcome.num_matvecs + SETUP_MATVECS + (2 if options.history else 1),
        history=history,
    )
    return raise_on_failure(solution, failures, "crqopt") if options.throw else solution


def _iterate(
    solver: Solver, reduction: Reduction, active: Bool[Array, ""], options: Options
) -> Outcome:
    sphere, max_steps = reduction.sphere, options.max_steps
    if max_steps is None:
        max_steps = krylov_step_limit(len(sphere.linear))

    def report(due: Array, step: Array, residual: Array) -> None:
        report_progress("crqopt", due, step, reduction.residual(residual))

    history = None
    if options.history:
        start = sphere.evaluate(sphere.start())
        history = History.empty(max_steps, start.value.dtype).record(0, start.residual, start.value)
    controls = Controls(active, max_steps, history, report if options.progress else None)
    return solver._minimise(sphere, controls)
