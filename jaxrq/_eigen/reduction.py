"""From the caller's operators to a pencil at unit scale, and what can be wrong with them."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int

from .._core import blocks, vectors
from .._core.accuracy import Accuracy, rounding_level
from .._core.blocks import Block, PerColumn
from .._core.dtypes import epsilon, real_dtype, single_dtype
from .._core.options import Options, Tolerance, free_entries, krylov_step_limit
from .._core.results import Failure, Status, any_failure
from .._core.space import Seed, Space
from .._core.vectors import Real, Vector, inner, reciprocal
from .._linalg import lanczos
from .._linalg.constraints import Constraints
from .._linalg.definite import DENSE_UP_TO, Cholesky, diagonal_sizes, factorise_mass, probe_mass
from .._linalg.orthonormal import orthonormalise
from .._operators.base import LinearMap
from .._operators.measure import Measurement, measure, on_free, prepare, random_signs, row_sizes
from .inputs import Arguments
from .restriction import Restriction

_POWER_STEPS = 3


class Scaled(eqx.Module):
    """`factor * operator` on the free entries, for vectors that are zero on the rest."""

    operator: LinearMap
    factor: Real
    free: Bool[Array, " n"] | None

    def __call__(self, X: Block, *, hermitian: bool = False) -> Block:
        """With `hermitian`, the product that derivatives go through."""
        image = self.operator._apply_to_columns(X, for_derivative=hermitian)
        return on_free(self.free, image * self.factor)

    def mv(self, x: Vector) -> Vector:
        return on_free(self.free, self.operator._apply(x) * self.factor)


class Operators(NamedTuple):
    """A, B and C with their gradients."""

    A: Scaled
    B: Scaled | None
    constraints: Constraints | None = None

    def apply(self, X: Block) -> tuple[Block, Block]:
        return self.A(X, hermitian=True), X if self.B is None else self.B(X, hermitian=True)


class Eigenproblem(eqx.Module):
    """`A x = theta B x`, without gradients. The caller's eigenvalue is `unit * theta + shift`.

    Attributes:
        single: A copy of A in single precision. Products are bound by memory, so its own
            take half the time or far less.
        cholesky: The factor of B, if it was factorised.
        offset: `shift` in the units of theta.
        norm, norm_of_B: Lower bounds on the norms, within a small factor of them.
        ends: Two points in the spectrum near its ends, if they were asked for.
        width: About the width of the spectrum, and for B = I a lower bound on it.
        typical_row: The size of most rows of A, which a few huge ones do not change.
        rows, rows_of_B: One column with the scale of each unknown. For `D T D` it is about `D^2`.
        tolerance: With `atol` in the units of the residual.
        restriction: The constraints, if there are any. Products are not projected.
    """

    A: Scaled
    B: Scaled | None
    preconditioner: Scaled | None
    single: Scaled | None
    cholesky: Cholesky | None
    shift: Real
    offset: Real
    norm: Real
    norm_of_B: Real
    ends: tuple[Real, Real] | None
    width: Real
    typical_row: Real
    rows: Block
    rows_of_B: Block | None
    tolerance: Tolerance
    seed: Seed
    space: Space = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)
    num_matvecs: int = eqx.field(static=True)
    restriction: Restriction | None = None

    @property
    def unit(self) -> Real:
        return (1 if self.B is None else self.B.factor) / self.A.factor

    @property
    def vector_unit(self) -> Real | float:
        """The caller's eigenvector is this multiple of x."""
        return 1.0 if self.B is None else jnp.sqrt(self.B.factor)

    @property
    def shift_rounding(self) -> Real:
        """The shift has left the operator, but what it did to the entries stays."""
        return epsilon(self.dtype) * jnp.abs(self.offset)

    @property
    def share(self) -> Real:
        """How far, as a share of itself, the last eigenvalue may hide another from the check."""
        return jnp.maximum(
            1e-3 if self.norm.dtype == np.float32 else 1e-5, 10 * self.tolerance.rtol
        )

    @property
    def krylov_steps(self) -> int:
        return krylov_step_limit(self.space.size)

    @property
    def dimension(self) -> Int[Array, ""] | int | None:
        """How many eigenpairs there are. That is not known with a sparse C."""
        size = self.space.size if self.A.free is None else jnp.sum(self.A.free)
        if self.restriction is None:
            return size
        return None if (rank := self.restriction.rank) is None else size - rank

    def project(self, X: Block) -> Block:
        """The part of X that meets the constraints."""
        return X if self.restriction is None else self.restriction.project(X)

    def restricted(self, A: Scaled, shift: Real) -> Callable[[Block], Block]:
        """The projection of `(A - shift) x`, for this problem's A or its `single` copy."""

        def apply(X: Block) -> Block:
            return A(X) - X * shift

        dtype = self.dtype if A is self.A else single_dtype(self.dtype)
        return apply if self.restriction is None else self.restriction.after(apply, dtype)

    def orthonormalise(
        self, X: Block, against: tuple[Block, Block] | None = None, needed: ArrayLike = True
    ) -> Block:
        """Under B, and within the constraints."""
        project = None if self.restriction is None else self.project
        return self.project(orthonormalise(X, self.B, against, needed, project))

    def mass(self, X: Block) -> Block:
        """`B X`."""
        return X if self.B is None else self.B(X)

    def shifted(self, shifts: PerColumn | Real, X: Block) -> Block:
        """`(A - shift B) x`, with one shift for all columns or one for each."""
        return self.A(X) - self.mass(X) * shifts

    def rounding(self, values: Float[Array, "*k"]) -> Float[Array, "*k"]:
        """The rounding level of the residual of a vector of unit length."""
        return rounding_level(jnp.maximum(self.norm, jnp.abs(values) * self.norm_of_B))

    def accuracy(self, X: Block, R: Block, values: PerColumn, size: PerColumn) -> Accuracy:
        """That of X, which leaves the residuals R in systems with `A - value B`."""
        value, masses = jnp.abs(values + self.offset), self.rows_of_B
        rows = self.rows + (value if masses is None else masses * value)
        norm = jnp.maximum(self.norm, jnp.abs(values) * self.norm_of_B) + jnp.abs(self.offset) / 8
        plain = Accuracy.in_norm(blocks.lengths(X), blocks.lengths(R), size, norm)
        return Accuracy.of(X, R, size, rows, masses, blocks.inners).at_most(plain)

    def random(self, number: int | Array, columns: int) -> Block:
        """Each `number` gives a block that is unrelated to the others."""
        seed = self.seed + jnp.asarray(number + 8).astype(np.uint32)
        return self.project(on_free(self.A.free, self.space.random(seed, self.dtype, columns)))

    def standard_form(self, wanted: Bool[Array, ""]) -> Inexact[Array, "n n"]:
        """`L^-1 A L^-'`, with zeros in the fixed rows and columns, and all zero if not `wanted`."""
        matrix, free = self.A.operator._matrix(self.space.size, self.dtype), self.A.free
        kept = wanted if free is None else wanted & free & free[:, None]
        matrix = jnp.where(kept, matrix * self.A.factor, 0)
        return matrix if self.cholesky is None else self.cholesky.standard_form(matrix)


class Reduced(NamedTuple):
    """The start `X0` has its gradients, and columns of unit size."""

    problem: Eigenproblem
    pencil: Operators
    X0: Block | None
    failures: list[Failure]


def reduce_to_unit_scale(
    arguments: Arguments,
    count: int,
    options: Options,
    seed: Seed,
    *,
    factorise: bool,
    find_ends: bool = False,
    check_mass: bool = True,
) -> Reduced:
    """The problem of finding `count` eigenpairs.

    B is tested for definiteness with `check_mass`, and a large one is made dense with `factorise`.
    """
    space, dtype, free = arguments.space, arguments.working_dtype(), None
    tolerance = options.tolerance(dtype)
    failures = [tolerance.failure()]
    if arguments.fixed is not None:
        free, bad_indices = free_entries(arguments.fixed, space.size)
        message = f"`fixed` leaves fewer free entries than the {count} eigenvectors asked for."
        failures += [*bad_indices, Failure(jnp.sum(free) < count, Status.invalid_input, message)]
    X0 = arguments.X0
    if X0 is not None:
        X0 = blocks.at_unit_size(on_free(free, jax.tree.map(lambda x: x.astype(dtype), X0)))
        finite = vectors.all_finite(jax.lax.stop_gradient(X0))
        failures.append(Failure(~finite, Status.non_finite, "The start holds NaN or inf."))
    x, y = (on_free(free, random_signs(space, seed + np.uint32(i), dtype)) for i in (0, 1))
    probes = blocks.join(_as_column(x), _as_column(y))

    def scale(name: str, operator: LinearMap, centre: bool) -> tuple[Scaled, Real, Measurement]:
        prepared = prepare(operator, space.size, dtype, centre=centre)
        still = jax.lax.stop_gradient(prepared)
        images = None
        if operator._is_array:  # One pass over it gives both.
            both = still.operator._apply_to_columns(probes)
            images = blocks.columns(both, 0), blocks.columns(both, 1)
        found = measure(name, still, (x, y), free, tolerance.rtol, images)
        failures.extend(found.failures)
        return Scaled(prepared.operator, _factor(found, still.shift), free), still.shift, found

    moving_A, shift, of_A = scale("A", arguments.A, arguments.B is None)
    A, single, ends = jax.lax.stop_gradient(moving_A), None, None
    if find_ends:
        single = _in_single(A)
        # An array has lost its shift, which is all that could hide its width in single precision.
        coarse = single is not None and A.operator._is_array
        run = (single.mv, vectors.in_single(x)) if single and coarse else (A.mv, x)
        low, high = (end.astype(shift.dtype) for end in lanczos.extreme_ritz_values(*run))
        ends, norm = (low, high), jnp.maximum(-low, high)
    else:
        norm = _power_norm(A, of_A.image)
    norm = jnp.where(of_A.norm == 0, 1, jnp.maximum(norm, of_A.norm))
    message = "A product with `A` holds NaN or inf."
    failures.append(Failure(~jnp.isfinite(norm), Status.non_finite, message))

    moving_B = B = cholesky = rows_of_B = preconditioner = None
    norm_of_B, width, residual_factor = jnp.ones_like(norm), of_A.width, A.factor
    if arguments.B is not None:
        moving_B, _, of_B = scale("B", arguments.B, False)
        B = jax.lax.stop_gradient(moving_B)
        norm_of_B = jnp.maximum(_power_norm(B, of_B.image), of_B.norm)
        inverse = reciprocal(inner(of_B.image, of_B.image))
        deviation = of_A.image - of_B.image * (inner(of_B.image, of_A.image) * inverse)
        width = 2 * jnp.sqrt(inner(deviation, deviation) * inverse)
        residual_factor /= jnp.sqrt(B.factor)
        sizes = diagonal_sizes(B.operator, space, dtype, free, seed + np.uint32(2)) * B.factor
        if not check_mass and (absolute := B.operator._absolute()) is not None:
            # A row without mass has no rounding to excuse anything with.
            sums = absolute._product(jnp.ones(space.size, real_dtype(dtype))) * B.factor
            sizes = space.unflatten(jnp.minimum(space.flatten(sizes), sums))
        rows_of_B = _as_column(sizes * jnp.maximum(norm_of_B / _largest(sizes), 1))
    if arguments.preconditioner is not None:
        preconditioner = scale("preconditioner", arguments.preconditioner, False)[0]

    tested = B if check_mass else None
    if tested and (factorise or tested.operator._is_array or space.size <= DENSE_UP_TO):
        matrix = tested.operator._matrix(space.size, dtype) * tested.factor
        cholesky, indefinite = factorise_mass(matrix, free, None)
        failures += indefinite
    elif tested:
        start = on_free(free, space.random(seed + np.uint32(4), dtype))
        failures += probe_mass(tested.mv, sizes, start, ~any_failure(failures))

    rows, products = row_sizes(A.operator, A.factor, free, (x, y), shift * A.factor, norm)
    problem = Eigenproblem(
        A=A,
        B=B,
        preconditioner=jax.lax.stop_gradient(preconditioner),
        single=single,
        cholesky=cholesky,
        shift=shift,
        offset=shift * A.factor,
        norm=norm,
        norm_of_B=norm_of_B,
        ends=ends,
        width=width,
        typical_row=of_A.typical_row,
        rows=_as_column(rows),
        rows_of_B=rows_of_B,
        tolerance=Tolerance(tolerance.rtol, tolerance.atol * residual_factor),
        seed=seed,
        space=space,
        dtype=dtype,
        num_matvecs=2 + products + (lanczos.RITZ_STEPS if find_ends else _POWER_STEPS),
    )
    return Reduced(problem, Operators(moving_A, moving_B), X0, failures)


def _factor(found: Measurement, shift: Real) -> Real:
    # Nothing is left of a multiple of the identity. It still needs a size to measure rounding by.
    nominal = jnp.maximum(jnp.abs(shift), jnp.finfo(shift.dtype).tiny ** 0.25)
    return 1 / jnp.where(found.norm == 0, vectors.power_of_two(nominal), found.unit)


def _in_single(A: Scaled) -> Scaled | None:
    copy = A.operator._in_single(1 / A.factor) if A.factor.dtype == np.float64 else None
    return None if copy is None else Scaled(copy, jnp.ones((), np.float32), A.free)


def _power_norm(A: Scaled, start: Vector) -> Real:
    def step(_: Array, state: tuple[Vector, Real]) -> tuple[Vector, Real]:
        x = A.mv(state[0])
        length = vectors.norm(x)
        return x * reciprocal(length), length

    zero = jnp.zeros_like(A.factor)
    return jax.lax.fori_loop(np.int32(0), np.int32(_POWER_STEPS), step, (start, zero))[1]


def _largest(x: Vector) -> Real:
    return -vectors.least_entry(-x)


def _as_column(x: Vector) -> Block:
    return jax.tree.map(lambda leaf: leaf[..., None], x)
