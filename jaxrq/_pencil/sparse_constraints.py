"""Constraints with a sparse C, solved by conjugate gradients in O(n + entries) memory."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from .._core.compiling import with_numpy_promotion
from .._core.dtypes import epsilon
from .._core.options import krylov_step_limit
from .._core.space import Seed, Space
from .._core.vectors import Real, all_finite, inner, norm, reciprocal, safe_norm
from .._linalg.cg import cg, refine
from .._operators.measure import on_free
from .._operators.sparse import Sparse
from .constraints import ROUNDING, Centre, Constraints
from .subspace import Constrained, Long, Short, Subspace

# The normal equations square the condition number. Each further pass wins that accuracy back.
_MAX_PASSES = 4


class SparseConstraints(Constraints):
    C: Sparse  # type: ignore[assignment]

    def combine(self, mu: Short) -> Long:
        return self.C._product(mu)

    def left_sides(self, v: Long) -> Short:
        return self.C._adjoint_product(v)

    def _rescaled_columns(self, weights: Float[Array, " n"]) -> Sparse:  # type: ignore[override]
        return self.C._scaled(weights, jnp.ones(len(self.b), weights.dtype))

    def factorise(self, space: Space, seed: Seed) -> tuple[Subspace, Centre]:
        C, b, eps, magnitudes = self.C, self.b, epsilon(self.b.dtype), jnp.abs(self.b)
        random = on_free(self.free, Space.flat(C.shape[0]).random(seed, b.dtype))
        rows = on_free(self.free, jnp.ones_like(random.real))
        if self.values is not None:
            b = b - C._adjoint_product(self.values)
            magnitudes += C._absolute()._adjoint_product(jnp.abs(self.values))

        # Each equation is scaled to unit length, first by sums so that no square overflows.
        sums = C._absolute()._adjoint_product(rows)
        rough = C._absolute()._scaled(rows, reciprocal(sums))
        lengths = sums * jnp.sqrt(rough._with_data(rough.data**2)._adjoint_product(rows))
        factors = reciprocal(jnp.where(lengths > 0, lengths, magnitudes))
        columns = C._scaled(rows, factors)
        absolute = columns._absolute()
        overlaps = absolute._adjoint_product(absolute._product(jnp.ones_like(factors)))
        bound = jnp.sqrt(jnp.maximum(jnp.max(overlaps), 1))
        normals = SparseSubspace(self.free, space, factors * b, columns, factors, bound)

        solution, unmet, solved = normals._solve(factors * b)
        sides = jnp.stack([solution, random])
        (mu, random_mu), (_, freedom), fitted = jax.lax.map(normals._fit, sides)
        resolved = solved & jnp.all(fitted)
        resolved &= norm(random_mu) <= _most_conditioning(eps) + 8 * norm(random)
        allowance = eps**0.75 + ROUNDING * eps * (normals.norm + norm(factors * magnitudes))
        return dataclasses.replace(normals, norm=jnp.where(resolved, bound, jnp.inf)), Centre(
            vector=solution,
            finite=all_finite((C.data, self.b)),
            determined=norm(freedom) <= ROUNDING * eps * norm(random) + eps**0.75,
            consistent=norm(unmet) <= allowance,
            sensitivity=norm(mu),
            resolved=resolved,
        )


class SparseSubspace(Constrained):
    """`scaled` is C times `factors`, so that each column is of unit length or zero.

    `norm` is an upper bound on its norm. That is inf in a lane that has failed, where no solve then
    takes a step.
    """

    scaled: Sparse
    factors: Float[Array, " m"]
    norm: Real

    @property
    def columns(self) -> Sparse:
        return self.scaled

    @property
    def dimension(self) -> None:
        return None

    def with_basis(self, seed: Seed) -> Subspace:
        zeros = jnp.zeros_like(self.sides)
        C = self.scaled._product(jnp.diag(zeros + 1))
        return Constraints(C, zeros, None, self.free).factorise(self.space, seed)[0]

    @jax.jit
    @with_numpy_promotion
    def _split(self, x: Long) -> tuple[Long, Real]:
        rest = _by_columns(lambda x: self._fit(x)[1], x)
        return rest, inner(x - rest, x - rest)

    def _shortest_solution(self, b: Short) -> Long:
        return _by_columns(lambda b: self._solve(self.factors * b)[0], b)

    def _multipliers(self, x: Long) -> Short:
        return _by_columns(lambda x: self.factors * self._fit(x)[0], x)

    def _left_sides(self, x: Long) -> tuple[Short, Real]:
        return self.scaled._adjoint_product(x), self.norm

    def _fit(self, x: Long) -> tuple[Short, Long, Bool[Array, ""]]:
        """The shortest `mu` with `columns @ mu` nearest to x, what is left of x, and success."""
        return _least_squares(self.columns._product, self.columns._adjoint_product, x, self.norm)

    def _solve(self, b: Short) -> tuple[Long, Short, Bool[Array, ""]]:
        """The shortest x with `columns' x` nearest to b, what is left of b, and success."""
        return _least_squares(self.columns._adjoint_product, self.columns._product, b, self.norm)


def _by_columns(function: Callable[[Array], Array], x: Array) -> Array:
    return function(x) if x.ndim == 1 else jax.vmap(function, 1, 1)(x)


def _least_squares(
    apply: Callable[[Array], Array],
    adjoint: Callable[[Array], Array],
    target: Inexact[Array, " rows"],
    operator_norm: Real,
) -> tuple[Inexact[Array, " columns"], Inexact[Array, " rows"], Bool[Array, ""]]:
    """The shortest x with `apply(x)` nearest to `target`, the rest of `target`, and success."""
    size, eps, zero = safe_norm(target), epsilon(target.dtype), jnp.zeros_like(adjoint(target))

    def solve(rest: Array, _: Array) -> tuple[Array, Bool[Array, ""]]:
        rhs, before = adjoint(rest), safe_norm(rest)
        # Below this the right-hand side is rounding, which redundant columns cannot fit.
        length, noise = safe_norm(rhs), 2 * eps * operator_norm * before
        step, solved = cg(
            lambda x: adjoint(apply(x)),
            jnp.where(length > noise, rhs, 0),
            rtol=noise * reciprocal(length),
            singular_below=jnp.zeros_like(size),
            max_steps=krylov_step_limit(min(len(zero), len(target))),
        )
        return step, solved & (safe_norm(step) <= _most_conditioning(eps) * before)

    def remainder(_: Array, step: Array, old: Array) -> tuple[Array, Bool[Array, ""]]:
        # A long step leaves rounding of its own size, and a small rest can hide a weak direction.
        rest = old - apply(step)
        after = safe_norm(rest)
        shrank = (after < safe_norm(old) / 8) & (after > ROUNDING * eps * size)
        return rest, shrank | (safe_norm(step) > 2 * size)

    return refine(solve, remainder, zero, target, max_passes=_MAX_PASSES)[:3]


def _most_conditioning(eps: float) -> float:
    """A projection is off by eps times the condition number. Past this it loses half its digits."""
    return eps**-0.5
