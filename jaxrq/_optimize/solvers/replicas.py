"""Keeping the replicas of a run in step, though each measures on a batch of its own.

Lanes of a mapped axis are *replicas* of a leaf if they have the same values, gradient and step in
it. Runs with other seeds or settings differ in those, and are left to themselves.
"""

from collections.abc import Hashable

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float, PyTree

from ..._core.vectors import Same

Marks = Float[Array, " leaves"]


def marks_of(gradient: PyTree[Array], *others: PyTree[Array]) -> Marks:
    """A number for each leaf that only replicas share. It is NaN for one without a gradient."""

    def of_leaf(gradient: Array, *others: Array) -> Array:
        size = jnp.sum(abs(gradient))
        return jnp.where(size > 0, size, jnp.nan) * jnp.sum(jnp.sin(64 * jnp.real(sum(others))))

    leaves = (jax.tree.leaves(tree) for tree in (gradient, *others))
    return jax.lax.stop_gradient(jnp.stack(list(map(of_leaf, *leaves))))


def mean_by_leaves(marks: Marks, tree: Same, axis_name: Hashable | None) -> Same:
    """Each leaf of a tree like the parameters, averaged over its replicas and the named axis."""
    leaves, structure = jax.tree.flatten(tree)
    leaves = leaves if axis_name is None else jax.lax.pmean(leaves, axis_name)
    return jax.tree.unflatten(structure, [_mean(marks[i, None], x) for i, x in enumerate(leaves)])


def mean_of_all(marks: Marks, tree: Same) -> Same:
    """Averaged over the lanes that are replicas of any leaf, as where only some are sharded."""
    return jax.tree.map(lambda x: _mean(marks, x), tree)


def on_any_device(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """All the devices must take a branch in which they exchange anything."""
    axes = jax.sharding.get_abstract_mesh().manual_axes
    return jax.lax.pmax(flag.astype(jnp.int32), axes) > 0 if axes else flag


def _mean(marks: Marks, x: Array) -> Array:
    for axis in jax.sharding.get_abstract_mesh().manual_axes:
        # A maximum may drop NaN, and the extremes of such a leaf must differ.
        high, low = (jnp.where(jnp.isnan(marks), end, marks) for end in (jnp.inf, -jnp.inf))
        alike = jnp.any(jax.lax.pmax(high, axis) == jax.lax.pmin(low, axis))
        x = jnp.where(alike, jax.lax.pmean(jax.lax.stop_gradient(x), axis), x)
    mean = _over_lanes(marks, jax.lax.stop_gradient(x))
    return mean + (x - jax.lax.stop_gradient(x))


@custom_vmap
def _over_lanes(marks: Float[Array, "*inner leaves"], x: Array) -> Array:
    return x


@_over_lanes.def_vmap
def _(size: int, batched: list[bool], marks: Array, x: Array) -> tuple[Array, bool]:
    """An outer `vmap` sees these lanes as one more axis of both."""
    marks, x = (
        a if is_batched else jnp.broadcast_to(a, (size, *a.shape))
        for a, is_batched in zip((marks, x), batched, strict=True)
    )
    alike = jnp.any(jnp.all(marks == marks[:1], axis=0), axis=-1)
    alike = jnp.expand_dims(alike, (0, *range(alike.ndim + 1, x.ndim)))
    return _over_lanes(marks, jnp.where(alike, jnp.mean(x, axis=0, keepdims=True), x)), True
