"""A, B and the subspace, scaled and measured once for all that follows."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from .._core import blocks, vectors
from .._core.accuracy import rounding_level
from .._core.blocks import PerColumn
from .._core.dtypes import single_dtype
from .._core.options import Tolerance, krylov_step_limit
from .._core.precision import matmul
from .._core.results import Failure, Status
from .._core.space import Seed, Space
from .._core.vectors import Real, Vector, inner, reciprocal
from .._linalg.definite import DENSE_UP_TO, Cholesky, Square, factorise_mass, probe_mass
from .._linalg.factor.entries import Entries
from .._linalg.orthonormal import pseudo_inverse
from .._operators.base import LinearMap
from .._operators.measure import Measurement, Prepared, measure, random_signs, row_sizes
from .arguments import Operands
from .constraints import Centre
from .subspace import Subspace, combination, coordinates

# A preconditioner may well work in a lower precision than the problem.
_PRECONDITIONER_RTOL = 1e-3

AnyPencil = TypeVar("AnyPencil", bound="Pencil")


class Scaled(eqx.Module):
    """`factor * operator` on the free entries of a subspace, for a vector or a block."""

    operator: LinearMap
    factor: Real
    subspace: Subspace

    def __call__(self, x: Vector, *, hermitian: bool = False) -> Vector:
        """With `hermitian`, the product that derivatives go through."""
        is_vector = Space.of(x) == self.subspace.space
        apply = self.operator._apply if is_vector else self.operator._apply_to_columns
        return self.subspace.mask(apply(x, for_derivative=hermitian) * self.factor)


class Preconditioner(Scaled):
    """M, and for a dense C with the basis U, `M - MU (U'MU)^-1 U'M`.

    That oblique projection is the exact inverse on the subspace where M is exact on the whole
    space, which `PMP` is not. `correction` holds the rows of `(U'MU)^-1 U'M`, conjugated.
    """

    correction: Inexact[Array, "m n"] | None = None

    def __call__(self, x: Vector, *, hermitian: bool = False) -> Vector:
        z, basis, space = super().__call__(x), self.subspace.basis, self.subspace.space
        if basis is None or self.correction is None:
            return z
        along = coordinates(basis, space.flatten(z))
        return z - space.unflatten(combination(along, self.correction))

    def restricted(self, images: Inexact[Array, "m n"]) -> "Preconditioner":
        """With its correction, given the rows of `MU`."""
        assert self.subspace.basis is not None
        gram = jax.vmap(coordinates, (None, 0))(self.subspace.basis, images)
        return dataclasses.replace(self, correction=matmul(pseudo_inverse(gram), images))


class Pencil(eqx.Module):
    """`A x = theta B x` on a subspace, without gradients. Products are not projected.

    The caller's eigenvalue is `unit * (theta + offset)`. A `B` of `None` is the identity.

    Attributes:
        offset: The multiple of the identity that was taken out of A.
        norm, norm_of_B: Lower bounds on the norms, within a small factor of them.
        width: About the width of the spectrum, and for B = I a lower bound on it.
        typical_row: The size of most rows of A, which a few huge ones do not change.
        cholesky: The factor of B, if it was factorised.
        entries: The tables of a sparse factor, if the method makes one.
        num_matvecs: The products with A that measuring took.
    """

    A: Scaled
    B: Scaled | None
    preconditioner: Preconditioner | None
    subspace: Subspace
    offset: Real
    norm: Real
    norm_of_B: Real
    width: Real
    typical_row: Real
    cholesky: Cholesky | None
    entries: Entries | None
    tolerance: Tolerance
    seed: Seed
    dtype: np.dtype = eqx.field(static=True)
    num_matvecs: int = eqx.field(static=True)

    @property
    def space(self) -> Space:
        return self.subspace.space

    @property
    def unit(self) -> Real:
        return (1 if self.B is None else self.B.factor) / self.A.factor

    @property
    def shift(self) -> Real:
        """The `offset` in the caller's units."""
        return self.unit * self.offset

    @property
    def krylov_steps(self) -> int:
        return krylov_step_limit(self.space.size)

    def project(self, x: Vector) -> Vector:
        """The orthogonal projection on the null space of the constraints."""
        return self.subspace.project(x)

    def mass(self, x: Vector) -> Vector:
        """`B x` on the free entries."""
        return x if self.B is None else self.B(x)

    def shifted(self, shifts: PerColumn | Real, x: Vector) -> Vector:
        """`(A - shift B) x`, with one shift for all columns or one for each."""
        return self.A(x) - self.mass(x) * shifts

    def restricted(self, A: Scaled, shift: Real) -> Callable[[Vector], Vector]:
        """The projection of `(A - shift) x`, for this A or a copy in single precision."""
        dtype = self.dtype if A.factor.dtype == self.norm.dtype else single_dtype(self.dtype)
        return self.subspace.after(lambda X: A(X) - X * shift, dtype)

    def rounding(self, values: Float[Array, "*k"]) -> Float[Array, "*k"]:
        """The rounding level of the residual of a vector of unit length."""
        return rounding_level(jnp.maximum(self.norm, jnp.abs(values) * self.norm_of_B))

    def random(self, number: int | Array, columns: int | None = None) -> Vector:
        """A projected `Space.random`. Each `number` gives one that is unrelated to the others."""
        seed = self.seed + jnp.asarray(number + 8).astype(np.uint32)
        return self.project(self.space.random(seed, self.dtype, columns))

    def signs(self, number: int) -> Vector:
        """Likewise `random_signs`, on all the entries."""
        return random_signs(self.space, self.seed + np.uint32(number), self.dtype)

    def row_sizes(self) -> tuple[Vector, int]:
        """The scale of each unknown, which for `D T D` is about `D^2`, and the products taken."""
        A, probes = self.A, (self.signs(0), self.signs(1))
        return row_sizes(A.operator, A.factor, self.subspace.free, probes, self.offset, self.norm)

    def with_tested_mass(
        self: AnyPencil,
        sizes: Vector | None,
        active: Bool[Array, ""],
        *,
        dense: bool,
        restrict: Callable[[Square], Square] | None = None,
    ) -> tuple[AnyPencil, list[Failure]]:
        """Show B definite: by its factor if it is small, an array or to be `dense`, or else by CG.

        `sizes` are about its diagonal, or `None` for ones. The factor is that of `restrict(B)`.
        """
        B, size = self.B, self.space.size
        if B is None:
            return self, []
        if not (dense or B.operator._is_array or size <= DENSE_UP_TO):
            start = self.subspace.mask(self.space.random(self.seed + 4, self.dtype))
            return self, probe_mass(B, sizes, start, active)
        # The selection makes this LAPACK call wait for those before it.
        matrix = jnp.where(active, B.operator._matrix(size, self.dtype) * B.factor, 0)
        cholesky, failures = factorise_mass(matrix, self.subspace.free, restrict)
        return dataclasses.replace(self, cholesky=cholesky), failures


class Measured(NamedTuple):
    """`images` are those of A and B under one probe, and `failures` say what is wrong with them.

    The `norm` of the pencil is zero where A is. `indefinite` says that the preconditioner is.
    """

    pencil: Pencil
    centre: Centre
    images: tuple[Vector, Vector | None]
    indefinite: Bool[Array, ""]
    failures: list[Failure]


def measure_pencil(
    operands: Operands,
    space: Space,
    tolerance: Tolerance,
    seed: Seed,
    name: str = "A",
    *,
    in_a_block: bool = False,
) -> Measured:
    """Two products with each operator give its size, and test its symmetry. None has gradients."""
    (A, B, M, constraints), rtol = operands, tolerance.rtol
    subspace, centre = constraints.factorise(space, seed + 2)
    dtype, free = constraints.b.dtype, subspace.free
    x, y = (random_signs(space, seed + np.uint32(i), dtype) for i in (0, 1))
    # Fixed values reach the answer through the fixed columns, whose symmetry then counts.
    probes = subspace.mask(x), subspace.mask(y) if constraints.values is None else y

    def measured(name: str, prepared: Prepared) -> Measurement:
        images = None
        if in_a_block or prepared.operator._is_array:  # One pass over it gives both.
            both = prepared.operator._apply_to_columns(blocks.join(*map(blocks.as_column, probes)))
            images = blocks.columns(both, 0), blocks.columns(both, 1)
        found = measure(name, prepared, probes, free, rtol, images)
        failures.extend(found.failures)
        return found

    failures = [tolerance.failure()]
    of_A, of_B = measured(name, A), B and measured("B", B)
    # Nothing is left of a multiple of the identity. It still needs a size to measure rounding by.
    nominal = jnp.maximum(jnp.abs(A.shift), jnp.finfo(rtol.dtype).tiny ** 0.25)
    factor = 1 / jnp.where(of_A.norm == 0, vectors.power_of_two(nominal), of_A.unit)
    width, mass = of_A.width, None
    if B is not None and of_B is not None:
        mass = Scaled(B.operator, 1 / of_B.unit, subspace.without_C)
        width = width_of_spectrum(of_A.image, of_B.image)
    failures += [
        Failure(
            jnp.logical_not(centre.finite)
            | (constraints.values is not None and ~vectors.all_finite(constraints.values)),
            Status.non_finite,
            "`C` holds NaN or inf, or `b` or `fixed_values` does.",
        ),
        Failure(
            jnp.logical_not(centre.resolved),
            Status.stagnated,
            "The columns of the sparse `C` are too nearly dependent to be solved with "
            "iteratively. Remove those that nearly repeat others, or pass `C` as a dense array.",
        ),
    ]
    preconditioner, indefinite = None, jnp.array(False)
    if M is not None:
        preconditioner, indefinite, faults = _as_preconditioner(M, subspace, probes, rtol)
        failures += faults

    pencil = Pencil(
        A=Scaled(A.operator, factor, subspace.without_C),
        B=mass,
        preconditioner=preconditioner,
        subspace=subspace,
        offset=A.shift * factor,
        norm=of_A.norm,
        norm_of_B=jnp.ones_like(factor) if of_B is None else of_B.norm,
        width=width,
        typical_row=of_A.typical_row,
        cholesky=None,
        entries=None,
        tolerance=tolerance,
        seed=seed,
        dtype=dtype,
        num_matvecs=2,
    )
    return Measured(pencil, centre, (of_A.image, of_B and of_B.image), indefinite, failures)


def width_of_spectrum(image: Vector, mass_image: Vector) -> Real:
    """Twice its spread as a random vector sees it, from the products of that with A and B."""
    inverse = reciprocal(inner(mass_image, mass_image))
    deviation = image - mass_image * (inner(mass_image, image) * inverse)
    return 2 * jnp.sqrt(inner(deviation, deviation) * inverse)


def _as_preconditioner(
    M: Prepared, subspace: Subspace, probes: tuple[Vector, Vector], rtol: Real
) -> tuple[Preconditioner, Bool[Array, ""], list[Failure]]:
    """It is made positive on the first probe. The flag says that it is not so on the second."""
    probes, U, space = (probes[0], subspace.mask(probes[1])), subspace.basis, subspace.space
    rows = jax.tree.map(lambda *leaves: jnp.stack(leaves), *probes)
    if U is not None:
        rows = jax.tree.map(lambda *x: jnp.concatenate(x), rows, jax.vmap(space.unflatten)(U))
    # One loop compiles the preconditioner once, however many vectors there are.
    products = jax.lax.map(lambda x: subspace.mask(M.operator._apply(x)), rows)
    x, y = (jax.tree.map(lambda leaf, i=i: leaf[i], products) for i in range(2))
    rtol = jnp.maximum(rtol, _PRECONDITIONER_RTOL)
    found = measure("preconditioner", M, probes, None, rtol, (x, y))
    first, second = inner(probes[0], x), inner(probes[1], y)
    preconditioner = Preconditioner(M.operator, jnp.where(first < 0, -1, 1) / found.unit, subspace)
    if U is not None:
        images = preconditioner.factor * jax.vmap(space.flatten)(products)[2:]
        preconditioner = preconditioner.restricted(images)
        # By way of the diagnosis, later LAPACK calls wait for this one.
        finite = vectors.all_finite(preconditioner.correction)
        message = "A product with `preconditioner` holds NaN or inf."
        found.failures.append(Failure(~finite, Status.non_finite, message))
    return preconditioner, ~(jnp.sign(first) * jnp.sign(second) > 0), found.failures
