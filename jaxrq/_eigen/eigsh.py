"""A few eigenpairs of a large Hermitian operator, from a cold start."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .._core.compiling import with_automatic_sharding
from .._core.options import Options, check_key, private_key, static_count, static_flag
from .._core.results import Failure, Status, any_failure
from .._operators.dense import Matrix
from .dense import solve_densely
from .eigenproblem import DENSE_UP_TO
from .inputs import Arguments, check_arguments, check_count
from .outcome import Controls
from .reduce import set_up
from .solution import EigenSolution, conclude
from .strategy import default_max_steps, solve_iteratively
from .target import Target, check_target

_FROM_SCIPY = {
    "M": "Pass the mass matrix as `B`.",
    "tol": "Pass the tolerance as `rtol`.",
    "v0": "Pass a start as `X0`.",
    "maxiter": "Pass the step limit as `max_steps`.",
    "OPinv": "Pass an inverse of `A - sigma B`, exact or rough, as `preconditioner`.",
    "return_eigenvectors": "Read the result's `eigenvalues`.",
}


def eigsh(
    A: Any,
    k: Any = 6,
    *,
    which: Any = "LM",
    sigma: Any = None,
    B: Any = None,
    fixed: Any = None,
    preconditioner: Any = None,
    X0: Any = None,
    like: Any = None,
    dense: Any = None,
    key: Any = None,
    rtol: Any = None,
    atol: Any = 0,
    max_steps: Any = None,
    throw: Any = True,
    history: Any = False,
    progress: Any = False,
    **unknown: Any,
) -> EigenSolution:
    """Find k eigenpairs of `A v = lam B v`, with every copy of a repeated eigenvalue.

    The result is differentiable in `A` and `B`, in either mode and to any order. It unpacks as
    `w, V = eigsh(...)`. Success includes a check that no eigenvalue was missed.

    Args:
        A: A symmetric or Hermitian operator, in any form that `as_operator` takes.
        k: How many eigenpairs, from 1 to n.
        which: "LM" and "SM" for the largest and smallest in magnitude, "LA" and "SA" for the
            highest and lowest.
        sigma: Asks for the eigenvalues nearest to it, and goes with "LM" alone. It may be traced.
        B: A positive definite operator. The identity by default.
        fixed: A boolean mask, or indices, of entries to hold at zero.
        preconditioner: For "SM" and `sigma`, an approximate inverse of `A - sigma B`. Otherwise it
            must be positive definite: for "SA", an approximate inverse of `A - s B` with s below
            the spectrum.
        X0: A start, such as earlier `eigenvectors`: one vector or any number of columns.
        like: An example vector or pytree, which gives structure and dtype where `A` is a function.
        dense: Whether to compute the whole spectrum. By default that happens up to 256 unknowns,
            for k above n / 8, and for the interior of a dense array's spectrum.
        key: The key for the random starts. The default is a fixed one.
        rtol: Each pair needs `|Av - lam Bv| <= atol + rtol * scale * |Bv|`, or a residual at
            rounding level. `scale` is at most the smaller of `|lam|` and the width of the
            spectrum. The default is 1e-10 in double precision and 1e-5 in single.
        atol: See `rtol`.
        max_steps: The limit on Rayleigh-Ritz steps. The default is 10,000 with `B` or a
            preconditioner, and otherwise 300, which are much longer steps.
        throw: Whether a failure raises. Otherwise only `status` and `success` tell of it.
        history: Whether to record the residual and the sum of the eigenvalues at each step.
        progress: Whether to print the residual to standard error as the solve goes.

    Example:
        >>> import jax, jax.numpy as jnp, jaxrq
        >>> A = jnp.diag(jnp.array([1.0, 4, 4, 9]))
        >>> w, V = jaxrq.eigsh(A, 3, which="SA")
        >>> print(w)
        [1. 4. 4.]
        >>> print(jax.grad(lambda t: jaxrq.eigsh(t * A, 3, which="SA").eigenvalues.sum())(1.0))
        9.0
    """
    for name in unknown:
        raise TypeError(f"`eigsh` takes no argument `{name}`. {_FROM_SCIPY.get(name, '')}".strip())
    k, target = static_count(k, "k"), check_target(which, sigma)
    arguments = check_arguments(A, B, preconditioner, fixed, X0, like)
    check_count(k, "`k`", arguments.space, fixed)
    options = Options(
        rtol=rtol, atol=atol, max_steps=max_steps, throw=throw, history=history, progress=progress
    )
    check_key(key)
    if dense is None:
        interior = isinstance(arguments.A, Matrix) and target.kind == "near"
        dense = interior or arguments.space.size <= max(DENSE_UP_TO, 8 * k)
    return _eigsh(arguments, k, target, static_flag(dense, "dense"), options, key)


@eqx.filter_jit
def _eigsh(arguments: Arguments, *settings: Any) -> EigenSolution:
    return with_automatic_sharding(_solve, arguments.space.size, arguments, *settings)


def _solve(
    arguments: Arguments, k: int, target: Target, dense: bool, options: Options, key: Any
) -> EigenSolution:
    dtype, keys = arguments.working_dtype(), jax.random.split(private_key(key), 3)
    setup = set_up(arguments, dtype, k, options.tolerance(dtype), keys[0])
    problem, X0 = setup.problem, jax.lax.stop_gradient(setup.X0)
    bad_sigma = ~jnp.isfinite(target.parameter)
    setup.failures.append(Failure(bad_sigma, Status.non_finite, "`sigma` is NaN or inf."))
    target = target.in_units_of(problem)

    max_steps = default_max_steps(problem) if options.max_steps is None else options.max_steps
    controls = Controls("eigsh", options, max_steps, ~any_failure(setup.failures))
    if dense:
        outcome = solve_densely(problem, target, k, controls)
    else:
        outcome = solve_iteratively(problem, target, k, X0, controls, keys[1])
    return conclude(setup, outcome, controls, keys[2])
