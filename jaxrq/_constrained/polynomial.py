"""The preconditioner that every operator has: a polynomial in `H - shift B` on the null space.

Each row is divided by the far end of its Gershgorin disc. That puts the spectrum below one for
certain, and evens out rows of different sizes. A sparse H without B is applied in single precision.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact, Int

from .._core.dtypes import real_dtype
from .._core.precision import matmul
from .._core.space import Space
from .._core.vectors import Real, Vector, dtype_of, in_single, inner, reciprocal, zeros_like
from .._linalg import lanczos
from .._linalg.cg import Linear
from .._linalg.orthonormal import pseudo_inverse
from .._linalg.polynomial import chebyshev_solve
from .._operators.base import Columns, Discs, LinearMap
from .._operators.measure import on_free
from .._pencil.subspace import combination
from .sphere import SphereProblem

PRODUCTS_IN_A_STEP = 8
"""So many of the polynomial's products take as long as a step of another solver."""

# A short Lanczos run misses the top of the spectrum by this share of what it saw with probability
# below 1e-5, up to 1e8 unknowns (Kuczynski and Wozniakowski). A miss can only make the solve fail.
_MARGIN = 0.25
# What a negative eigenvalue may add to the size of a result, before the degree is lowered.
_MAX_GROWTH = 1e4


def steps_for(products: Int[Array, ""]) -> Int[Array, ""]:
    """What a step with so many products of the polynomial counts as, against `max_steps`."""
    return 1 + jax.lax.div(products, jnp.full_like(products, PRODUCTS_IN_A_STEP))


class Rows(NamedTuple):
    """`(H, B)` on the null space, in the form and the precision of the polynomial.

    H is `operator * factor` or, without a factor, `operator` plus the centres of its discs.
    """

    operator: LinearMap
    factor: Real | None
    mass: LinearMap | None
    discs: Discs
    mass_discs: Discs | None
    free: Bool[Array, " n"] | None
    normals: Inexact[Array, "m n"] | None

    @staticmethod
    def of(sphere: SphereProblem) -> tuple["Rows", int]:
        """These, and the number of products that it took."""
        operator, subspace, factor = sphere.A.operator, sphere.subspace, sphere.A.factor
        mass, mass_discs = None if sphere.B is None else sphere.B.operator, None
        discs = _stored_discs(sphere, operator, factor)
        stored, normals = discs is not None, subspace.basis
        discs = discs or _estimated_discs(sphere, sphere.matvec, sphere.probe)
        if mass is not None:
            # The zero makes one LAPACK call wait for the other.
            mass_discs = _stored_discs(sphere, mass, 1.0) or _estimated_discs(
                sphere, mass._apply, sphere.probe + 0 * jnp.min(discs.radii)
            )
        # The diagonal is kept apart, since single precision would lose all beside a large shift.
        single = operator._off_diagonal()._in_single(sphere.unit) if stored else None
        if single is not None and mass is None:
            rows = Rows(single, None, None, discs, None, subspace.free, in_single(normals))
        else:
            rows = Rows(operator, factor, mass, discs, mass_discs, subspace.free, normals)
        return rows, 0 if stored else lanczos.RITZ_STEPS

    @property
    def floor(self) -> Real:
        """About the lowest that the spectrum of H can reach."""
        return _lowest_end(self.discs, self.free)

    def scaling(self, shift: Real, gap: Real) -> "Scaling":
        """For eigenvalues that lie from `gap` above the shift."""
        centres, radii = self.discs.centres - shift, self.discs.radii
        if self.mass_discs is not None:
            centres = self.discs.centres - shift * self.mass_discs.centres
            radii += jnp.abs(shift) * self.mass_discs.radii
        # A row that is alone in its disc must not be solved exactly: that gives the iterate back.
        weights = 1 / (jnp.maximum(centres, 0) + radii + gap / 8)
        if self.free is not None:
            weights = jnp.where(self.free, weights, 0)
        diagonal = -shift
        if self.factor is None:
            diagonal, weights = in_single((centres, weights))
        if (U := self.normals) is None:
            return Scaling(diagonal, weights, None)
        # A CPU is several times slower at one product of two matrices this flat.
        gram = jax.lax.map(lambda row: matmul(U, row.conj() * weights), U)
        return Scaling(diagonal, weights, pseudo_inverse(gram))


class Scaling(NamedTuple):
    """What depends on the shift.

    Attributes:
        diagonal: What multiplies x, or B x, in a product.
        weights: W, the reciprocal sizes of the rows.
        coupling: The inverse of `U'WU`, for the normals U.
    """

    diagonal: Vector
    weights: Vector
    coupling: Inexact[Array, "m m"] | None


class PolynomialInverse(LinearMap):
    """About the inverse, where the scaled rows have eigenvalues from `low` to one."""

    rows: Rows
    scaling: Scaling
    low: Real
    pairs: Int[Array, ""]
    space: Space = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.space.size, self.space.size

    @property
    def dtype(self) -> np.dtype | None:
        return self.rows.operator.dtype

    def _product(self, x: Columns) -> Columns:
        return self._apply(x) if x.ndim == 1 else jax.vmap(self._apply, 1, 1)(x)

    def _apply(self, x: Vector, *, for_derivative: bool = False) -> Vector:
        r = in_single(x) if self.rows.factor is None else x
        low = self.low.astype(self.scaling.weights.dtype)
        most = _MAX_GROWTH * inner(r, r * self.scaling.weights)

        # Far below the shift the polynomial could overflow, where a lower degree serves as well.
        def attempt(state: tuple) -> tuple:
            pairs = state[1]
            z = chebyshev_solve(self._shifted, self._scaled, r, low, pairs)
            bounded = jnp.abs(inner(r, z)) <= most * (2 * pairs.astype(low.dtype) + 2) ** 2
            return z, pairs // 3, ~bounded & (pairs > 0)

        first = zeros_like(r), self.pairs, jnp.array(True)
        z = jax.lax.while_loop(lambda state: state[2], attempt, first)[0]
        return jax.tree.map(lambda leaf: leaf.astype(dtype_of(x)), z)

    def _shifted(self, z: Vector) -> Vector:
        operator, factor, mass = self.rows[:3]
        image = operator._apply(z) if factor is None else operator._apply(z) * factor
        return image + (z if mass is None else mass._apply(z)) * self.scaling.diagonal

    def _scaled(self, r: Vector) -> Vector:
        """`W r`, projected on the null space along the columns of `W U`."""
        U, (_, weights, coupling) = self.rows.normals, self.scaling
        z = r * weights
        if U is None or coupling is None:
            return z
        # Matrix products are several times as fast as sums, and accurate enough for this.
        return z - combination(matmul(coupling, matmul(U, z.conj()).conj()), U) * weights


def _stored_discs(sphere: SphereProblem, operator: LinearMap, factor: Real | float) -> Discs | None:
    if not Space.of(sphere.linear).is_flat:
        return None
    ones = jnp.ones_like(sphere.linear, real_dtype(sphere.linear.dtype))
    free = sphere.subspace.free
    if (plain := operator._discs(on_free(free, ones))) is None:
        return None
    # Any positive weights give discs (Schur's test). With these a hub's is about as wide as the
    # spectrum, and those of a Laplacian stay as they are.
    reach = plain.centres - _lowest_end(plain, free)
    squares = plain.radii / jnp.maximum(reach, plain.radii)
    squares = on_free(free, jnp.where(squares > 0, squares, 1))
    weighted = operator._discs(jnp.sqrt(squares))
    assert weighted is not None
    return Discs(factor * plain.centres, factor * weighted.radii * reciprocal(squares))


def _lowest_end(discs: Discs, free: Bool[Array, " n"] | None) -> Real:
    ends = discs.centres - discs.radii
    return jnp.min(ends if free is None or not ends.ndim else jnp.where(free, ends, jnp.inf))


def _estimated_discs(sphere: SphereProblem, apply: Linear, start: Vector) -> Discs:
    """One disc for all rows."""
    low, high = lanczos.extreme_ritz_values(apply, start, project=sphere.subspace.project_twice)
    radius = (1 + _MARGIN) * (high - low) / 2
    return Discs(low + radius, radius)
