"""Operators stored as arrays."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Shaped

from ..vectors import Real, reciprocal, safe_norm, scale
from .base import Operator


def matmul(a: Inexact[Array, "..."], b: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
    """`a @ b` at full precision, which accelerators do not give by default."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


class _Array(Operator):
    matrix: Shaped[Array, "*lanes n n"]

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[-2], self.matrix.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.matrix.dtype


class HermitianMatrix(_Array):
    """An array that is known to be Hermitian."""

    def _product(self, x: Inexact[Array, " n *block"]) -> Inexact[Array, " n *block"]:
        return matmul(self.matrix.astype(x.dtype), x)

    def _specialise(self, size: int, dtype: np.dtype) -> "HermitianMatrix":
        return HermitianMatrix(self.matrix.astype(dtype))

    def _matrix(self, size: int, dtype: np.dtype) -> Inexact[Array, "n n"]:
        return self.matrix.astype(dtype)

    def _diagonal(self) -> Shaped[Array, " n"]:
        return jnp.diagonal(self.matrix)

    def _off_diagonal(self) -> "HermitianMatrix":
        return HermitianMatrix(jnp.where(jnp.eye(len(self.matrix), dtype=bool), 0, self.matrix))

    def _absolute(self) -> "HermitianMatrix":
        return HermitianMatrix(jnp.abs(self.matrix))


class Matrix(_Array):
    """A square array, which stands for its Hermitian part."""

    def _product(self, x: Inexact[Array, " n *block"]) -> Inexact[Array, " n *block"]:
        matrix = self.matrix.astype(x.dtype)
        return matmul(matrix, x) / 2 + matmul(x.conj().T, matrix).conj().T / 2

    def _general_product(self, x: Inexact[Array, " n *block"]) -> Inexact[Array, " n *block"]:
        return matmul(self.matrix.astype(x.dtype), x)

    def _specialise(self, size: int, dtype: np.dtype) -> HermitianMatrix:
        half = self.matrix.astype(dtype) / 2
        return HermitianMatrix(half + half.conj().T)

    def _centred(self, dtype: np.dtype) -> tuple[HermitianMatrix, Real]:
        """The Hermitian part less a multiple of the identity, and that multiple.

        It is the point nearest zero in the range of the diagonal. No entry grows, and a large
        shift leaves before it can cost the products their accuracy.
        """
        diagonal = jax.lax.stop_gradient(jnp.diagonal(self.matrix).astype(dtype).real)
        shift = jnp.clip(jnp.zeros((), diagonal.dtype), diagonal.min(), diagonal.max())
        shift = jnp.where(jnp.isfinite(shift), shift, 0)
        hermitian = self._specialise(len(diagonal), dtype).matrix
        return HermitianMatrix(hermitian - scale(shift, jnp.eye(len(diagonal), dtype=dtype))), shift

    def _asymmetry(self, centred: HermitianMatrix, shift: Real) -> Real:
        """`|A - A'| / |A|` in the Frobenius norm, given `_centred`.

        The squares of the Hermitian and the skew part add up to that of A, which saves forming it.
        """
        matrix = self.matrix.astype(centred.dtype)
        inverse = reciprocal(safe_norm(matrix))
        diagonal, shift = inverse * jnp.diagonal(matrix).real, inverse * shift
        hermitian = (inverse * safe_norm(centred.matrix)) ** 2 + shift * jnp.sum(
            2 * diagonal - shift
        )
        return jnp.where(inverse > 0, 2 * jnp.sqrt(jnp.maximum(1 - hermitian, 0)), 0)
