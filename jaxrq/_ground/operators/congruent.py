"""An operator in rescaled variables."""

import jax
import numpy as np
from jaxtyping import Array, Inexact

from ..vectors import Vector, multiply
from .base import Operator
from .dense import HermitianMatrix


class Congruent(Operator):
    """`diag(weights) @ operator @ diag(weights)`, for a specialised operator and real weights."""

    operator: Operator
    weights: Vector

    @property
    def shape(self) -> tuple[int, int] | None:
        return self.operator.shape

    @property
    def dtype(self) -> np.dtype | None:
        return self.operator.dtype

    def _apply(self, x: Vector, *, for_derivative: bool = False) -> Vector:
        image = self.operator._apply(multiply(self.weights, x), for_derivative=for_derivative)
        return multiply(self.weights, image)

    def _product(self, x: Inexact[Array, " n *block"]) -> Inexact[Array, " n *block"]:
        return self._apply(x) if x.ndim == 1 else jax.vmap(self._apply, 1, 1)(x)

    def _specialise(self, size: int, dtype: np.dtype) -> "Congruent":
        return self


def congruent(operator: Operator, weights: Vector) -> Operator:
    if isinstance(operator, HermitianMatrix):
        return HermitianMatrix(multiply(weights[:, None], multiply(weights[None], operator.matrix)))
    return Congruent(operator, weights)
