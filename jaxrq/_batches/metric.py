"""The change of unknowns `x = W u` after which a problem across lanes has no B.

Derivatives hold W still, so that a change in B is one in the identity.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._core.accuracy import rounding_level
from .._core.dtypes import epsilon
from .._core.vectors import stored
from .._operators.base import LinearMap
from . import lanewise
from .lanewise import Block, Scalars, Square, Vectors, adjoint, every, gram, inner
from .scaled import Scaled, entries_of


class Metric(NamedTuple):
    """On the `free` entries B is `D L L' D`, for the diagonal D of `roots`, and W is `(L'D)^-1`.

    Without B there are no roots, and for a diagonal one no `factors`, which are L and `L^-1`.

    Attributes:
        blur: About how many times W magnifies rounding errors.
        sound: Whether B is finite, symmetric enough, definite, and blurs little.
    """

    free: np.ndarray | None
    roots: Vectors | None = None
    factors: tuple[Square, Square] | None = None
    blur: Scalars | float = 1.0
    sound: Bool[Array, " lanes"] | bool = True

    @staticmethod
    def of(B: LinearMap | None, dtype: np.dtype, free: np.ndarray | None = None) -> "Metric":
        """A B that is no array is diagonal."""
        plain, info = Metric(free), jnp.finfo(dtype)
        if B is None:
            return plain
        if not B._is_array:
            given, matrix = _diagonal_of(B, dtype), None
            diagonal, sound = (
                plain._kept(given.real),
                every(jnp.isfinite(given) & (given.imag == 0)),
            )
        else:
            given = entries_of(B, dtype)
            matrix, sound = plain._kept_both_ways(given), Scaled.of(given, centre=False).sound
            diagonal = lanewise.diagonal(matrix).real
        sound &= every((diagonal > info.tiny**0.25) & (diagonal < info.max**0.25))
        roots = stored(jnp.sqrt(diagonal))
        if matrix is None:
            return Metric(free, roots, sound=sound)
        L, inverse = lanewise.cholesky((matrix + adjoint(matrix)) / (2 * roots * roots[:, None]))
        blur = stored(lanewise.largest(inner(inverse, inverse)))
        return Metric(free, roots, (L, inverse), blur, sound & (blur < epsilon(dtype) ** -0.25))

    def scaled(self, A: LinearMap, dtype: np.dtype, *, centre: bool) -> Scaled:
        """`W'AW`, which is `sound` only if A and B are."""
        given = entries_of(A, dtype)
        if self.free is None and self.roots is None:
            return Scaled.of(given, centre=centre)
        half = adjoint(self.covectors((given + adjoint(given)) / 2))
        found = Scaled.of(self.covectors(half), centre=centre)
        return found._replace(
            sound=found.sound & Scaled.of(given, centre=centre).sound & self.sound
        )

    def covectors(self, Y: Block) -> Block:
        """`W'Y`."""
        Y = self._kept(Y) if self.roots is None else self._kept(Y) / self.roots[:, None]
        return Y if self.factors is None else gram(adjoint(self.factors[1]), stored(Y))

    def vectors(self, U: Block, size: int) -> Block:
        """`W U`, which has `size` rows."""
        U = U if self.factors is None else gram(self.factors[1], U)
        U = U if self.roots is None else U / self.roots[:, None]
        if self.free is None:
            return U
        rows = dict(zip(self.free.tolist(), U, strict=True))
        return jnp.stack([rows.get(i, jnp.zeros_like(U[0])) for i in range(size)])

    def coordinates(self, X: Block) -> Block:
        """The U of `X = W U`."""
        X = self._kept(X) if self.roots is None else self._kept(X) * self.roots[:, None]
        return X if self.factors is None else gram(self.factors[0], stored(X))

    def pushed(self, change: LinearMap | None, X: Block) -> Block:
        """`W'` times the product of X with the Hermitian part of a change in A or B."""
        assert change is not None
        if not change._is_array:
            return self.covectors(_diagonal_of(change, X.dtype).real[:, None] * X)
        matrix = entries_of(change, X.dtype)
        return self.covectors(gram((matrix + adjoint(matrix)) / 2, X))

    def judged(
        self,
        A: LinearMap,
        X: Block,
        values: Scalars,
        others: Block | None,
        residuals: Block,
        unit: Scalars,
    ) -> tuple[Block, Bool[Array, " lanes"] | bool]:
        """The caller's `A X / unit - B X values + others`, and whether it is at rounding level.

        `residuals` are those in the new unknowns, which have passed. Only a dense B adds errors.
        """
        if self.roots is None or self.factors is None:
            return residuals if self.roots is None else residuals * self.roots[:, None], True
        (L, _), roots, given = self.factors, self.roots[:, None], entries_of(A, X.dtype)
        matrix = self._kept_both_ways(given + adjoint(given)) / (2 * unit * roots * self.roots)
        X = stored(self._kept(X) * roots)
        rest = jnp.zeros_like(X) if others is None else self._kept(others) / roots
        R = stored(gram(matrix, X) - gram(adjoint(L), gram(L, X)) * values + rest)
        rows = jnp.sqrt(lanewise.largest(stored(inner(matrix, matrix))))
        terms = (rows + abs(values)) * jnp.sqrt(inner(X, X)) + jnp.sqrt(inner(rest, rest))
        return R * roots, every(stored(jnp.sqrt(inner(R, R)) <= rounding_level(terms)))

    def _kept(self, x: Vectors) -> Vectors:
        return x if self.free is None else jnp.stack([x[i] for i in self.free.tolist()])

    def _kept_both_ways(self, matrix: Square) -> Square:
        return self._kept(self._kept(matrix).swapaxes(0, 1)).swapaxes(0, 1)


def _diagonal_of(operator: LinearMap, dtype: np.dtype) -> Vectors:
    return jax.vmap(lambda lane: jnp.asarray(lane._diagonal(), dtype), -1, -1)(operator)
