"""Factorising `a A + b B` on the null space of `C'`, as `[a A + b B, a C; a C', -D]`.

That matrix has one negative eigenvalue for each column of C, and as many more as the pencil has on
the null space. The tiny diagonal D gives a redundant column its pivot. Refinement takes it out.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact

from ..._core.dtypes import epsilon, real_dtype
from ..._core.space import Seed
from ..._core.vectors import Real, reciprocal
from ..._operators.base import LinearMap
from ..._operators.dense import HermitianMatrix
from ..._operators.layouts import Pattern
from ..._operators.sparse import Sparse
from .analysis import analyse
from .shifted_matrix import PERTURBATION, Factor, ShiftedMatrix, Solved, Tall

Columns = Inexact[Array, "n m"] | Sparse


def has_pattern(C: Array | Sparse | None) -> bool:
    return not isinstance(C, Sparse) or C._pattern() is not None


def bordered(
    A: LinearMap, B: LinearMap | None, C: Columns, dtype: np.dtype
) -> tuple[LinearMap, LinearMap]:
    """`[A, C; C', 0]` and `[B, 0; 0, 0]`. They are sparse if all the patterns are known."""
    (n, m), shape = C.shape, 2 * (sum(C.shape),)
    if analyse(A, B) is None or not has_pattern(C):
        side = C._product(jnp.eye(m, dtype=dtype)) if isinstance(C, Sparse) else C
        whole = jnp.block([[A._matrix(n, dtype), side], [side.conj().T, jnp.zeros((m, m), dtype)]])
        mass = jnp.eye(n, dtype=dtype) if B is None else B._matrix(n, dtype)
        return HermitianMatrix(whole), HermitianMatrix(jnp.pad(mass, (0, m)))

    (values, rows, columns), diagonal = _entries(A), np.arange(n)
    side, i, j = (
        _entries(C) if isinstance(C, Sparse) else (C.ravel(), *np.divmod(np.arange(n * m), m))
    )
    values = jnp.concatenate([x.astype(dtype) for x in (values, side, side.conj())])
    border = Sparse(values, np.r_[rows, i, j + n], np.r_[columns, j + n, i], shape)
    values, i, j = (jnp.ones(n, dtype), diagonal, diagonal) if B is None else _entries(B)
    return border, Sparse(values, i, j, shape)


def _entries(operator: LinearMap) -> tuple[Array, np.ndarray, np.ndarray]:
    pattern = operator._pattern()
    assert isinstance(pattern, Pattern)
    values = operator._values_at(pattern.slots.load(), pattern.rows.load(), pattern.columns.load())
    return values, pattern.rows.indices, pattern.columns.indices


class SaddlePoint(eqx.Module):
    """The methods of `ShiftedMatrix`, for vectors in the null space. `regularisation` is D."""

    whole: ShiftedMatrix
    regularisation: Float[Array, " m"]
    unit: Real

    @staticmethod
    def of(
        A: LinearMap,
        B: LinearMap | None,
        C: Columns,
        free: Bool[Array, " n"] | None,
        dtype: np.dtype,
        unit: Real,
    ) -> "SaddlePoint":
        """The columns of C have unit length or are zero, and those of an array are orthogonal.

        They are brought to the size of A, which is about `unit`.
        """
        (n, m), eps = C.shape, epsilon(dtype)
        if isinstance(C, Sparse):
            # Rounding in the pivot of a redundant column grows with the inverse of the pencil.
            sums = C._absolute()._adjoint_product(jnp.ones(n, real_dtype(dtype)))
            regularisation = jnp.maximum(eps**0.6 * reciprocal(sums**2), PERTURBATION * eps)
        else:
            sums = jnp.sum(jnp.abs(C), axis=0)
            regularisation = jnp.zeros_like(sums)
        free = None if free is None else jnp.pad(free, (0, m), constant_values=True)
        C = jax.tree.map(lambda x: x * unit, C)
        whole = ShiftedMatrix.of(*bordered(A, B, C, dtype), free, n + m, dtype)
        return SaddlePoint(whole, jnp.where(sums > 0, regularisation, 1), unit)

    @property
    def num_multipliers(self) -> int:
        return len(self.regularisation)

    def factorise(self, a: Real, b: Real, perturbation: Real | float = 0.0) -> Factor:
        own = jnp.full(self.whole.size - self.num_multipliers, perturbation, a.dtype)
        return self.whole.factorise(
            a, b, jnp.append(own, jnp.where(a == 0, -1, -self.regularisation))
        )

    def no_factor(self) -> Factor:
        return self.whole.no_factor()._replace(
            perturbation=jnp.zeros(self.whole.size, self.regularisation.dtype)
        )

    def inverse(self, factor: Factor, R: Tall) -> Tall:
        return self.whole.inverse(factor, self._padded(R))[: len(R)]

    def solve(
        self, factor: Factor, R: Tall, check: ArrayLike = True, thorough: ArrayLike = False
    ) -> Solved:
        exact = factor._replace(perturbation=jnp.zeros_like(factor.a))
        X, residual, backward = self.whole.solve(exact, self._padded(R), check, thorough)
        return Solved(X[: len(R)], residual[: len(R)], backward)

    def examine(
        self, factor: Factor, seed: Seed, needed: ArrayLike, *, to_rounding: bool, columns: int
    ) -> Bool[Array, ""]:
        return self.whole.examine(factor, seed, needed, to_rounding=to_rounding, columns=columns)

    def lowering(self, factor: Factor, M: Tall) -> Real:
        """About how far D lowers the eigenvalues whose vectors have the multipliers M, in sum."""
        weights = self.regularisation / (factor.a * self.unit * factor.scales[-len(M) :]) ** 2
        return jnp.sum(weights[:, None] * jnp.abs(M) ** 2)

    def _padded(self, R: Tall) -> Tall:
        return jnp.pad(R, ((0, self.num_multipliers), (0, 0)))
