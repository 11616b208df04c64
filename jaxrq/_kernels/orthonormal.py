"""An orthonormal basis for a few long vectors that may depend on each other."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._ground.dtypes import epsilon
from .._ground.operators.dense import matmul
from .._ground.vectors import norm, reciprocal, scale

# Each pass takes about the square root of the condition number that is left, and the last one
# must start from a basis that is already well conditioned.
_MAX_PASSES = 5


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


# Up to this many rows, fused sums beat a matrix product in both time and rounding.
_FEW_ROWS = 4


def coordinates(basis: Inexact[Array, "m n"], x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
    """The inner product of each row of `basis` with `x`."""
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
