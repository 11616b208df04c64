"""Inverting the pivot blocks of a batch of fronts, whose rows are of size one."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from ..._core.dtypes import epsilon
from ..._core.lanes import any_lane
from ..._core.vectors import matmul

# OpenBLAS starts threads for larger triangular solves, and beside XLA's own they can wait for each
# other a thousand times as long as the work takes.
_MAX_BLOCK = 31


def padded_pivots(counts: Int[np.ndarray, " shapes"]) -> Int[np.ndarray, " shapes"]:
    """The least counts from these on that are a whole number of equal blocks."""
    blocks = -(-counts // _MAX_BLOCK)
    return blocks * -(-counts // blocks)


def adjoint(x: Inexact[Array, "*batch a b"]) -> Inexact[Array, "*batch b a"]:
    return x.conj().swapaxes(-1, -2)


def invert_pivots(
    P: Inexact[Array, "batch p p"], Q: Inexact[Array, "batch u p"], *, in_blocks: bool = True
) -> tuple[Inexact[Array, "batch p p"], Float[Array, "batch p"]]:
    """G and the signs S with `P^-1 = G' S G`, from the lower triangle of P. Q is what lies below.

    This is Cholesky's method where P is safely definite, and otherwise an eigendecomposition. A
    pivot cannot leave its front. So a tiny one is enlarged, until that changes the matrix as much
    as the rounding errors of its huge update do. Refinement makes up for both.
    """
    eps, G = epsilon(P.dtype), (_inverse_in_blocks if in_blocks else _inverse_cholesky)(P)

    def indefinite() -> tuple[Array, Array]:
        vectors, values = jax.lax.linalg.eigh(P, symmetrize_input=False)
        least = eps**0.5 * jnp.linalg.norm(matmul(Q, vectors), axis=1) + eps / 16
        scales = jax.lax.rsqrt(jnp.maximum(jnp.abs(values), least))
        return scales[..., None] * adjoint(vectors), jnp.sign(values) + (values == 0)

    safe = jnp.all(G.reshape(len(G), -1)[:, :: G.shape[1] + 1].real < eps**-0.25)
    return jax.lax.cond(any_lane(~safe), indefinite, lambda: (G, jnp.ones_like(G[:, 0].real)))


def _inverse_cholesky(P: Inexact[Array, "batch p p"]) -> Inexact[Array, "batch p p"]:
    """`L^-1` for `P = L L'`, and NaN unless P is definite."""
    L = jax.lax.linalg.cholesky(P, symmetrize_input=False)
    return jax.lax.linalg.triangular_solve(L, _identity(P), left_side=True, lower=True)


def _inverse_in_blocks(P: Inexact[Array, "batch p p"]) -> Inexact[Array, "batch p p"]:
    """The same, for a size from `padded_pivots`."""
    size = P.shape[-1]
    width = size // -(-size // _MAX_BLOCK)
    if width == size:
        return _inverse_cholesky(P)

    def eliminate(block: Array, both: Array) -> Array:
        """Row operations take `[P', I]` to `[L', L^-1]`. Only the upper triangle of P' counts."""
        rows = jax.lax.dynamic_slice_in_dim(both, block * width, width, 1)
        corner = jax.lax.dynamic_slice_in_dim(rows, block * width, width, 2)
        rows = matmul(_inverse_cholesky(adjoint(corner)), rows)
        later = jnp.arange(size, dtype=np.int32) >= (block + 1) * width
        both -= matmul(adjoint(jnp.where(later, rows[..., :size], 0)), rows)
        return jax.lax.dynamic_update_slice_in_dim(both, rows, block * width, 1)

    both = jnp.concatenate([adjoint(P), _identity(P)], axis=2)
    return jax.lax.fori_loop(np.int32(0), np.int32(size // width), eliminate, both)[..., size:]


def _identity(P: Inexact[Array, "batch p p"]) -> Inexact[Array, "batch p p"]:
    return jnp.broadcast_to(jnp.eye(P.shape[-1], dtype=P.dtype), P.shape)
