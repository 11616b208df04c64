"""One real eigenpair of a matrix that need not be symmetric."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._core.dtypes import Numbers, RealLike
from .._core.options import Options, Tolerance, krylov_step_limit, static_flag
from .._core.results import Diagnosis, Failure, Solution, Status, any_failure, unconverged
from .._core.space import Space, seed_of
from .._core.stages import run_compiled
from .._core.vectors import Real, all_finite, safe_norm
from .._core.widening import keeping_double
from .._operators.base import LinearMap
from .._operators.convert import OperatorLike
from .._operators.measure import Prepared, measure, random_signs
from .bfgs import RESTARTS, BFGSResult, minimise, record
from .derivative import with_derivative
from .eigenvector_function import (
    EigenvectorFunction,
    FunctionKind,
    RealEigenproblem,
    check_function,
    check_operands,
)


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

    _long: ClassVar[tuple[str, ...]] = ("eigenvector",)
    _shown: ClassVar[tuple[str, ...]] = ("eigenvalue",)


@keeping_double
def real_eigenpair(
    A: OperatorLike,
    x0: Numbers,
    *,
    kind: FunctionKind = "f",
    weight: RealLike = 0.5,
    rtol: RealLike | None = None,
    atol: RealLike = 0,
    max_steps: int | None = None,
    throw: bool = True,
    history: bool = False,
    progress: bool = False,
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
            `32 eps |A|`, less for a graded `A`. `scale` is at most the smaller of `|eigenvalue|`
            and the width of the field of values. The default is 1e-10 in double precision and 1e-5
            in single.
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
    throw = static_flag(throw, "throw")
    options = Options(rtol=rtol, atol=atol, max_steps=max_steps, history=history, progress=progress)
    return run_compiled("real_eigenpair", _solve, len(x0), A, x0, function, options, throw=throw)


def _solve(
    A: LinearMap, x0: Float[Array, " n"], function: EigenvectorFunction, options: Options
) -> tuple[EigenpairSolution, Diagnosis]:
    A, shift = _without_shift(A, x0)
    tolerance, default_steps = options.tolerance(x0.dtype), krylov_step_limit(len(x0))
    max_steps = default_steps if options.max_steps is None else options.max_steps

    # The iteration is never differentiated.
    still_A, x0, function = jax.lax.stop_gradient((A, x0, function.in_dtype(x0.dtype)))
    problem, bad_operator = _at_unit_scale(still_A, shift, x0, function, tolerance)
    bad_input = [tolerance.failure(), *_bad_arguments(function, x0), bad_operator]
    rejected = any_failure(bad_input)
    end = minimise(problem, x0, ~rejected, max_steps, options)
    diagnosis = Diagnosis.of(bad_input + _bad_answer(problem, end, max_steps))

    (x, quotient, _), residual, _ = end.best
    history = record(end.history, end.num_steps, problem, quotient, residual)
    x, quotient, residual, history = jax.tree.map(
        lambda a: jnp.where(rejected, jnp.nan, a), (x, quotient, residual, history)
    )
    x, quotient = with_derivative(
        A,
        problem,
        (x, quotient),
        residual,
        diagnosis.failed,
        max_steps=max(max_steps, default_steps),
    )
    solution = EigenpairSolution(
        eigenvalue=problem.unit * quotient + shift,
        eigenvector=x,
        status=diagnosis.status,
        residual=problem.unit * residual,
        num_steps=end.num_steps,
        num_matvecs=end.num_matvecs + 4,
        history=history,
    )
    return solution, diagnosis


def _without_shift(A: LinearMap, x0: Float[Array, " n"]) -> tuple[LinearMap, Real]:
    """A, ready for a solver but not made symmetric, less a multiple of the identity; and that.

    Only an array is shifted, by the point nearest zero in the range of its diagonal.
    """
    size, dtype = len(x0), x0.dtype
    if not A._is_array:
        return A._specialise(size, dtype), jnp.zeros((), dtype)
    _, shift = A._centred(size, dtype)
    return jax.tree.map(lambda M: M.astype(dtype) - shift * jnp.eye(size, dtype=dtype), A), shift


def _at_unit_scale(
    A: LinearMap,
    shift: Real,
    x0: Float[Array, " n"],
    function: EigenvectorFunction,
    tolerance: Tolerance,
) -> tuple[RealEigenproblem, Failure]:
    """The problem, from four products with A, and whether those are finite."""
    x, y = (random_signs(Space.of(x0), seed_of(None) + i, x0.dtype) for i in range(2))
    images = A._general_product(x), A._general_product(y)
    measured = measure("A", Prepared(A, shift, None), (x, y), None, tolerance.rtol, images)
    transposed = jax.vjp(A._general_product, x)[1]
    # One product may cancel by chance in some row or column. Two hardly do in the same.
    rows, columns = (
        jnp.maximum(abs(u), abs(v)) for u, v in (images, transposed(x) + transposed(y))
    )
    least_row, least_column = (
        jnp.min(sizes / measured.unit, where=sizes > 0, initial=1) for sizes in (rows, columns)
    )
    problem = RealEigenproblem(
        A,
        function,
        Tolerance(tolerance.rtol, tolerance.atol / measured.unit),
        measured.unit,
        shift / measured.unit,
        generic=x,
        width=measured.width / 2,  # Only symmetry doubles the bound.
        least_row=least_row,
        least_column=least_column,
    )
    non_finite, _ = measured.failures
    return problem, non_finite


def _bad_arguments(function: EigenvectorFunction, x0: Float[Array, " n"]) -> list[Failure]:
    return [
        Failure(~function.is_valid, Status.invalid_input, "`weight` must lie between 0 and 1."),
        Failure(~all_finite(x0), Status.non_finite, "`x0` holds NaN or inf."),
        Failure(safe_norm(x0) == 0, Status.invalid_input, "`x0` is zero, and so has no direction."),
    ]


def _bad_answer(problem: RealEigenproblem, end: BFGSResult, max_steps: int) -> list[Failure]:
    unsolved, out_of_steps = ~problem.is_solved_by(end.best), end.num_steps >= max_steps
    wanted = {0: "real", 1: "real, non-negative", -1: "real, non-positive"}[problem.function.sign]
    return [
        Failure(
            ~jnp.isfinite(end.best.residual_norm + end.best.rounding) | (unsolved & end.broke),
            Status.non_finite,
            "NaN or inf arose during the solve, in a product with `A` or from its scaling.",
        ),
        Failure(
            unsolved & end.at_rest & ~out_of_steps,
            Status.stagnated,
            f"The descent and {RESTARTS} restarts came to rest at no eigenvector. `A` may have no "
            f"{wanted} eigenvalue, as a rotation of the plane has none. If it has one, try another "
            "`x0` or a smaller `weight`.",
        ),
        *unconverged(
            unsolved,
            out_of_steps,
            remedy="Raise `max_steps` or `rtol`, or start nearer to an eigenvector. `A` may also "
            f"have no {wanted} eigenvalue.",
            cause="`A` may be too badly scaled for this precision, or its products inexact or not "
            "linear. Raise `rtol`, or set `atol` to the residual that you accept.",
        ),
    ]
