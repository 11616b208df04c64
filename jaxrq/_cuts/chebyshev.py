"""A polynomial preconditioner for the Laplacian of an image with links."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core.vectors import Real, stored
from .._linalg.polynomial import Chebyshev
from .affinity import ImageGraph
from .graph import Nodes

# The degree of the polynomial, times the square root of the share that the links have.
_DEGREE = 1.0


class Polynomial(eqx.Module):
    """A polynomial in the Laplacian of a graph whose links keep its spectrum away from zero.

    This is Jacobi's method with Chebyshev's acceleration (Saad, Iterative methods for sparse linear
    systems, algorithm 12.1). Its work grows with the image, but it has next to nothing to compile.

    Attributes:
        link: The links of each pixel, as a share of its other edges.
    """

    graph: ImageGraph
    inverse_diagonal: Nodes
    link: Real

    def __init__(self, graph: ImageGraph, free: Bool[Array, " n"], link: Real):
        self.graph, self.link = jax.lax.stop_gradient(graph), link
        # The weight of a pixel to itself cancels.
        self.inverse_diagonal = stored(jnp.where(free, 1 / (self.graph.degrees - 1), 0))

    @jax.jit
    def __call__(self, r: Nodes) -> Nodes:
        near, links = self.graph.near, self.graph.link_degrees
        assert links is not None
        # Scaled by its diagonal, the Laplacian has its eigenvalues within `1 / place` of one.
        place = 1 + self.link

        def step(x: Float[Array, " _"], t: Real) -> Float[Array, " _"]:
            # This adds zero. XLA would otherwise copy each weight for its other end before the
            # loop, and then read twice as many at every turn.
            afresh = dataclasses.replace(near, steps=near.steps + (t < 0).astype(near.steps.dtype))
            image = afresh.laplacian_of_bordered(x) + links * near.grid.moved(x)
            return 2 * place * (x + near.bordered(self.inverse_diagonal * (t * r - image)))

        pairs = jnp.round(_DEGREE / 2 * jax.lax.rsqrt(self.link)).astype(jnp.int32)
        start = Chebyshev.begin(near.bordered(place * self.inverse_diagonal * r), place)
        end = start.advance(step, place, jnp.int32(0), pairs)
        return near.grid.moved(end.odd) / end.values[0]
