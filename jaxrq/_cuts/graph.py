"""Weighted graphs, known by their products."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.vectors import Real
from .._operators.base import LinearMap

Nodes = Float[Array, " n"]


class Graph(eqx.Module):
    """Symmetric non-negative weights W, with the row sums `degrees`."""

    degrees: Nodes

    @abc.abstractmethod
    def laplacian(self, x: Nodes, *, for_derivative: bool = False) -> Nodes:
        """`(D - W) x`."""

    def least_grounding(self) -> Real:
        """A share of its degree that every unlabelled node has in edges to labelled ones."""
        return jnp.zeros((), self.degrees.dtype)


class OperatorGraph(Graph):
    """`weights` and their row sums `outward` leave out self-loops, which would only cancel."""

    weights: LinearMap
    outward: Nodes

    def __init__(self, W: LinearMap, ones: Nodes):
        self.degrees, self.weights = W._apply(ones, for_derivative=True), W._off_diagonal()
        self.outward = self.weights._apply(ones, for_derivative=True)

    def laplacian(self, x: Nodes, *, for_derivative: bool = False) -> Nodes:
        return self.outward * x - self.weights._apply(x, for_derivative=for_derivative)


class NormalisedLaplacian(LinearMap):
    """`D^(-1/2) (D - W) D^(-1/2)`, for solves that hold at least the labelled nodes fixed."""

    graph: Graph
    inverse_roots: Nodes

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.inverse_roots), len(self.inverse_roots)

    @property
    def dtype(self) -> np.dtype:
        return self.inverse_roots.dtype

    def _product(self, x: Float[Array, " n *block"]) -> Float[Array, " n *block"]:
        return self._apply(x) if x.ndim == 1 else jax.vmap(self._apply, 1, 1)(x)

    def _apply(self, x: Nodes, *, for_derivative: bool = False) -> Nodes:
        image = self.graph.laplacian(self.inverse_roots * x, for_derivative=for_derivative)
        return self.inverse_roots * image

    def _specialise(self, size: int, dtype: np.dtype) -> "NormalisedLaplacian":
        return self

    def _lower_bound(self, free: Bool[Array, " n"] | None) -> Real:
        return self.graph.least_grounding()
