"""The equations `C'x = b` for a sparse C, by conjugate gradients in O(n + entries) memory."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from .._core.dtypes import epsilon
from .._core.options import krylov_step_limit
from .._core.vectors import Real, inner, multiply, norm, reciprocal, safe_norm, zeros_like
from .._linalg.cg import cg
from .._operators.sparse import Sparse
from .normals import ROUNDING, Solved
from .problem import Constraints

# The normal equations square the condition number. Each further pass wins that accuracy back.
_MAX_PASSES = 4


class SparseNormals(NamedTuple):
    """The columns of C on the free entries. The methods are those of `Normals`.

    Attributes:
        columns: C times `factors`, so that each column is of unit length or zero.
        norm: An upper bound on the norm of `columns`. It is inf in a lane that has failed, where
            no solve then takes a step.
    """

    columns: Sparse
    factors: Float[Array, " m"]
    norm: Real

    def split(self, x: Inexact[Array, " n"]) -> tuple[Inexact[Array, " n"], Real]:
        rest = self._fit(x)[1]
        return rest, norm(x - rest)

    def shortest_solution(self, b: Inexact[Array, " m"]) -> Inexact[Array, " n"]:
        return self._solve(multiply(self.factors, b))[0]

    def multipliers(self, force: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
        return multiply(self.factors, self._fit(force)[0])

    def _fit(self, x: Inexact[Array, " n"]) -> tuple[Array, Array, Bool[Array, ""]]:
        """The shortest `mu` with `columns @ mu` nearest to x, what is left of x, and success."""
        return _least_squares(self.columns._product, self.columns._adjoint_product, x, self.norm)

    def _solve(self, b: Inexact[Array, " m"]) -> tuple[Array, Array, Bool[Array, ""]]:
        """The shortest x with `columns' x` nearest to b, what is left of b, and success."""
        return _least_squares(self.columns._adjoint_product, self.columns._product, b, self.norm)


def sparse_normals(
    constraints: Constraints, random: Inexact[Array, " n"]
) -> tuple[SparseNormals, Solved]:
    C, b, values, free = constraints
    assert isinstance(C, Sparse)
    eps, magnitudes = epsilon(b.dtype), jnp.abs(b)
    rows = jnp.ones_like(random.real)
    if free is not None and values is not None:
        b = b - C._adjoint_product(values)
        magnitudes += C._absolute()._adjoint_product(jnp.abs(values))
        rows = free.astype(rows.dtype)

    # Each equation is scaled to unit length, first by sums so that no square overflows.
    sums = C._absolute()._adjoint_product(rows)
    rough = C._absolute()._scaled(rows, reciprocal(sums))
    lengths = sums * jnp.sqrt(rough._with_data(rough.data**2)._adjoint_product(rows))
    factors = reciprocal(jnp.where(lengths > 0, lengths, magnitudes))
    columns = C._scaled(rows, factors)
    overlaps = columns._absolute()._adjoint_product(
        columns._absolute()._product(jnp.ones_like(factors))
    )
    normals = SparseNormals(columns, factors, jnp.sqrt(jnp.maximum(jnp.max(overlaps), 1)))

    solution, unmet, solved = normals._solve(multiply(factors, b))
    random = multiply(rows, random)
    sides = jnp.stack([solution, random])
    (mu, random_mu), (_, freedom), fitted = jax.lax.map(normals._fit, sides)
    conditioned = norm(random_mu) <= _most_conditioning(eps) + 8 * norm(random)
    resolved = solved & jnp.all(fitted) & conditioned
    allowance = eps**0.75 + ROUNDING * eps * (normals.norm + norm(factors * magnitudes))
    return normals._replace(norm=jnp.where(resolved, normals.norm, jnp.inf)), Solved(
        solution=solution,
        determined=norm(freedom) <= ROUNDING * eps * norm(random) + eps**0.75,
        consistent=norm(unmet) <= allowance,
        sensitivity=norm(mu),
        resolved=resolved,
    )


def _least_squares(
    apply: Callable[[Array], Array],
    adjoint: Callable[[Array], Array],
    target: Inexact[Array, " rows"],
    operator_norm: Real,
) -> tuple[Inexact[Array, " columns"], Inexact[Array, " rows"], Bool[Array, ""]]:
    """The shortest x with `apply(x)` nearest to `target`, the rest of `target`, and success."""
    size, eps = safe_norm(target), epsilon(target.dtype)

    def refine(state: tuple) -> tuple:
        x, rest, _, passes, _ = state
        rhs, before = adjoint(rest), safe_norm(rest)
        # Below this the right-hand side is rounding, which redundant columns cannot fit.
        length, noise = safe_norm(rhs), 2 * eps * operator_norm * before
        step, solved = cg(
            lambda x: adjoint(apply(x)),
            jnp.where(length > noise, rhs, 0),
            inner=inner,
            project=lambda x: x,
            precondition=None,
            rtol=noise * reciprocal(length),
            backward_tol=jnp.full_like(size, jnp.inf),
            singular_below=jnp.zeros_like(size),
            max_steps=krylov_step_limit(min(len(x), len(target))),
        )
        rest, stride = rest - apply(step), safe_norm(step)
        solved &= stride <= _most_conditioning(eps) * before
        # A long step leaves rounding of its own size, and a small rest can hide a weak direction.
        after = safe_norm(rest)
        again = (stride > 2 * size) | ((after < before / 8) & (after > ROUNDING * eps * size))
        return x + step, rest, solved, passes + 1, again & solved & (passes + 1 < _MAX_PASSES)

    true = jnp.array(True)
    start = zeros_like(adjoint(target)), target, true, jnp.int32(0), true
    return jax.lax.while_loop(lambda state: state[-1], refine, start)[:3]


def _most_conditioning(eps: float) -> float:
    """A projection is off by eps times the condition number. Past this it loses half its digits."""
    return eps**-0.5
