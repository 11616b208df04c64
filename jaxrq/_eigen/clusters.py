"""Which losses have a derivative where eigenvalues repeat.

The rule of `derivative.py` leaves out the turn of the vectors within a cluster, and treats the
diagonal of its block as the eigenvalues. That is right for a loss on the span or the sum, and for a
change that does not split the cluster. Forward mode sees the change and reverse mode sees the loss,
so each tests what it sees, and gives NaN where that fails.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact, PyTree

from .._core import blocks
from .._core.accuracy import rounding_level
from .._core.blocks import Block, PerColumn, Small
from .._core.compiling import with_numpy_promotion
from .._core.dtypes import epsilon
from .._core.implicit import linear_map
from .._core.precision import matmul
from .._core.vectors import Real, Same, largest_size, zeros_like
from .ritz import Ritz

# In radians. So slight a turn adds no more than rounding to a vector's residual.
_TURN = 0.01


def in_generic_basis(ritz: Ritz) -> Ritz:
    """The pairs, with the vectors of each cluster turned a little among themselves.

    In a special basis, the cotangents of `V f(w) V'` can look like those of a loss on the span.
    Eigenvalues that only their residuals make equal come from an iteration, whose basis is generic.
    """
    clusters = ritz._replace(accuracy=ritz.accuracy._replace(error=0 * ritz.errors)).clusters
    count, dtype = len(clusters), jax.tree.leaves(ritz.vectors)[0].dtype
    if count == 1:
        return ritz
    places = np.arange(count)
    normal = 1 + np.cos(places) / 4
    tilt = (-1.0) ** places * (np.exp(1j * places) if dtype.kind == "c" else 1)

    def reflection(v: np.ndarray) -> Small:
        squares = jnp.sum(jnp.where(clusters, np.abs(v).astype(ritz.values.dtype) ** 2, 0), axis=1)
        outer = jnp.where(clusters, np.outer(v, v.conj()).astype(dtype), 0)
        return np.eye(count, dtype=dtype) - 2 * outer / squares

    Q = matmul(reflection(normal), reflection(normal + _TURN / 2 * tilt))
    Q = jnp.where(_repeats(clusters), Q, np.eye(count, dtype=dtype))
    residuals = blocks.mix(ritz.residuals, Q)
    residuals += blocks.mix(ritz.weighted, (ritz.values[:, None] - ritz.values) * Q)
    return ritz._replace(vectors=blocks.mix(ritz.vectors, Q), residuals=residuals)


def _repeats(clusters: Bool[Array, "k k"]) -> Bool[Array, " k"]:
    return jnp.sum(clusters, axis=1) > 1


class Splitting(NamedTuple):
    """The tangent of the clusters' blocks, and a sample of the changes that it is summed from."""

    blocks: Small
    terms: Inexact[Array, " k"]


class Clusters(NamedTuple):
    """`equal` says which eigenvalues are, and `rtol` how accurate the vectors may be."""

    equal: Bool[Array, "k k"]
    rtol: Real

    def checked_values(self, d_values: PerColumn, split: Splitting, data: PyTree) -> PerColumn:
        """The tangent. In reverse mode, the copies must have equal cotangents."""

        def unequal(weights: PerColumn) -> Bool[Array, " k"]:
            return self._exceeds(weights[:, None] - weights, self._share * largest_size(weights))

        return self._checked(d_values, split, unequal, data)

    def checked_vectors(
        self, d_vectors: Same, vectors: Same, split: Splitting, data: PyTree
    ) -> Same:
        """The tangent. In reverse mode, a turn within a cluster must leave the loss as it is."""

        def turns(cotangents: Same) -> Bool[Array, " k"]:
            G = blocks.gram(jax.tree.map(jnp.conj, vectors), cotangents)
            terms = blocks.gram(*jax.tree.map(jnp.abs, (vectors, cotangents)))
            terms = jnp.max(jnp.where(self.equal, terms, 0), axis=1, keepdims=True)
            own = jnp.where(np.eye(len(G), dtype=bool), 0, G)
            return self._exceeds(own - own.conj().T, self._share * terms)

        return self._checked(d_vectors, split, turns, data)

    @property
    def _share(self) -> float:
        """Less than this share is taken for the rounding of the loss or of the change."""
        return 4 * epsilon(self.rtol.dtype) ** 0.5

    def _exceeds(self, matrix: Small, limit: Array) -> Bool[Array, " k"]:
        """The columns of the clusters in whose blocks an entry does."""
        rows = jnp.any(self.equal & (jnp.abs(matrix) > limit), axis=1)
        return jnp.any(self.equal & rows, axis=1)

    def _splits(self, split: Splitting) -> Bool[Array, " k"]:
        rates, own = jnp.diagonal(split.blocks), np.eye(len(self.equal), dtype=bool)
        noise = jnp.maximum(self.rtol, rounding_level(jnp.ones_like(self.rtol)))
        noise *= jnp.max(jnp.where(self.equal, jnp.abs(split.terms), 0), axis=1)
        uneven = jnp.abs(jnp.where(own, 0, split.blocks)) + jnp.abs(rates[:, None] - rates)
        return self._exceeds(uneven, (self._share * jnp.abs(rates) + noise)[:, None])

    def _checked(
        self, tangent: Same, split: Splitting, refuses: Callable[[Same], Array], data: PyTree
    ) -> Same:
        if len(self.equal) == 1:
            return tangent

        def spoiled(x: Block, columns: Bool[Array, " k"]) -> Block:
            return jax.tree.map(lambda leaf: jnp.where(columns, jnp.nan, leaf), x)

        @with_numpy_promotion
        def forward(both: tuple[Same, Splitting]) -> tuple[Same, Splitting]:
            return spoiled(both[0], self._splits(both[1])), zeros_like(both[1])

        @with_numpy_promotion
        def reverse(both: tuple[Same, Splitting]) -> tuple[Same, Splitting]:
            return spoiled(both[0], refuses(both[0])), zeros_like(both[1])

        return linear_map(forward, reverse, (tangent, split), data)[0]
