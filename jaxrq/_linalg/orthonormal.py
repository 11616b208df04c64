"""An orthonormal basis for a few long vectors that may depend on each other."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact

from .._core import blocks
from .._core.blocks import Block, PerColumn, Small
from .._core.dtypes import epsilon, real_dtype
from .._core.precision import matmul
from .._core.vectors import dtype_of, inner, reciprocal
from .._operators.dense import diagonal_of
from .small_eigh import small_eigh

# Each pass takes about the square root of the condition number that is left, and the last one
# must start from a basis that is already well conditioned.
_MAX_PASSES = 5

# Each sweep of Gram-Schmidt over all pairs at once squares the cosines.
_SWEEPS = 6

FEW_ROWS = 4
"""Up to this many rows, fused sums beat a matrix product in both time and rounding."""


Removal: TypeAlias = Callable[[Block], tuple[Block, Small]]
"""Gives a block less its parts along some orthonormal vectors, and the lengths of those parts."""


def orthonormalise(
    X: Block,
    metric: Callable[[Block], Block] | None = None,
    against: Removal | None = None,
    needed: ArrayLike = True,
    project: Callable[[Block], Block] | None = None,
    *,
    once: bool = False,
) -> Block:
    """A basis of the span of X that is orthonormal under `metric`, to `eps^(2/3)` or better.

    This repeats the SVQB step of Stathopoulos and Wu, which as a rule is needed once. It touches
    the long axis only in matrix products, so sharded vectors stay where they are. Where X is
    dependent, rounding errors fill in for what is missing, and without room for them a column
    vanishes. The squares of X must not overflow.

    Args:
        against: What leaves other vectors out of the span.
        needed: Where false, X is returned as it is.
        project: An orthogonal projector whose range holds X, and is to hold what fills in.
        once: Whether there is just one step, in which a column that needs more vanishes.
    """
    count, eps = blocks.width(X), epsilon(dtype_of(X))
    if count == 1 and against is None:
        return X * reciprocal(jnp.sqrt(blocks.inners(X, X if metric is None else metric(X))))
    identity, enough = np.eye(count, dtype=bool), eps ** (1 / 3)

    def one_pass(state: tuple[Block, Array]) -> tuple[Block, Array]:
        X, passes_left = state
        removed: ArrayLike = 0
        if project is not None:
            before, X = blocks.inners(X, X), project(X)
            loss = before * reciprocal(blocks.inners(X, X))
        if against is not None:
            X, along = against(X)
            removed = blocks.inners(along, along)
        gram = blocks.gram(X, X if metric is None else metric(X))
        # Against its length before the projection, a column that cancelled in it looks dependent.
        square = diagonal(gram) + removed
        square = square if project is None else square * loss
        inverse = jax.lax.rsqrt(jnp.where(square > 0, square, jnp.inf))
        if count == 1:
            left, again = diagonal(gram), diagonal(gram)[0] < enough * square[0]
            X *= jax.lax.rsqrt(jnp.where((left > 0) & (~again | (passes_left > 1)), left, jnp.inf))
            return X, jnp.where(again, passes_left - 1, 0)
        # A zero column gets an eigenvalue above all others to itself.
        cosines = jnp.where(identity & (inverse == 0), count + 2, inverse[:, None] * gram * inverse)
        rotation, squares = small_eigh(cosines)
        kept = (squares < count + 1) & ((squares > enough) | (passes_left > 1))
        stretch = jax.lax.rsqrt(jnp.where(kept, jnp.maximum(squares, eps), jnp.inf))
        # Turning back keeps columns of very different Ritz values apart. For a poor basis it would
        # spread the rounding errors of the weakest direction over all.
        back = jnp.where(squares[0] > 0.25, rotation.conj().T, identity)
        weights = matmul(inverse[:, None] * rotation * stretch, back)
        return blocks.mix(X, weights), jnp.where(squares[0] < enough, passes_left - 1, 0)

    if once:
        return one_pass((X, jnp.int32(1)))[0]
    first = X, jnp.where(needed, np.int32(_MAX_PASSES), 0)
    return jax.lax.while_loop(lambda state: state[1] > 0, one_pass, first)[0]


def diagonal(gram: Small) -> PerColumn:
    return diagonal_of(gram).real


def polishing(gram: Small) -> Small:
    """Weights that square the error of a nearly orthonormal block: a Newton-Schulz step."""
    return -0.5 * gram + 1.5 * np.eye(len(gram), dtype=gram.dtype)


def set_aside(matrix: Small, present: Bool[Array, " n"] | None) -> tuple[Small, ArrayLike]:
    """`matrix` with a large eigenvalue in each absent row, and a bound that parts those off."""
    if present is None:
        return matrix, jnp.inf
    bound = jnp.max(jnp.sum(jnp.abs(matrix), axis=1))
    bound = jnp.where(bound > 0, 1.5 * bound, 1)
    return jnp.where(np.eye(len(matrix), dtype=bool) & ~present, 1.5 * bound, matrix), bound


def at_unit_mass(X: Block, mass: Callable[[Block], Block]) -> Block:
    """Nearly B-orthogonal columns, made `X'BX = diag(+-1)`. None takes on a later one's errors.

    A column that is far from orthogonal to an earlier one is no new vector, and vanishes.
    """
    X = blocks.at_unit_size(X)
    gram = blocks.gram(X, mass(X))

    def measured(weights: Small) -> tuple[Small, PerColumn, Array]:
        now = blocks.gram(weights, matmul(gram, weights))
        roots = reciprocal(jnp.sqrt(jnp.abs(diagonal(now))))
        return now, roots, jnp.triu(roots[:, None] * jnp.abs(now) * roots, 1)

    def gram_schmidt(_: Array, weights: Small) -> Small:
        now, _, cosines = measured(weights)
        weights -= matmul(weights, jnp.triu(now, 1) * reciprocal(diagonal(now))[:, None])
        return jnp.where(jnp.max(cosines, axis=0) < 0.5, weights, 0)

    identity = jnp.eye(len(gram), dtype=gram.dtype)
    weights = jax.lax.fori_loop(np.int32(0), np.int32(_SWEEPS), gram_schmidt, identity)
    _, roots, cosines = measured(weights)
    return blocks.mix(X, weights * roots * (jnp.max(cosines, axis=0) < epsilon(X.dtype) ** 0.75))


def tall_svd(
    rows: Inexact[Array, "m n"], cutoff: float
) -> tuple[Inexact[Array, "m m"], Float[Array, " m"], Inexact[Array, "m n"]]:
    """`rows = mixing @ diag(values) @ basis`, for rows of unit length or zero.

    Values below `cutoff` times the largest are made zero, with their rows of `basis`.
    """
    if len(rows) == 1:
        length = jnp.sqrt(inner(rows[0], rows[0]))
        return jnp.ones((1, 1), rows.dtype), length[None], rows * reciprocal(length)
    basis = orthonormalise(rows.T).T
    basis = matmul(polishing(_inner_products(basis, basis)), basis)
    mixing, values, rotation = jnp.linalg.svd(_inner_products(rows, basis))
    kept = values > cutoff * values[0]
    return mixing, jnp.where(kept, values, 0), matmul(jnp.where(kept[:, None], rotation, 0), basis)


def _inner_products(X: Inexact[Array, "m n"], Y: Inexact[Array, "m n"]) -> Inexact[Array, "m m"]:
    """`X Y'`, by fused sums where those are the more accurate."""
    if len(X) <= FEW_ROWS and real_dtype(X.dtype) == jnp.float32:
        return jnp.sum(X[:, None] * Y.conj()[None], axis=2)
    return matmul(X, Y.conj().T)


def pseudo_inverse(gram: Small) -> Small:
    """That of a Hermitian matrix, whose rows may differ in size or be zero."""
    sizes = jnp.max(jnp.abs(gram), axis=0)
    scale = jax.lax.rsqrt(jnp.where(sizes > 0, sizes, jnp.inf))
    if len(gram) == 1:
        return scale**2 * jnp.sign(gram)
    rotation, values = small_eigh(blocks.hermitian_part(scale[:, None] * gram * scale))
    rotation, least = scale[:, None] * rotation, 4 * epsilon(values.dtype)
    values = jnp.where(jnp.abs(values) > least, values, least)
    return matmul(rotation / values, rotation.conj().T)
