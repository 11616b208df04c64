"""The multifrontal factorisation of a sparse Hermitian matrix.

A front is `[P, Q'; Q, R]` with `P^-1 = G' S G`. For `W = Q G'` its update is `R - W S W'`. It keeps
the panel `[G; -W S G]`, so that a solve is matrix products alone. Only lower triangles count.
"""

import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..._core.compiling import with_numpy_promotion
from ..._core.lanes import any_lane
from ..._core.precision import matmul
from ..._core.tables import Indices, load
from .pivots import adjoint, invert_pivots
from .plan import HEAD, NOTHING, Shape
from .shapes import TILE
from .tiles import Tiling

Place = Int[Array, ""]


class Plan(eqx.Module):
    """All that a factorisation needs to know of a pattern.

    Attributes:
        places: Where the entries of the matrix go among those of the tiles.
        pool: Its length.
    """

    tape: Indices
    tiling: Tiling
    places: Indices
    shapes: tuple[Shape, ...] = eqx.field(static=True)
    pool: int = eqx.field(static=True)


class Panels(NamedTuple):
    """The panels as tiles, and the signs of the pivots in the order of elimination."""

    entries: Inexact[Array, "..."]
    signs: Float[Array, " n"]


class _State(NamedTuple):
    place: Place
    factor: Panels
    pool: Inexact[Array, " pool"]


@jax.jit
@with_numpy_promotion
def factorise(plan: Plan, values: Inexact[Array, " values"]) -> Panels:
    tape = load(plan.tape)

    def is_next(shape: Shape, state: _State) -> Bool[Array, ""]:
        return any_lane(_read(tape, state.place, 1)[0] == shape.number)

    def one_round(state: _State) -> _State:
        for shape in plan.shapes:
            step = functools.partial(_eliminate, tape, shape)
            state = jax.lax.while_loop(functools.partial(is_next, shape), step, state)
        return state

    entries = _put(jnp.zeros(math.prod(plan.tiling.shape), values.dtype), load(plan.places), values)
    signs = jnp.ones(plan.tiling.size, values.real.dtype)
    factor = Panels(entries.reshape(plan.tiling.shape), signs)
    # Any filler will do. XLA would make a constant one outside the caller's loop, and copy it.
    first = _State(jnp.int32(0), factor, jnp.full(plan.pool, values[0]).at[0].set(0))
    return jax.lax.while_loop(
        lambda state: any_lane(_read(tape, state.place, 1)[0] >= 0), one_round, first
    ).factor


def _eliminate(tape: Int[Array, " tape"], shape: Shape, state: _State) -> _State:
    """Assemble a batch of fronts, eliminate their pivots, and put their updates in the pool.

    In a lane of a `vmap` whose next step has another shape, only the pool's spare end changes.
    """
    (place, factor, pool), (_, width, _, batch) = state, shape
    record = _read(tape, place, HEAD + batch * shape.of_a_front)
    due = record[0] == shape.number
    base, turns = jnp.where(due, record[1], len(pool)), jnp.where(due, record[2], 0)
    fronts = jnp.where(due, record[HEAD:], NOTHING).reshape(batch, -1)
    tiles, columns = fronts[:, 2:].reshape(batch, -1, width // TILE), np.arange(width, dtype="i")
    padding = fronts[:, 1:2] <= columns

    def with_children(block: Array, corner: int) -> Array:
        """The block of the fronts that starts at this row and column, with the updates."""

        def add(turn: Place, block: Array) -> Array:
            parts = _read(tape, place + len(record) + turn * shape.of_a_child, shape.of_a_child)
            by_row, by_column = parts.reshape(2, batch, -1)[:, :, corner:]
            return block + _clipped(pool, by_row[:, :, None] + by_column[:, None, : block.shape[2]])

        return jax.lax.fori_loop(np.int32(0), turns, add, block)

    given = _clipped(factor.entries, tiles).swapaxes(2, 3)
    P, Q = jnp.split(with_children(given.reshape(batch, -1, width), 0), [width], axis=1)
    G, S = invert_pivots(P, Q, padding)
    G = jnp.where(padding[:, :, None] | padding[:, None], 0, G)
    W = matmul(Q, adjoint(G))
    negated = -W * S[:, None]
    panels = jnp.concatenate([G, matmul(negated, G)], axis=1).reshape(given.shape)
    update = with_children(matmul(negated, adjoint(W)), width).ravel()
    places = Panels(tiles, jnp.where(padding, NOTHING, fronts[:, :1] + columns))
    return _State(
        place + jnp.where(due, len(record) + turns * shape.of_a_child, 0),
        jax.tree.map(_put, factor, places, Panels(panels.swapaxes(2, 3), S)),
        jax.lax.dynamic_update_slice(pool, update, [base], allow_negative_indices=False),
    )


def _read(tape: Int[Array, " tape"], place: Place, count: int) -> Int[Array, " count"]:
    return jax.lax.dynamic_slice(tape, [place], [count], allow_negative_indices=False)


def _clipped(x: Array, indices: Array) -> Array:
    return x.at[indices].get(mode="clip", wrap_negative_indices=False)


def _put(x: Array, indices: Array, values: Array) -> Array:
    return x.at[indices].set(values, mode="drop", wrap_negative_indices=False)
