"""The multifrontal factorisation of a sparse Hermitian matrix, and solves with it.

A front is `[P, Q'; Q, R]` with `P^-1 = G' S G`. For `W = Q G'` its update is `R - W S W'`. It keeps
the panel `[G; -W S G]`, so that a solve is matrix products alone. Only lower triangles count.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from ..._core.compiling import with_numpy_promotion
from ..._core.vectors import Same, matmul
from ..._operators.layouts import take
from .pivots import adjoint, invert_pivots
from .plan import Plan, Shape

Step = Int[Array, ""]


_IN_BOUNDS: dict = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Panels(NamedTuple):
    """The panels end to end, and the signs of the pivots in the padded order."""

    entries: Inexact[Array, " entries"]
    signs: Float[Array, " padded"]


@functools.partial(jax.jit, static_argnums=0)
@with_numpy_promotion
def factorise(plan: Plan, values: Inexact[Array, " values"]) -> Panels:
    tables = [(shape.steps.load(), shape.children.load()) for shape in plan.shapes]

    def eliminate(s: int, step: Step, state: tuple[Panels, Array]) -> tuple[Panels, Array]:
        """Assemble a batch of fronts, eliminate their pivots, and put their updates in the pool."""
        (factor, pool), shape, (steps, children) = state, plan.shapes[s], tables[s]
        (base, begin, end), width = _at(steps, step), shape.pivots

        def with_children(block: Array, corner: int) -> Array:
            """The block of the fronts that starts at this row and column, with the updates."""

            def add(turn: Step, block: Array) -> Array:
                by_row, by_column = _at(children, turn)[:, :, corner:]
                addresses = by_row[:, :, None] + by_column[:, None, : block.shape[2]]
                return block + pool.at[addresses].get(mode="clip", wrap_negative_indices=False)

            return jax.lax.fori_loop(begin, end, add, block)

        P, Q = jnp.split(with_children(_panels(factor, shape, step), 0), [width], axis=1)
        G, S = invert_pivots(P, Q)
        W = matmul(Q, adjoint(G))
        negated = -W * S[:, None]
        panels = jnp.concatenate([G, matmul(negated, G)], axis=1).ravel()
        update = with_children(matmul(negated, adjoint(W)), width)
        entries = _write(factor.entries, panels, shape.first_entry + step * panels.size)
        signs = _write(factor.signs, S.ravel(), shape.first_pivot + step * S.size)
        return Panels(entries, signs), _write(pool, update.ravel(), base)

    values = jnp.pad(values, (0, len(plan.places.indices) - len(values)), constant_values=1)
    places = jnp.zeros(plan.entries, values.dtype).at[plan.places.load()]
    entries = places.set(values, unique_indices=True, **_IN_BOUNDS)
    factor = Panels(entries, jnp.ones(len(plan.unknown.indices), values.real.dtype))
    return _in_rounds(plan, eliminate, (factor, jnp.zeros(plan.pool, values.dtype)))[0]


@functools.partial(jax.jit, static_argnums=0)
@with_numpy_promotion
def forward(plan: Plan, factor: Panels, rhs: Inexact[Array, "n k"]) -> Inexact[Array, "padded k"]:
    """`F rhs`, where the inverse of the matrix is `F' S F`."""
    rows = [shape.rows.load() for shape in plan.shapes]

    def substitute(s: int, step: Step, x: Array) -> Array:
        shape, (start, own) = plan.shapes[s], _pivot_rows(x, plan.shapes[s], step)
        image = matmul(_panels(factor, shape, step), own)
        x = _write(x, image[:, : shape.pivots].reshape(-1, x.shape[1]), start)
        return x.at[_at(rows[s], step)].add(image[:, shape.pivots :], **_IN_BOUNDS)

    x = rhs.at[plan.unknown.load()].get(mode="fill", fill_value=0, wrap_negative_indices=False)
    return _in_rounds(plan, substitute, x)


@functools.partial(jax.jit, static_argnums=0)
@with_numpy_promotion
def backward(plan: Plan, factor: Panels, y: Inexact[Array, "padded k"]) -> Inexact[Array, "n k"]:
    """`F'y`."""
    rows = [shape.rows.load() for shape in plan.shapes]

    def substitute(s: int, step: Step, x: Array) -> Array:
        shape, (start, own) = plan.shapes[s], _pivot_rows(x, plan.shapes[s], step)
        known = jnp.concatenate([own, take(x, _at(rows[s], step))], axis=1)
        own = matmul(adjoint(_panels(factor, shape, step)), known)
        return _write(x, own.reshape(-1, x.shape[1]), start)

    return take(_in_rounds(plan, substitute, y, reverse=True), plan.position.load())


def _pivot_rows(x: Array, shape: Shape, step: Step) -> tuple[Step, Array]:
    length = shape.batch * shape.pivots
    start = shape.first_pivot + step * length
    return start, _slice(x, start, length).reshape(shape.batch, shape.pivots, x.shape[1])


def _in_rounds(
    plan: Plan, run: Callable[[int, Step, Same], Same], state: Same, reverse: bool = False
) -> Same:
    """`run(shape, step, state)` for all steps."""

    def one_round(state: Same, ranges: tuple[Array, Array]) -> tuple[Same, None]:
        for s in sorted(range(len(plan.shapes)), reverse=reverse):
            begin, end = (x[s] for x in ranges)
            state = jax.lax.fori_loop(
                *((-end, -begin) if reverse else (begin, end)),
                lambda i, state, s=s: run(s, -1 - i if reverse else i, state),
                state,
            )
        return state, None

    rounds = plan.rounds.load()
    return jax.lax.scan(one_round, state, (rounds[:-1], rounds[1:]), reverse=reverse)[0]


def _panels(factor: Panels, shape: Shape, step: Step) -> Inexact[Array, "batch rows pivots"]:
    sizes = shape.batch, shape.pivots + shape.others, shape.pivots
    start = shape.first_entry + step * math.prod(sizes)
    return _slice(factor.entries, start, math.prod(sizes)).reshape(sizes)


def _at(x: Array, index: Step) -> Array:
    return jax.lax.dynamic_index_in_dim(x, index, keepdims=False, allow_negative_indices=False)


def _slice(x: Array, start: Step, length: int) -> Array:
    return jax.lax.dynamic_slice_in_dim(x, start, length, allow_negative_indices=False)


def _write(x: Array, part: Array, start: Step) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(x, part, start, 0, allow_negative_indices=False)
