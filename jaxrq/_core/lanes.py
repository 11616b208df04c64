"""Agreement between the lanes of a `vmap`.

A loop whose condition differs between lanes makes JAX select over its whole state at every turn,
and turns each indexed write into a scatter. A loop that runs while `any_lane(...)` has neither
cost, and masks for itself the few scalars that must stand still in a finished lane.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Array, Bool, PyTree, Shaped

from .compiling import on_cpu, with_numpy_promotion
from .vectors import Same

_LARGE = 300


@custom_vmap
def lane_maximum(x: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
    """The largest of a non-negative `x` over all enclosing `vmap`s."""
    return x


@lane_maximum.def_vmap
def _(size: int, batched: PyTree[bool], x: Array) -> tuple[Array, bool]:
    return lane_maximum(jnp.max(x, axis=0, initial=x.dtype.type(0))), False


def any_lane(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    return lane_maximum(flag)


def only_if(
    condition: Bool[Array, ""], function: Callable[[Same], Same], x: Same, *, in_place: bool = False
) -> Same:
    """`function(x)` or x. Under `vmap` the branches of a bare `cond` would all run, and at once.

    With `in_place` x is never copied, but XLA may always run whatever does not depend on x.
    """

    def once(state: tuple[Array, Same]) -> tuple[Array, Same]:
        due, x = state
        return ~due, function(x) if in_place else jax.lax.cond(due, function, lambda x: x, x)

    return jax.lax.while_loop(lambda state: state[0], once, (condition, x))[1]


def in_turn_if_large(size: int, function: Callable[..., Same], *arguments: PyTree) -> Same:
    """`function(*arguments)`, whose lanes a CPU takes one after another from some `size` on.

    One large factorisation fills the cache, and lanes in step would each take the slowest path of
    any. Nothing may carry gradients, and `function` may not close over a tracer.
    """
    if size < _LARGE or not on_cpu():
        return function(*arguments)
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    others = []

    @sequential_vmap
    @with_numpy_promotion
    def of_arrays(arrays: PyTree[Array]) -> PyTree[Array]:
        result, other = eqx.partition(function(*eqx.combine(arrays, rest)), eqx.is_array)
        others.append(other)
        return result

    return eqx.combine(of_arrays(arrays), others[0])


def when_batched(batched_form: Callable, single_form: Callable) -> Callable:
    """A function that is `batched_form` under `vmap`. Neither form may close over a tracer."""
    function = custom_vmap(single_form)

    @function.def_vmap
    def _(size: int, batched: PyTree[bool], *arguments: PyTree) -> tuple[PyTree, PyTree[bool]]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        result = jax.vmap(batched_form, axes, axis_size=size)(*arguments)
        return result, jax.tree.map(lambda _: True, result)

    return function


def in_all_lanes_sharing(array: Shaped[Array, "..."], flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether `flag` holds in every lane that sees the same `array` as this one.

    Selecting on the answer never gives each lane its own copy of an array that they share.
    """
    return _in_all_lanes_sharing(jax.lax.stop_gradient(array), flag)


@custom_vmap
def _in_all_lanes_sharing(array: Array, flag: Array) -> Array:
    return flag


@_in_all_lanes_sharing.def_vmap
def _(size: int, batched: PyTree[bool], array: Array, flag: Array) -> tuple[Array, bool]:
    array_batched, flag_batched = batched
    if flag_batched and not array_batched:
        return _in_all_lanes_sharing(array, jnp.all(flag, axis=0)), False
    return _in_all_lanes_sharing(array, flag), flag_batched
