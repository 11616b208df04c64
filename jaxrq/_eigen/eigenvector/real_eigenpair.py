"""One real eigenpair of a matrix that need not be symmetric."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._core.compiling import with_automatic_sharding
from ..._core.options import Options, krylov_step_limit, private_key
from ..._core.results import Failure, Solution, Status, any_failure, raise_on_failure, status_of
from ..._core.vectors import all_finite, safe_norm
from ..._operators.base import LinearMap
from ..._operators.measure import draw_probes
from .bfgs import RESTARTS, Controls, Outcome, minimise
from .derivative import attach_derivative
from .function import EigenvectorFunction, check_function, check_operands
from .problem import SETUP_MATVECS, Problem, at_unit_scale, without_shift


class EigenpairSolution(Solution):
    """The result of `real_eigenpair`, with the fields of `Solution` besides these.

    Attributes:
        eigenvalue: The Rayleigh quotient of `eigenvector`.
        eigenvector: Of unit length, with its largest entry positive. After a failure it is the
            iterate at which the function was least, or NaN where the input allows no answer.
        num_matvecs: The number of products with `A` and with its transpose.
    """

    eigenvalue: Float[Array, "*lanes"]
    eigenvector: Float[Array, "*lanes n"]
    num_matvecs: Int[Array, "*lanes"]


def real_eigenpair(
    A: Any,
    x0: Any,
    *,
    kind: Any = "f",
    weight: Any = 0.5,
    rtol: Any = None,
    atol: Any = 0,
    max_steps: Any = None,
    throw: Any = True,
    history: Any = False,
    progress: Any = False,
) -> EigenpairSolution:
    """Find a real eigenpair of `A` by minimising `eigenvector_function` from `x0` with L-BFGS.

    A start near an eigenvector leads to it, wherever its eigenvalue lies in the spectrum. From
    any other start the answer is some real eigenpair, or a failure: there may be none, and for a
    matrix that is not symmetric the descent may miss those that there are.

    `eigenvalue` and `eigenvector` are differentiable in `A`, in either mode and to any order. The
    derivative is NaN if the eigenvalue is repeated or defective, as far as the residual can tell.

    Args:
        A: A real, square operator, in any form that `as_operator` takes. It need not be symmetric,
            and an array stands for itself. JAX transposes a function.
        x0: The start, of any length but zero. It may be an earlier `eigenvector`.
        kind: "f" for any eigenvalue, "g+" for one that is not negative, or "g-" for one that is
            not positive.
        weight: Between 0 and 1, as in `eigenvector_function`. It changes the path, not the zeros.
            Near 1 the descent ends more often in a local minimum that is no eigenvector.
        rtol: Success needs `residual <= atol + rtol * scale`, or a residual of at most about
            `32 eps |A|`. `scale` is at most the smaller of `|eigenvalue|` and the width of the
            field of values. The default is 1e-10 in double precision and 1e-5 in single.
        atol: See `rtol`.
        max_steps: The limit on the steps, those of the restarts included. The default is `100 n`,
            kept between 1,000 and 20,000.
        throw: Whether a failure raises. Otherwise only `status` and `success` tell of it.
        history: Whether to record the residual and the Rayleigh quotient at each step.
        progress: Whether to print the residual to standard error as the solve goes.

    Example:
        >>> import numpy as np, jaxrq
        >>> sol = jaxrq.real_eigenpair(np.array([[1.5, 1.0], [0.25, 1.5]]), np.ones(2))
        >>> print(f"{sol.eigenvalue:.4f}", sol.eigenvector.round(4))
        2.0000 [0.8944 0.4472]

    References:
        Kocsor, Dombi and Bálint, An optimization based algorithm for determining eigenpairs of
        large real matrices.
    """
    function = check_function(kind, weight)
    A, x0 = check_operands(A, x0, "x0")
    if jnp.iscomplexobj(x0):
        raise TypeError(
            "`real_eigenpair` needs `A` and `x0` to be real, but one of them is complex. For a "
            "Hermitian matrix use `jaxrq.grqi` or `jaxrq.eigsh`. For any other, pass "
            "`jaxrq.eigenvector_function`, which takes complex input, to `jaxrq.minimize`."
        )
    options = Options(
        rtol=rtol, atol=atol, max_steps=max_steps, throw=throw, history=history, progress=progress
    )
    return _real_eigenpair(A, x0, function, options)


@eqx.filter_jit
def _real_eigenpair(
    A: LinearMap, x0: Float[Array, " n"], function: EigenvectorFunction, options: Options
) -> EigenpairSolution:
    return with_automatic_sharding(_solve, len(x0), A, x0, function, options)


def _solve(
    A: LinearMap, x0: Float[Array, " n"], function: EigenvectorFunction, options: Options
) -> EigenpairSolution:
    size, dtype = len(x0), x0.dtype
    A, shift = without_shift(A, size, dtype)
    tolerance = options.tolerance(dtype)

    # The iteration is never differentiated.
    still_A, x0, function = jax.lax.stop_gradient((A, x0, function.in_dtype(dtype)))
    probes = draw_probes(private_key(None), size, dtype)
    problem, bad_operator = at_unit_scale(still_A, shift, function, tolerance, probes)
    bad_input = [tolerance.failure(), *_bad_arguments(function, x0), bad_operator]
    rejected = any_failure(bad_input)

    default_steps = krylov_step_limit(size)
    max_steps = default_steps if options.max_steps is None else options.max_steps
    controls = Controls(max_steps, options.history, options.progress)
    outcome = minimise(problem, x0, ~rejected, controls)
    failures = bad_input + _bad_answer(problem, outcome, max_steps)
    best = jax.tree.map(lambda x: jnp.where(rejected, jnp.nan, x), outcome.best)

    residual, history = problem.unit * best.residual_norm, outcome.history
    if history is not None:
        value = problem.eigenvalue(best.point.quotient)
        history = history.record(outcome.num_steps, residual, value)
        history = jax.tree.map(lambda x: jnp.where(rejected, jnp.nan, x), history)
    pair = attach_derivative(
        A, problem, best, any_failure(failures), max_steps=max(max_steps, default_steps)
    )
    solution = EigenpairSolution(
        eigenvalue=problem.unit * pair.value + shift,
        eigenvector=pair.vector,
        status=status_of(failures),
        residual=residual,
        num_steps=outcome.num_steps,
        num_matvecs=outcome.num_matvecs + SETUP_MATVECS,
        history=history,
    )
    return raise_on_failure(solution, failures, "real_eigenpair") if options.throw else solution


def _bad_arguments(function: EigenvectorFunction, x0: Float[Array, " n"]) -> list[Failure]:
    return [
        Failure(~function.is_valid, Status.invalid_input, "`weight` must lie between 0 and 1."),
        Failure(~all_finite(x0), Status.non_finite, "`x0` holds NaN or inf."),
        Failure(safe_norm(x0) == 0, Status.invalid_input, "`x0` is zero, and so has no direction."),
    ]


def _bad_answer(problem: Problem, outcome: Outcome, max_steps: int) -> list[Failure]:
    unsolved = ~problem.is_solved_by(outcome.best)
    wanted = {0: "real", 1: "real, non-negative", -1: "real, non-positive"}[problem.function.sign]
    return [
        Failure(
            ~jnp.isfinite(outcome.best.residual_norm + outcome.best.rounding)
            | (unsolved & outcome.broke),
            Status.non_finite,
            "NaN or inf arose during the solve, in a product with `A` or from its scaling.",
        ),
        Failure(
            unsolved & (outcome.num_steps >= max_steps),
            Status.max_steps_reached,
            "The residual did not meet the tolerance in `max_steps` steps. Raise `max_steps` or "
            f"`rtol`, or start nearer to an eigenvector. `A` may also have no {wanted} eigenvalue.",
        ),
        Failure(
            unsolved & outcome.at_rest,
            Status.stagnated,
            f"The descent and {RESTARTS} restarts came to rest at no eigenvector. `A` may have no "
            f"{wanted} eigenvalue, as a rotation of the plane has none. If it has one, try another "
            "`x0` or a smaller `weight`.",
        ),
        Failure(
            unsolved,
            Status.stagnated,
            "The iteration ended, but the residual recomputed from its answer misses the "
            "tolerance. `A` may be too badly scaled for this precision, or its products inexact or "
            "not linear. Raise `rtol`, or set `atol` to the residual that you accept.",
        ),
    ]
