"""A few eigenpairs of a large Hermitian operator, from a cold start."""

from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from .._core.compiling import compiled
from .._core.dtypes import RealLike, as_real_scalar
from .._core.handover import unwanted
from .._core.implicit import stop_gradient
from .._core.lanes import in_turn_if_large
from .._core.options import FixedLike, Options, check_key, static_count, static_flag
from .._core.results import Diagnosis, Failure, Status, any_failure, raise_on_failure
from .._core.space import seed_of
from .._core.widening import keeping_double
from .._operators.base import Operator
from .._operators.convert import OperatorLike, SparseLike
from .._operators.layouts import take
from .batch import EigenShortcut
from .choice import Choice, Path, Plan
from .constrain import constrain
from .inputs import (
    Arguments,
    as_array,
    check_arguments,
    check_count,
)
from .reduction import reduce_to_unit_scale
from .resolvent import band_resolvent
from .ritz import Kind, Target
from .solution import Controls, EigenSolution, conclude
from .solvers.chebyshev import Chebyshev
from .solvers.dense import solve_densely
from .solvers.factorized import solve_by_factors
from .solvers.lobpcg import LOBPCG, EndFirst
from .solvers.search import Method, search

_KINDS: dict[str, Kind] = {"LM": "far", "SM": "near", "SA": "low", "LA": "high"}
_FROM_SCIPY = {
    "M": "Pass the mass matrix as `B`.",
    "tol": "Pass the tolerance as `rtol`.",
    "v0": "Pass a start as `X0`.",
    "maxiter": "Pass the step limit as `max_steps`.",
    "OPinv": "Pass an inverse of `A - sigma B`, exact or rough, as `preconditioner`.",
    "return_eigenvectors": "Read the result's `eigenvalues`.",
}


@keeping_double
def eigsh(
    A: OperatorLike,
    k: int = 6,
    *,
    which: Literal["LM", "SM", "SA", "LA"] = "LM",
    sigma: RealLike | None = None,
    B: OperatorLike | None = None,
    C: PyTree | SparseLike | None = None,
    fixed: FixedLike | None = None,
    preconditioner: OperatorLike | None = None,
    X0: PyTree | None = None,
    like: PyTree | None = None,
    method: Path | None = None,
    dense: bool | None = None,
    key: PRNGKeyArray | None = None,
    rtol: RealLike | None = None,
    atol: RealLike = 0,
    max_steps: int | None = None,
    throw: bool = True,
    history: bool = False,
    progress: bool = False,
    **unknown: object,
) -> EigenSolution:
    """Find k eigenpairs of `A v = lam B v`, with every copy of a repeated eigenvalue.

    The result is differentiable in `A`, `B` and `C`, in either mode and to any order. It unpacks as
    `w, V = eigsh(...)`. Success includes a check that no eigenvalue was missed.

    Args:
        A: A symmetric or Hermitian operator, in any form that `as_operator` takes.
        k: How many eigenpairs, from 1 to n.
        which: "LM" and "SM" for the largest and smallest in magnitude, "LA" and "SA" for the
            highest and lowest.
        sigma: Asks for the eigenvalues nearest to it, and goes with "LM" alone. It may be traced.
        B: A positive definite operator. The identity by default. If both can be factorised it may
            be semidefinite, or indefinite beside a definite `A`. "SA" and "LA" then ask for the
            eigenvalues that have `v'Bv > 0`, such as the least positive buckling loads.
        C: Constraints `C'V = 0`, one in each column: an array or a sparse matrix of shape `(n, m)`,
            a vector, or a pytree as for `X0`. Columns may be redundant.
        fixed: A boolean mask, or indices, of entries to hold at zero.
        preconditioner: For "SM" and `sigma`, an approximate inverse of `A - sigma B`. Otherwise it
            must be positive definite: for "SA", an approximate inverse of `A - s B` with s below
            the spectrum.
        X0: A start, such as earlier `eigenvectors`: one vector or any number of columns.
        like: An example vector or pytree, which gives structure and dtype where `A` is a function.
        method: "dense" computes the whole spectrum, "factorize" is shift-and-invert with a proof by
            inertia, and "iterate" takes products alone. The default is "dense" up to 256 unknowns,
            for k above n / 8, and for the interior of a dense array's spectrum. It is "factorize"
            for "SA", "SM" and `sigma` where the sparse pattern makes that pay and there is no
            preconditioner, except in the interior of a band matrix. Where the default does not
            finish, another takes over.
        dense: `True` is `method="dense"`, and `False` is `method="iterate"`.
        key: The key for the random starts. The default is a fixed one.
        rtol: Each pair needs `|Av - lam Bv| <= atol + rtol * scale * |Bv|`, or a residual at
            rounding level. `scale` is at most the smaller of `|lam|` and the width of the
            spectrum. The default is 1e-10 in double precision and 1e-5 in single.
        atol: See `rtol`.
        max_steps: The limit on Rayleigh-Ritz steps. The default is 10,000 for iterating with `B`
            or a preconditioner, and otherwise 300, which are much longer steps. Where a limit is
            given, no other method takes over from a slow one.
        throw: Whether a failure raises. Otherwise only `status` and `success` tell of it.
        history: Whether to record the residual and the sum of the eigenvalues at each step.
        progress: Whether to print the residual to standard error as the solve goes.

    Example:
        >>> import jax, jax.numpy as jnp, jaxrq
        >>> A = jnp.diag(jnp.array([1.0, 4, 4, 9]))
        >>> w, V = jaxrq.eigsh(A, 3, which="SA")
        >>> print(w)
        [1. 4. 4.]
        >>> slope = jax.grad(lambda t: jaxrq.eigsh(t * A, 3, which="SA").eigenvalues.sum())(1.0)
        >>> print(f"{slope:.4f}")
        9.0000
    """
    for name in unknown:
        raise TypeError(f"`eigsh` takes no argument `{name}`. {_FROM_SCIPY.get(name, '')}".strip())
    k, target = static_count(k, "k"), _check_target(which, sigma)
    if isinstance(A, Operator) and target.kind == "near" and B is None and preconditioner is None:
        preconditioner = stop_gradient(A).factorize(jax.lax.stop_gradient(target.centre))
    arguments = check_arguments(A, B, preconditioner, C, fixed, X0, like)
    check_count(k, "`k`", arguments.space, fixed)
    options = Options(rtol=rtol, atol=atol, max_steps=max_steps, history=history, progress=progress)
    check_key(key)
    throw, choice = static_flag(throw, "throw"), Choice(arguments, k, target, options)

    def attempt(plan: Plan, wanted: ArrayLike) -> tuple[EigenSolution, Diagnosis]:
        quick = plan.path == "dense" and EigenShortcut.suits(arguments, k, options)
        solve = EigenShortcut(_solve) if quick and wanted is True else _solve
        settings = k, target, plan, options, key, wanted
        return compiled(solve, arguments.space.size, arguments, *settings)

    found = choice.solve(method, dense, attempt)
    return raise_on_failure(*found, "eigsh") if throw else found[0]


def _check_target(which: object, sigma: object) -> Target:
    """The target in the caller's units."""
    if not isinstance(which, str) or which not in _KINDS:
        raise ValueError(f"`which` must be one of {', '.join(_KINDS)}, but is {which!r}.")
    if sigma is None:
        return Target(_KINDS[which])
    if which != "LM":
        raise ValueError(
            f'`sigma` asks for the eigenvalues nearest to it, so leave out `which="{which}"`.'
        )
    return Target("near", as_real_scalar(sigma, "sigma"))


def _solve(
    arguments: Arguments,
    k: int,
    target: Target,
    plan: Plan,
    options: Options,
    key: PRNGKeyArray | None,
    wanted: ArrayLike,
) -> tuple[EigenSolution, Diagnosis]:
    reordered = arguments.reordered() if plan.path == "iterate" else None
    if reordered is None:
        return _solve_as_ordered(arguments, k, target, plan, options, key, wanted)
    solution, diagnosis = _solve_as_ordered(reordered[0], k, target, plan, options, key, wanted)
    back = [take(X, reordered[1].load()) for X in (solution.eigenvectors, solution.basis)]
    return eqx.tree_at(lambda s: [s.eigenvectors, s.basis], solution, back), diagnosis


def _solve_as_ordered(
    arguments: Arguments,
    k: int,
    target: Target,
    plan: Plan,
    options: Options,
    key: PRNGKeyArray | None,
    wanted: ArrayLike,
) -> tuple[EigenSolution, Diagnosis]:
    alone, path = arguments.B is None and arguments.preconditioner is None, plan.path
    if path == "iterate" and target.kind == "low":
        arguments = arguments.with_large_rows_damped()
    filtered = alone and (
        target.kind != "near" or arguments.C is not None or arguments.A._bands() is None
    )
    reduced = reduce_to_unit_scale(
        arguments,
        k,
        options,
        seed_of(key),
        factorise=path == "dense",
        find_ends=filtered and path == "iterate",
        check_mass=path != "factorize",
    )
    reduced.failures.extend(unwanted(wanted))
    C = as_array(arguments.C) if path == "dense" else arguments.C
    problem, pencil, X0, failures = constrain(reduced, C, k)
    target = jax.lax.stop_gradient(target)
    if eqx.is_array(target.centre):
        message = "`sigma` is NaN or inf."
        failures.append(Failure(~jnp.isfinite(target.centre), Status.non_finite, message))
    target = target.in_units_of(problem)

    controls = Controls(
        "eigsh", options, plan.max_steps, ~any_failure(failures), plan.budget, plan.spare
    )
    X0 = jax.lax.stop_gradient(X0)
    if path == "dense":
        outcome = solve_densely(problem, target, k, controls)
    elif path == "factorize":
        outcome = in_turn_if_large(
            problem.space.size, solve_by_factors, problem, target, k, X0, stop_gradient(controls)
        )
    else:
        resolvent = band_resolvent(problem)
        method: type[Method] = Chebyshev if filtered else LOBPCG
        if target.kind == "near" and resolvent is None and problem.preconditioner is None:
            method = EndFirst
        outcome = search(method(problem, target, k, resolvent), X0, controls)
    return conclude(problem, pencil, outcome, controls, failures)
