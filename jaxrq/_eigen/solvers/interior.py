"""The best vectors of a span for the eigenvalues near a sigma inside the spectrum.

They are ranked by `|(A - sigma B) x|`. Unlike Ritz values, that is not misled by a mixture from
both sides, and unlike harmonic ones it holds where sigma is an eigenvalue. For a Ritz pair with the
residual r, its square is `(theta - sigma)^2 + r' B^-1 r`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..._core import blocks
from ..._core.blocks import Block, PerColumn, Small
from ..._core.dtypes import epsilon
from ..._core.precision import matmul
from ..._core.vectors import reciprocal
from ..._linalg.minres import minres
from ..._linalg.orthonormal import orthonormalise, set_aside
from ..._pencil.target import Target
from ..reduction import Eigenproblem
from ..ritz import congruent, small_eigenpairs

_MASS_RTOL = 3e-2


class InteriorPairs(NamedTuple):
    """All the Ritz pairs of a span. Small vectors are combinations of them.

    Attributes:
        gram: `R' B^-1 R`. It is zero where sigma seems outside the spectrum, so the values decide.
    """

    values: PerColumn
    ranks: PerColumn
    gram: Small
    present: Bool[Array, " m"]

    @staticmethod
    def of(
        problem: Eigenproblem,
        target: Target,
        values: PerColumn,
        residuals: Block,
        present: Bool[Array, " m"],
        inside: Bool[Array, ""],
    ) -> "InteriorPairs":
        """`inside` says that the spectrum reaches past sigma, even where these values do not."""
        centre = jnp.where(inside, target.centre, target.within(values, present).centre)
        R = _standardised(problem, problem.project(residuals) * (centre == target.centre))
        return InteriorPairs(values, jnp.abs(values - centre), blocks.gram(R, R), present)

    def nearest(self, H: Small, G: Small, count: int) -> tuple[PerColumn, Small]:
        """So many values and their combinations, given A and B in the basis of these pairs."""
        directions, distances = self._by_distance()
        best = directions[:, :count]
        values, rotation = small_eigenpairs(congruent(H, best), congruent(G, best), None)
        ranks = blocks.inners(rotation, distances[:count, None] ** 2 * rotation)
        order = jnp.argsort(jnp.where(blocks.peaks(rotation) > 0, ranks, jnp.inf))
        values, Y = values[order], matmul(best, rotation[:, order])
        return values, self._purified(values, Y, directions[:, count:])

    def _by_distance(self) -> tuple[Small, PerColumn]:
        size, dtype = len(self.values), self.values.dtype
        # The singular values of a factor keep the digits that the square would lose.
        padded = (1 + 8 * size * epsilon(dtype)) * self.gram + self.ranks**2
        padded += jnp.finfo(dtype).tiny ** 0.75
        square = jnp.where(np.eye(size, dtype=bool), padded, self.gram)
        square = set_aside(square, self.present)[0]
        factor = jax.lax.linalg.cholesky(square, symmetrize_input=False)
        rotation, distances, _ = jax.lax.linalg.svd(factor, full_matrices=False)
        return rotation[:, ::-1], distances[::-1]

    def _purified(self, values: PerColumn, Y: Small, others: Small) -> Small:
        """Y after a step of steepest descent on each residual, along the `others`.

        The two edges of a wide gap can be at nearly one distance. Rounding then mixes them, which
        costs the width of the gap in the residual. The step is too short to spoil orthogonality.
        """

        def square(Z: Small) -> Small:
            return (self.values[:, None] - values) ** 2 * Z + matmul(self.gram, Z)

        slope = blocks.at_unit_size(matmul(others, blocks.gram(others, square(Y))))
        length = blocks.inners(slope, square(Y)) * reciprocal(blocks.inners(slope, square(slope)))
        longest = epsilon(values.dtype) ** 0.5 * reciprocal(blocks.lengths(slope))
        return Y - slope * jnp.clip(length, 0, longest)


def _standardised(problem: Eigenproblem, R: Block) -> Block:
    """An F with `F'F` near `R' B^-1 R`, for any combination of the columns.

    The diagonal of B will not do. Across a wide gap, a mixture whose residual it makes too short
    outranks the eigenvectors.
    """
    if problem.B is None:
        return R
    if problem.cholesky is not None:
        return problem.cholesky.from_residuals(problem.space.flatten(R))
    scales = jax.tree.map(jax.lax.rsqrt, problem.rows_of_B)
    solved = minres(
        lambda X: problem.mass(X * scales) * scales,
        orthonormalise(blocks.at_unit_size(R * scales)),
        goal=lambda given, _: _MASS_RTOL * given,
        max_steps=problem.krylov_steps,
        rough=True,
    )
    # On a span that nearly holds `B^-1 R`, the error is the square of that of the solve.
    return blocks.gram(orthonormalise(solved.x * scales, problem.B), R)
