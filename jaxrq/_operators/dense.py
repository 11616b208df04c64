"""Operators stored as arrays."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Shaped

from .._core.accuracy import rounding_level
from .._core.precision import matmul
from .._core.vectors import Real, inner, magnitude, reciprocal
from .base import Columns, LinearMap


def diagonal_of(matrix: Shaped[Array, "n n"]) -> Shaped[Array, " n"]:
    # A strided slice is no kernel of its own, as the gather of `jnp.diagonal` is.
    return matrix.reshape(-1)[:: len(matrix) + 1]


class HermitianMatrix(LinearMap):
    """An array that is known to be Hermitian."""

    matrix: Shaped[Array, "*lanes n n"]

    _is_array: ClassVar[bool] = True

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[-2], self.matrix.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.matrix.dtype

    def _product(self, x: Columns) -> Columns:
        return matmul(self.matrix.astype(x.dtype), x)

    def _congruent(self, weights: Float[Array, " n"]) -> "HermitianMatrix":
        return HermitianMatrix(weights[:, None] * self.matrix * weights[None])

    def _matrix(self, size: int, dtype: np.dtype) -> Inexact[Array, "n n"]:
        return self.matrix.astype(dtype)

    def _diagonal(self) -> Shaped[Array, " n"]:
        return diagonal_of(self.matrix)

    def _off_diagonal(self) -> "HermitianMatrix":
        return type(self)(jnp.where(jnp.eye(len(self.matrix), dtype=bool), 0, self.matrix))

    def _absolute(self) -> "HermitianMatrix":
        return type(self)(jnp.abs(self.matrix))


class Matrix(HermitianMatrix):
    """A square array, which stands for its Hermitian part."""

    def _product(self, x: Columns) -> Columns:
        matrix = self.matrix.astype(x.dtype)
        return matmul(matrix, x) / 2 + matmul(x.conj().T, matrix).conj().T / 2

    def _general_product(self, x: Columns) -> Columns:
        return matmul(self.matrix.astype(x.dtype), x)

    def _specialise(self, size: int, dtype: np.dtype) -> HermitianMatrix:
        half = self.matrix.astype(dtype) / 2
        return HermitianMatrix(half + half.conj().T)

    def _matrix(self, size: int, dtype: np.dtype) -> Inexact[Array, "n n"]:
        return self._specialise(size, dtype).matrix

    def _centred(self, size: int, dtype: np.dtype) -> tuple[HermitianMatrix, Real]:
        # The shift is the point nearest zero in the range of the diagonal. No entry grows, and a
        # large shift leaves before it can cost the products their accuracy.
        diagonal = jax.lax.stop_gradient(self._diagonal().astype(dtype).real)
        shift = jnp.clip(jnp.zeros((), diagonal.dtype), diagonal.min(), diagonal.max())
        shift = jnp.where(jnp.isfinite(shift), shift, 0)
        return HermitianMatrix(
            self._matrix(size, dtype) - shift * jnp.eye(size, dtype=dtype)
        ), shift

    def _asymmetry(self, centred: LinearMap, shift: Real) -> Real:
        matrix = self.matrix.astype(centred.dtype)
        inverse, size = 1 / magnitude(matrix), len(matrix)
        diagonal, shift = inverse * diagonal_of(matrix), inverse * shift
        # The signed distance of each entry from the diagonal, and zero for an entry that is zero.
        sides = jnp.where(matrix != 0, jnp.arange(size) - jnp.arange(size)[:, None], 0)
        squares = jnp.abs(matrix * inverse) ** 2
        upper, lower = (jnp.sum(jnp.where(side, squares, 0)) for side in (sides > 0, sides < 0))
        whole = upper + lower + inner(diagonal, diagonal)

        # The squares of the Hermitian and the skew part add up to A's, which saves forming it.
        rest = jax.tree.leaves(centred)[0] * inverse
        hermitian = inner(rest, rest) + shift * (2 * jnp.sum(diagonal.real) - size * shift)
        share = 2 * jnp.sqrt(jnp.maximum(whole - hermitian, 0) * reciprocal(whole))

        # A large diagonal makes a missing triangle a small share. One or two entries beside a
        # diagonal are a finite difference.
        lopsided = (jnp.minimum(upper, lower) == 0) & (jnp.count_nonzero(sides) > 2)
        visible = jnp.sqrt(upper + lower) > rounding_level(jnp.sqrt(whole))
        return jnp.where(lopsided & visible, 1, share)
