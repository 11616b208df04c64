"""The Rayleigh-Ritz step, and how good its pairs are."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._core import blocks
from .._core.accuracy import Accuracy, rounding_level
from .._core.blocks import Block, PerColumn, Small
from .._core.dtypes import real_dtype
from .._core.precision import matmul
from .._core.vectors import Real, Same, magnitude, reciprocal
from .._linalg.orthonormal import diagonal, polishing, set_aside
from .._linalg.small_eigh import small_eigh
from .._pencil.shifted import Shifted
from .._pencil.target import Target
from .reduction import Eigenproblem


class Ritz(NamedTuple):
    """Approximate eigenpairs with `X'BX = I`. Where the space has no room, a column is zero.

    Only `evaluate` makes them, from fresh products, so a solver cannot misjudge its own answer. An
    indefinite B can put -1 on that diagonal, and `images_under_B` then has those signs too.

    Attributes:
        images_under_B: `B X`, or `None` for B = I.
        residuals: `A x - theta B x` less `C M`, whose lengths are `errors`.
        sizes: The lengths of x.
        requested, rounding: The errors that the tolerance and that rounding excuse.
        accuracy: That of the values, row by row.
        excess: The ratio of its error to the aim.
    """

    values: PerColumn
    vectors: Block
    images_under_B: Block | None
    residuals: Block
    errors: PerColumn
    sizes: PerColumn
    requested: PerColumn
    rounding: PerColumn
    accuracy: Accuracy
    excess: PerColumn

    @staticmethod
    def blank(problem: Eigenproblem, X: Block) -> "Ritz":
        """The vectors X with nothing known of them, which is how a loop takes in its start."""
        zeros = jnp.zeros(blocks.width(X), real_dtype(problem.dtype))
        empty = jax.tree.map(jnp.zeros_like, X)
        measures = zeros, zeros, zeros, zeros, Accuracy(zeros, zeros, zeros), zeros
        return Ritz(zeros, X, problem.B and empty, empty, *measures)

    @property
    def weighted(self) -> Block:
        return self.vectors if self.images_under_B is None else self.images_under_B

    @property
    def present(self) -> Bool[Array, " k"]:
        return self.sizes != 0

    @property
    def aim(self) -> PerColumn:
        """The errors to iterate for. The rounding level is generous, and one can often beat it."""
        return jnp.maximum(self.requested, self.rounding / 8)

    @property
    def residual_ratio(self) -> Real:
        """The largest ratio of an error to the aim."""
        return jnp.max(jnp.maximum(self.errors * reciprocal(self.aim), self.excess))

    def summary(self, problem: Eigenproblem) -> tuple[Real, Real]:
        """The longest residual and the sum of the values, in the caller's units."""
        # Beside a huge row, the squares in `errors` can underflow.
        unit = magnitude(self.residuals)
        longest = unit * jnp.max(blocks.lengths(self.residuals * (1 / unit)))
        total = jnp.sum(problem.unit * self.values + problem.shift)
        return problem.vector_unit / problem.A.factor * longest, total

    def first(self, count: int) -> "Ritz":
        return blocks.columns(self, slice(count))

    def accurate(self, problem: Eigenproblem, share: float = 1.0) -> Bool[Array, " k"]:
        """Which errors are within a share of what is allowed, or of a shift's rounding."""
        allowed = jnp.maximum(
            jnp.maximum(self.requested, self.rounding), 8 * problem.shift_rounding
        )
        excess = jnp.minimum(self.excess, self.accuracy.excess(problem.tolerance.rtol))
        return (self.errors <= share * allowed) & (excess <= share) & self.present

    def resolved(self, gaps: PerColumn | float) -> Bool[Array, " k"]:
        """Which values are more than rounding, beside their own size or these gaps."""
        return self.accuracy.is_resolved(gaps, self.requested * self.sizes)

    def converged(
        self, problem: Eigenproblem, residual_ratio: Real, before: Real
    ) -> Bool[Array, ""]:
        """Whether to stop, given the residual ratio now and a step ago."""
        at_rest = (residual_ratio <= 0.5) | (2 * residual_ratio > before)
        return at_rest & jnp.all(self.accurate(problem, 0.9))

    @property
    def slack(self) -> PerColumn:
        """How far each value may be from its eigenvalue."""
        return self.accuracy.error + rounding_level(self.accuracy.condition) / 4

    @property
    def resolution(self) -> PerColumn:
        """Across a smaller gap, a vector or its derivative can be off by a few percent."""
        return 12 * self.accuracy.error + 8 * rounding_level(self.accuracy.condition)

    @property
    def clusters(self) -> Bool[Array, "k k"]:
        """Which of these ascending values are too close for their vectors to be told apart."""
        least, count = self.resolution, len(self.values)
        apart = jnp.diff(self.values) > jnp.maximum(least[1:], least[:-1])
        label = jnp.sum(np.tri(count, count - 1, -1, dtype=bool) & apart, axis=1)
        return label[:, None] == label

    def beside(self, problem: Eigenproblem, shifts: PerColumn | None = None) -> Shifted:
        """The systems on the complement of these vectors, by default at their values."""
        shifts = self.values if shifts is None else shifts
        return Shifted(problem, shifts, (self.vectors, self.weighted))

    def project_residuals(self, R: Block) -> Block:
        """The part of R that is orthogonal to these vectors."""
        return blocks.remove(R, self.weighted, self.vectors)

    def split(self, Z: Block) -> tuple[Block, Small]:
        """The part of Z that is B-orthogonal to these vectors, and its coordinates along them."""
        along = blocks.gram(self.weighted, Z)
        return Z - blocks.mix(self.vectors, along), along

    def project_vectors(self, Z: Block) -> Block:
        return self.split(Z)[0]


def evaluate(problem: Eigenproblem, X: Block, values: PerColumn | None = None) -> Ritz:
    """The pairs `(values, X)`, by default with Rayleigh quotients. It takes one block product."""
    AX, BX = problem.A(X), problem.mass(X)
    masses = blocks.inners(X, BX)
    if values is None:
        values = blocks.inners(X, AX) * reciprocal(masses)
    R, value = problem.project(AX - BX * values), jnp.abs(values + problem.offset)
    errors, sizes = blocks.lengths(R), blocks.lengths(X)

    weights = sizes if problem.B is None else blocks.lengths(BX)
    requested = problem.tolerance.bound(jnp.minimum(problem.width, value) * weights)
    accuracy = problem.accuracy(X, R, values, value)
    excess = accuracy.error * reciprocal(accuracy.aim(problem.tolerance.rtol))
    excess = jnp.where(errors < problem.tolerance.atol, 0, excess)
    measures = errors, sizes, requested, problem.rounding(values) * sizes, accuracy, excess
    return Ritz(values, X, problem.B and BX * jnp.sign(masses), R, *measures)


def rayleigh_ritz(
    problem: Eigenproblem, basis: Block, target: Target | None = None
) -> tuple[PerColumn, Small]:
    """The Ritz values of a span by rank or ascending, and the weights that give their vectors.

    `basis` is as `orthonormalise` leaves it. This takes one block product.
    """
    image = problem.A(basis)
    if blocks.width(basis) == 1:
        return blocks.inners(basis, image), jnp.ones((1, 1), problem.dtype)
    return small_eigenpairs(
        blocks.gram(basis, image), blocks.gram(basis, problem.mass(basis)), target
    )


def small_eigenpairs(H: Small, G: Small, target: Target | None) -> tuple[PerColumn, Small]:
    """Those of `H y = theta G y`, where G is near the identity but for rows that vanish."""
    present = diagonal(G) > 0.5
    polish = jnp.where(present, polishing(G), 0)
    values, rotation = ranked_eigenpairs(congruent(H, polish), present, target or Target("low"))
    return values, matmul(polish, rotation)


def congruent(matrix: Small, weights: Small) -> Small:
    return blocks.gram(weights, matmul(matrix, weights))


def ranked_eigenpairs(
    matrix: Small, present: Bool[Array, " n"] | None, target: Target
) -> tuple[PerColumn, Small]:
    """Those of a matrix that is zero outside the `present` rows, by rank, and then zeros."""
    sign = target.sign if target.is_end else 1
    matrix, bound = set_aside(sign * matrix, present)
    vectors, values = small_eigh(matrix)
    absent = values > bound
    values, vectors = jnp.where(absent, 0, sign * values), jnp.where(absent, 0, vectors)
    if target.is_end:
        return values, vectors
    order = target.order(values, ~absent)
    return values[order], vectors[:, order]


def reorder(tree: Same, order: Int[Array, " k"]) -> Same:
    """A tree of blocks and of numbers for each column, with the columns in that order."""
    return jax.tree.map(lambda x: x[order] if x.ndim == 1 else blocks.permute(x, order), tree)
