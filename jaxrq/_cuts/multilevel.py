"""An edge-aware multigrid preconditioner for the Laplacian of an image."""

import itertools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from .._core.dtypes import epsilon
from .._core.precision import matmul
from .._core.vectors import magnitude, reciprocal, stored
from .affinity import ImageGraph, Stencil, Window
from .graph import Nodes, short_sum
from .grid import IN_BOUNDS, Grid

Field = Float[Array, "*channels nodes height width"]
Coarse = Float[Array, "2 rows columns"]
Couplings = Float[Array, "9 2 2 rows columns"]
"""Entry `[s, b, a]` joins node a of a cell to node b of the cell `_SHIFTS[s]` away."""

_SHIFTS = tuple(itertools.product((-1, 0, 1), repeat=2))
_LEAST_FIRST_BLOCK = 4
_DIRECT_UP_TO = 300
_DAMPING = 0.8
_BLUR = 0.14
# Piecewise constants make smooth errors look twice as stiff. Below 2, the cycle stays definite.
_OVER_CORRECTION = 1.8
_FIRST_OVER_CORRECTION = 1.5


class _Split(eqx.Module):
    """For each finer node, the flat index of its node in a coarse level of this `shape`."""

    parents: Int[Array, "nodes height width"]
    shape: tuple[int, int, int] = eqx.field(static=True)

    def marks(self) -> Int[Array, "nodes height width"]:
        """Numbers for the coarse nodes, whose differences tell how two near ones lie."""
        node, row, column = np.indices(self.shape, np.int32, sparse=True)
        return self.prolong(jnp.add(6 * row + node, 2 * column))

    def restrict(self, x: Float[Array, "nodes height width"]) -> Coarse:
        zeros = jnp.zeros(math.prod(self.shape), x.dtype)
        sums = zeros.at[self.parents.ravel()].add(x.ravel(), **IN_BOUNDS)
        return sums.reshape(self.shape)

    def prolong(self, x: Shaped[Array, "2 rows columns"]) -> Shaped[Array, "nodes height width"]:
        return x.ravel().at[self.parents.ravel()].get(**IN_BOUNDS).reshape(self.parents.shape)


class _Level(NamedTuple):
    """A Laplacian plus a diagonal.

    Attributes:
        grounding: The diagonal that is added.
        inverse: Those of the 2 by 2 diagonal blocks.
    """

    weights: Couplings
    grounding: Coarse
    inverse: Float[Array, "2 2 rows columns"]

    def apply(self, x: Coarse) -> Coarse:
        padded, total = stored(jnp.pad(x, [(0, 0), (1, 1), (1, 1)])), self.grounding * x
        for (s, shift), b in itertools.product(enumerate(_SHIFTS), range(2)):
            total += self.weights[s, b] * (x - _shifted(padded[b : b + 1], *shift))
        return total

    def relax(self, r: Coarse) -> Coarse:
        return _DAMPING * (self.inverse[0] * r[:1] + self.inverse[1] * r[1:])


class Multilevel(eqx.Module):
    """Jacobi's method on the pixels with an edge-aware multigrid correction, all in float32.

    Each coarse cell has two nodes, between which its pixels are divided by their features. So the
    two sides of an edge stay apart on every level, and yet every level is an array of static shape.
    Coarse operators are Galerkin products, and the cycle is a W with over-correction (Braess,
    Towards algebraic multigrid for elliptic problems of second order), whose rate does not depend
    on the depth.

    Attributes:
        smoother: What evens out the steps between the cells. With a narrow window it is the graph
            itself, and Jacobi's steps come before and after the correction. With a wide one, whose
            products are too dear, it is a few of its edges, and one step of Jacobi's is added.
    """

    smoother: ImageGraph | Stencil
    inverse_diagonal: Nodes
    free: Bool[Array, " n"]
    splits: list[_Split]
    levels: list[_Level]
    coarsest_inverse: Float[Array, "m m"]

    def __init__(
        self,
        graph: ImageGraph,
        features: Float[Array, "channels height width"],
        free: Bool[Array, " n"],
    ):
        shape = features.shape[1:]
        graph, features = jax.tree.map(
            lambda x: _single(x) if eqx.is_inexact_array(x) else x,
            jax.lax.stop_gradient((graph, features)),
        )
        block = max(_LEAST_FIRST_BLOCK, graph.near.reach)
        narrow = graph.near.reach <= 1
        self.smoother = graph if narrow else _few_edges(graph.near.grid, features, free, block)
        # The weight of a pixel to itself cancels, and an isolated one keeps a little all the same.
        diagonal = jnp.maximum(graph.degrees - 1, 1e-3)
        self.inverse_diagonal, self.free = jnp.where(free, _DAMPING / diagonal, 0), free

        mass = _single(free).reshape(1, *shape)
        grounding = mass * graph.laplacian(mass.ravel()).reshape(mass.shape)
        means = features.reshape(-1, 1, *shape)
        self.splits, self.levels = [], []
        while not self.levels or mass[0].size > _DIRECT_UP_TO:
            split = _divide(means, mass, block)
            if self.levels:
                weights = _between_nodes(self.levels[-1], split)
            else:
                weights = _between_pixels(graph.near, free, split)
            grounding = split.restrict(grounding)
            totals, mass = jax.lax.map(split.restrict, mass[None] * means), split.restrict(mass)
            means, block = totals * reciprocal(mass)[None], 2
            self.splits.append(split)
            self.levels.append(_level(weights, grounding))
        self.coarsest_inverse = _dense_inverse(self.levels[-1])

    @jax.jit
    def __call__(self, r: Nodes) -> Nodes:
        r = jnp.where(self.free, r, 0)
        if r.dtype == np.float32:
            return self._in_single(r)
        # A power of two brings any r into the range of float32.
        unit = magnitude(r)
        return unit * self._in_single(_single(r / unit)).astype(r.dtype)

    def _in_single(self, r: Nodes) -> Nodes:
        split, smoother, x = self.splits[0], self.smoother, self.inverse_diagonal * r

        def correction(r: Nodes) -> Nodes:
            coarse = self._solve(0, split.restrict(r.reshape(split.parents.shape)))
            return jnp.where(self.free, _FIRST_OVER_CORRECTION * split.prolong(coarse).ravel(), 0)

        if isinstance(smoother, Stencil):
            steps = stored(smoother.bordered(correction(r - smoother.laplacian(r))))
            return x + smoother.grid.moved(steps) - smoother.laplacian_of_bordered(steps)
        x += correction(jnp.where(self.free, r - smoother.grounded_laplacian(x), 0))
        return x + self.inverse_diagonal * (r - smoother.grounded_laplacian(x))

    def _solve(self, depth: int, r: Coarse) -> Coarse:
        """Two cycles from zero, or on the coarsest level the exact solution."""
        if depth + 1 == len(self.levels):
            return matmul(self.coarsest_inverse, r.ravel()).reshape(r.shape)
        level, split = self.levels[depth], self.splits[depth + 1]

        def relax(_: Array, x: Coarse) -> Coarse:
            return x + level.relax(stored(r - level.apply(x)))

        def cycle(turn: Array, x: Coarse) -> Coarse:
            coarse = split.restrict(stored(r - level.apply(x)))
            x += _OVER_CORRECTION * split.prolong(self._solve(depth + 1, coarse))
            # The step that ends the first cycle is followed by the one that begins the second.
            return jax.lax.fori_loop(turn, 2, relax, x)

        return jax.lax.fori_loop(0, 2, cycle, level.relax(r))


def _few_edges(
    grid: Grid, features: Float[Array, "channels height width"], free: Bool[Array, " n"], block: int
) -> Stencil:
    """A Laplacian L for which `I - L` turns steps `block` wide into a slope, except at an edge."""
    near, far = block // 4, block // 2
    steps = np.array([[(0, near), (near, 0), (0, far), (far, 0)]], np.int32)
    window = Window(grid, features.reshape(len(features), -1), free, far, 0.0)
    return Stencil(grid, steps, stored(_BLUR * window.weights(steps)), far)


def _divide(features: Field, mass: Float[Array, "nodes height width"], block: int) -> _Split:
    """Split each `block` by `block` cell across its mean, along the spread of its features."""
    _, row, column = np.indices(mass.shape, np.int32, sparse=True)
    rows, columns = (-(-size // block) for size in mass.shape[1:])
    places = jnp.broadcast_to(row // block * columns, mass.shape) + column // block
    cells = _Split(places, (2, rows, columns))
    inverse_mass = reciprocal(cells.restrict(mass))

    def mean_of_cell(x: Field) -> Field:
        return jax.lax.map(lambda y: cells.prolong(cells.restrict(mass * y) * inverse_mass), x)

    deviations = features - mean_of_cell(features)
    # The largest deviations set the direction. A generic sign keeps opposites from cancelling.
    mixture = 1 / (1.3 + np.arange(len(features), dtype=np.float32))[:, None, None, None]
    weights = jnp.sign(short_sum(deviations * mixture)) * short_sum(deviations**2)
    second = short_sum(mean_of_cell(weights[None] * deviations) * deviations) > 0
    return _Split(cells.parents + jnp.where(second, jnp.int32(rows * columns), 0), cells.shape)


def _between_pixels(near: Stencil, free: Bool[Array, " n"], split: _Split) -> Couplings:
    """The sums of the weights from the free pixels of each coarse node to those of each other."""
    grid, parents, size = near.grid, split.parents.ravel(), math.prod(split.shape)
    marks = stored(near.bordered(jnp.where(free, split.marks().ravel(), -1)))

    def add(sums: Array, step: Int[Array, "2"], weights: Nodes) -> Array:
        own, other = grid.moved(marks), grid.moved(marks, *step)
        joined = (jnp.minimum(own, other) >= 0) & (weights > 0)
        places = jnp.where(joined, _slot(own, other), 0) * size + parents
        return sums.at[places].add(jnp.where(joined, weights, 0), **IN_BOUNDS)

    forward = near.fold(add, jnp.zeros(18 * size, np.float32)).reshape(9, 2, *split.shape)
    # Each edge was counted from one end only.
    padded = jnp.pad(forward[::-1].swapaxes(1, 2), [(0, 0)] * 3 + [(1, 1)] * 2)
    return forward + jnp.stack([_shifted(padded[s], *shift) for s, shift in enumerate(_SHIFTS)])


def _between_nodes(level: _Level, split: _Split) -> Couplings:
    """Likewise for the nodes of a level."""
    marks, size = split.marks(), math.prod(split.shape)
    padded = jnp.pad(marks, [(0, 0), (1, 1), (1, 1)])
    others = jnp.stack([_shifted(padded, *shift) for shift in _SHIFTS])[:, :, None]
    places = jnp.where(level.weights > 0, _slot(marks, others), 0) * size + split.parents
    sums = jnp.zeros(18 * size, np.float32).at[places.ravel()]
    return sums.add(level.weights.ravel(), **IN_BOUNDS).reshape(9, 2, *split.shape)


def _slot(own: Int[Array, "..."], other: Int[Array, "..."]) -> Int[Array, "..."]:
    """From the marks of its two ends, where an edge goes in the first two axes of `Couplings`."""
    return other - (own & -2) + 2 * _SHIFTS.index((0, 0))


def _shifted(padded: Shaped[Array, "..."], down: int, across: int) -> Shaped[Array, "..."]:
    rows, columns = padded.shape[-2:]
    return padded[..., 1 + down : rows - 1 + down, 1 + across : columns - 1 + across]


def _level(weights: Couplings, grounding: Coarse) -> _Level:
    """Without the edges that now begin and end at one node."""
    own_cell = np.all(np.equal(_SHIFTS, 0), axis=1).reshape(9, 1, 1, 1, 1)
    weights = jnp.where(own_cell & np.eye(2, dtype=bool)[:, :, None, None], 0, weights)
    inner = weights[_SHIFTS.index((0, 0)), 0, 1]
    outer = sum((weights[s, 0] + weights[s, 1] for s in range(9) if any(_SHIFTS[s])), grounding)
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
