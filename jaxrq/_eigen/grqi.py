"""Refining an invariant subspace."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import PRNGKeyArray

from .._core import blocks
from .._core.blocks import Block
from .._core.compiling import with_automatic_sharding
from .._core.dtypes import epsilon
from .._core.implicit import hermitian_solve
from .._core.options import Options, private_key, static_flag
from .._core.results import Failure, Status, any_failure, raise_on_failure
from .._core.space import Space
from .._core.vectors import add_scaled, all_finite, as_pytree, matmul, scale
from .._linalg.orthonormal import Conditioned
from .grassmann import iterate, solve_plain
from .inputs import Arguments, check_arguments, check_count
from .outcome import Controls
from .reduce import Setup, set_up
from .resolvent import any_resolvent
from .ritz import conditioned, rayleigh_ritz
from .solution import EigenSolution, conclude

_DEFAULT_MAX_STEPS = 100


def grqi(
    A: Any,
    X0: Any,
    *,
    B: Any = None,
    fixed: Any = None,
    safeguard: Any = True,
    preconditioner: Any = None,
    rtol: Any = None,
    atol: Any = 0,
    max_steps: Any = None,
    throw: Any = True,
    history: Any = False,
    progress: Any = False,
) -> EigenSolution:
    """Refine the span of `X0` to an invariant subspace of `A v = lam B v`, converging cubically.

    Success promises an invariant subspace, and not which one. The result is differentiable in `A`
    and `B`, in either mode and to any order.

    Args:
        A: A symmetric or Hermitian operator, in any form that `as_operator` takes. The shifted
            systems of a band matrix are solved directly, a dense array is reduced to one once, and
            all others go to MINRES.
        X0: Shape `(n, p)` or `(n,)`: any basis, with independent columns of any scale.
        B: A positive definite operator. The identity by default.
        fixed: A boolean mask, or indices, of entries to hold at zero.
        safeguard: Whether to damp long steps, which keeps to the subspace nearest the start.
            Without it this is the published iteration.
        preconditioner: For MINRES, an approximate inverse of `A - s B` with s near the eigenvalues.
            It may be indefinite. With it, a dense array is not reduced.
        rtol: As in `eigsh`.
        atol: As in `eigsh`.
        max_steps: The limit on the steps, 100 by default.
        throw: Whether a failure raises. Otherwise only `status` and `success` tell of it.
        history: Whether to record the residual and the sum of the eigenvalues at each step.
        progress: Whether to print the residual to standard error as the solve goes.

    Example:
        >>> import jax.numpy as jnp, jaxrq
        >>> A = jnp.diag(jnp.array([1.0, 2, 3]))
        >>> print(jaxrq.grqi(A, jnp.array([0.1, 1, 0.2])).eigenvalues.round(6))
        [2.]

    References:
        Absil, Mahony, Sepulchre and Van Dooren, A Grassmann-Rayleigh quotient iteration for
        computing invariant subspaces.
    """
    arguments = _check(A, B, preconditioner, fixed, X0, "X0")
    options = Options(
        rtol=rtol, atol=atol, max_steps=max_steps, throw=throw, history=history, progress=progress
    )
    return _compiled(_solve, arguments, static_flag(safeguard, "safeguard"), options)


def grqi_step(A: Any, X: Any, *, throw: Any = True) -> Any:
    """One step of the published iteration: an orthonormal basis for Z in `A Z - Z X'AX = X`.

    Its derivative in `A` and `X` is that of the subspace, for a loss that does not depend on the
    basis.

    Args:
        A: As in `grqi`.
        X: Shape `(n, p)` or `(n,)`, which the result keeps. Any basis will do.
        throw: Whether a failure raises. Otherwise the result is then NaN.

    Example:
        >>> import jax.numpy as jnp, jaxrq
        >>> x = jaxrq.grqi_step(jnp.diag(jnp.array([1.0, 2])), jnp.array([1, 0.1]))
        >>> print(f"{x[1] / x[0]:.4f}")
        -0.0010
    """
    arguments = _check(A, None, None, None, X, "X")
    options = Options(rtol=None, atol=0, max_steps=1, throw=throw, history=False, progress=False)
    basis = as_pytree(_compiled(_step, arguments, options))
    is_vector = Space.of(jnp.asarray(X) if arguments.space.is_flat else X) == arguments.space
    return blocks.columns(basis, 0) if is_vector else basis


def _check(A: Any, B: Any, preconditioner: Any, fixed: Any, X0: Any, name: str) -> Arguments:
    if X0 is None:
        raise TypeError(f"`{name}` must be a basis to refine. For a cold start use `eigsh`.")
    arguments = check_arguments(A, B, preconditioner, fixed, X0, None, name)
    check_count(blocks.width(arguments.X0), f"The width of `{name}`", arguments.space, fixed)
    return arguments


@eqx.filter_jit
def _compiled(function: Any, arguments: Arguments, *settings: Any) -> Any:
    return with_automatic_sharding(function, arguments.space.size, arguments, *settings)


def _solve(arguments: Arguments, safeguard: bool, options: Options) -> EigenSolution:
    keys = jax.random.split(private_key(None))
    setup, start = _set_up(arguments, options, "X0", keys[0])
    max_steps = _DEFAULT_MAX_STEPS if options.max_steps is None else options.max_steps
    controls = Controls("grqi", options, max_steps, ~any_failure(setup.failures))
    outcome = iterate(setup.problem, any_resolvent(setup.problem), start, safeguard, controls)
    return conclude(setup, outcome, controls, keys[1])


def _step(arguments: Arguments, options: Options) -> Block:
    setup, start = _set_up(arguments, options, "X", private_key(None))
    problem, rejected = setup.problem, any_failure(setup.failures)
    resolvent, ritz = any_resolvent(problem), rayleigh_ritz(problem, start)
    # A constant change of basis keeps the subspace. This one makes H diagonal, as `solve` needs.
    to_ritz = jnp.linalg.solve(start.gram, blocks.gram(start.block, ritz.vectors))
    X = _orthonormal(blocks.mix(setup.X0, matmul(start.mixing, to_ritz)))
    H = blocks.hermitian_part(blocks.gram(X, setup.A(X, hermitian=True)))

    def solve(rhs: Block) -> Block:
        Z, solved, _ = solve_plain(problem, resolvent, ritz, scale(~rejected, rhs))
        return scale(jnp.where(solved, 1, jnp.nan), Z)

    Z = hermitian_solve(
        lambda Z: add_scaled(setup.A(Z, hermitian=True), -1, blocks.mix(Z, H)), X, solve
    )
    Z = blocks.at_unit_size(Z)
    found = conditioned(problem, jax.lax.stop_gradient(Z))
    basis = _orthonormal(blocks.mix(Z, found.mixing))

    message = "A shifted system was not solved. Use `grqi`, which takes a preconditioner."
    failures = [*setup.failures, Failure(~all_finite(basis), Status.stagnated, message)]
    basis = scale(jnp.where(any_failure(failures), jnp.nan, 1), basis)
    return raise_on_failure(basis, failures, "grqi_step") if options.throw else basis


def _orthonormal(X: Block) -> Block:
    """The Q of a QR factorisation, for an X that is well conditioned. It is differentiable."""
    L = jnp.linalg.cholesky(blocks.gram(X, X))
    return blocks.mix(X, solve_triangular(L, jnp.eye(len(L), dtype=L.dtype), lower=True).conj().T)


def _set_up(
    arguments: Arguments, options: Options, name: str, key: PRNGKeyArray
) -> tuple[Setup, Conditioned]:
    """The problem, and a basis for the start."""
    dtype, width = arguments.working_dtype(), blocks.width(arguments.X0)
    setup = set_up(arguments, dtype, width, options.tolerance(dtype), key)
    start = conditioned(setup.problem, jax.lax.stop_gradient(setup.X0))
    dependent = Failure(
        ~(start.independence > 8 * width * epsilon(dtype)),
        Status.invalid_input,
        f"`{name}` is rank-deficient: to working precision, and on the entries that are not fixed, "
        "a column is zero or a combination of the others. Leave such columns out.",
    )
    setup.failures.append(dependent)
    return setup, start
