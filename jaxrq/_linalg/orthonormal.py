"""An orthonormal basis for a few long vectors that may depend on each other."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._core import blocks
from .._core.blocks import Block, PerColumn, Small
from .._core.dtypes import epsilon
from .._core.vectors import Real, matmul, norm, reciprocal, scale, vdot

# Each pass takes about the square root of the condition number that is left, and the last one
# must start from a basis that is already well conditioned.
_MAX_PASSES = 5
_LEAST_SQUARE = 1e-3


class TallSVD(NamedTuple):
    """`vectors = mixing @ diag(singular_values) @ basis`, with the vectors as rows.

    Past the numerical rank, the singular values and the rows of `basis` are zero.
    """

    mixing: Inexact[Array, "m m"]
    singular_values: Float[Array, " m"]
    basis: Inexact[Array, "m n"]


def tall_svd(vectors: Inexact[Array, "m n"], cutoff: float) -> TallSVD:
    """The singular value decomposition, dropping values below `cutoff` times the largest.

    It repeats the SVQB step of Stathopoulos and Wu. Unlike a Householder factorisation that
    touches the long axis only in matrix products, so sharded vectors stay where they are.
    """
    dtype = vectors.dtype
    if len(vectors) == 1:
        length = norm(vectors)
        return TallSVD(jnp.ones((1, 1), dtype), length[None], scale(reciprocal(length), vectors))

    def improve(state: tuple) -> tuple:
        factor, basis, passes, _ = state
        squares, rotation = jnp.linalg.eigh(_gram(basis))
        floor = jnp.where(squares[-1] > 0, epsilon(dtype) * squares[-1], 1)
        lengths = jnp.sqrt(jnp.maximum(squares, floor)).astype(dtype)[None]
        basis = matmul((rotation / lengths).conj().T, basis)
        return matmul(factor, rotation * lengths), basis, passes + 1, 2 * squares[0] < squares[-1]

    factor, basis, _, _ = jax.lax.while_loop(
        lambda state: state[3] & (state[2] < _MAX_PASSES),
        improve,
        (jnp.eye(len(vectors), dtype=dtype), vectors, 0, True),
    )
    mixing, values, rotation = jnp.linalg.svd(factor)
    kept = (values > cutoff * values[0]) & (norm(vectors) > 0)
    rotation = jnp.where(kept[:, None], rotation, 0)
    return TallSVD(mixing, jnp.where(kept, values, 0), matmul(rotation, basis))


def scaled_eigh(gram: Small) -> tuple[PerColumn, PerColumn, Small]:
    """The lengths of the columns, and the eigenpairs of the Gram matrix of their directions.

    A zero column counts as a direction of its own.
    """
    lengths = jnp.sqrt(jnp.maximum(jnp.diagonal(gram).real, 0))
    inverse = reciprocal(lengths)
    cosines = scale(inverse, scale(inverse, gram).T).T
    squares, rotation = jnp.linalg.eigh(jnp.where(jnp.eye(len(gram), dtype=bool), 1, cosines))
    return lengths, squares, rotation


class Conditioned(NamedTuple):
    """`block = X @ mixing`, with its image under the metric and its Gram matrix.

    `independence` is about the least singular value of X with unit columns.
    """

    block: Block
    image: Block
    gram: Small
    mixing: Small
    independence: Real


def condition(X: Block, metric: Callable[[Block], Block] | None) -> Conditioned:
    """A basis of the span of X whose columns are far from dependent, by the passes of `tall_svd`.

    Where X is dependent, rounding errors fill in for what is missing if there is room for them.
    """

    def measure(X: Block, mixing: Small, passes: Array) -> tuple:
        gram = blocks.gram(X, X if metric is None else metric(X))
        return X, mixing, passes, gram, scaled_eigh(gram)

    def improve(state: tuple) -> tuple:
        X, mixing, passes, _, (lengths, squares, rotation) = state
        floored = jnp.maximum(squares, epsilon(squares.dtype) * squares[-1])
        weights = scale(floored**-0.5, scale(reciprocal(lengths), rotation.T).T)
        return measure(blocks.mix(X, weights), matmul(mixing, weights), passes + 1)

    def poor(state: tuple) -> Array:
        squares = state[-1][1]
        return (4 * squares[0] < squares[-1]) & (state[2] < _MAX_PASSES - 1)

    dtype = jax.tree.leaves(X)[0].dtype
    first = measure(X, jnp.eye(blocks.width(X), dtype=dtype), jnp.int32(0))
    X, mixing, _, gram, (lengths, squares, _) = jax.lax.while_loop(poor, improve, first)
    growth = scale(reciprocal(lengths), scale(first[-1][0], mixing.T).T)
    least = jnp.sqrt(jnp.maximum(squares[0], 0)) * reciprocal(jnp.max(blocks.lengths(growth)))
    independence = jnp.where(jnp.all(first[-1][0] > 0), least, 0)
    return Conditioned(X, X if metric is None else metric(X), gram, mixing, independence)


def whitening(gram: Small) -> Small:
    """Weights that make a `condition`ed block orthonormal, with zero columns past its rank."""
    missing = jnp.diagonal(gram).real <= 0
    inverse = reciprocal(jnp.sqrt(jnp.where(missing, 0, jnp.diagonal(gram).real)))
    squares, rotation = jnp.linalg.eigh(scale(inverse, scale(inverse, gram).T).T)
    weights = jnp.where(squares > _LEAST_SQUARE, jnp.abs(squares) ** -0.5, 0)
    return scale(weights, scale(inverse, rotation.T).T)


# Up to this many rows, fused sums beat a matrix product in both time and rounding.
_FEW_ROWS = 4


def coordinates(basis: Inexact[Array, "m n"], x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
    """The inner product of each row of `basis` with `x`."""
    if len(basis) == 1:
        return vdot(basis[0], x)[None]
    # A matrix product is the faster, but its long running sums are too coarse in single precision.
    if jnp.finfo(x.dtype).bits < 64:
        return jnp.sum(basis.conj() * x[None], axis=1)
    return matmul(basis, x.conj()).conj()


def combination(
    weights: Inexact[Array, " m"], basis: Inexact[Array, "m n"]
) -> Inexact[Array, " n"]:
    """The sum of the rows of `basis`, weighted."""
    if 0 < len(basis) <= _FEW_ROWS:
        return sum((weights[i] * basis[i] for i in range(1, len(basis))), weights[0] * basis[0])
    return matmul(weights, basis)


def _gram(rows: Inexact[Array, "m n"]) -> Inexact[Array, "m m"]:
    if len(rows) <= _FEW_ROWS:
        return jnp.sum(rows[:, None] * rows.conj()[None], axis=2)
    return matmul(rows, rows.conj().T)
