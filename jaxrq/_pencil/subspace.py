"""The vectors that vanish on the fixed entries and have `C'v = 0`.

Each method takes a vector or a block. Without C they may be pytrees, and are never ravelled.
"""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._core import blocks
from .._core.accuracy import rounding_level
from .._core.blocks import Block
from .._core.dtypes import epsilon
from .._core.precision import matmul
from .._core.space import Seed, Space
from .._core.vectors import Real, Vector, inner, reciprocal, safe_norm, stored, vdot
from .._linalg.definite import Square
from .._linalg.orthonormal import FEW_ROWS, pseudo_inverse, tall_svd
from .._operators.measure import on_free
from .._operators.sparse import Sparse

Long = Inexact[Array, " n *block"]
Short = Inexact[Array, " m *block"]


class Subspace(eqx.Module):
    """That of no C. Where `free` is `None` too, it is the whole space."""

    free: Bool[Array, " n"] | None
    space: Space = eqx.field(static=True)

    @property
    def is_constrained(self) -> bool:
        return self.num_constraints > 0

    @property
    def basis(self) -> Inexact[Array, "m n"] | None:
        """For a dense C, orthonormal rows that span it, and zeros for the redundant columns."""
        return None

    @property
    def is_iterative(self) -> bool:
        """Whether a projection is itself an iteration, as along a sparse C."""
        return self.is_constrained and self.basis is None

    @property
    def num_constraints(self) -> int:
        return 0

    @property
    def num_free(self) -> Int[Array, ""] | int:
        return self.space.size if self.free is None else jnp.sum(self.free)

    @property
    def dimension(self) -> Int[Array, ""] | int | None:
        """That is not known with a sparse C."""
        return self.num_free

    @property
    def without_C(self) -> "Subspace":
        return Subspace(self.free, self.space)

    def with_basis(self, seed: Seed) -> "Subspace":
        """The same, with a sparse C made dense."""
        return self

    def mask(self, x: Vector) -> Vector:
        return on_free(self.free, x)

    def split(self, x: Vector) -> tuple[Vector, Real | float]:
        """The projection of x, and the squared length of the part that lay along C.

        Rounding leaves about `eps` times that length outside the subspace.
        """
        return self.mask(x), 0.0

    def project(self, x: Vector) -> Vector:
        return self.split(x)[0]

    def project_twice(self, x: Vector) -> Vector:
        """A projection that lies in the subspace to rounding, however little of x did."""
        return self.mask(x)

    def after(self, apply: Callable[[Block], Block], dtype: np.dtype) -> Callable[[Block], Block]:
        """The projection of a Hermitian map that keeps to the free entries, in this precision."""
        return apply

    def holds(self, x: Vector, least_length: float = 0.0) -> Bool[Array, ""] | bool:
        """Whether x meets `C'v = b` to rounding."""
        return True

    def compress(self, H: Square, s: Real | float = 1.0) -> Square:
        """`PHP + s (I - P)`, for a Hermitian H and the projector P."""
        if self.free is None:
            return H
        return jnp.where(self.free[:, None] & self.free, H, s * jnp.eye(len(H), dtype=H.dtype))

    def rescaled(self, weights: Float[Array, " n"]) -> "Subspace":
        """That of u, where `x = weights * u`. It only projects, and a sparse C stays as it is."""
        return self


class Constrained(Subspace):
    """`sides` are those of the equations `columns' v = sides` on the free entries."""

    sides: Short

    @property
    def num_constraints(self) -> int:
        return len(self.sides)

    @property
    @abc.abstractmethod
    def columns(self) -> Inexact[Array, "n m"] | Sparse:
        """Columns of unit length or zero that span C."""

    @abc.abstractmethod
    def _split(self, x: Long) -> tuple[Long, Real]: ...

    @abc.abstractmethod
    def _shortest_solution(self, b: Short) -> Long: ...

    @abc.abstractmethod
    def _multipliers(self, x: Long) -> Short: ...

    @abc.abstractmethod
    def _left_sides(self, x: Long) -> tuple[Short, Real]:
        """`columns' x`, and a bound on the norm of those."""

    def split(self, x: Vector) -> tuple[Vector, Real]:
        rest, removed = self._split(self.space.flatten(self.mask(x)))
        return self.space.unflatten(rest), removed

    def project_twice(self, x: Vector) -> Vector:
        return jax.lax.fori_loop(np.int32(0), np.int32(2), lambda _, x: self.project(x), x)

    def after(self, apply: Callable[[Block], Block], dtype: np.dtype) -> Callable[[Block], Block]:
        return lambda X: self.project(apply(X))

    def shortest_solution(self, b: Short) -> Vector:
        """Of `C'x = b`."""
        return self.space.unflatten(self._shortest_solution(b))

    def multipliers(self, x: Vector) -> Short:
        """The `mu` for which `C mu` is nearest to x."""
        return self._multipliers(self.space.flatten(self.mask(x)))

    def holds(self, x: Vector, least_length: float = 0.0) -> Bool[Array, ""]:
        flat = self.space.flatten(self.mask(x)).reshape(self.space.size, -1)
        found, norm = self._left_sides(flat)
        allowed = epsilon(flat.dtype) ** (2 / 3) + rounding_level(norm)
        lengths = jnp.maximum(blocks.lengths(flat), least_length)
        return jnp.all(blocks.lengths(found - self.sides[:, None]) <= allowed * lengths)

    def compress(self, H: Square, s: Real | float = 1.0) -> Square:
        identity = jnp.eye(len(H), dtype=H.dtype)
        P = self.project(identity)
        return matmul(P, matmul(H, P)) + s * (identity - P)


class DenseSubspace(Constrained):
    """`inverse` takes b to the coordinates, in the `rows`, of the shortest x with `C'x = b`."""

    rows: Inexact[Array, "m n"]
    inverse: Inexact[Array, "m m"]

    @property
    def basis(self) -> Inexact[Array, "m n"]:
        return self.rows

    @property
    def columns(self) -> Inexact[Array, "n m"]:
        return self.rows.T

    @property
    def dimension(self) -> Int[Array, ""]:
        return self.num_free - jnp.sum(blocks.peaks(self.columns) > 0)

    def _split(self, x: Long) -> tuple[Long, Real]:
        along = coordinates(self.rows, x)
        return x - combination(along, self.rows), inner(along, along)

    def _shortest_solution(self, b: Short) -> Long:
        return combination(combination(b, self.inverse.T), self.rows)

    def _multipliers(self, x: Long) -> Short:
        return combination(coordinates(self.rows, x), self.inverse.conj())

    def _left_sides(self, x: Long) -> tuple[Short, Real]:
        return coordinates(self.rows, x), jnp.ones((), x.real.dtype)

    def after(self, apply: Callable[[Block], Block], dtype: np.dtype) -> Callable[[Block], Block]:
        # What is to be removed is known before the product, which then fuses with its removal.
        basis = self.columns.astype(dtype)
        images = self.space.flatten(apply(self.space.unflatten(basis)))
        rows, duals = stored((basis.T, images.conj().T))

        def removed(X: Block) -> Block:
            weights = matmul(duals, self.space.flatten(X))
            return self.space.unflatten(jax.vmap(combination, (1, None), 1)(weights, rows))

        return lambda X: apply(X) - removed(X)

    def compress(self, H: Square, s: Real | float = 1.0) -> Square:
        # With `P = I - UU'` the result is `H - UW' - WU'`, for a W as thin as U. Both are rows.
        H, U = Subspace.compress(self, H, s), self.rows
        images = matmul(U.conj(), H).conj()
        W = images - (matmul(matmul(images, U.conj().T), U) + s * U) / 2
        return H - matmul(jnp.concatenate([U, W]).T, jnp.concatenate([W, U]).conj())

    def duals(self, weights: Float[Array, " n"]) -> Inexact[Array, "m n"]:
        """Rows whose `coordinates` give the multipliers of least squares with these weights.

        Those that weigh all rows alike spread the rounding of the largest over the rest.
        """
        weighted = self.rows * weights
        return matmul(pseudo_inverse(coordinates(weighted, self.columns)).conj(), weighted)

    def balanced(self, duals: Inexact[Array, "m n"], rows: Block, R: Block) -> Block:
        """Projected residuals, with the multipliers of the `duals` for the weights `1 / rows`.

        A column stays as it is unless that leaves far less of it in the small rows.
        """
        along = coordinates(duals, self.space.flatten(R))
        other = R - self.space.unflatten(combination(along, self.rows))
        before, after = (blocks.inners(x, x / rows) for x in (R, other))
        return blocks.select_columns(4 * after < before, other, R)

    def rescaled(self, weights: Float[Array, " n"]) -> "DenseSubspace":
        rows = self.rows * weights
        rows *= reciprocal(jax.vmap(safe_norm)(rows))[:, None]
        mixing, _, basis = tall_svd(rows, 2 * epsilon(rows.dtype))
        return DenseSubspace(self.free, self.space, self.sides, basis, mixing)


def coordinates(rows: Inexact[Array, "m n"], x: Long) -> Short:
    """The inner product of each row with x."""
    if x.ndim == 2:
        return matmul(rows.conj(), x)
    if len(rows) == 1:
        return vdot(rows[0], x)[None]
    # A matrix product is the faster, but its long running sums are too coarse in single precision.
    if jnp.finfo(x.dtype).bits < 64:
        return jnp.sum(rows.conj() * x[None], axis=1)
    return matmul(rows, x.conj()).conj()


def combination(weights: Short, rows: Inexact[Array, "m n"]) -> Long:
    """The sum of the rows, weighted."""
    if weights.ndim == 2:
        return matmul(rows.T, weights)
    if 0 < len(rows) <= FEW_ROWS:
        return sum((weights[i] * rows[i] for i in range(1, len(rows))), weights[0] * rows[0])
    return matmul(weights, rows)
