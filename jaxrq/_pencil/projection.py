"""Constraints that are given by the orthogonal projection P on what they allow. C is `I - P`."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from .._core.dtypes import epsilon
from .._core.results import Failure, Status
from .._core.space import Seed, Space
from .._core.vectors import Real, all_finite, inner, norm, vdot
from .._operators.base import LinearMap
from .constraints import Centre, Constraints
from .subspace import Constrained, DenseSubspace, Long, Subspace


class Projection(Constraints):
    C: LinearMap  # type: ignore[assignment]

    def combine(self, mu: Long) -> Long:
        return mu - self.C._product(mu)

    def left_sides(self, v: Long) -> Long:
        return self.combine(v)

    def factorise(self, space: Space, seed: Seed) -> tuple[Subspace, Centre]:
        return Projected(None, space, self.b, self.C), Centre(self.b, True, False, True, 0.0, True)

    def failures(self) -> list[Failure]:
        P, space = jax.lax.stop_gradient(self.C)._product, Space.flat(len(self.b))
        x, y = (space.random(np.uint32(seed), self.b.dtype) for seed in (1, 2))
        Px, Py, allowed = P(x), P(y), epsilon(self.b.dtype) ** 0.6 * norm(x)
        projects = (norm(P(Px) - Px) <= allowed) & (abs(vdot(y, Px) - vdot(Py, x)) <= allowed)
        message = (
            "As a function, `C` must be the orthogonal projection onto the allowed vectors: "
            "linear, symmetric (Hermitian), and with `C(C(v)) = C(v)`."
        )
        return [
            Failure(
                ~all_finite((Px, Py)), Status.non_finite, "A product with `C` holds NaN or inf."
            ),
            Failure(~projects, Status.invalid_input, message),
        ]


class Projected(Constrained):
    projection: LinearMap

    @property
    def columns(self) -> Inexact[Array, "n n"]:
        identity = jnp.eye(self.space.size, dtype=self.sides.dtype)
        return identity - self.projection._product(identity)

    @property
    def dimension(self) -> None:
        return None

    def with_basis(self, seed: Seed) -> Subspace:
        vectors, values = jax.lax.linalg.eigh(self.columns)
        rows = jnp.where(values > 0.5, vectors, 0).T[::-1]
        return DenseSubspace(None, self.space, self.sides, rows, rows.conj())

    def _split(self, x: Long) -> tuple[Long, Real]:
        rest = self.projection._product(x)
        return rest, inner(x - rest, x - rest)

    def _shortest_solution(self, b: Long) -> Long:
        return self._multipliers(b)

    def _multipliers(self, x: Long) -> Long:
        return x - self.projection._product(x)

    def _left_sides(self, x: Long) -> tuple[Long, Real]:
        return self._multipliers(x), jnp.ones((), x.real.dtype)
