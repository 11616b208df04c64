"""The pencil of an eigenproblem, with the sizes of its rows, and what a method adds to it."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, PRNGKeyArray

from .._core import blocks, vectors
from .._core.accuracy import Accuracy, rounding_level
from .._core.blocks import Block, PerColumn
from .._core.dtypes import epsilon, real_dtype
from .._core.implicit import stop_gradient
from .._core.lanes import only_if
from .._core.options import Tolerance
from .._core.results import Diagnosis, Failure, Status
from .._core.space import seed_of
from .._core.tables import take
from .._core.vectors import Real, Vector, inner, reciprocal
from .._linalg import lanczos
from .._linalg.definite import diagonal_sizes
from .._linalg.factor.entries import Entries
from .._linalg.orthonormal import Removal, orthonormalise
from .._operators.banded import Banded
from .._operators.measure import typical_size
from .._operators.patterns import Reordering
from .._pencil.arguments import Arguments
from .._pencil.pencil import Pencil, Preconditioner, Scaled, measure_pencil
from .._pencil.subspace import DenseSubspace
from .._pencil.target import Target

_POWER_STEPS = 4


class Eigenproblem(Pencil):
    """The `tolerance` has its `atol` in the units of the residual.

    Attributes:
        rows, rows_of_B: One column with the scale of each unknown. For `D T D` it is about `D^2`.
        duals: Those of a dense C, for the weights `1 / rows`.
        reordering: The order that the unknowns were put in, if it is not the caller's.
        rough: Whether the products for `rows` and a closer `norm` are yet to be taken.
        ends: Two points in the spectrum near its ends, if a method has looked for them.
        single: Then also a copy of A in single precision. Products are bound by memory, so its own
            take half the time or far less.
    """

    rows: Block
    rows_of_B: Block | None
    duals: Inexact[Array, "m n"] | None
    reordering: Reordering | None
    rough: bool = eqx.field(static=True, default=False)
    ends: tuple[Real, Real] | None = None
    single: Scaled | None = None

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
        least = 1e-3 if self.norm.dtype == np.float32 else 1e-5
        return jnp.maximum(least, 10 * self.tolerance.rtol)

    def orthonormalise(
        self, X: Block, against: Removal | None = None, needed: ArrayLike = True
    ) -> Block:
        """Under B, and within the constraints."""
        project = self.project if self.subspace.is_constrained else None
        return self.project(orthonormalise(X, self.B, against, needed, project))

    def accuracy(self, X: Block, R: Block, values: PerColumn, size: PerColumn) -> Accuracy:
        """That of X, which leaves the residuals R in systems with `A - value B`."""
        value, masses = jnp.abs(values + self.offset), self.rows_of_B
        rows = self.rows + (value if masses is None else masses * value)
        norm = jnp.maximum(self.norm, jnp.abs(values) * self.norm_of_B) + jnp.abs(self.offset) / 8
        plain = Accuracy.in_norm(blocks.lengths(X), blocks.lengths(R), size, norm)
        return Accuracy.of(X, self.balanced(R), size, rows, masses, blocks.inners).at_most(plain)

    def balanced(self, R: Block) -> Block:
        """Projected residuals, with other multipliers where those leave far less in small rows."""
        if self.duals is None or not isinstance(self.subspace, DenseSubspace):
            return R
        return self.subspace.balanced(self.duals, self.rows, R)

    def standard_form(self, wanted: Bool[Array, ""]) -> Inexact[Array, "n n"]:
        """`L^-1 A L^-'`, with zeros in the fixed rows and columns, and all zero if not `wanted`."""
        matrix, free = self.A.operator._matrix(self.space.size, self.dtype), self.subspace.free
        kept = wanted if free is None else wanted & free & free[:, None]
        matrix = jnp.where(kept, matrix * self.A.factor, 0)
        return matrix if self.cholesky is None else self.cholesky.standard_form(matrix)

    def scaled_target(self, target: Target) -> Target:
        """The caller's target in these units."""
        if target.is_end:
            return target
        centre = (jnp.asarray(target.centre, self.norm.dtype) - self.shift) / self.unit
        if target.side:
            # As in a count, an eigenvalue within rounding of the centre lies above it.
            centre -= rounding_level(self.typical + jnp.abs(centre + self.offset))
        scaled = Target(target.kind, centre, target.side)
        return scaled if self.B else scaled.between(*self._enclosure())

    @property
    def typical(self) -> Real:
        """The size of the high eigenvalues, which a few huge or tiny rows do not change."""
        rows = typical_size(self.subspace.mask(self.rows))
        if self.rows_of_B is None:
            return rows
        masses = self.subspace.mask(self.space.flatten(self.rows_of_B))
        return rows * self.subspace.num_free / jnp.sum(masses)

    def _enclosure(self) -> tuple[Real, Real]:
        """An interval around the spectrum. For bands it is tight, since shifts are solved with."""
        A, wide = self.A, 16 * self.norm
        bands, absolute = A.operator._bands(), A.operator._absolute()
        if bands is None or absolute is None:
            return -wide, wide
        diagonal = bands[0].real
        radii = absolute._product(jnp.ones_like(diagonal)) - jnp.abs(diagonal)
        low, high = jnp.min(diagonal - radii), jnp.max(diagonal + radii)
        return jnp.maximum(low * A.factor, -wide), jnp.minimum(high * A.factor, wide)

    def measured(self) -> tuple["Eigenproblem", int]:
        """It is then not `rough`. With the products that this took."""
        if not self.rough:
            return self, 0
        norm = jnp.maximum(_power_norm(self.A, self.subspace.mask(self.signs(0))), self.norm)
        rows, products = dataclasses.replace(self, norm=norm).row_sizes()
        problem = dataclasses.replace(self, norm=norm, rows=blocks.as_column(rows), rough=False)
        return problem, _POWER_STEPS + products

    def measured_for(self, values: PerColumn) -> tuple["Eigenproblem", ArrayLike]:
        """The rows count as all of one size, unless its rounding matters to these eigenvalues."""
        if not self.rough:
            return self, 0
        least = jnp.min(jnp.abs(values + self.offset))
        needed = (rounding_level(self.norm) > self.tolerance.rtol * least) & (
            16 * least < self.norm
        )

        def measure(_: tuple[Block, Array]) -> tuple[Block, Array]:
            rows, products = self.row_sizes()
            return blocks.as_column(rows), jnp.int32(products)

        rows, products = only_if(needed, measure, (0 * self.rows + self.norm, jnp.int32(0)))
        return dataclasses.replace(self, rows=rows, rough=False), products

    def with_definite_mass(
        self, active: Bool[Array, ""], *, dense: bool
    ) -> tuple["Eigenproblem", list[Failure]]:
        sizes = jax.tree.map(lambda x: jnp.where(x > 0, x, 1)[..., 0], self.rows_of_B)
        return self.with_tested_mass(sizes, active, dense=dense)

    def with_ends(self, active: Bool[Array, ""]) -> tuple["Eigenproblem", list[Failure]]:
        """With `ends` on the subspace, and with `single`."""
        A, start, single = self.A, self.subspace.mask(self.signs(0)) * active, None
        # Conjugate gradients take a sparse C in the working precision.
        if self.norm.dtype == np.float64 and not self.subspace.is_iterative:
            copy = A.operator._in_single(1 / A.factor)
            single = None if copy is None else Scaled(copy, jnp.ones((), np.float32), A.subspace)
        # An array has lost its shift, which is all that could hide its width in single precision.
        if single is not None and A.operator._is_array and not self.subspace.is_constrained:
            A, start = single, vectors.in_single(start)
        found = lanczos.extreme_ritz_values(A, self.project(start), project=self.project)
        low, high = (end.astype(self.norm.dtype) for end in found)
        norm = jnp.maximum(self.norm, jnp.maximum(-low, high))
        rows = self.rows * jnp.maximum(norm / vectors.largest_size(self.rows), 1)
        problem = dataclasses.replace(self, ends=(low, high), single=single, norm=norm, rows=rows)
        return problem, [_not_finite(norm)]

    def with_large_rows_damped(self) -> "Eigenproblem":
        """With Jacobi's preconditioner on the rows above the usual, if the entries are at hand.

        Without it the hubs of a graph, or a penalty, would set the number of steps. A grid is
        spared the time to compile it.
        """
        A, basis = self.A.operator, self.subspace.basis
        if A._is_grid or A._absolute() is None or not self.space.is_flat:
            return self
        weights = 1 / jnp.maximum(self.rows.T / (2 * typical_size(self.rows)), 1)
        diagonal = Banded(weights)._specialise(self.space.size, self.dtype)
        M = Preconditioner(diagonal, jnp.ones_like(self.norm), self.subspace)
        M = M if basis is None else M.restricted(basis * weights)
        return dataclasses.replace(self, preconditioner=M)


class Reduced(NamedTuple):
    """A problem, what is wrong with its input, and the start as the caller gave it."""

    problem: Eigenproblem
    diagnosis: Diagnosis
    start: Block | None = None

    def prepared(self, count: int, entries: Entries | None) -> "Reduced":
        """For finding `count` pairs. The start is projected, and has columns of unit size."""
        (problem, diagnosis, X), subspace = self, self.problem.subspace
        if entries is not None and problem.reordering is not None:
            entries = entries.reordered(problem.reordering)
        problem = dataclasses.replace(problem, entries=entries)
        few = (
            f"Fewer entries are free, of `fixed` and of padding, than the {count} pairs asked for."
        )
        failures = [Failure(subspace.num_free < count, Status.invalid_input, few)]
        if subspace.is_constrained:
            few = f"The constraints leave fewer dimensions than the {count} eigenvectors asked for."
            failures += [Failure(~_has_room(problem, count), Status.invalid_input, few)]
        if X is None:
            return Reduced(problem, diagnosis.then(failures))
        X = X if problem.reordering is None else take(X, problem.reordering.order)
        X = blocks.at_unit_size(subspace.mask(jax.tree.map(lambda x: x.astype(problem.dtype), X)))
        finite = vectors.all_finite(jax.lax.stop_gradient(X))
        failures += [Failure(~finite, Status.non_finite, "The start holds NaN or inf.")]
        if subspace.is_constrained:
            # A column of which the projection leaves only rounding becomes zero.
            given, X = blocks.lengths(X), subspace.project_twice(X)
            X = blocks.at_unit_size(X * (blocks.lengths(X) > 64 * epsilon(problem.dtype) * given))
        return Reduced(problem, diagnosis.then(failures), X)


def reduce_to_unit_scale(
    arguments: Arguments,
    rtol: ArrayLike | None,
    atol: ArrayLike,
    key: PRNGKeyArray | None,
    order: Reordering | None = None,
    rough: bool = False,
) -> Reduced:
    """It does not look at the start, nor at what is wanted, so `eigsh` and `grqi` share it.

    The arrays among the arguments must carry no gradients.
    """
    operands, failures = arguments.reordered(order).operands()
    tolerance = Tolerance.of(rtol, atol, operands.constraints.b.dtype)
    pencil, _, images, _, faults = measure_pencil(
        stop_gradient(operands, arguments),
        arguments.space,
        tolerance,
        seed_of(key),
        in_a_block=rough,
    )
    pencil = dataclasses.replace(pencil, norm=jnp.where(pencil.norm == 0, 1, pencil.norm))
    norm_of_B, rows_of_B, factor = pencil.norm_of_B, None, pencil.A.factor
    if (B := pencil.B) is not None:
        norm_of_B = jnp.maximum(_power_norm(B, images[1]), norm_of_B)
        rows_of_B, factor = _rows_of_mass(pencil, norm_of_B), factor / jnp.sqrt(B.factor)
    tolerance = Tolerance(tolerance.rtol, tolerance.atol * factor)
    problem = Eigenproblem(
        **vars(dataclasses.replace(pencil, norm_of_B=norm_of_B, tolerance=tolerance)),
        rows=blocks.as_column(jax.tree.map(lambda x: jnp.ones_like(x.real), images[0])),
        rows_of_B=rows_of_B,
        duals=None,
        reordering=order,
        rough=True,
    )
    subspace = pencil.subspace
    if not rough or subspace.is_constrained:
        problem, products = problem.measured()
        problem = dataclasses.replace(problem, num_matvecs=problem.num_matvecs + products)
    diagnosis = Diagnosis.of([*failures, *faults, _not_finite(problem.norm)])
    if isinstance(subspace, DenseSubspace):
        # By way of the diagnosis, each LAPACK call waits for those before it.
        weights = 1 / pencil.space.flatten(problem.rows)[:, 0]
        duals = subspace.duals(jnp.where(diagnosis.failed, 1, weights))
        diagnosis = diagnosis.then([_not_finite(inner(duals, 0 * duals))])
        problem = dataclasses.replace(problem, duals=duals)
    return Reduced(problem, diagnosis)


def _not_finite(norm: Real) -> Failure:
    return Failure(~jnp.isfinite(norm), Status.non_finite, "A product with `A` holds NaN or inf.")


def _rows_of_mass(pencil: Pencil, norm: Real) -> Block:
    B, space, free = pencil.B, pencil.space, pencil.subspace.free
    assert B is not None
    sizes = diagonal_sizes(B.operator, space, pencil.dtype, free, pencil.seed + 2)
    if (absolute := B.operator._absolute()) is not None:
        # A row without mass has no rounding to excuse anything with.
        sums = absolute._product(jnp.ones(space.size, real_dtype(pencil.dtype)))
        sums = sums if free is None else jnp.where(free, sums, jnp.inf)
        sizes = space.unflatten(jnp.minimum(space.flatten(sizes), sums))
    sizes *= B.factor
    return blocks.as_column(sizes * jnp.maximum(norm * reciprocal(vectors.largest_size(sizes)), 1))


def _power_norm(A: Scaled, start: Vector) -> Float[Array, ""]:
    def step(_: Array, state: tuple[Vector, Real]) -> tuple[Vector, Real]:
        x = A(state[0])
        length = vectors.norm(x)
        return x * reciprocal(length), length

    zero = jnp.zeros_like(A.factor)
    return jax.lax.fori_loop(np.int32(0), np.int32(_POWER_STEPS), step, (start, zero))[1]


def _has_room(problem: Eigenproblem, count: int) -> Bool[Array, ""]:
    subspace = problem.subspace
    if (dimension := subspace.dimension) is not None:
        return jnp.asarray(dimension >= count)
    if subspace.free is None and problem.space.size - subspace.num_constraints >= count:
        return jnp.array(True)
    # The rank of a sparse C is not known, but shows in that of a few projected vectors.
    probes = problem.space.flatten(problem.random(-1, count + 4))
    values = jax.lax.linalg.svd(probes, compute_uv=False)
    return values[count - 1] > 8 * epsilon(probes.dtype) ** 0.5
