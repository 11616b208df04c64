"""The operators as the core uses them: in variables in which B has a unit diagonal.

A graded B, or one of size 1e12, then needs no care anywhere else: norms and tolerances weigh
every entry as the problem does.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._core.options import private_key
from .._core.vectors import Vector, magnitude
from .._operators.base import LinearMap
from .._operators.convert import System
from .._operators.measure import Prepared, Probes, draw_probes, prepare
from .subspace import Subspace


class Posed(NamedTuple):
    """The operators on u, where the caller's vector is `weights * u`. Without B that is u."""

    A: Prepared
    B: Prepared | None
    preconditioner: Prepared | None
    weights: Vector | None
    probes: Probes


def pose(
    system: System, dtype: np.dtype, free: Bool[Array, " n"] | None, key: Any, *, centre: bool
) -> Posed:
    """With `centre`, an array A may give up a shift, where there is no B."""
    space = system.space
    probes = draw_probes(private_key(key), space.size, dtype)
    probes = probes if space.is_flat else Probes(*map(space.unflatten, probes))
    A = prepare(system.A, space.size, dtype, centre=centre and system.B is None)
    B, M = (
        None if operator is None else prepare(operator, space.size, dtype, centre=False)
        for operator in (system.B, system.preconditioner)
    )
    if B is None:
        return Posed(A, None, M, None, probes)

    sizes = _diagonal_sizes(jax.lax.stop_gradient(B.operator), Subspace(free, None), probes)
    weights, inverses = (jax.tree.map(f, sizes) for f in (jax.lax.rsqrt, jnp.sqrt))
    M = None if M is None else _rescaled(M, inverses)
    return Posed(_rescaled(A, weights), _rescaled(B, weights), M, weights, probes)


def _rescaled(prepared: Prepared, weights: Vector) -> Prepared:
    return prepared._replace(operator=prepared.operator._congruent(weights))


def _diagonal_sizes(B: LinearMap, subspace: Subspace, probes: Probes) -> Vector:
    """Positive numbers near the diagonal of B. For a function they are exact if B is diagonal."""
    diagonal = B._diagonal()
    if diagonal is None:
        # The row sums of a mass matrix stand in for its diagonal. Random signs serve any other.
        signs = [jax.tree.map(jnp.ones_like, probes.uniform), *jax.tree.map(jnp.sign, probes)]
        images = [B._apply(subspace.mask(x)) for x in signs]
        diagonal = jax.tree.map(lambda *rows: jnp.max(jnp.abs(jnp.stack(rows)), axis=0), *images)
    sizes = subspace.mask(jax.tree.map(jnp.abs, diagonal))
    fallback = magnitude(sizes)
    return jax.tree.map(lambda x: jnp.where((x > 0) & (x < jnp.inf), x, fallback), sizes)
