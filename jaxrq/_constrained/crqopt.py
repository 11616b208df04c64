"""The linearly constrained Rayleigh quotient."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int, PRNGKeyArray

from .._batches.constrained import CRQShortcut
from .._core.dtypes import Numbers, RealLike, as_numbers, is_traced
from .._core.implicit import substitute
from .._core.options import (
    FixedLike,
    Options,
    Selection,
    as_mask_or_indices,
    check_fixed,
    check_key,
    static_flag,
)
from .._core.results import Diagnosis, Solution, raise_on_failure
from .._core.space import Space
from .._core.widening import keeping_double
from .._operators.base import LinearMap
from .._operators.convert import (
    OperatorLike,
    SparseLike,
    acting_on,
    as_operators,
    as_sparse,
    dtypes_of,
    is_sparse,
)
from .._operators.sparse import Sparse
from .._pencil.arguments import FEW_COLUMNS, Arguments, Request
from .._pencil.choice import Facts, choose
from .._pencil.driver import Attempt, solve
from .problem import Problem, times
from .reduce import Reduction
from .solve import SphereFamily, check_solver, is_dense, with_derivative
from .sphere import Solver

# A sparse C with at most this many entries in all is made dense.
_FEW_ENTRIES = 2**18


class CRQSolution(Solution):
    """The result of `crqopt`, with the fields of `Solution` besides these.

    Attributes:
        vector: The minimiser v. It is NaN where the input allows no answer.
        value: `v'Av`.
        multiplier: `lam` in `A v = lam B v + C mu`, which holds on the entries not fixed.
        constraint_multipliers: `mu`, with one entry for each column of `C`.
        hard_case: True where, to the tolerance, the minimiser is not unique.
        num_matvecs: The number of products with `A`, those of the checks included.
        proved: Whether a full decomposition or inertia shows that the minimum is global. Otherwise
            that was checked from a random start, or not at all.
    """

    vector: Inexact[Array, "*lanes n"]
    value: Float[Array, "*lanes"]
    multiplier: Float[Array, "*lanes"]
    constraint_multipliers: Inexact[Array, "*lanes m"]
    hard_case: Bool[Array, "*lanes"]
    num_matvecs: Int[Array, "*lanes"]
    proved: Bool[Array, "*lanes"]

    _long: ClassVar[tuple[str, ...]] = ("vector",)
    _shown: ClassVar[tuple[str, ...]] = "value", "multiplier"


@keeping_double
def crqopt(
    A: OperatorLike,
    C: Numbers | SparseLike | None = None,
    b: Numbers | None = None,
    *,
    B: OperatorLike | None = None,
    fixed: FixedLike | None = None,
    fixed_values: Numbers = 0,
    solver: Solver | None = None,
    preconditioner: OperatorLike | None = None,
    v0: Numbers | None = None,
    key: PRNGKeyArray | None = None,
    rtol: RealLike | None = None,
    atol: RealLike = 0,
    max_steps: int | None = None,
    throw: bool = True,
    history: bool = False,
    progress: bool = False,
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
        solver: `Dense()`, `Factorized()`, `Davidson()`, `Lanczos()`, `LOPCG()`, `ProjectedPower()`,
            `EigenvalueDual()` or a `Solver` of your own. The default is `LOPCG()` with a
            preconditioner, and otherwise `Dense()` up to 256 unknowns and `Davidson()` for sparse
            matrices from 10,000. For the rest it is `Lanczos()`, or with `B` or `v0` `LOPCG()`. If
            an iteration is slow another solver takes over: `Factorized()`, where the pattern suits.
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
    arguments = _check_arguments(A, B, preconditioner, C, b, fixed, fixed_values, v0)
    options = Options(rtol=rtol, atol=atol, max_steps=max_steps, history=history, progress=progress)
    throw, request = static_flag(throw, "throw"), Request("crqopt", solver, options, key)
    check_key(key)
    check_solver(arguments, request)
    route = (
        CRQShortcut[CRQSolution].around(solve, arguments, request) if is_dense(request) else solve
    )
    solution, diagnosis = route(arguments, request, SphereFamily(_conclude))
    return raise_on_failure(solution, diagnosis, "crqopt") if throw else solution


def constrained_minimum(
    A: OperatorLike,
    C: Numbers | SparseLike | None = None,
    b: Numbers | None = None,
    *,
    wanted: Bool[Array, ""],
    options: Options,
    fixed: FixedLike | None = None,
    fixed_values: Numbers = 0,
    preconditioner: OperatorLike | None = None,
    v0: Numbers | None = None,
    key: PRNGKeyArray | None = None,
) -> CRQSolution:
    """`crqopt` for its vector alone, which never raises.

    A lane that is not `wanted` fails without doing any work.
    """
    arguments = _check_arguments(A, None, preconditioner, C, b, fixed, fixed_values, v0)
    request = Request("crqopt", None, options, key)
    plan = choose(Facts(arguments, request))
    assert plan is not None
    family = SphereFamily(_conclude, wanted, value_matters=False)
    return solve(arguments, request._replace(method=plan.method), family)[0]


def _conclude(
    arguments: Arguments, reduction: Reduction, found: Attempt
) -> tuple[CRQSolution, Diagnosis]:
    answer, shared = with_derivative(Problem.of(arguments, reduction.weights), reduction, found)
    v = times(reduction.weights, answer.vector)
    if reduction.weights is not None and arguments.fixed is not None:
        # Rescaling leaves rounding on the fixed entries.
        exact = arguments.constraints(v.dtype)[0].fill(v)
        v = substitute(~jnp.isnan(v), jax.lax.stop_gradient(exact), v)
    assert answer.constraint_multipliers is not None
    return CRQSolution(
        vector=v,
        value=answer.value,
        multiplier=answer.multiplier,
        constraint_multipliers=answer.constraint_multipliers,
        **vars(shared),
    ), found.diagnosis


def _check_arguments(
    A: OperatorLike,
    B: OperatorLike | None,
    preconditioner: OperatorLike | None,
    C: Numbers | SparseLike | None,
    b: Numbers | None,
    fixed: FixedLike | None,
    fixed_values: Numbers,
    v0: Numbers | None,
) -> Arguments:
    if fixed is None and not (np.isscalar(fixed_values) and fixed_values == 0):
        raise ValueError("`fixed_values` was given without `fixed`, which says where they go.")
    if C is None and b is not None:
        raise ValueError("`b` was given without `C`. The constraints are `C'v = b`.")

    operators = as_operators(A=A, B=B, preconditioner=preconditioner)
    columns = None if C is None else _as_columns(C)
    C_values = jax.ShapeDtypeStruct((), columns.dtype) if isinstance(columns, Sparse) else columns
    given = dtypes_of(C=C_values if is_sparse(C) else C, b=b, fixed_values=fixed_values, v0=v0)
    b = None if b is None else as_numbers(b, "b")
    v0 = None if v0 is None else as_numbers(v0, "v0")
    fixed = None if fixed is None else as_mask_or_indices(fixed)
    values = None if fixed is None else as_numbers(fixed_values, "fixed_values")
    size = _size(operators, columns, fixed, v0)
    fitted = acting_on(Space.flat(size), operators)

    if columns is not None:
        _check_equations(columns, b, size)
    if v0 is not None and v0.shape != (size,):
        raise ValueError(f"`v0` must have shape {(size,)}, but has shape {v0.shape}.")
    if fixed is not None and values is not None:
        fixed = _check_fixed(fixed, values, size)
    large = isinstance(columns, Sparse) and math.prod(columns.shape) > _FEW_ENTRIES
    return Arguments(
        *fitted,
        Space.flat(size),
        given,
        start=v0,
        C=columns,
        fixed=fixed,
        b=b,
        fixed_values=values,
        keeps_sparse=large and columns is not None and columns.shape[1] > FEW_COLUMNS,
    )


def _as_columns(C: Numbers | SparseLike) -> Array | Sparse:
    if not is_sparse(C):
        return as_numbers(C, "C")
    if 0 in C.shape:
        return jnp.zeros(C.shape, C.dtype)
    if not isinstance(C, Sparse) and len(C.shape) == 1:
        return as_numbers(C.todense(), "C")
    return as_sparse(C, "C")


def _size(
    operators: dict[str, LinearMap | None],
    C: Array | Sparse | None,
    fixed: Selection | None,
    v0: Array | None,
) -> int:
    mask = fixed if fixed is not None and fixed.dtype == bool else None
    for source in (*operators.values(), C, mask, v0):
        if source is not None and source.shape:
            return int(source.shape[0])
    raise ValueError(
        "`A` is a function, and nothing else gives the size of the problem. Pass `C`, a boolean "
        "mask as `fixed`, or any vector of the right size and dtype as `v0`. An `Operator` can "
        "have a `shape` instead."
    )


def _check_equations(C: Array | Sparse, b: Array | None, size: int) -> None:
    if len(C.shape) not in (1, 2) or C.shape[0] != size:
        hint = " Pass its transpose." if C.shape[1:] == (size,) else ""
        raise ValueError(
            f"`C` holds one constraint in each column, so for operators of size {size} it must "
            f"have shape ({size}, m) or ({size},), but has shape {C.shape}.{hint}"
        )
    count = C.shape[1] if len(C.shape) == 2 else 1
    if b is not None and b.shape not in ((), (count,)):
        raise ValueError(
            f"`b` must be a scalar or have shape {(count,)}, one entry for each column of `C`, "
            f"but has shape {b.shape}."
        )


def _check_fixed(fixed: Selection, values: Array, size: int) -> Selection:
    """`fixed`, checked. A mask that comes with one value for each true entry becomes indices."""
    fixed = check_fixed(fixed, size)
    if fixed.dtype == bool:
        if values.shape in ((), (size,)):
            return fixed
        if is_traced(fixed):
            raise ValueError(
                f"With a traced mask, `fixed_values` must be a scalar or have shape {(size,)}, "
                f"but has shape {values.shape}."
            )
        fixed = np.flatnonzero(fixed)
    if values.shape not in ((), (size,), fixed.shape):
        raise ValueError(
            f"`fixed_values` must be a scalar, or have shape {(size,)} or {fixed.shape} (one value "
            f"for each fixed entry), but has shape {values.shape}."
        )
    return fixed
