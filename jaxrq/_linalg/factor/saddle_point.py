"""Factorising `a A + b B` on the null space of `C'`, as `[a A + b B, a C; a C', -D]`.

That matrix has one negative eigenvalue for each column of C, and as many more as the pencil has on
the null space. The tiny diagonal D gives a redundant column its pivot. Refinement takes it out.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Shaped

from ..._core.dtypes import epsilon, real_dtype
from ..._core.precision import matmul
from ..._core.space import Seed
from ..._core.tables import take_or_zero
from ..._core.vectors import Real, reciprocal
from ..._operators.banded import Banded
from ..._operators.base import Columns, LinearMap
from ..._operators.patterns import Pattern, pattern_of_bands
from ..._operators.sparse import Sparse
from .analysis import Analysis
from .entries import Entries, Extent
from .shifted_matrix import PERTURBATION, Factor, ShiftedMatrix, Solved, Tall

Side = Inexact[Array, "n m"] | Sparse


def has_pattern(C: Array | Sparse | None) -> bool:
    return not isinstance(C, Sparse) or C._pattern() is not None


def analyse_bordered(A: LinearMap, B: LinearMap | None, C: Sparse | int) -> Analysis | None:
    """That of the whole matrices, if all the patterns are known. A number is a dense C's width."""
    of_A, of_B = A._pattern(), None if B is None else B._pattern()
    of_C = C if isinstance(C, int) else C._pattern()
    if of_A is None or of_C is None or (B is not None and of_B is None):
        return None
    n, m = of_A.size, C if isinstance(C, int) else C.shape[1]

    def make() -> Analysis:
        if isinstance(of_C, Pattern):
            i, j, slots = of_C.within(n)
        else:
            i, j = np.divmod(slots := np.arange(n * m), m)
        side = np.r_[i, j + n], np.r_[j + n, i], np.r_[slots, slots]
        whole = tuple(np.concatenate(pair) for pair in zip(of_A.within(n), side, strict=True))
        mass = (of_B or pattern_of_bands(1, n)).within(n)
        return Analysis(whole, mass, n + m, Extent(n, A._is_padded, m))

    key = of_B and of_B.key, m, isinstance(of_C, Pattern) and of_C.key, A._is_padded
    return of_A.derived(key, make)


class Bordered(LinearMap):
    """`[A, C; C', 0]`. A `side` of `None` stands for `count` columns of zeros."""

    corner: LinearMap
    side: Side | None
    size: int = eqx.field(static=True)
    count: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.size + self.count, self.size + self.count

    @property
    def dtype(self) -> np.dtype | None:
        return self.corner.dtype

    def _product(self, x: Columns) -> Columns:
        (x, y), C = jnp.split(x, [self.size]), self.side
        if C is None:
            return jnp.concatenate([self.corner._product(x), jnp.zeros_like(y)])
        if isinstance(C, Sparse):
            down, up = C._product(y), C._adjoint_product(x)
        else:
            down, up = matmul(C, y), matmul(C.conj().T, x)
        return jnp.concatenate([self.corner._product(x) + down, up])

    def _matrix(self, size: int, dtype: np.dtype) -> Inexact[Array, "n n"]:
        corner, C = self.corner._matrix(self.size, dtype), self.side
        if C is None:
            return jnp.pad(corner, (0, self.count))
        zeros = jnp.zeros((self.count, self.count), dtype)
        side = C._product(jnp.eye(self.count, dtype=dtype)) if isinstance(C, Sparse) else C
        return jnp.block([[corner, side], [side.conj().T, zeros]])

    def _absolute(self) -> "Bordered | None":
        corner, C = self.corner._absolute(), self.side
        side = C._absolute() if isinstance(C, Sparse) else None if C is None else jnp.abs(C)
        return None if corner is None else Bordered(corner, side, self.size, self.count)

    def _values_at(self, slots: Array, rows: Array, columns: Array) -> Shaped[Array, " entries"]:
        inside, C = jnp.maximum(rows, columns) < self.size, self.side
        values = self.corner._values_at(slots, rows * inside, columns * inside)
        if C is None:
            return values
        side = take_or_zero((C.data if isinstance(C, Sparse) else C).ravel(), slots)
        return jnp.where(inside, values, jnp.where(rows < columns, side, side.conj()))


class SaddlePoint(eqx.Module):
    """The methods of `ShiftedMatrix`, for vectors in the null space. `regularisation` is D."""

    whole: ShiftedMatrix
    regularisation: Float[Array, " m"]
    unit: Real

    @staticmethod
    def of(
        A: LinearMap,
        B: LinearMap | None,
        C: Side,
        free: Bool[Array, " n"] | None,
        dtype: np.dtype,
        unit: Real,
        entries: Entries | None,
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
        side = C._with_data(C.data * unit) if isinstance(C, Sparse) else C * unit
        mass = Bordered(B or Banded(jnp.ones((1, n), dtype)), None, n, m)
        whole = ShiftedMatrix.of(Bordered(A, side, n, m), mass, free, n + m, dtype, entries)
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
