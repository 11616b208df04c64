"""The block Lanczos method, for an operator T whose largest eigenvalues are wanted."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from .._core import blocks
from .._core.blocks import PerColumn, Small
from .._core.dtypes import epsilon
from .._core.vectors import Real, matmul, reciprocal
from .factor.shifted_matrix import Tall
from .orthonormal import diagonal, orthonormalise

Basis: TypeAlias = Inexact[Array, "_ m"]
Map: TypeAlias = Callable[[Tall], Tall]

# The basis has about this many columns, and at least so many blocks.
_BASIS, _LEAST_BLOCKS = 144, 4
# A block seldom gains more than this, so the pairs need no look until they could be good enough.
_BEST_GAIN = 100
# Each sweep of Gram-Schmidt over all pairs at once squares the cosines.
_SWEEPS = 6


class Cycle(NamedTuple):
    """The best Ritz pairs of T by rank. One that cannot be ranked has the value zero.

    Attributes:
        errors: The lengths of the residuals, as shares of the values.
        largest: The size of the largest Ritz value of all.
    """

    values: PerColumn
    errors: PerColumn
    largest: Real
    num_blocks: Int[Array, ""]


class Run(NamedTuple):
    """`T V = V H + block E'`, where E picks the `last` block of V.

    `duals` and `last_dual` are V and its last block times the metric. H has a spare first block of
    columns, which takes the zeros before the first step.
    """

    basis: Basis
    duals: Basis | None
    H: Small
    block: Tall
    last: Tall
    last_dual: Tall | None

    @staticmethod
    def begin(start: Tall, depth: int, metric: Map | None) -> "Run":
        """With room for so many blocks."""
        (size, width), zeros = start.shape, jnp.zeros_like(start)
        basis = jnp.zeros((size, depth * width), start.dtype)
        H = jnp.zeros((depth * width, (depth + 1) * width), start.dtype)
        return Run(basis, metric and basis, H, start, zeros, metric and zeros)

    @property
    def weighted(self) -> Basis:
        return self.basis if self.duals is None else self.duals

    def extend(self, T: Map, metric: Map | None, j: Array, project: Map | None = None) -> "Run":
        """With block j. `project` holds it to a subspace, where T is self-adjoint on that alone."""
        place = j * self.block.shape[1]

        def with_block(X: Basis, block: Tall) -> Basis:
            return jax.lax.dynamic_update_slice_in_dim(X, block, place, 1)

        block = blocks.at_unit_size(self.block)
        new = orthonormalise(block, metric, (self.basis, self.weighted), project=project)
        dual, image = new if metric is None else metric(new), T(new)
        before = blocks.gram(self.last if self.last_dual is None else self.last_dual, image)
        own = blocks.gram(dual, image)
        row = jnp.concatenate([before, own]).conj().T
        H = jax.lax.dynamic_update_slice(self.H, row, (place, place))
        block = image - matmul(self.last, before) - matmul(new, own)
        if self.duals is None:
            return Run(with_block(self.basis, new), None, H, block, new, None)
        return Run(with_block(self.basis, new), with_block(self.duals, dual), H, block, new, dual)

    def ritz_pairs(self) -> tuple[Float[Array, " m"], Small]:
        """Ascending, with a zero for each column that is not yet written."""
        vectors, values = jax.lax.linalg.eigh(
            self.H[:, self.block.shape[1] :], symmetrize_input=False
        )
        return values, vectors

    def last_rows(self, weights: Small, count: Int[Array, ""]) -> Small:
        """After so many blocks, the residuals of `V weights` are `block` times these."""
        width = self.block.shape[1]
        return jax.lax.dynamic_slice_in_dim(weights, (count - 1) * width, width)


def run_cycle(
    T: Map,
    metric: Map | None,
    start: Tall,
    rank: Callable[[Float[Array, " m"]], Float[Array, " m"]],
    residual_ratio: Callable[[Cycle], Real],
    project: Map | None = None,
) -> tuple[Cycle, Tall]:
    """The pairs and their vectors, once `residual_ratio` is at most one or the basis is full."""
    width = start.shape[1]
    depth = max(_BASIS // width, _LEAST_BLOCKS)

    def weighted(X: Tall) -> Tall:
        return X if metric is None else metric(X)

    def look(state: tuple[Run, Cycle, Small, Array]) -> tuple[Run, Cycle, Small, Array]:
        run, old, _, count = state
        run = jax.lax.fori_loop(
            old.num_blocks, count, lambda j, run: run.extend(T, metric, j, project), run
        )
        values, vectors = run.ritz_pairs()
        best = jnp.argsort(rank(values))[:width]
        ranked = rank(values)[best] < jnp.inf
        weights = jnp.where(ranked, vectors[:, best], 0)
        last = run.last_rows(weights, count)
        unit = reciprocal(jnp.max(jnp.abs(values)))
        gram = blocks.gram(unit * run.block, weighted(unit * run.block))
        squares = blocks.inners(last, matmul(gram, last))
        errors = jnp.where(ranked, jnp.sqrt(jnp.abs(squares)) / jnp.abs(unit * values[best]), 1)
        found = Cycle(jnp.where(ranked, values[best], 0), errors, jnp.max(jnp.abs(values)), count)
        more = jnp.log(residual_ratio(found)) / np.log(_BEST_GAIN).item()
        more = jnp.where(more > 0, jnp.ceil(jnp.minimum(more, 3)), 0).astype(np.int32)
        return run, found, weights, jnp.minimum(count + more, depth)

    run, none = Run.begin(start, depth, metric), jnp.zeros_like(start[0].real)
    first = run, Cycle(none, none, none[0], jnp.int32(0)), run.H[:, :width], jnp.int32(2)
    run, found, weights, count = jax.lax.while_loop(lambda s: s[1].num_blocks < s[3], look, first)

    # The last block makes this `T V y / nu`, which is one step better than `V y`.
    last = run.last_rows(weights, count)
    return found, matmul(run.basis, weights) + matmul(run.block, last * reciprocal(found.values))


def at_unit_mass(X: Tall, mass: Map) -> Tall:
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
    weights = jax.lax.fori_loop(jnp.int32(0), jnp.int32(_SWEEPS), gram_schmidt, identity)
    _, roots, cosines = measured(weights)
    return matmul(X, weights * roots * (jnp.max(cosines, axis=0) < epsilon(X.dtype) ** 0.75))
