"""The graph of an image. Its weights are computed afresh in each product, and never stored."""

import functools
import operator
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core.vectors import Real, reciprocal
from .graph import Graph, Nodes

Plane = Float[Array, "height width"]
Planes = Float[Array, "planes height width"]

# Up to this many channels, a product is a single kernel for each row of the window.
_UNROLLED_CHANNELS = 8
# No pixel has an affinity to features this far off.
_FAR = 1e15


def channel_sum(x: Float[Array, "channels ..."]) -> Float[Array, "..."]:
    """Written out for a few channels, where that lets XLA fuse it with what comes next."""
    return functools.reduce(operator.add, x) if len(x) <= _UNROLLED_CHANNELS else jnp.sum(x, axis=0)


class Window(eqx.Module):
    """The weights `exp(-|F_i - F_j|^2) + floor`, between pixels at most `reach` apart each way.

    Attributes:
        padded: The features F with a margin of `reach`, in groups of channels.
    """

    padded: tuple[Planes, ...]
    reach: tuple[int, int] = eqx.field(static=True)
    floor: float = eqx.field(static=True)

    def __init__(self, features: Planes, radius: int, floor: float):
        self.reach = min(radius, features.shape[1]) - 1, min(radius, features.shape[2]) - 1
        self.floor = floor
        groups = [x[None] for x in features] if len(features) <= _UNROLLED_CHANNELS else [features]
        margins = [(0, 0), *((reach, reach) for reach in self.reach)]
        self.padded = tuple(jnp.pad(x, margins, constant_values=_FAR) for x in groups)

    @property
    def shape(self) -> tuple[int, int]:
        _, height, width = self.padded[0].shape
        return height - 2 * self.reach[0], width - 2 * self.reach[1]

    def degrees(self) -> Plane:
        return self._total(lambda *_: 1)

    def laplacian(self, x: Plane) -> Plane:
        # Differences keep the relative accuracy of a smooth x, which `D x - W x` would lose.
        padded = jnp.pad(x, [(r, r) for r in self.reach])
        return self._total(lambda i, j: x - jax.lax.dynamic_slice(padded, (i, j), self.shape))

    def _total(self, term: Callable) -> Plane:
        """The sum over each pixel's window of the weight times `term` of the offset."""

        def shifted(i: Array | int, j: Array | int) -> list[Planes]:
            start = jnp.int32(0), jnp.int32(i), jnp.int32(j)
            return [jax.lax.dynamic_slice(x, start, (len(x), *self.shape)) for x in self.padded]

        @jax.checkpoint
        def add_row(total: Plane, i: Array) -> tuple[Plane, None]:
            for j in range(2 * self.reach[1] + 1):
                pairs = zip(shifted(*self.reach), shifted(i, j), strict=True)
                squares = (jnp.sum((own - other) ** 2, axis=0) for own, other in pairs)
                distance = functools.reduce(operator.add, squares)
                weight = jnp.exp(-distance)
                if self.floor:
                    weight = jnp.where(distance < _FAR**2 / 2, weight + self.floor, 0)
                total += weight * term(i, jnp.int32(j))
            return total, None

        rows = jnp.arange(2 * self.reach[0] + 1, dtype=jnp.int32)
        return jax.lax.scan(add_row, jnp.zeros(self.shape, self.padded[0].dtype), rows)[0]


class Links(eqx.Module):
    """Edges from each pixel to the labels of each class, spread evenly over those labels.

    Attributes:
        weights: Their total for each class and pixel.
        shares: One over the number of labels of the class at those labels, and otherwise zero.
    """

    weights: tuple[Nodes, ...]
    shares: tuple[Nodes, ...]

    def __init__(self, weights: Float[Array, "classes n"], members: Bool[Array, "classes n"]):
        shares = members.astype(weights.dtype)
        self.weights = tuple(weights)
        self.shares = tuple(shares * reciprocal(jnp.sum(shares, axis=1, keepdims=True)))

    def product(self, x: Nodes) -> Nodes:
        pairs = zip(self.weights, self.shares, strict=True)
        return functools.reduce(
            operator.add, (a * jnp.sum(s * x) + s * jnp.sum(a * x) for a, s in pairs)
        )


class ImageGraph(Graph):
    window: Window
    links: Links | None
    link_degrees: Nodes | None

    def __init__(self, window: Window, degrees: Plane, links: Links | None):
        """`degrees` are those of the window."""
        self.window, self.links, self.degrees = window, links, degrees.ravel()
        self.link_degrees = None if links is None else links.product(jnp.ones_like(self.degrees))
        if self.link_degrees is not None:
            self.degrees += self.link_degrees

    def laplacian(self, x: Nodes, *, for_derivative: bool = False) -> Nodes:
        image = self.window.laplacian(x.reshape(self.window.shape)).ravel()
        if self.links is None or self.link_degrees is None:
            return image
        return image + (self.link_degrees * x - self.links.product(x))

    def grounded_laplacian(self, x: Nodes) -> Nodes:
        """`laplacian` on the unlabelled pixels, for an x that is zero on the others."""
        image = self.window.laplacian(x.reshape(self.window.shape)).ravel()
        return image if self.link_degrees is None else image + self.link_degrees * x

    def least_grounding(self) -> Real:
        if self.link_degrees is None:
            return super().least_grounding()
        return jnp.min(self.link_degrees / self.degrees)
