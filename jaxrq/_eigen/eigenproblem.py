"""The pencil at unit scale, and what is known of its size."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact, PRNGKeyArray

from .._core import vectors
from .._core.blocks import Block, PerColumn
from .._core.dtypes import epsilon
from .._core.options import Tolerance, krylov_step_limit, rounding_level, swamping_level
from .._core.space import Space, seed_of
from .._core.vectors import Real
from .._operators.base import LinearMap

DENSE_UP_TO = 256
"""Up to this size, any operator may be made dense."""


class Scaled(eqx.Module):
    """`operator / unit` on the free entries, as a function of a block that is zero on the rest."""

    operator: LinearMap
    unit: Real
    free: Bool[Array, " n"] | None
    space: Space = eqx.field(static=True)

    def __call__(self, X: Block, *, hermitian: bool = False) -> Block:
        """With `hermitian`, the product that derivatives go through."""
        image = self.operator._apply_to_columns(X, for_derivative=hermitian)
        return on_free(self.free, vectors.scale(1 / self.unit, image))

    def in_single(self) -> "Scaled | None":
        """A copy in single precision, if this is a stored matrix in double.

        Products are bound by memory, so those of the copy take half the time or far less.
        """
        operator = None if self.unit.dtype == np.float32 else self.operator._in_single(self.unit)
        if operator is None:
            return None
        return Scaled(operator, jnp.ones((), np.float32), self.free, self.space)


class Eigenproblem(eqx.Module):
    """`A x = theta B x`, where the caller's eigenvalue is `unit * theta + shift`.

    Attributes:
        norm, norm_of_B: Lower bounds on the norms, within a small factor of them.
        width: About the width of the spectrum, and for B = I a lower bound on it.
        typical_row: The size of most rows of A, which a few huge ones do not change.
        signs: One column of random signs.
        tolerance: With `atol` in the units of the residual.
    """

    A: Scaled
    B: Scaled | None
    preconditioner: Scaled | None
    shift: Real
    norm: Real
    norm_of_B: Real
    width: Real
    typical_row: Real
    signs: Block
    tolerance: Tolerance
    dtype: np.dtype = eqx.field(static=True)

    @property
    def space(self) -> Space:
        return self.A.space

    @property
    def unit(self) -> Real:
        return self.A.unit if self.B is None else self.A.unit / self.B.unit

    @property
    def vector_unit(self) -> Real:
        """The caller's eigenvector is this multiple of x."""
        return jnp.ones_like(self.unit) if self.B is None else self.B.unit**-0.5

    @property
    def residual_unit(self) -> Real:
        return self.A.unit * self.vector_unit

    @property
    def shift_rounding(self) -> Real:
        """The shift has left the operator, but what it did to the entries stays."""
        return epsilon(self.dtype) * jnp.abs(self.shift) / self.unit

    @property
    def krylov_steps(self) -> int:
        return krylov_step_limit(self.space.size)

    def weigh(self, X: Block) -> Block:
        return X if self.B is None else self.B(X)

    def shifted(self, shifts: PerColumn | Real, X: Block) -> Block:
        """`(A - shift B) x`, with one shift for all columns or one for each."""
        return vectors.add_scaled(self.A(X), -shifts, self.weigh(X))

    def random(self, key: PRNGKeyArray, columns: int) -> Block:
        return on_free(self.A.free, self.space.random(seed_of(key), self.dtype, columns))

    def matrix(self, scaled: Scaled) -> Inexact[Array, "n n"]:
        """One of the operators as an array, with zeros in the fixed rows and columns."""
        matrix = vectors.scale(
            1 / scaled.unit, scaled.operator._matrix(self.space.size, self.dtype)
        )
        return on_free(scaled.free, on_free(scaled.free, matrix).T).T

    def rounding(self, values: PerColumn) -> PerColumn:
        """The rounding level of the residual of a vector of unit length."""
        return rounding_level(jnp.maximum(self.norm, jnp.abs(values) * self.norm_of_B))

    def excusable_rounding(self, terms_of_B: PerColumn) -> PerColumn:
        """As `rounding`, given the size of the terms of `theta B x`, less that of huge rows."""
        level = rounding_level(jnp.maximum(self.norm, terms_of_B))
        return jnp.minimum(level, swamping_level(self.typical_row) + rounding_level(2 * terms_of_B))


def on_free(free: Bool[Array, " n"] | None, X: Block) -> Block:
    return X if free is None else jnp.where(free[:, None], X, 0)
