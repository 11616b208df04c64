"""The curvature of a minibatch loss in Adam's metric, from one step tried on two batches."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ..._core.vectors import Real, Tree, zeros_like
from .parameters import matching, widened

PerLeaf = Float[Array, " leaves"]


class Curvature(NamedTuple):
    """For a step s, and the changes y1 and y2 that it makes in two gradients.

    With D Adam's denominator, `|s|^2` is `s'Ds` and `|y|^2` is `y'D^-1 y`.

    Attributes:
        along: `|s'y| / |s|^2`, the inverse of the step size BB1.
        total: `|y| / |s|`, the inverse of the homogeneous step size for s and y of equal length.
        noise: The part of `total` on which the two batches disagree.
        size: The gradient in units of D, or of the caller's own if that is larger. Near one,
            unless it has faded or the caller has clipped it.
    """

    along: Real
    total: Real
    noise: Real
    size: Real


def inners(x: Tree, y: Tree) -> PerLeaf:
    pairs = zip(*map(jax.tree.leaves, (x, y)), strict=True)
    return jnp.stack([jnp.sum((jnp.conj(a) * b).real) for a, b in pairs])


def by_leaves(factors: PerLeaf, x: Tree) -> Tree:
    leaves, structure = jax.tree.flatten(x)
    return jax.tree.unflatten(structure, [factors[i] * leaf for i, leaf in enumerate(leaves)])


def gradient_and_change(loss: Callable, x: PyTree[Array], step: PyTree[Array]) -> tuple[Tree, Tree]:
    """The gradient at x, and how the step changes it.

    The caller's own gradient may be clipped, accumulated or of another dropout mask, so both ends
    are evaluated here. One trace serves both, which also gives them the same random numbers.
    """

    def clear_of_zero(a: Array, s: Array) -> Array:
        # An L1 penalty has its kink there. Shifted by a step, a smooth loss gives the same change.
        crosses = (jnp.sign(a) * jnp.conj(jnp.sign(a + s))).real <= 0
        return jnp.where(a == 0, s, jnp.where(crosses, a - s, a))

    x = jax.tree.map(clear_of_zero, x, step)

    def at_one_end(known: tuple, moved: Bool[Array, ""]) -> tuple[tuple, None]:
        point = jax.tree.map(lambda a, s: jnp.where(moved, a + s, a), x, step)
        return (known[1], jax.tree.map(jnp.conj, jax.grad(loss)(point))), None

    ends, _ = jax.lax.scan(at_one_end, (zeros_like(x), zeros_like(x)), jnp.array([False, True]))
    here, there = (widened(matching(x, gradient)) for gradient in ends)
    return here, there - here


def size_in(metric: Tree, gradient: Tree) -> Real:
    """That of a gradient, in units of the metric."""
    squares = inners(gradient, _inverse(metric) * gradient)
    return jnp.sqrt(jnp.sum(squares) / sum(map(jnp.sum, jax.tree.leaves(metric))))


def _inverse(metric: Tree) -> Tree:
    return jax.tree.map(lambda d: jnp.where(d > 0, 1 / d, 0), metric)


def measured(
    metric: Tree, factors: PerLeaf, s: Tree, y1: Tree, y2: Tree, size: Real
) -> tuple[Curvature, PerLeaf]:
    """For the `metric` over the `factors` of the leaves. Also `total` in each, without those.

    The metric is zero where there has never been a gradient.
    """
    inverse = _inverse(metric)

    def squares(y: Tree) -> PerLeaf:
        return inners(y, inverse * y)

    steps, changes = inners(s, metric * s), (squares(y1) + squares(y2)) / 2
    ss = jnp.sum(steps / factors)
    whole = Curvature(
        along=jnp.abs(jnp.sum(inners(s, y1 + y2))) / (2 * ss),
        total=jnp.sqrt(jnp.sum(factors * changes) / ss),
        noise=jnp.sqrt(jnp.sum(factors * squares(y1 - y2)) / (2 * ss)),
        size=size,
    )
    return whole, jnp.sqrt(changes / steps)
