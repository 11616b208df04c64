"""The state of `hbb_adam`, and the way to it from the one that version 0.1.0 saved."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

Checkpoint = TypeVar("Checkpoint")


class _Fields(NamedTuple):
    count: Int[Array, "*lanes"]  # type: ignore[assignment]  # The name that optax uses.
    mu: PyTree
    nu: PyTree
    rate: Float[Array, "*lanes"]
    floor: Float[Array, "*lanes"]
    curvature: Float[Array, "*lanes 4"]
    next_probe: Int[Array, "*lanes"]
    probe_change: PyTree
    leaf_factors: Float[Array, "*lanes leaves"]
    leaf_squares: Float[Array, "*lanes leaves"]


class _Format2(NamedTuple):
    count: PyTree
    mu: PyTree
    nu: PyTree
    rate: PyTree
    floor: PyTree
    curvature: PyTree
    next_probe: PyTree
    probe_step: PyTree
    probe_change: PyTree

    def upgraded(self) -> "ScaleByHBBAdamState":
        """The moments, the rate and the curvature stay. A measurement half made begins again."""
        lanes, leaves = jnp.shape(self.count), jax.tree.leaves(self.nu)
        unknown = jnp.zeros((*lanes, len(leaves)), self.rate.dtype)
        next_probe = jnp.maximum(self.next_probe, self.count)
        return ScaleByHBBAdamState(*self[:6], next_probe, self.probe_change, unknown + 1, unknown)


class ScaleByHBBAdamState(_Fields):
    """The state of `scale_by_hbb_adam`, a named tuple.

    Attributes:
        count: The number of updates so far.
        mu: The running mean of the gradient, in single precision at least.
        nu: That of its square.
        rate: The learning rate that the last update used, before any schedule.
        floor: What is added to the root of `nu`.
        curvature: The running means from which the rate comes.
        next_probe: The `count` at which the next measurement starts. It takes two updates.
        probe_change: The change in the gradient that the first of those saw.
        leaf_factors: What multiplies the rate in each leaf, in the order of `jax.tree.leaves`.
        leaf_squares: The running mean of the squared length of each leaf's gradient.
    """

    __slots__ = ()
    __module__ = "jaxrq"  # What pickles name, wherever this file moves.

    def __new__(cls, *fields: PyTree, **named: PyTree) -> "ScaleByHBBAdamState":
        if len(fields) == len(_Format2._fields) and not named:  # They come from an old pickle.
            fields = _Format2(*fields).upgraded()
        return super().__new__(cls, *fields, **named)


def migrate_state(restore: Callable[[PyTree], PyTree], like: Checkpoint) -> Checkpoint:
    """Open a checkpoint with `hbb_adam`'s state that version 0.1.0 saved by leaves or with Orbax.

    Args:
        restore: Your function that reads the checkpoint, given a tree to read it into.
        like: The tree that you would give it today, with optimizer states anywhere in it.

    Returns:
        The checkpoint, in the structure of `like`.
    """

    def is_state(x: object) -> bool:
        return isinstance(x, ScaleByHBBAdamState | _Format2)

    def as_saved(x: PyTree) -> PyTree:
        return _Format2._make((*x[:8], x.probe_change)) if is_state(x) else x

    saved = restore(jax.tree.map(as_saved, like, is_leaf=is_state))
    return jax.tree.map(lambda x: x.upgraded() if is_state(x) else x, saved, is_leaf=is_state)
