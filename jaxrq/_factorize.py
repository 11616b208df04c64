"""A reusable factorisation of `A - shift B`, and the counts of eigenvalues that inertia gives."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact, Int

from ._core.accuracy import imprecise
from ._core.dtypes import Numbers, RealLike, as_numbers, as_real_scalar, epsilon, real_dtype
from ._core.implicit import Linearisation, attach_derivative, hermitian_solve, stop_gradient
from ._core.ladder import resized
from ._core.options import static_flag
from ._core.results import (
    PRECISION_HINT,
    Diagnosis,
    Failure,
    Status,
    StatusArray,
    any_failure,
    raise_on_failure,
)
from ._core.space import Space, seed_of
from ._core.stages import as_stage, run_compiled
from ._core.vectors import Real, all_finite, largest_size, reciprocal
from ._core.widening import keeping_double
from ._linalg.factor.entries import Entries
from ._linalg.factor.inertia import ABOVE, BELOW, BY_ROWS, FAR_BELOW, count_signs
from ._linalg.factor.lookup import analyse, check_factorable, entries_of
from ._linalg.factor.shifted_matrix import Factor, Nearest, ShiftedMatrix, Tall
from ._operators.base import Columns, LinearMap
from ._operators.convert import OperatorLike, System, acting_on, as_operators
from ._operators.measure import measure, on_free, prepare, random_signs

# An eigenvalue may count as equal to an end if rounding blurs it by at most this share of that end.
_MOST_BLUR = 1e-3


class Inertia(NamedTuple):
    """How many eigenvalues of a matrix are negative, zero to working precision, and positive."""

    negative: Int[Array, "*lanes"]
    zero: Int[Array, "*lanes"]
    positive: Int[Array, "*lanes"]


class _Terms(NamedTuple):
    """`A - shift B`, with its gradients."""

    A: LinearMap
    B: LinearMap | None
    shift: Real

    def apply(self, X: Tall) -> Tall:
        mass_image = X if self.B is None else self.B._hermitian_product(X)
        return self.A._hermitian_product(X) - self.shift * mass_image


class Factorization(LinearMap):
    """The result of `factorize`: a pytree, and as an operator the inverse of `A - shift B`.

    So it can be a `preconditioner`, and `F @ rhs` is `F.solve(rhs)` without refinement.

    Attributes:
        inertia: The numbers of `negative`, `zero` and `positive` eigenvalues of `A - shift B`. For
            a definite `B`, the first is how many eigenvalues of `(A, B)` lie below `shift`.
        status: How the factorisation ended. Compare it with `jaxrq.Status`.
    """

    inertia: Inertia
    status: StatusArray
    _terms: _Terms
    _matrices: ShiftedMatrix
    _factor: Factor
    _nearest: Nearest
    _size: int = eqx.field(static=True)
    _throw: bool = eqx.field(static=True, default=False)

    @property
    def success(self) -> Bool[Array, "*lanes"]:
        """Whether the matrix is regular to working precision, and `inertia` is exact."""
        return self.status == Status.success

    @property
    def shape(self) -> tuple[int, int]:
        return self._size, self._size

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(jax.dtypes.canonicalize_dtype(self._matrices.storage.A.dtype))

    @keeping_double
    def solve(self, rhs: Numbers, *, throw: bool | None = None) -> Inexact[Array, " n *block"]:
        """The x with `(A - shift B) x = rhs`, for `rhs` of shape `(n,)` or `(n, k)`.

        It is refined until its backward error is rounding in every row, and fails if rounding could
        change it by 1%. It is differentiable in `A`, `B`, `shift` and `rhs`, to any order.

        Args:
            throw: Whether a failure raises. Otherwise each column that fails is NaN. The default
                is what `factorize` was given.
        """
        throw = self._throw if throw is None else static_flag(throw, "throw")
        rhs = as_numbers(rhs, "rhs")
        if rhs.ndim not in (1, 2) or len(rhs) != self.shape[0]:
            raise ValueError(
                f"`rhs` must have shape ({self.shape[0]},) or ({self.shape[0]}, k), but has shape "
                f"{rhs.shape}."
            )
        if self.status.shape:
            raise ValueError("This is a batch of factorisations. Call `solve` under `jax.vmap`.")
        if rhs.size == 0:
            return rhs.astype(self.dtype)
        X, diagnosis = _solve(self._whole, resized(rhs, self._matrices.size), True)
        X = raise_on_failure(X, diagnosis, "Factorization.solve") if throw else X
        return resized(X, self._size)

    def _product(self, x: Columns) -> Columns:
        X = _solve(self._whole, resized(x, self._matrices.size), False)[0]
        return resized(X, self._size).astype(x.dtype)

    @property
    def _whole(self) -> "Factorization":
        """With the padding of its matrices, on which it is zero."""
        return dataclasses.replace(self, _size=self._matrices.size)

    def _padded(self, size: int) -> "Factorization | None":
        return self._whole if size == self._matrices.size else None

    def _specialise(self, size: int, dtype: np.dtype) -> "Factorization":
        return self

    def _in_single(self, unit: Real) -> None:
        return None


@keeping_double
def factorize(
    A: OperatorLike, *, B: OperatorLike | None = None, shift: RealLike = 0.0, throw: bool = True
) -> Factorization:
    """Factorise `A - shift B`, which may be indefinite, for any number of solves.

    A sparse pattern is ordered and analysed once, on the host. The values and `shift` may be traced
    and batched, and equal patterns share the analysis and the compiled code.

    Args:
        A: A symmetric or Hermitian array, band matrix, or sparse matrix with concrete indices.
        B: Likewise. The identity by default.
        shift: A real number.
        throw: Whether a failure raises. Otherwise only `status` and `success` tell of it.

    Example:
        >>> import numpy as np, scipy.sparse, jaxrq
        >>> A = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(3, 3))
        >>> F = jaxrq.factorize(A, shift=1.0)
        >>> print(F.solve(np.array([-1.0, -2, 1])).round(6), F.inertia.negative)
        [1. 2. 3.] 1
    """
    (size, system, entries), shift = _check(A, B), as_real_scalar(shift, "shift")
    throw = static_flag(throw, "throw")
    F = run_compiled(
        "factorize", _factorize, system.space.size, system, entries, shift, throw=throw
    )
    return dataclasses.replace(F, _size=size, _throw=throw)


@keeping_double
def count_eigenvalues(
    A: OperatorLike,
    lower: RealLike,
    upper: RealLike,
    *,
    B: OperatorLike | None = None,
    throw: bool = True,
) -> Int[Array, ""]:
    """How many eigenvalues of `A v = lam B v` lie in `[lower, upper)`, with their multiplicity.

    It takes one factorisation for each end, and one to test `B`. An eigenvalue that is within
    rounding of an end counts as equal to it. If that rounding is more than a thousandth of the end,
    the count fails. For an end at zero, the other end or the gap to the next eigenvalue stands in.

    Args:
        A: As in `factorize`.
        lower: A number, or `-inf`.
        upper: A number that is not less, or `inf`.
        B: Positive semidefinite, or anything symmetric if `A` is positive definite. The infinite
            eigenvalues of a singular `B` are not counted.
        throw: Whether a failure raises. Otherwise the result is then -1.

    Example:
        >>> import numpy as np, jaxrq
        >>> print(jaxrq.count_eigenvalues(np.diag([0.0, 1, 1, 2]), 0, 2))
        3
    """
    ends = as_real_scalar(lower, "lower"), as_real_scalar(upper, "upper")
    (_, system, entries), throw = _check(A, B), static_flag(throw, "throw")
    arguments = system, entries, *ends
    return run_compiled("count_eigenvalues", _count, system.space.size, *arguments, throw=throw)


def _check(A: OperatorLike, B: OperatorLike | None) -> tuple[int, System, Entries | None]:
    """The number of unknowns, the matrices with any padding, and the tables of their factor."""
    operators = as_operators(A=A, B=B)
    sizes = [x.shape[0] for x in operators.values() if x is not None and x.shape is not None]
    if not sizes:
        raise TypeError("`A` must be a matrix to be factorised, but is a function.")
    space = Space.flat(sizes[0])
    first, second, _ = acting_on(space, operators)
    check_factorable(first, second, space.size)
    system = System(first, second, None, space, ())
    system = system.padded() or system
    return space.size, system, entries_of(analyse(system.A, system.B))


def _prepare(
    system: System, entries: Entries | None
) -> tuple[_Terms, ShiftedMatrix, list[Failure]]:
    space, dtype, seed = system.space, system.working_dtype(), seed_of(None)
    zero, (present, failures) = jnp.zeros((), real_dtype(dtype)), system.present()
    x, y = (on_free(present, random_signs(space, seed + i, dtype)) for i in (0, 1))

    def checked(name: str, operator: LinearMap) -> LinearMap:
        prepared = prepare(operator, space.size, dtype, centre=False)
        failures.extend(measure(name, stop_gradient(prepared), (x, y), None, zero).failures)
        return prepared.operator

    terms = _Terms(checked("A", system.A), system.B and checked("B", system.B), zero)
    matrices = ShiftedMatrix.of(*stop_gradient(terms[:2]), present, space.size, dtype, entries)
    return terms, matrices, failures


def _factorize(
    system: System, entries: Entries | None, shift: Real
) -> tuple[Factorization, Diagnosis]:
    terms, matrices, failures = _prepare(system, entries)
    terms = terms._replace(shift=shift.astype(terms.shift.dtype))
    b = -jax.lax.stop_gradient(terms.shift)
    failures.append(Failure(~jnp.isfinite(b), Status.non_finite, "`shift` is NaN or inf."))
    sound = ~any_failure(failures)
    counts = count_signs(matrices, jnp.ones_like(b), b, BY_ROWS, jnp.where(sound, BELOW, -1))
    singular = Failure(
        ~counts.regular,
        Status.singular,
        "`A - shift * B` is singular to working precision. If it truly is, move `shift`, "
        "or hold the motions that cost no energy.",
    )
    diagnosis = Diagnosis.of([*failures, singular])
    negative, zero = jnp.maximum(counts.num_negative, 0).astype(int), counts.num_zero.astype(int)
    inertia = Inertia(negative, zero, jnp.where(sound, matrices.num_free - negative - zero, 0))
    parts = terms, matrices, counts.factor, counts.nearest, matrices.size
    return Factorization(inertia, diagnosis.status, *parts), diagnosis


class _Equations(Linearisation[tuple[_Terms, Tall], Tall]):
    """`(A - shift B) X = rhs`."""

    matrices: ShiftedMatrix
    factor: Factor
    nearest: Nearest
    failed: Bool[Array, ""]
    refined: bool = eqx.field(static=True)

    def solve(self, rhs: Tall) -> Tall:
        if not self.refined:
            return jnp.where(self.failed, 0, self.matrices.inverse(self.factor, rhs))
        X, accurate = self.matrices.solve_accurately(self.factor, self.nearest, rhs)
        return jnp.where(self.failed, 0, jnp.where(accurate, X, jnp.nan))

    def equations(self, data: tuple[_Terms, Tall], answer: Tall) -> Tall:
        return data[1] - data[0].apply(answer)

    def tangent(self, data: tuple[_Terms, Tall], answer: Tall, change: Tall) -> Tall:
        return hermitian_solve(data[0].apply, change, self.solve)


@as_stage
def _solve(F: Factorization, rhs: Array, refined: bool) -> tuple[Columns, Diagnosis]:
    if jnp.iscomplexobj(rhs) and F.dtype.kind != "c":
        both, diagnosis = _solve(F, jnp.column_stack([rhs.real, rhs.imag]), refined)
        return jax.lax.complex(*jnp.split(both, 2, axis=1)).reshape(rhs.shape), diagnosis
    R = rhs.astype(F.dtype).reshape(len(rhs), rhs.size // len(rhs))
    parts = stop_gradient((F._matrices, F._factor, F._nearest))
    still = jax.lax.stop_gradient(R)
    X = _Equations(*parts, ~F.success, refined).solve(still)
    diagnosis = Diagnosis.of(
        [
            Failure(~F.success, Status.singular, "The factorisation failed: see its `status`."),
            Failure(~all_finite(still), Status.non_finite, "`rhs` holds NaN or inf."),
            imprecise(~all_finite(X), "the solution"),
        ]
    )
    X, failed = jnp.where(F.success, X, jnp.nan), diagnosis.failed
    X = attach_derivative((F._terms, R), X, _Equations(*parts, failed, refined), failed, failed)
    return X.reshape(rhs.shape), diagnosis


def _count(
    system: System, entries: Entries | None, lower: Real, upper: Real
) -> tuple[Int[Array, ""], Diagnosis]:
    terms, matrices, failures = _prepare(system, entries)
    ends = jax.lax.stop_gradient(jnp.stack([x.astype(terms.shift.dtype) for x in (lower, upper)]))
    message = "`lower` must not exceed `upper`, and neither may be NaN."
    failures.append(Failure(~(ends[0] <= ends[1]), Status.invalid_input, message))
    sound, eps, finite = ~any_failure(failures), epsilon(ends.dtype), jnp.isfinite(ends)
    # At an infinite end, a trace of A decides the rows in which B vanishes.
    trace = eps**2 * largest_size(matrices.storage.B) * reciprocal(largest_size(matrices.storage.A))
    has_B, sizes = system.B is not None, jnp.where(finite, jnp.abs(ends), 0)
    blurs = jnp.where(finite, _MOST_BLUR * jnp.where(ends == 0, jnp.max(sizes), sizes), jnp.inf)

    # The tasks are B, A unless B is semidefinite, and the two ends.
    tasks = (
        np.arange(4),
        jnp.array([0, 1, *jnp.where(finite, 1, trace)], ends.dtype),
        jnp.array([1, 0, *-jnp.where(finite, ends, jnp.sign(ends))], ends.dtype),
        np.array([ABOVE, BY_ROWS, BY_ROWS, BY_ROWS]),
        jnp.array([ABOVE, BY_ROWS, *jnp.where(ends == 0, FAR_BELOW, BELOW)]),
        jnp.pad(blurs, (2, 0)),
        jnp.array([has_B, has_B, *(finite | has_B)]) & sound,
    )

    def count(semidefinite: Array, task: tuple) -> tuple[Array, tuple[Array, Array]]:
        place, a, b, first, last, blur, needed = task
        needed &= (place != 1) | ~semidefinite
        counts = count_signs(matrices, a, b, first, jnp.where(needed, last, -1), blur)
        negative = jnp.where(
            needed, counts.num_negative, jnp.where(b < 0, jnp.int32(matrices.num_free), 0)
        )
        sharp = (counts.blur <= blur) | (counts.negative[BELOW] == negative)
        sharp = (negative >= 0) & (sharp | counts.zeros_stand_apart)
        return jnp.where(place == 0, negative == 0, semidefinite), (negative, sharp)

    found: tuple[Array, Array]
    semidefinite, found = jax.lax.scan(count, jnp.array(True), tasks)
    counts, sharp = found
    # Beside a definite A, each count is of the eigenvalues between zero and the shift.
    below = jnp.where(semidefinite | (ends >= 0), counts[2:], -counts[2:])
    failures += [
        Failure(
            counts[1] != 0,
            Status.not_positive_definite,
            "`B` must be positive semidefinite, or else `A` positive definite.",
        ),
        Failure(
            ~jnp.all(sharp[2:]) & (ends[0] < ends[1]),
            Status.imprecise,
            "This precision cannot tell on which side of an end some eigenvalues lie."
            + PRECISION_HINT * (ends.dtype == np.float32),
        ),
    ]
    diagnosis = Diagnosis.of(failures)
    return jnp.where(diagnosis.failed, -1, below[1] - below[0]).astype(int), diagnosis
