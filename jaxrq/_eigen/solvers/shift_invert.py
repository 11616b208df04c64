"""One cycle of the block Lanczos method on `T = (A - s B)^-1 B`.

An eigenvalue theta of the pencil is one of T at `nu = 1 / (theta - s)`. T is self-adjoint under
every combination of A and B, so any that is positive definite can be the inner product.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact, Int

from ..._core import blocks
from ..._core.blocks import PerColumn, Small
from ..._core.vectors import Real, matmul, reciprocal
from ..._linalg.factor.shifted_matrix import Tall
from ..._linalg.orthonormal import diagonal, orthonormalise

# The basis has about this many columns, and at least so many blocks.
_BASIS, _LEAST_BLOCKS = 144, 4


class Transformed(NamedTuple):
    """T, B, the inner product, and the rank of each eigenvalue of T. `None` is the identity."""

    invert: Callable[[Tall], Tall]
    mass: Callable[[Tall], Tall] | None
    metric: Callable[[Tall], Tall] | None
    rank: Callable[[PerColumn], PerColumn]


class Cycle(NamedTuple):
    """The best Ritz pairs of T by rank.

    Attributes:
        vectors: Orthonormal under B, but for signs. One that cannot be ranked is zero.
        errors: The lengths of the residuals, as shares of the values.
        largest: The size of the largest Ritz value of all.
    """

    values: PerColumn
    vectors: Tall
    errors: PerColumn
    largest: Real
    num_solves: Int[Array, ""]


class _Run(NamedTuple):
    """`T V = V H + block E'`, where E picks the last block of V. `duals` is the metric times V."""

    basis: Inexact[Array, "blocks n w"]
    duals: Inexact[Array, "blocks n w"] | None
    H: Small
    block: Tall
    count: Int[Array, ""]
    weights: Small
    values: PerColumn
    errors: PerColumn
    largest: Real


def depth(width: int) -> int:
    return max(_BASIS // width, _LEAST_BLOCKS)


def run_cycle(T: Transformed, start: Tall, goal: PerColumn, limit: Int[Array, ""]) -> Cycle:
    """Go on for `limit` blocks, or until the `errors` of the first pairs are below the `goal`."""
    size, width = start.shape
    most = depth(width)

    def metric(X: Tall) -> Tall:
        return X if T.metric is None else T.metric(X)

    def step(old: _Run) -> _Run:
        new, dual = _orthonormal(old, T.metric)
        basis = old.basis.at[old.count].set(new)
        duals = None if old.duals is None else old.duals.at[old.count].set(dual)
        image = T.invert(new if T.mass is None else T.mass(new))
        block, along = _without_basis(basis, duals, old.count + 1, image)
        H = jax.lax.dynamic_update_slice_in_dim(old.H, along.conj().T, old.count * width, 0)

        vectors, values = jax.lax.linalg.eigh(H, symmetrize_input=False)
        best = jnp.argsort(T.rank(values))[:width]
        weights, ranked = vectors[:, best], T.rank(values[best]) < jnp.inf
        last = jax.lax.dynamic_slice_in_dim(weights, old.count * width, width)
        squares = blocks.inners(last, matmul(blocks.gram(block, metric(block)), last))
        errors = jnp.where(ranked, jnp.sqrt(jnp.abs(squares)) / jnp.abs(values[best]), jnp.inf)
        facts = jnp.where(ranked, values[best], 0), errors, jnp.max(jnp.abs(values))
        return _Run(basis, duals, H, block, old.count + 1, weights, *facts)

    def unfinished(run: _Run) -> Bool[Array, ""]:
        return (run.count < jnp.minimum(limit, most)) & jnp.any(run.errors[: len(goal)] > goal)

    basis, H = (
        jnp.zeros((most, size, width), start.dtype),
        jnp.zeros((most * width,) * 2, start.dtype),
    )
    far = jnp.full(width, jnp.inf, goal.dtype)
    first = _Run(basis, T.metric and basis, H, start, np.int32(0), H[:, :width], far, far, far[0])
    end = jax.lax.while_loop(unfinished, step, first)

    # The last block makes this `T V y / nu`, free of what T removes: the null space of B, and the
    # rough errors that a stiff A magnifies.
    weights = jnp.where(end.values != 0, end.weights, 0).reshape(most, width, width)
    X = matmul(end.block, weights[end.count - 1] * reciprocal(end.values))
    X = jax.lax.fori_loop(
        np.int32(0), end.count, lambda j, X: X + matmul(end.basis[j], weights[j]), X
    )
    X = matmul(X, _unit_mass(blocks.gram(X, X if T.mass is None else T.mass(X))))
    return Cycle(end.values, X, end.errors, end.largest, end.count * width)


def _without_basis(
    basis: Array, duals: Array | None, count: Int[Array, ""], X: Tall
) -> tuple[Tall, Small]:
    """X without its parts along the first blocks, and the coordinates of those parts."""

    def remove(j: Array, state: tuple[Tall, Array]) -> tuple[Tall, Array]:
        along = blocks.gram((basis if duals is None else duals)[j], state[0])
        return state[0] - matmul(basis[j], along), state[1].at[j].set(along)

    along = jnp.zeros((len(basis), X.shape[1], X.shape[1]), X.dtype)
    X, along = jax.lax.fori_loop(np.int32(0), count, remove, (X, along))
    return X, along.reshape(-1, X.shape[1])


def _orthonormal(run: _Run, metric: Callable[[Tall], Tall] | None) -> tuple[Tall, Tall]:
    """The next block of the basis, and the metric times it."""

    # Orthonormalising a block that is nearly dependent magnifies what is left of the basis in it.
    def once(turn: Array, X: Tall) -> Tall:
        X = _without_basis(run.basis, run.duals, turn * run.count, X)[0]
        return orthonormalise(X, metric)

    X = jax.lax.fori_loop(np.int32(0), np.int32(2), once, blocks.at_unit_size(run.block))
    return X, X if metric is None else metric(X)


def _unit_mass(gram: Small) -> Small:
    """Gram-Schmidt weights for nearly orthogonal columns, which leave the better ones alone."""
    weights = identity = jnp.eye(len(gram), dtype=gram.dtype)

    def improve(_: Array, weights: Small) -> Small:
        now = blocks.gram(weights, matmul(gram, weights))
        shares = jnp.triu(now, 1) * reciprocal(diagonal(now))[:, None]
        return matmul(
            weights,
            identity
            - jnp.where(
                jnp.abs(now) ** 2 < jnp.abs(diagonal(now)[:, None] * diagonal(now)) / 16, shares, 0
            ),
        )

    weights = jax.lax.fori_loop(np.int32(0), np.int32(3), improve, weights)
    return weights * reciprocal(jnp.sqrt(jnp.abs(blocks.inners(weights, matmul(gram, weights)))))
