"""Running the lanes of nested `vmap`s in tiles, with the lanes on the last axis of each array."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

from .._core.compiling import on_cpu, with_numpy_promotion
from .._core.lanes import only_if
from .._core.vectors import Same, select

# Fewer lanes than this do not repay the time to compile.
_LEAST_LANES = 256
# A tile holds about this many entries of the matrices, to stay in the cache.
_TILE_ENTRIES = 2**18
_TILE_LANES = 1024
_DECLINED_AT_ONCE, _SHARES = 64, 64


class _Level(NamedTuple):
    """One `vmap`, with a flag for each array that it maps. It `counts` if it maps the problem."""

    size: int
    mapped: tuple[bool, ...]
    counts: bool


def _knowing_levels(
    function: Callable[[list[Array], tuple[_Level, ...]], Same],
    of_problem: int,
    mapped_result: bool,
    levels: tuple[_Level, ...] = (),
) -> Callable[[list[Array]], Same]:
    """`function` of some arrays, and of the enclosing `vmap`s with the outermost first.

    Each array has a leading axis for each that maps it. The first `of_problem` hold the problem.
    """
    wrapped = custom_vmap(with_numpy_promotion(lambda arrays: function(arrays, levels)))

    @wrapped.def_vmap
    def _(size: int, batched: list[list[bool]], arrays: list[Array]) -> tuple[Same, PyTree[bool]]:
        level = _Level(size, tuple(batched[0]), any(batched[0][:of_problem]))
        result = _knowing_levels(function, of_problem, mapped_result, (level, *levels))(arrays)
        return result, jax.tree.map(lambda _: mapped_result, result)

    return wrapped


def _are_many(levels: tuple[_Level, ...]) -> bool:
    return math.prod(level.size for level in levels if level.counts) >= _LEAST_LANES


def has_many_lanes(problem: PyTree[Array]) -> Bool[Array, ""]:
    arrays = jax.tree.leaves(problem)
    return _knowing_levels(lambda _, x: jnp.array(_are_many(x)), len(arrays), False)(arrays)


def across_lanes(
    quick: Callable[..., tuple[Same, Bool[Array, " lanes"]]],
    general: Callable[..., Same],
    like: PyTree[Array | jax.ShapeDtypeStruct],
    problem: PyTree,
    *inputs: PyTree,
) -> Same:
    """`general(*inputs)`, by `quick` in the lanes where that says it can. With few lanes, nothing.

    The first arrays of the inputs are the `problem`, with the matrix first. The functions may not
    close over a tracer.
    """
    arrays, rest = eqx.partition(inputs, eqx.is_array)
    arrays, structure = jax.tree.flatten(arrays)
    problem = jax.tree.leaves(eqx.filter(problem, eqx.is_array))
    like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), like)

    def run(arrays: list[Array], levels: tuple[_Level, ...]) -> Same:
        shape = tuple(level.size for level in levels)
        count = math.prod(shape)
        results = jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), like)
        if _are_many(levels) and count > 0:
            lanes = _Lanes(
                arrays, levels, lambda x: eqx.combine(jax.tree.unflatten(structure, x), rest)
            )
            results, done = lanes.in_tiles(quick, results, _tile_size(count, problem[0].size))
            results = only_if(~jnp.all(done), lambda x: lanes.redo(general, x, ~done), results)
        return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), results)

    return _knowing_levels(run, len(problem), True)(arrays)


def _tile_size(count: int, entries: int) -> int:
    """An odd multiple of 8 that wastes few lanes. A power of two would make rows clash in cache."""
    if not on_cpu():
        return count
    tiles = -(-count // min(_TILE_ENTRIES // entries, _TILE_LANES))
    return min(8 * (-(-count // (8 * tiles)) | 1), count)


class _Lanes(NamedTuple):
    """The inputs of nested `vmap`s. Their lanes are numbered through, as in the results."""

    arrays: list[Array]
    levels: tuple[_Level, ...]
    as_inputs: Callable[[list[Array]], tuple]

    def take(self, lanes: Int[Array, " some"]) -> list[Array]:
        places = jnp.unravel_index(lanes, tuple(level.size for level in self.levels))

        def of_array(i: int, x: Array) -> Array:
            index = tuple(
                p for p, level in zip(places, self.levels, strict=True) if level.mapped[i]
            )
            if not index:
                return jnp.broadcast_to(x, (len(lanes), *x.shape))
            return x.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

        return [of_array(i, jnp.asarray(x)) for i, x in enumerate(self.arrays)]

    def whole(self) -> list[Array]:
        shape = tuple(level.size for level in self.levels)

        def of_array(i: int, x: Array) -> Array:
            x = jnp.expand_dims(
                x, [j for j, level in enumerate(self.levels) if not level.mapped[i]]
            )
            own = x.shape[len(shape) :]
            return jnp.broadcast_to(x, (*shape, *own)).reshape(math.prod(shape), *own)

        return [of_array(i, jnp.asarray(x)) for i, x in enumerate(self.arrays)]

    def in_tiles(self, quick: Callable, results: Same, size: int) -> tuple[Same, Array]:
        count = math.prod(level.size for level in self.levels)

        def of_tile(tile: list[Array]) -> tuple[Same, Array]:
            # XLA would otherwise transpose anew in each kernel that reads the tile.
            tile = jax.lax.optimization_barrier([jnp.moveaxis(x, 0, -1) for x in tile])
            return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), quick(*self.as_inputs(tile)))

        def write(number: Array, state: tuple[Same, Array]) -> tuple[Same, Array]:
            # The last tile overlaps the one before.
            first = jnp.minimum(number * size, count - size)
            return jax.tree.map(
                lambda x, new: jax.lax.dynamic_update_slice_in_dim(x, new, first, 0),
                state,
                of_tile(self.take(first + np.arange(size, dtype="i4"))),
            )

        if size == count:
            return of_tile(self.whole())
        tiles = np.int32(-(-count // size))
        return jax.lax.fori_loop(np.int32(0), tiles, write, (results, jnp.zeros(count, bool)))

    def redo(self, general: Callable, results: Same, declined: Bool[Array, " lanes"]) -> Same:
        """A CPU takes a few lanes at a time. An accelerator takes a share of them once, or all."""
        count, solve = len(declined), jax.vmap(lambda x: general(*self.as_inputs(x)))
        at_once = _DECLINED_AT_ONCE if on_cpu() else -(-count // _SHARES)
        totals = jnp.cumsum(declined, dtype=np.int32)

        def write(number: ArrayLike, results: Same) -> Same:
            places = number * at_once + jnp.arange(1, at_once + 1, dtype=np.int32)
            some = jnp.searchsorted(totals, jnp.minimum(places, totals[-1]), method="scan_unrolled")
            return jax.tree.map(lambda x, new: x.at[some].set(new), results, solve(self.take(some)))

        def whole(results: Same) -> Same:
            return jax.vmap(select)(declined, solve(self.whole()), results)

        if on_cpu():
            return jax.lax.fori_loop(np.int32(0), -(-totals[-1] // at_once), write, results)
        return jax.lax.cond(totals[-1] > at_once, whole, functools.partial(write, 0), results)
