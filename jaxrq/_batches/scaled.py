"""The matrices of a tile at unit size, and the test of an answer across its lanes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._core.accuracy import Accuracy, rounding_level
from .._core.dtypes import epsilon
from .._core.vectors import power_of_two, stored
from .._operators.base import LinearMap
from .._operators.dense import HermitianMatrix
from .._operators.measure import MAX_ASYMMETRY
from .lanewise import Scalars, Square, Vectors, adjoint, diagonal, every, inner, largest, total


def entries_of(operator: LinearMap, dtype: np.dtype) -> Square:
    assert isinstance(operator, HermitianMatrix)
    return stored(operator.matrix.astype(dtype))


class Scaled(NamedTuple):
    """The Hermitian part of the caller's matrix is `unit * (matrix + offset I)`.

    Attributes:
        rows: The lengths of the rows of `matrix`, whose entries are less than two.
        is_graded: Whether no entry is much larger than the geometric mean of its two on the
            diagonal, so that those measure the rows.
        sound: Whether the caller's is finite, symmetric enough, and far from over- and underflow.
    """

    matrix: Square
    unit: Scalars
    offset: Scalars
    rows: Vectors
    is_graded: Bool[Array, " lanes"]
    sound: Bool[Array, " lanes"]

    @staticmethod
    def of(A: Square, *, centre: bool) -> "Scaled":
        entries, info = diagonal(A).real, jnp.finfo(A.dtype)
        shift = stored(jnp.clip(0, -largest(-entries), largest(entries))) if centre else 0
        own = np.eye(len(A), dtype=bool)[..., None]
        moved = A - jnp.where(own, shift, 0)
        peak = largest(stored(largest(abs(moved))))
        unit, inverse = stored((power_of_two(peak), 1 / power_of_two(peak)))
        matrix = stored((moved + adjoint(moved)) * (inverse / 2))
        # The diagonal is left out, since a large one would hide a missing triangle.
        skew, off = moved * inverse - matrix, jnp.where(own, 0, matrix)
        squares, skew = stored((inner(off, off), inner(skew, skew)))
        sound = 16 * total(skew) <= MAX_ASYMMETRY**2 * total(squares)
        sound &= (peak > info.tiny**0.75) & (peak + abs(shift) < info.max**0.75)
        rows = jnp.sqrt(squares + diagonal(matrix).real ** 2)
        roots = stored(jnp.sqrt(abs(entries * inverse)))
        is_graded = every(stored(every(abs(off) <= 4 * roots * roots[:, None])))
        return Scaled(matrix, unit, shift * inverse, rows, is_graded, sound)

    def accuracy(self, x: Vectors, residual: Vectors, value: Scalars, size: Scalars) -> Accuracy:
        """For a system with the matrix less `value`."""
        expand = (slice(None), *[None] * (x.ndim - 2))
        entries = abs(diagonal(self.matrix).real + self.offset)
        rows = jnp.where(self.is_graded, entries, self.rows + abs(self.offset))
        return Accuracy.of(x, residual, size, rows[expand] + abs(value + self.offset), None, inner)

    def resolves(
        self, x: Vectors, residual: Vectors, value: Scalars, others: Scalars, gap: Scalars
    ) -> Array:
        """Whether x passes the test of an answer, with a residual at rounding level.

        `value` is the shift of the matrix in it, and `others` the length of any other terms.
        """
        length, error = jnp.sqrt(inner(x, x)), jnp.sqrt(inner(residual, residual))
        terms = jnp.maximum(largest(self.rows) * length, abs(value) * length + others)
        size = (abs(value + self.offset) * length + others) * length
        accuracy = self.accuracy(x, residual, value, size)
        # Short of the aim, as for a graded matrix, the general solver would refine.
        passes = accuracy.error <= accuracy.aim(epsilon(length.dtype) ** (2 / 3))
        passes &= accuracy.is_resolved(gap * length**2)
        return passes & (error <= rounding_level(terms))

    def solved(self, z: Vectors, residual: Vectors, value: Scalars, rhs: Vectors) -> Scalars:
        """One where z passes the test as the solution of a system, and otherwise NaN."""
        # At unit size, a tiny cotangent does not underflow.
        inverse = stored(1 / power_of_two(largest(abs(z))))
        z, residual, rhs = (x * inverse for x in (z, residual, rhs))
        accuracy = self.accuracy(z, residual, value, abs(inner(z, rhs)))
        passes = accuracy._replace(size=jnp.sqrt(inner(z, z) * inner(rhs, rhs))).is_resolved()
        passes &= (accuracy.excess(0.0) <= 1) & ((accuracy.condition > 0) | every(residual == 0))
        return stored(jnp.where(passes, 1, jnp.nan).astype(inverse.dtype))
