"""Refining an invariant subspace."""

from typing import Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from .._core import blocks
from .._core.blocks import Block
from .._core.dtypes import RealLike, epsilon
from .._core.implicit import hermitian_solve, stop_gradient
from .._core.options import FixedLike, Options, static_flag
from .._core.results import Diagnosis, Failure, Status, raise_on_failure
from .._core.space import Space
from .._core.stages import run_compiled
from .._core.vectors import all_finite, as_pytree, reciprocal
from .._core.widening import keeping_double
from .._linalg.orthonormal import orthonormalise, polishing
from .._operators.convert import OperatorLike, SparseLike
from .._pencil.arguments import Arguments, Request
from .._pencil.choice import Facts, Plan, check_factorable, choose
from .._pencil.driver import solve
from .._pencil.factored import Factored
from .family import EigenFamily, with_gradients
from .inputs import check_arguments, check_count, check_method
from .outcome import Controls, Judged
from .reduction import Eigenproblem, Reduced, reduce_to_unit_scale
from .resolvent import any_resolvent, reduces_to_bands
from .ritz import rayleigh_ritz
from .solution import EigenSolution
from .solvers.grassmann import iterate, solve_plain

_DEFAULT_MAX_STEPS = 100


@keeping_double
def grqi(
    A: OperatorLike,
    X0: PyTree,
    *,
    B: OperatorLike | None = None,
    C: PyTree | SparseLike | None = None,
    fixed: FixedLike | None = None,
    safeguard: bool = True,
    preconditioner: OperatorLike | None = None,
    method: Literal["factorize", "iterate"] | None = None,
    rtol: RealLike | None = None,
    atol: RealLike = 0,
    max_steps: int | None = None,
    throw: bool = True,
    history: bool = False,
    progress: bool = False,
) -> EigenSolution:
    """Refine the span of `X0` to an invariant subspace of `A v = lam B v`, converging cubically.

    Success promises an invariant subspace, and not which one. The result is differentiable in `A`,
    `B` and `C`, in either mode and to any order.

    Args:
        A: A symmetric or Hermitian operator, in any form that `as_operator` takes. The shifted
            systems of a band matrix are solved directly, and a dense array is reduced to one once.
            All others go to MINRES, which sparse factorisations precondition.
        X0: Shape `(n, p)` or `(n,)`: any basis, with independent columns of any scale.
        B: A positive definite operator. The identity by default.
        C: Constraints `C'V = 0`, as in `eigsh`. `X0` is projected to meet them.
        fixed: A boolean mask, or indices, of entries to hold at zero.
        safeguard: Whether to damp long steps, which keeps to the subspace nearest the start.
            Without it this is the published iteration.
        preconditioner: For MINRES, an approximate inverse of `A - s B` with s near the eigenvalues.
            It may be indefinite. With it, a dense array is not reduced.
        method: Whether MINRES is preconditioned by factorisations ("factorize") or not
            ("iterate"). By default it is where the sparse pattern makes that pay and there is no
            `preconditioner`.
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
    arguments = _check(A, B, preconditioner, C, fixed, X0, "X0")
    options = Options(rtol=rtol, atol=atol, max_steps=max_steps, history=history, progress=progress)
    safeguard, throw = static_flag(safeguard, "safeguard"), static_flag(throw, "throw")
    check_method(method, ("factorize", "iterate"))
    request = Request("grqi", method, options, None, blocks.width(arguments.start))
    if method == "factorize":
        check_factorable(Facts(arguments, request))
    found = solve(arguments, request, EigenFamily(jax.tree_util.Partial(_iterate, safeguard)))
    return raise_on_failure(*found, "grqi") if throw else found[0]


def grqi_step(A: OperatorLike, X: PyTree, *, throw: bool = True) -> PyTree[Array]:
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
    arguments, throw = _check(A, None, None, None, None, X, "X"), static_flag(throw, "throw")
    options = Options(rtol=None, atol=0, max_steps=1, history=False, progress=False)
    space, plan = arguments.space, choose(Facts(arguments, Request("grqi", None, options)))
    assert plan is not None
    basis = run_compiled("grqi_step", _step, space.size, arguments, plan, throw=throw)
    is_vector = Space.of(jnp.asarray(X) if space.is_flat else X) == space
    return blocks.columns(basis, 0) if is_vector else basis


def _check(
    A: OperatorLike,
    B: OperatorLike | None,
    preconditioner: OperatorLike | None,
    C: PyTree,
    fixed: FixedLike | None,
    X0: PyTree,
    name: str,
) -> Arguments:
    if X0 is None:
        raise TypeError(f"`{name}` must be a basis to refine. For a cold start use `eigsh`.")
    arguments = check_arguments(A, B, preconditioner, C, fixed, X0, None, name)
    check_count(blocks.width(arguments.start), f"The width of `{name}`", arguments.space, fixed)
    return arguments


def _iterate(
    safeguard: bool, reduced: Reduced, request: Request, plan: Plan, wanted: ArrayLike
) -> Judged:
    (problem, diagnosis, _), start = _prepared(reduced, plan, wanted, "X0")
    steps = _DEFAULT_MAX_STEPS if request.options.max_steps is None else request.options.max_steps
    controls = Controls("grqi", request.options, steps, ~diagnosis.failed & wanted)
    shared = Factored.without_a_factor(problem) if plan.method == "factorize" else None
    resolvent = None if shared else any_resolvent(problem, controls.active)
    outcome = iterate(problem, resolvent, shared, start, safeguard, controls)
    return Judged.of(problem, outcome, diagnosis)


def _step(arguments: Arguments, plan: Plan) -> tuple[PyTree[Array], Diagnosis]:
    reduced = reduce_to_unit_scale(stop_gradient(arguments), None, 0, None)
    reduced = reduced._replace(start=arguments.start)
    (problem, diagnosis, X0), start = _prepared(reduced, plan, True, "X")
    pencil, active = with_gradients(arguments, problem), ~diagnosis.failed
    # A constant change of basis keeps the subspace. This one makes H diagonal, as `solve` needs.
    values, weights = rayleigh_ritz(problem, start * active)
    X = _following(X0, blocks.mix(start, weights))
    H = blocks.hermitian_part(blocks.gram(X, pencil.A(X, hermitian=True)))
    resolvent = any_resolvent(problem, active & all_finite(jax.lax.stop_gradient(H)))

    def invert(rhs: Block) -> Block:
        shared = Factored.without_a_factor(problem) if plan.method == "factorize" else None
        (Z, solved, _), _ = solve_plain(problem, resolvent, shared, values, rhs * active)
        return Z * jnp.where(solved, 1, jnp.nan)

    Z = hermitian_solve(lambda Z: pencil.A(Z, hermitian=True) - blocks.mix(Z, H), X, invert)
    Z = blocks.at_unit_size(Z)
    basis = _following(Z, orthonormalise(jax.lax.stop_gradient(Z)))

    message = "A shifted system was not solved. Use `grqi`, which takes a preconditioner."
    finite = all_finite(jax.lax.stop_gradient(basis))
    diagnosis = diagnosis.then([Failure(~finite, Status.stagnated, message)])
    return as_pytree(basis * jnp.where(diagnosis.failed, jnp.nan, 1)), diagnosis


def _following(X: Block, basis: Block) -> Block:
    """The orthonormal `basis` of the span of X, with the derivatives of that span."""
    still = jax.lax.stop_gradient(X)
    basis += blocks.mix(X - still, jnp.linalg.inv(blocks.gram(basis, still)))
    # Each step doubles the order to which the basis stays orthonormal. The derivative of a
    # factorisation would hold independent LAPACK calls.
    for _ in range(3):
        basis = blocks.mix(basis, polishing(blocks.gram(basis, basis)))
    return basis


def _prepared(reduced: Reduced, plan: Plan, wanted: ArrayLike, name: str) -> tuple[Reduced, Block]:
    """The problem with B tested, and an orthonormal basis for the start."""
    width = blocks.width(reduced.start)
    problem, diagnosis, given = reduced.prepared(width, plan.entries)
    assert given is not None
    active, dense = ~diagnosis.failed & wanted, reduces_to_bands(problem)
    problem, faults = problem.with_definite_mass(active, dense=dense)
    diagnosis = diagnosis.then(faults)
    # The factor makes these LAPACK calls wait for that of B.
    X0 = jax.lax.stop_gradient(given) * ~diagnosis.failed
    start = problem.orthonormalise(X0)
    dependent = Failure(
        ~(_independence(problem, X0, start) > 8 * width * epsilon(problem.dtype)),
        Status.invalid_input,
        f"`{name}` is rank-deficient: to working precision, and within `fixed` and `C`, "
        "a column is zero or a combination of the others. Leave such columns out.",
    )
    return Reduced(problem, diagnosis.then([dependent]), given), start


def _independence(problem: Eigenproblem, X: Block, basis: Block) -> Array:
    """The least singular value of X with unit columns, given a basis that spans it."""
    if blocks.width(X) == 1:
        return jnp.sign(blocks.peaks(X)[0])
    factor = blocks.gram(problem.mass(basis), X)
    factor = jnp.nan_to_num(factor * reciprocal(blocks.lengths(factor)))
    return jax.lax.linalg.svd(factor, compute_uv=False)[-1]
