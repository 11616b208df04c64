"""A few eigenpairs of a large Hermitian operator, from a cold start."""

from collections.abc import Callable
from typing import Literal, TypeAlias, get_args

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from .._batches.eigen import EigenShortcut
from .._core.dtypes import RealLike, as_real_scalar
from .._core.implicit import stop_gradient
from .._core.lanes import in_turn_if_large
from .._core.options import FixedLike, Options, check_key, static_count, static_flag
from .._core.results import Failure, Status, raise_on_failure
from .._core.widening import keeping_double
from .._operators.base import Operator
from .._operators.convert import OperatorLike, SparseLike
from .._pencil.arguments import Request
from .._pencil.choice import Facts, Plan, check_factorable, check_one_sided
from .._pencil.driver import solve
from .._pencil.target import Kind, Target
from .family import EigenFamily
from .inputs import check_arguments, check_count, check_method
from .outcome import Controls, Judged
from .reduction import Reduced
from .resolvent import band_resolvent
from .solution import EigenSolution
from .solvers.chebyshev import Filtered
from .solvers.dense import solve_densely
from .solvers.factorized import solve_by_factors
from .solvers.lanczos import solve_by_lanczos
from .solvers.lobpcg import LOBPCG, EndFirst
from .solvers.search import Method, search

Path: TypeAlias = Literal["dense", "factorize", "iterate"]

_KINDS: dict[str, Kind] = {"LM": "far", "SM": "near", "SA": "low", "LA": "high"}
_FROM_SCIPY = {
    "M": "Pass the mass matrix as `B`.",
    "tol": "Pass the tolerance as `rtol`.",
    "v0": "Pass a start as `X0`.",
    "maxiter": "Pass the step limit as `max_steps`.",
    "OPinv": "Pass an inverse of `A - sigma B`, exact or rough, as `preconditioner`.",
    "rng": "Pass a JAX random key as `key`.",
    "mode": "For buckling, pass the geometric stiffness as `B`.",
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
    C: PyTree | SparseLike | Callable | None = None,
    fixed: FixedLike | None = None,
    preconditioner: OperatorLike | None = None,
    X0: PyTree | None = None,
    like: PyTree | None = None,
    method: Path | None = None,
    dense: bool | None = None,
    certify: bool = True,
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
        sigma: Asks for the eigenvalues nearest to it. With "LA" they are those just above it, one
            at `sigma` included, and with "SA" those just below. It may be traced.
        B: A positive definite operator. The identity by default. If both can be factorised it may
            be semidefinite, or indefinite beside a definite `A`. "SA" and "LA" then ask for the
            eigenvalues that have `v'Bv > 0`, such as the least positive buckling loads.
        C: Constraints `C'V = 0`, one in each column: an array or a sparse matrix of shape `(n, m)`,
            a vector, or a pytree as for `X0`. Columns may be redundant. Or a function that projects
            orthogonally onto the vectors that are allowed, such as a symmetry sector.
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
        certify: Whether to check that no eigenvalue was missed. Without that check, success
            promises k accurate pairs, as ARPACK does, and a copy of a repeated one may be missing.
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
    if (
        isinstance(A, Operator)
        and target.kind == "near"
        and B is None
        and preconditioner is None
        and not target.side
    ):
        preconditioner = stop_gradient(A).factorize(jax.lax.stop_gradient(target.centre))
    arguments = check_arguments(A, B, preconditioner, C, fixed, X0, like)
    check_count(k, "`k`", arguments.space, fixed)
    options = Options(rtol=rtol, atol=atol, max_steps=max_steps, history=history, progress=progress)
    check_key(key)
    throw = static_flag(throw, "throw")
    method, certify = _check_method(method, dense), static_flag(certify, "certify")
    request = Request("eigsh", method, options, key, k, target, certify)
    if request.method == "factorize":
        check_factorable(Facts(arguments, request))
    if target.side:
        check_one_sided(Facts(arguments, request))
    route = EigenShortcut.around(solve, arguments, request)
    solution, diagnosis = route(arguments, request, EigenFamily(iterate))
    return raise_on_failure(solution, diagnosis, "eigsh") if throw else solution


def _check_target(which: object, sigma: object) -> Target:
    """The target in the caller's units."""
    if not isinstance(which, str) or which not in _KINDS:
        hint = " Make one call for each end." * (str(which) == "BE")
        raise ValueError(f"`which` must be one of {', '.join(_KINDS)}, but is {which!r}.{hint}")
    if sigma is None:
        return Target(_KINDS[which])
    if which == "SM":
        raise ValueError(
            '`sigma` goes with "LM" for the eigenvalues nearest to it, and with "LA" or "SA" for '
            'those just above or below it, but not with `which="SM"`.'
        )
    return Target("near", as_real_scalar(sigma, "sigma"), {"LA": 1, "SA": -1}.get(which, 0))


def _check_method(method: Path | None, dense: bool | None) -> Path | None:
    check_method(method, get_args(Path))
    if dense is None:
        return method
    if method is not None:
        raise ValueError("Pass `method` or `dense`, not both.")
    return "dense" if static_flag(dense, "dense") else "iterate"


def iterate(reduced: Reduced, request: Request, plan: Plan, wanted: ArrayLike) -> Judged:
    k, target = request.k, request.target
    problem, diagnosis, X0 = reduced.prepared(k, plan.entries)
    finite = Failure(~jnp.isfinite(target.centre), Status.non_finite, "`sigma` is NaN or inf.")
    diagnosis, alone = diagnosis.then([finite]), not (problem.B or problem.preconditioner)
    problem, products = (problem, 0) if plan.method == "lanczos" else problem.measured()
    resolvent = band_resolvent(problem) if plan.method == "iterate" else None
    filters = plan.method == "iterate" and alone and (target.kind != "near" or resolvent is None)
    if plan.method != "factorize":
        active, dense = ~diagnosis.failed & wanted, plan.method == "dense"
        problem, faults = (
            problem.with_ends(active)
            if filters
            else problem.with_definite_mass(active, dense=dense)
        )
        diagnosis = diagnosis.then(faults)

    steps, target = request.options.max_steps, problem.scaled_target(target)
    if steps is None:
        # A step of LOBPCG takes three block products, and one of the filter up to thousands.
        steps = 300 if alone or plan.first == "factorize" else 10_000
    active = ~diagnosis.failed & wanted
    certify = request.certify or plan.first == "dense"
    controls = Controls("eigsh", request.options, steps, active, plan.budget, plan.spare, certify)
    if plan.method == "lanczos":
        outcome = solve_by_lanczos(problem, target, k, X0, controls)
    elif plan.method == "dense":
        outcome = solve_densely(problem, target, k, controls, quick=plan.quick)
    elif plan.method == "factorize":
        size = problem.space.size
        outcome = in_turn_if_large(size, solve_by_factors, problem, target, k, X0, controls)
    else:
        method: type[Method] = Filtered if filters else LOBPCG
        if target.kind == "near" and resolvent is None and problem.preconditioner is None:
            method = EndFirst
        elif target.kind == "low" and not alone and problem.preconditioner is None:
            problem = problem.with_large_rows_damped()
        outcome = search(method(problem, target, k, resolvent), X0, controls)
    log = outcome.log._replace(num_matvecs=outcome.log.num_matvecs + products)
    outcome = outcome._replace(log=log, tied=outcome.tied if certify else None)
    return Judged.of(problem, outcome, diagnosis)
