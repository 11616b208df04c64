"""The graph of an image, and two preconditioners for its Laplacian."""

import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.dtypes import epsilon
from .._core.vectors import Real, magnitude, matmul, reciprocal
from .graph import UNROLLED, Graph, Nodes, short_sum, stored

Plane = Float[Array, "height width"]
Planes = Float[Array, "planes height width"]

IN_BOUNDS: dict = {"mode": "promise_in_bounds", "wrap_negative_indices": False}

# No pixel has an affinity to features this far off.
_FAR = 1e15
_FORWARD = (1, 0), (0, 1), (1, 1), (1, -1)
# The degree of the polynomial, times the square root of the share that the links have.
_DEGREE = 1.0


def shifted(x: Float[Array, "... height width"], down: int, across: int) -> Float[Array, "..."]:
    """At each pixel the value that far from it, or zero past the border."""
    margins = [(0, 0, 0)] * (x.ndim - 2) + [(-down, down, 0), (-across, across, 0)]
    return jax.lax.pad(x, np.zeros((), x.dtype), margins)


def _bordered(x: Float[Array, "... height width"], value: float = 0) -> Float[Array, "..."]:
    return jax.lax.pad(x, np.array(value, x.dtype), [(0, 0, 0)] * (x.ndim - 2) + [(1, 1, 0)] * 2)


def _inside(x: Float[Array, "..."], down: int = 0, across: int = 0) -> Float[Array, "..."]:
    """`shifted`, of what is `_bordered`."""
    return x[..., 1 + down : x.shape[-2] - 1 + down, 1 + across : x.shape[-1] - 1 + across]


class Stencil(eqx.Module):
    """Stored weights between each pixel and its four or eight neighbours.

    Attributes:
        weights: With a border of zeros, those to the neighbours in the first `_FORWARD` directions.
        loop: The weight of each pixel to itself.
    """

    weights: Float[Array, "directions _ _"]
    loop: float = eqx.field(static=True)

    def __init__(self, weights: Planes, loop: float = 0):
        """`weights` must be zero where they lead past the border."""
        self.weights, self.loop = stored(_bordered(weights)), loop

    @staticmethod
    def of_features(features: Planes, floor: float) -> "Stencil":
        """The weights of a `Window` of radius 2."""
        padded = stored(_bordered(features, _FAR))

        @jax.checkpoint
        def weights(step: Int[Array, "2"]) -> Plane:
            start = np.int32(0), 1 + step[0], 1 + step[1]
            others = jax.lax.dynamic_slice(
                padded, start, features.shape, allow_negative_indices=False
            )
            distances = short_sum(stored(others - features) ** 2)
            return jnp.where(distances < _FAR**2 / 2, jnp.exp(-distances) + floor, 0)

        return Stencil(jax.lax.map(weights, np.array(_FORWARD, np.int32)), 1 + floor)

    @property
    def shape(self) -> tuple[int, int]:
        return self.weights.shape[1] - 2, self.weights.shape[2] - 2

    def degrees(self) -> Plane:
        return functools.reduce(operator.add, (w for w, _, _ in self._edges())) + self.loop

    def laplacian(self, x: Float[Array, "*planes height width"]) -> Float[Array, "..."]:
        # Differences keep the relative accuracy of a smooth x, which `D x - W x` would lose.
        padded = _bordered(x)
        terms = (w * (x - _inside(padded, i, j)) for w, i, j in self._edges())
        return functools.reduce(operator.add, terms)

    def _edges(self) -> list[tuple[Plane, int, int]]:
        pairs = list(zip(jnp.unstack(self.weights), _FORWARD, strict=False))
        backward = [(_inside(w, -i, -j), -i, -j) for w, (i, j) in pairs]
        return [(_inside(w), i, j) for w, (i, j) in pairs] + backward


class Window(eqx.Module):
    """The weights `exp(-|F_i - F_j|^2) + floor`, between pixels at most `reach` apart each way.

    They are computed afresh in each product, and never stored.

    Attributes:
        padded: The features F with a margin of `reach`, in groups of channels.
    """

    padded: tuple[Planes, ...]
    reach: tuple[int, int] = eqx.field(static=True)
    floor: float = eqx.field(static=True)

    def __init__(self, features: Planes, radius: int, floor: float):
        self.reach = min(radius, features.shape[1]) - 1, min(radius, features.shape[2]) - 1
        self.floor = floor
        groups = [x[None] for x in features] if len(features) <= UNROLLED else [features]
        margins = [(0, 0), *((reach, reach) for reach in self.reach)]
        self.padded = stored(tuple(jnp.pad(x, margins, constant_values=_FAR) for x in groups))

    @property
    def shape(self) -> tuple[int, int]:
        _, height, width = self.padded[0].shape
        return height - 2 * self.reach[0], width - 2 * self.reach[1]

    def degrees(self) -> Plane:
        return self._total(lambda *_: 1)

    def laplacian(self, x: Plane) -> Plane:
        padded = jnp.pad(x, [(r, r) for r in self.reach])
        return self._total(lambda i, j: x - jax.lax.dynamic_slice(padded, (i, j), self.shape))

    def _total(self, term: Callable) -> Plane:
        """The sum over each pixel's window of the weight times `term` of the offset."""

        def moved(i: Array | int, j: Array | int) -> list[Planes]:
            start = jnp.int32(0), jnp.int32(i), jnp.int32(j)
            return [jax.lax.dynamic_slice(x, start, (len(x), *self.shape)) for x in self.padded]

        @jax.checkpoint
        def add_row(total: Plane, i: Array) -> tuple[Plane, None]:
            for j in range(2 * self.reach[1] + 1):
                pairs = zip(moved(*self.reach), moved(i, j), strict=True)
                squares = (jnp.sum((own - other) ** 2, axis=0) for own, other in pairs)
                distance = functools.reduce(operator.add, squares)
                weight = jnp.exp(-distance)
                if self.floor:
                    weight = jnp.where(distance < _FAR**2 / 2, weight + self.floor, 0)
                total += weight * term(i, jnp.int32(j))
            return total, None

        rows = jnp.arange(2 * self.reach[0] + 1, dtype=jnp.int32)
        return jax.lax.scan(add_row, jnp.zeros(self.shape, self.padded[0].dtype), rows)[0]


class ImageGraph(Graph):
    """Edges between near pixels, and links from each pixel to the labels of each class.

    Attributes:
        links: The total weight of a pixel's links to each class, and the share of that which each
            label of the class takes.
        link_degrees: The row sums of the links.
    """

    near: Stencil | Window
    links: tuple[Float[Array, "classes n"], Float[Array, "classes n"]] | None
    link_degrees: Nodes | None

    def __init__(
        self,
        near: Stencil | Window,
        members: Float[Array, "classes n"],
        estimate: Float[Array, "classes n"] | None,
        link: float,
    ):
        """The links weigh `link` times a pixel's other edges, and `estimate` divides them."""
        self.near, self.degrees = near, stored(near.degrees().ravel())
        self.links = self.link_degrees = None
        if estimate is not None:
            shares = members / jnp.maximum(jnp.sum(members, axis=1, keepdims=True), 1)
            self.links = weights, shares = stored((link * self.degrees * estimate, shares))
            received = short_sum(shares * stored(jnp.sum(weights, axis=1, keepdims=True)))
            self.link_degrees = stored(link * self.degrees + received)
            self.degrees += self.link_degrees

    @jax.jit
    def _laplacian(self, x: Nodes) -> Nodes:
        x = stored(x)
        # Stored again, so that its cotangent is one kernel and not one for each neighbour.
        image = self.grounded_laplacian(stored(x))
        if self.links is not None:
            weights, shares = self.links
            # XLA would fuse the sums with their use, into a kernel that takes ten times as long.
            pull, level = stored([jnp.sum(part * x, axis=1, keepdims=True) for part in self.links])
            image -= short_sum(weights * level + shares * pull)
        return stored(image)

    def laplacian(self, x: Nodes, *, for_derivative: bool = False) -> Nodes:
        return self._laplacian(x)

    def grounded_laplacian(self, x: Nodes) -> Nodes:
        """`laplacian` on the unlabelled pixels, for an x that is zero on the others."""
        image = self.near.laplacian(x.reshape(self.near.shape)).ravel()
        return image if self.link_degrees is None else image + self.link_degrees * x

    def least_grounding(self) -> Real:
        if self.link_degrees is None:
            return super().least_grounding()
        return jnp.min(self.link_degrees / self.degrees)


class Chebyshev(eqx.Module):
    """A polynomial in the Laplacian of a graph whose links keep its spectrum away from zero.

    This is Jacobi's method with Chebyshev's acceleration (Saad, Iterative methods for sparse linear
    systems, algorithm 12.1). Its work grows with the image, but it has next to nothing to compile.

    Attributes:
        link: The links of each pixel, as a share of its other edges.
    """

    graph: ImageGraph
    inverse_diagonal: Nodes
    link: float = eqx.field(static=True)

    def __init__(self, graph: ImageGraph, free: Bool[Array, " n"], link: float):
        self.graph, self.link = jax.lax.stop_gradient(graph), link
        # The weight of a pixel to itself cancels.
        self.inverse_diagonal = stored(jnp.where(free, 1 / (self.graph.degrees - 1), 0))

    @jax.jit
    def __call__(self, r: Nodes) -> Nodes:
        # Scaled by its diagonal, the Laplacian has its eigenvalues within `width` of one.
        width = 1 / (1 + self.link)
        ratios = [width]
        for _ in range(round(_DEGREE / self.link**0.5)):
            ratios.append(1 / (2 / width - ratios[-1]))
        steps = [(0, 1), *((a * b, 2 * b / width) for a, b in itertools.pairwise(ratios))]

        def step(state: tuple[Nodes, Nodes], weights: Array) -> tuple[tuple[Nodes, Nodes], None]:
            x, move = state
            jacobi = self.inverse_diagonal * (r - self.graph.grounded_laplacian(x))
            move = weights[0] * move + weights[1] * jacobi
            return (x + move, move), None

        return jax.lax.scan(step, (jnp.zeros_like(r),) * 2, jnp.array(steps, r.dtype))[0][0]


Field = Float[Array, "*channels nodes height width"]
Coarse = Float[Array, "2 rows columns"]

_SHIFTS = tuple(itertools.product((-1, 0, 1), repeat=2))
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
        sums = zeros.at[self.parents.ravel()].add(x.ravel(), **IN_BOUNDS)
        return sums.reshape(self.shape)

    def prolong(self, x: Coarse) -> Float[Array, "nodes height width"]:
        return x.ravel().at[self.parents.ravel()].get(**IN_BOUNDS).reshape(self.parents.shape)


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
    """Jacobi's method on the pixels with an edge-aware multigrid correction, all in float32.

    Each coarse cell has two nodes, between which its pixels are divided by their features. So the
    two sides of an edge stay apart on every level, and yet every level is an array of static shape.
    Coarse operators are Galerkin products, and the cycle is a W with over-correction (Braess,
    Towards algebraic multigrid for elliptic problems of second order), whose rate does not depend
    on the depth.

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
        self.graph = graph if max(graph.near.reach) <= 1 else None
        # The weight of a pixel to itself cancels, and an isolated one keeps a little all the same.
        diagonal = jnp.maximum(graph.degrees - 1, 1e-3)
        self.inverse_diagonal, self.free = jnp.where(free, _DAMPING / diagonal, 0), free

        mass = _single(free).reshape(1, *graph.near.shape)
        grounding = mass * graph.laplacian(mass.ravel()).reshape(mass.shape)
        apply: Callable[[Field], Field] = functools.partial(_on_free_pixels, graph, mass)
        means, block = features[:, None], max(_LEAST_FIRST_BLOCK, *graph.near.reach)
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

    @jax.jit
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
    return free * graph.near.laplacian((free * x)[0])[None]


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


def _coarsen(apply: Callable[[Field], Field], split: _Split, grounding: Coarse) -> _Level:
    """The Galerkin product, read from its action on 18 combs whose teeth are three cells apart."""
    _, rows, columns = grounding.shape
    node, row, column = np.indices(grounding.shape, np.int32, sparse=True)

    def respond(comb: tuple[Array, Array]) -> Coarse:
        return -split.restrict(apply(split.prolong(comb[0] * comb[1])))

    i, j, b = np.indices((3, 3, 2)).reshape(3, 18, 1, 1, 1)
    combs = (
        jnp.asarray(np.float32((row % 3 == i) & (node == b))),
        jnp.asarray(np.float32(column % 3 == j)),
    )
    responses = jax.lax.map(respond, combs).reshape(9, 2, 2, rows, columns)
    down, across = np.array(_SHIFTS, np.int32).T.reshape(2, 9, 1, 1, 1, 1)
    which = jnp.add(3 * ((row + down) % 3), (column + across) % 3)
    weights = jnp.take_along_axis(responses, which, axis=0, mode="promise_in_bounds")
    own_cell = (down == 0) & (across == 0)
    weights = jnp.where(own_cell & (node == node[:, None]), 0, jnp.maximum(weights, 0))

    inner = weights[_SHIFTS.index((0, 0)), 0, 1]
    outer = grounding + jnp.sum(jnp.where(own_cell, 0, weights), axis=(0, 1))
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
