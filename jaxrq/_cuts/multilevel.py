"""An edge-aware multigrid preconditioner for the Laplacian of an image.

Each coarse cell has two nodes, between which its pixels are divided by their features. So the two
sides of an edge stay apart on every level, and yet every level is an array of static shape. Coarse
operators are Galerkin products, and the cycle is a W with over-correction (Braess, Towards
algebraic multigrid for elliptic problems of second order), whose rate does not depend on the depth.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._core.dtypes import epsilon
from .._core.vectors import magnitude, matmul, reciprocal
from .affinity import ImageGraph, Planes, channel_sum
from .graph import Nodes

Field = Float[Array, "*channels nodes height width"]
Coarse = Float[Array, "2 rows columns"]

_SHIFTS = tuple(itertools.product((-1, 0, 1), repeat=2))
_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
_LEAST_FIRST_BLOCK = 4
_DIRECT_UP_TO = 300
_DAMPING = 0.8
# Piecewise constants make smooth errors look twice as stiff. Below 2, the cycle stays definite.
_OVER_CORRECTION = 1.8
_FIRST_OVER_CORRECTION = 1.5


class _Split(eqx.Module):
    """For each finer node, the flat index of its node in a coarse level of this `shape`."""

    parents: Int[Array, "nodes height width"]
    shape: tuple[int, int, int] = eqx.field(static=True)

    def restrict(self, x: Float[Array, "nodes height width"]) -> Coarse:
        zeros = jnp.zeros(math.prod(self.shape), x.dtype)
        sums = zeros.at[self.parents.ravel()].add(x.ravel(), **_IN_BOUNDS)
        return sums.reshape(self.shape)

    def prolong(self, x: Coarse) -> Float[Array, "nodes height width"]:
        return x.ravel().at[self.parents.ravel()].get(**_IN_BOUNDS).reshape(self.parents.shape)


class _Level(NamedTuple):
    """A Laplacian plus a diagonal.

    Attributes:
        weights: Entry `[s, b, a]` joins node a of a cell to node b of the cell `_SHIFTS[s]` away.
        grounding: The diagonal that is added.
        inverse: Those of the 2 by 2 diagonal blocks.
    """

    weights: Float[Array, "9 2 2 rows columns"]
    grounding: Coarse
    inverse: Float[Array, "2 2 rows columns"]

    def apply(self, x: Coarse) -> Coarse:
        _, rows, columns = x.shape
        padded, total = jnp.pad(x, [(0, 0), (1, 1), (1, 1)]), self.grounding * x
        for (s, (i, j)), b in itertools.product(enumerate(_SHIFTS), range(2)):
            other = padded[b : b + 1, 1 + i : 1 + i + rows, 1 + j : 1 + j + columns]
            total += self.weights[s, b] * (x - other)
        return total

    def relax(self, r: Coarse) -> Coarse:
        return _DAMPING * (self.inverse[0] * r[:1] + self.inverse[1] * r[1:])


class Multilevel(eqx.Module):
    """Jacobi's method on the pixels with a correction from the coarse levels, all in float32.

    Attributes:
        graph: With it, Jacobi's steps come before and after the correction. Where products are
            too dear for that it is `None`, and the two are added.
    """

    graph: ImageGraph | None
    inverse_diagonal: Nodes
    free: Bool[Array, " n"]
    splits: list[_Split]
    levels: list[_Level]
    coarsest_inverse: Float[Array, "m m"]

    def __init__(self, graph: ImageGraph, features: Planes, free: Bool[Array, " n"]):
        graph, features = jax.tree.map(_single, jax.lax.stop_gradient((graph, features)))
        self.graph = graph if max(graph.window.reach) <= 1 else None
        # The weight of a pixel to itself cancels, and an isolated one keeps a little all the same.
        diagonal = jnp.maximum(graph.degrees - 1, 1e-3)
        self.inverse_diagonal, self.free = jnp.where(free, _DAMPING / diagonal, 0), free

        mass = _single(free).reshape(1, *graph.window.shape)
        grounding = mass * graph.laplacian(mass.ravel()).reshape(mass.shape)
        apply: Callable[[Field], Field] = functools.partial(_on_free_pixels, graph, mass)
        means, block = features[:, None], max(_LEAST_FIRST_BLOCK, *graph.window.reach)
        self.splits, self.levels = [], []
        while not self.levels or mass[0].size > _DIRECT_UP_TO:
            split = _divide(means, mass, block)
            level = _coarsen(apply, split, split.restrict(grounding))
            totals, mass = jax.lax.map(split.restrict, mass[None] * means), split.restrict(mass)
            means, block = totals * reciprocal(mass)[None], 2
            apply, grounding = level.apply, level.grounding
            self.splits.append(split)
            self.levels.append(level)
        self.coarsest_inverse = _dense_inverse(self.levels[-1])

    def __call__(self, r: Nodes) -> Nodes:
        split, dtype = self.splits[0], r.dtype
        # A power of two brings any r into the range of float32.
        r = jnp.where(self.free, r, 0)
        unit = magnitude(r)
        r = _single(r / unit)

        def correction(r: Nodes) -> Nodes:
            coarse = self._solve(0, split.restrict(r.reshape(split.parents.shape)))
            return jnp.where(self.free, split.prolong(coarse).ravel(), 0)

        def residual(x: Nodes) -> Nodes:
            assert self.graph is not None
            return jnp.where(self.free, r - self.graph.grounded_laplacian(x), 0)

        x = self.inverse_diagonal * r
        if self.graph is None:
            x += correction(r)
        else:
            x += _FIRST_OVER_CORRECTION * correction(residual(x))
            x += self.inverse_diagonal * residual(x)
        return unit * x.astype(dtype)

    def _solve(self, depth: int, r: Coarse) -> Coarse:
        """Two cycles from zero, or on the coarsest level the exact solution."""
        if depth + 1 == len(self.levels):
            return matmul(self.coarsest_inverse, r.ravel()).reshape(r.shape)
        level, split = self.levels[depth], self.splits[depth + 1]

        def cycle(_: Array, x: Coarse) -> Coarse:
            x += level.relax(r - level.apply(x))
            coarse = split.restrict(r - level.apply(x))
            x += _OVER_CORRECTION * split.prolong(self._solve(depth + 1, coarse))
            return x + level.relax(r - level.apply(x))

        return jax.lax.fori_loop(0, 2, cycle, jnp.zeros_like(r))


def _on_free_pixels(graph: ImageGraph, free: Field, x: Field) -> Field:
    return free * graph.window.laplacian((free * x)[0])[None]


def _divide(features: Field, mass: Float[Array, "nodes height width"], block: int) -> _Split:
    """Split each `block` by `block` cell across its mean, along the spread of its features."""
    _, row, column = jnp.indices(mass.shape, jnp.int32)
    rows, columns = (-(-size // block) for size in mass.shape[1:])
    cells = _Split(row // block * columns + column // block, (2, rows, columns))
    inverse_mass = reciprocal(cells.restrict(mass))

    def mean_of_cell(x: Field) -> Field:
        return jax.lax.map(lambda y: cells.prolong(cells.restrict(mass * y) * inverse_mass), x)

    deviations = features - mean_of_cell(features)
    # The largest deviations set the direction. A generic sign keeps opposites from cancelling.
    mixture = 1 / (1.3 + jnp.arange(len(features), dtype=features.dtype))[:, None, None, None]
    weights = jnp.sign(channel_sum(mixture * deviations)) * channel_sum(deviations**2)
    second = channel_sum(mean_of_cell(weights[None] * deviations) * deviations) > 0
    return _Split(cells.parents + jnp.where(second, jnp.int32(rows * columns), 0), cells.shape)


def _coarsen(apply: Callable[[Field], Field], split: _Split, grounding: Coarse) -> _Level:
    """The Galerkin product, read from its action on 18 combs whose teeth are three cells apart."""
    _, rows, columns = grounding.shape
    node, row, column = jnp.indices(grounding.shape, jnp.int32, sparse=True)

    def respond(comb: Array) -> Coarse:
        teeth = (row % 3 == comb // 6) & (column % 3 == comb // 2 % 3) & (node == comb % 2)
        return -split.restrict(apply(split.prolong(_single(teeth))))

    responses = jax.lax.map(respond, jnp.arange(18, dtype=jnp.int32))
    responses = responses.reshape(9, 2, 2, rows, columns)
    down, across = (jnp.array(x, jnp.int32)[:, None, None] for x in zip(*_SHIFTS, strict=True))
    combs = 3 * ((row + down) % 3) + (column + across) % 3
    weights = jnp.take_along_axis(responses, combs[:, None, None], axis=0)
    centre = _SHIFTS.index((0, 0))
    weights = jnp.maximum(weights, 0).at[centre, 0, 0].set(0).at[centre, 1, 1].set(0)

    inner = weights[centre, 0, 1]
    outer = grounding + jnp.sum(weights.at[centre].set(0), axis=(0, 1))
    first, second = outer + (1e-6 * (outer[0] + outer[1] + inner) + 1e-12)[None]
    inverse = jnp.array([[second + inner, inner], [inner, first + inner]])
    return _Level(
        weights, grounding, inverse / (first * second + inner * (first + second))[None, None]
    )


def _dense_inverse(level: _Level) -> Float[Array, "m m"]:
    shape, size = level.grounding.shape, level.grounding.size
    identity = jnp.eye(size, dtype=jnp.float32)
    matrix = jax.vmap(level.apply)(identity.reshape(size, *shape)).reshape(size, size)
    scales = reciprocal(jnp.sqrt(jnp.diagonal(matrix)))
    scales = jnp.outer(scales, scales)
    factor = jnp.linalg.cholesky(
        scales * matrix * (1 - identity) + (1 + 64 * epsilon(jnp.float32)) * identity
    )
    inverse = scales * jax.scipy.linalg.cho_solve((factor, True), identity)
    return (inverse + inverse.T) / 2


def _single(x: Array) -> Array:
    return x.astype(jnp.float32)
