"""Inverting the pivot blocks of a batch of fronts, whose rows are of size one."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from ..._core.dtypes import epsilon
from ..._core.lanes import any_lane
from ..._core.precision import matmul
from .shapes import TILE

Square = Inexact[Array, "batch p p"]
Signs = Float[Array, "batch p"]


def adjoint(x: Inexact[Array, "*batch a b"]) -> Inexact[Array, "*batch b a"]:
    return x.conj().swapaxes(-1, -2)


def invert_pivots(
    P: Square, Q: Inexact[Array, "batch u p"], padding: Bool[Array, "batch p"] | None = None
) -> tuple[Square, Signs]:
    """G and the signs S with `P^-1 = G' S G`, from the lower triangle of P. Q is what lies below.

    This is plain elimination where its pivots are safe, and otherwise an eigendecomposition. A
    pivot cannot leave its front. So a tiny one is enlarged, until that changes the matrix as much
    as the rounding errors of its huge update do. Refinement makes up for both.

    A front has whole tiles, whose last rows are `padding` and zero. `None` is for a whole matrix.
    """
    eps, identity = epsilon(P.dtype), np.eye(P.shape[-1], dtype=bool)[None]
    if padding is None:
        L = jax.lax.linalg.cholesky(P, symmetrize_input=False)
        G = jax.lax.linalg.triangular_solve(L, _identity(P), left_side=True, lower=True)
        S = jnp.ones_like(G[:, 0].real)
    else:
        G, S = _eliminate(jnp.where(identity & padding[:, None], 1, P))

    def by_spectrum() -> tuple[Array, Array]:
        # The padding must stay last, and so has the largest eigenvalues.
        last = False if padding is None else identity & padding[:, None]
        padded = jnp.where(last, 1 + 2 * jnp.sum(jnp.abs(P), (1, 2), keepdims=True), P)
        vectors, values = jax.lax.linalg.eigh(padded, symmetrize_input=False)
        least = eps**0.5 * jnp.linalg.norm(matmul(Q, vectors), axis=1) + eps / 16
        scales = jax.lax.rsqrt(jnp.maximum(jnp.abs(values), least))
        return scales[..., None] * adjoint(vectors), jnp.sign(values) + (values == 0)

    # Among positive pivots nothing grows.
    limit = jnp.where(jnp.all(S > 0, 1), eps**-0.25, eps**-0.15)[:, None, None]
    safe = jnp.all(jnp.abs(G.real) + jnp.abs(G.imag) < limit)
    return jax.lax.cond(any_lane(~safe), by_spectrum, lambda: (G, S))


def _eliminate(P: Square) -> tuple[Square, Signs]:
    """Row operations take `[P', I]` to `[S L', L^-1]`, for `P = L S L'`, a tile at a time."""
    size = P.shape[-1]

    def eliminate(block: Array, state: tuple[Array, Signs]) -> tuple[Array, Signs]:
        (both, signs), start = state, block * TILE
        rows = _slice(both, start, TILE, 1)
        G, S = _eliminate_in_a_tile(_slice(rows, start, TILE, 2))
        rows, later = matmul(G, rows), np.arange(size, dtype=np.int32) >= start + TILE
        both -= matmul(adjoint(jnp.where(later, rows[..., :size] * S[..., None], 0)), rows)
        return _write(both, rows, start, 1), _write(signs, S, start, 1)

    if size == TILE:
        return _eliminate_in_a_tile(adjoint(P))
    first = jnp.concatenate([adjoint(P), _identity(P)], axis=2), jnp.zeros_like(P[:, 0].real)
    both, signs = jax.lax.fori_loop(np.int32(0), np.int32(size // TILE), eliminate, first)
    return both[..., size:], signs


def _eliminate_in_a_tile(P: Square) -> tuple[Square, Signs]:
    """The same a row at a time, from the upper triangle."""

    def eliminate(j: Array, both: Array) -> Array:
        row, later = _slice(both, j, 1, 1), np.arange(TILE, dtype=np.int32)[:, None] > j
        factors = adjoint(row[..., :TILE]) * (1 / _slice(row, j, 1, 2).real)
        return both - jnp.where(later, factors, 0) * row

    first = jnp.concatenate([P, _identity(P)], axis=2)
    both = jax.lax.fori_loop(np.int32(0), np.int32(TILE - 1), eliminate, first)
    pivots = both.reshape(len(P), -1)[:, :: 2 * TILE + 1].real
    return both[..., TILE:] * jax.lax.rsqrt(jnp.abs(pivots))[..., None], jnp.sign(pivots)


def _identity(P: Square) -> Square:
    return jnp.broadcast_to(jnp.eye(P.shape[-1], dtype=P.dtype), P.shape)


_slice = functools.partial(jax.lax.dynamic_slice_in_dim, allow_negative_indices=False)
_write = functools.partial(jax.lax.dynamic_update_slice_in_dim, allow_negative_indices=False)
