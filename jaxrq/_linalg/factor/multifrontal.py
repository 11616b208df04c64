"""The multifrontal factorisation of a sparse Hermitian matrix.

A front is `[P, Q'; Q, R]` with `P^-1 = G' S G`. For `W = Q G'` its update is `R - W S W'`. It keeps
the panel `[G; -W S G]`, so that a solve is matrix products alone. Only lower triangles count.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from ..._core.compiling import with_numpy_promotion
from ..._core.vectors import Same, matmul
from .pivots import adjoint, invert_pivots
from .plan import Plan

Step = Int[Array, ""]


class Panels(NamedTuple):
    """The panels as tiles, and the signs of the pivots in the padded order."""

    entries: Inexact[Array, "..."]
    signs: Float[Array, " padded"]


@functools.partial(jax.jit, static_argnums=0)
@with_numpy_promotion
def factorise(plan: Plan, values: Inexact[Array, " values"]) -> Panels:
    tables = [[table.load() for table in shape[2:]] for shape in plan.shapes]

    def eliminate(s: int, step: Step, state: tuple[Panels, Array]) -> tuple[Panels, Array]:
        """Assemble a batch of fronts, eliminate their pivots, and put their updates in the pool."""
        (factor, pool), width, (*of_steps, children) = state, plan.shapes[s].pivots, tables[s]
        tiles, places, (base, begin, end) = (_at(table, step) for table in of_steps)

        def with_children(block: Array, corner: int) -> Array:
            """The block of the fronts that starts at this row and column, with the updates."""

            def add(turn: Step, block: Array) -> Array:
                by_row, by_column = _at(children, turn)[:, :, corner:]
                return block + _clipped(
                    pool, by_row[:, :, None] + by_column[:, None, : block.shape[2]]
                )

            return jax.lax.fori_loop(begin, end, add, block)

        given = _clipped(factor.entries, tiles).swapaxes(2, 3)
        P, Q = jnp.split(with_children(given.reshape(len(tiles), -1, width), 0), [width], axis=1)
        G, S = invert_pivots(P, Q, places == len(factor.signs))
        W = matmul(Q, adjoint(G))
        negated = -W * S[:, None]
        panels = jnp.concatenate([G, matmul(negated, G)], axis=1).reshape(given.shape)
        update = with_children(matmul(negated, adjoint(W)), width).ravel()
        factor = jax.tree.map(_put, factor, Panels(tiles, places), Panels(panels.swapaxes(2, 3), S))
        return factor, jax.lax.dynamic_update_slice(
            pool, update, [base], allow_negative_indices=False
        )

    entries = _put(
        jnp.zeros(math.prod(plan.tiling.shape), values.dtype), plan.places.load(), values
    )
    signs = jnp.ones(len(plan.tiling.unknown.indices), values.real.dtype)
    first = Panels(entries.reshape(plan.tiling.shape), signs), jnp.zeros(plan.pool, values.dtype)

    def one_round(state: Same, ranges: tuple[Array, Array]) -> tuple[Same, None]:
        for s in range(len(plan.shapes)):
            run = functools.partial(eliminate, s)
            state = jax.lax.fori_loop(ranges[0][s], ranges[1][s], run, state)
        return state, None

    rounds = plan.rounds.load()
    return jax.lax.scan(one_round, first, (rounds[:-1], rounds[1:]))[0][0]


def _at(x: Array, index: Step) -> Array:
    return jax.lax.dynamic_index_in_dim(x, index, keepdims=False, allow_negative_indices=False)


def _clipped(x: Array, indices: Array) -> Array:
    return x.at[indices].get(mode="clip", wrap_negative_indices=False)


def _put(x: Array, indices: Array, values: Array) -> Array:
    return x.at[indices].set(values, mode="drop", wrap_negative_indices=False)
