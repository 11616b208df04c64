"""The one test of an answer: a backward error row by row, and a bound on the forward error.

It judges eigenpairs, constrained minima, linear solves, the solves inside derivatives and the
lanes of a batch. A norm alone would not do, since the rounding of a few huge rows would excuse any
error in the others.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .dtypes import epsilon
from .results import Failure, Status
from .vectors import Vector, reciprocal

PerAnswer: TypeAlias = Float[Array, "..."]
"""One number, or one for each column of a block or each lane of a tile."""

ROUNDING_MULTIPLE = 32
"""A backward error of this many `eps` is rounding."""

MOST_ERROR = 0.01
"""An answer that rounding can change by a larger share is noise."""


def rounding_level(operator_norm: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return ROUNDING_MULTIPLE * epsilon(operator_norm.dtype) * operator_norm


class Accuracy(NamedTuple):
    """How good an answer is.

    Attributes:
        error: How far its residual can move it. That is `condition` times the backward error: the
            share of its own size by which each row must change to make the answer exact.
        condition: How far the answer moves, for each such share that the rows change by.
        size: That of the answer, in the units of `condition`.
    """

    error: PerAnswer
    condition: PerAnswer
    size: PerAnswer

    @staticmethod
    def of(
        x: Vector,
        residual: Vector,
        size: PerAnswer,
        rows: Vector,
        masses: Vector | None,
        inner: Callable[[Vector, Vector], PerAnswer],
    ) -> "Accuracy":
        """That of a value such as `x'Kx`, where x leaves a `residual` in a system with K.

        No scaling of the unknowns changes it. A row counts as no smaller than those in which x
        lies, whose rounding blurs the value anyway.

        Args:
            rows: A positive S for which `S^-1/2 K S^-1/2` has rows of size one.
            masses: The diagonal of B, or `None` for ones.
        """
        weighted = x if masses is None else x * masses
        level = inner(x, x * rows) * reciprocal(inner(x, weighted))
        if masses is None:
            rows = jax.tree.map(lambda row: jnp.maximum(row, level), rows)
        else:
            rows = jax.tree.map(jnp.maximum, rows, masses * level)
        condition = inner(x, x * rows)
        return Accuracy(
            jnp.sqrt(inner(residual, residual / rows)) * jnp.sqrt(condition), condition, size
        )

    @staticmethod
    def in_norm(
        length: PerAnswer, residual: PerAnswer, size: PerAnswer, norm: PerAnswer
    ) -> "Accuracy":
        """The same from the lengths of x and its residual, as if each row had the `norm` of K."""
        # The squares that a length is summed from may have underflowed.
        residual = jnp.maximum(residual, float(jnp.finfo(residual.dtype).tiny) ** 0.4)
        return Accuracy(length * residual, norm * length**2, size)

    def at_most(self, other: "Accuracy") -> "Accuracy":
        """The better of two bounds. Where signs are mixed, a norm is far less than the row sums."""
        return jax.tree.map(jnp.minimum, self, other)

    @property
    def rounding(self) -> PerAnswer:
        """How far the rounding of the input can."""
        return epsilon(self.condition.dtype) / 2 * self.condition

    def aim(self, rtol: PerAnswer | float) -> PerAnswer:
        """The `error` to iterate for: that of the tolerance, or of rounding."""
        return jnp.maximum(rounding_level(self.condition), rtol * self.size)

    def allowed(self, rtol: PerAnswer | float) -> PerAnswer:
        """The most `error`. One that leaves the answer half its digits passes too."""
        return self.aim(jnp.maximum(rtol, epsilon(self.condition.dtype) ** 0.5))

    def excess(self, rtol: PerAnswer | float) -> PerAnswer:
        """The backward error passes where this is at most one."""
        return self.error * reciprocal(self.allowed(rtol))

    def is_resolved(
        self, gap: PerAnswer | float = 0.0, requested: PerAnswer | float = 0.0
    ) -> Bool[Array, "..."]:
        """Whether the forward error is small beside the answer, or beside its `gap` to the next.

        Across a gap, the error of a stationary value is of second order in the residual.
        """
        error = self.error**2 * reciprocal(jnp.maximum(self.error, gap))
        most = jnp.maximum(MOST_ERROR * jnp.maximum(self.size, gap), requested)
        return self.rounding + error <= most


def imprecise(happened: ArrayLike, answer: str) -> Failure:
    message = f"This precision cannot hold {answer}: rounding can change it by more than 1%."
    return Failure(happened, Status.imprecise, message)
