"""The Rayleigh-Ritz step, and how good its pairs are."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._core import blocks
from .._core.blocks import Block, PerColumn, Small
from .._core.options import swamping_level
from .._core.vectors import Real, add_scaled, matmul, reciprocal
from .._linalg.orthonormal import Conditioned, condition, whitening
from .eigenproblem import Eigenproblem


class Ritz(NamedTuple):
    """Approximate eigenpairs with `X'BX = I`. Where the space has no room, a column is zero.

    Attributes:
        images_under_B: `B X`, or `None` for B = I.
        residuals: `A x - theta B x`, whose lengths are `errors`.
        sizes, weights: The lengths of x and of `B x`.
        rounding: The error that rounding excuses.
    """

    values: PerColumn
    vectors: Block
    images_under_B: Block | None
    residuals: Block
    errors: PerColumn
    sizes: PerColumn
    weights: PerColumn
    rounding: PerColumn

    @property
    def weighted(self) -> Block:
        return self.vectors if self.images_under_B is None else self.images_under_B

    @property
    def present(self) -> Bool[Array, " k"]:
        return self.sizes != 0

    def first(self, count: int) -> "Ritz":
        return blocks.columns(self, slice(count))

    def allowed(self, problem: Eigenproblem) -> PerColumn:
        """The errors that the tolerance allows."""
        return jnp.maximum(self._requested(problem), self.rounding)

    def aim(self, problem: Eigenproblem) -> PerColumn:
        """The errors to iterate for. The rounding level is generous, and one can often beat it."""
        return jnp.maximum(self._requested(problem), self.rounding / 8)

    def _requested(self, problem: Eigenproblem) -> PerColumn:
        size = jnp.abs(self.values + problem.shift / problem.unit)
        return problem.tolerance.bound(jnp.minimum(problem.width, size) * self.weights)

    def shortfall(self, problem: Eigenproblem) -> Real:
        """The largest ratio of an error to the aim."""
        return jnp.max(self.errors * reciprocal(self.aim(problem)))

    def excused(self, problem: Eigenproblem, share: float = 1.0) -> Bool[Array, ""]:
        """Whether all errors are within a share of what is allowed, or of a shift's rounding."""
        noise = jnp.minimum(8 * problem.shift_rounding, swamping_level(problem.typical_row))
        within = self.errors <= share * jnp.maximum(self.allowed(problem), noise)
        return jnp.all(within & self.present)

    def converged(self, problem: Eigenproblem, previous_shortfall: Real) -> Bool[Array, ""]:
        """Whether to stop. The margin is for the residual that is computed afresh at the end."""
        shortfall = self.shortfall(problem)
        at_rest = (shortfall <= 0.5) | (2 * shortfall > previous_shortfall)
        return at_rest & self.excused(problem, 0.9)

    def slack(self, problem: Eigenproblem) -> PerColumn:
        """How far each value may be from its eigenvalue."""
        return self.sizes * (self.errors + self.rounding / 4) + problem.shift_rounding

    def clusters(self, problem: Eigenproblem) -> Bool[Array, "k k"]:
        """Which of these ascending values are equal, to their accuracy."""
        slack = self.slack(problem)
        apart = jnp.diff(self.values) > jnp.maximum(slack[1:], slack[:-1])
        label = jnp.cumsum(jnp.pad(apart, (1, 0)))
        return label[:, None] == label[None]


def evaluate(problem: Eigenproblem, values: PerColumn, X: Block, image: Block) -> Ritz:
    """The pairs `(values, X)`, given `A X`."""
    sizes, terms = blocks.lengths(X), jnp.abs(values)
    weighted, weights = None, sizes
    if problem.B is not None:
        weighted = problem.B(X)
        weights = blocks.lengths(weighted)
        # Under random signs nothing cancels. Where B is graded, its norm would excuse far more.
        scattered = blocks.lengths(problem.B(jax.tree.map(jnp.multiply, problem.signs, X)))
        terms *= jnp.maximum(scattered, jnp.sqrt(problem.norm_of_B)) * reciprocal(sizes)
    residuals = add_scaled(image, -values, X if weighted is None else weighted)
    rounding = problem.excusable_rounding(terms) * sizes
    return Ritz(values, X, weighted, residuals, blocks.lengths(residuals), sizes, weights, rounding)


def conditioned(problem: Eigenproblem, X: Block) -> Conditioned:
    return condition(blocks.at_unit_size(X), problem.B)


def rayleigh_ritz(
    problem: Eigenproblem,
    basis: Conditioned,
    order: Callable[[PerColumn, Bool[Array, " k"]], Int[Array, " k"]] | None = None,
) -> Ritz:
    """The Ritz pairs of a subspace, ascending or in the order given to the values that are present.

    It takes one product with A for each column.
    """
    image = problem.A(basis.block)
    values, weights = small_eigenpairs(blocks.gram(basis.block, image), whitening(basis.gram))
    if order is not None:
        places = order(values, blocks.peaks(weights) > 0)
        values, weights = values[places], weights[:, places]
    return evaluate(problem, values, *(blocks.mix(X, weights) for X in (basis.block, image)))


def small_eigenpairs(matrix: Small, basis: Small) -> tuple[PerColumn, Small]:
    """The eigenpairs of `basis' matrix basis`, with the vectors as combinations of `basis`.

    Its zero columns stay zero, and come last.
    """
    projected = matmul(basis.conj().T, matmul(matrix, basis))
    absent = blocks.peaks(basis) == 0
    values, rotation = jnp.linalg.eigh(set_aside(projected, absent))
    present = jnp.arange(len(values)) < len(values) - jnp.sum(absent)
    return jnp.where(present, values, 0), jnp.where(present[None], matmul(basis, rotation), 0)


def set_aside(matrix: Small, absent: Bool[Array, " n"]) -> Small:
    """`matrix`, which is zero in the absent rows, with an eigenvalue above all others in each."""
    bound = jnp.max(jnp.sum(jnp.abs(matrix), axis=1))
    high = jnp.where(absent, jnp.where(bound > 0, 2 * bound, 1), 0)
    return matrix + jnp.diag(high).astype(matrix.dtype)


def project_residuals(ritz: Ritz, R: Block) -> Block:
    """The part of R that is orthogonal to the Ritz vectors."""
    return blocks.remove(R, ritz.weighted, ritz.vectors)


def project_vectors(ritz: Ritz, Z: Block) -> Block:
    """The part of Z that is B-orthogonal to the Ritz vectors."""
    return blocks.remove(Z, ritz.vectors, ritz.weighted)
