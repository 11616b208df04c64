"""Shifted solves with Hermitian band matrices, by elimination with partial pivoting.

Bands are in the lower form of `Banded`. A singular system, which is the normal end of a Rayleigh
quotient iteration, gets a huge multiple of its null vector.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from .._core.accuracy import rounding_level
from .._core.dtypes import epsilon
from .._core.lanes import only_if
from .._core.precision import matmul
from .._core.vectors import all_finite

# Each turn of the loop costs some microseconds, whatever its size.
_LEAST_BLOCK = 8
# Past this bandwidth the factors of one shift at a time take enough memory.
_MAX_BATCHED_BANDWIDTH = 16


def solve_shifted(
    A: Inexact[Array, "bands n"],
    B: Inexact[Array, "bands n"],
    shifts: Inexact[Array, " k"],
    rhs: Inexact[Array, "n k"],
) -> Inexact[Array, "n k"]:
    """Column j solves `(A - shifts[j] B) x = rhs[:, j]`. The shifts may be complex."""
    A, B, shifts = (x.astype(rhs.dtype) for x in (A, B, shifts))
    if len(A) == 2 and A.shape[1] > 2:
        # On a TPU, JAX's tridiagonal solver does not pivot.
        return jax.lax.platform_dependent(
            A, B, shifts, rhs, cpu=_solve_tridiagonal, cuda=_solve_on_gpu, default=_solve_banded
        )
    return _solve_banded(A, B, shifts, rhs)


def _solve_banded(
    A: Inexact[Array, "bands n"],
    B: Inexact[Array, "bands n"],
    shifts: Inexact[Array, " k"],
    rhs: Inexact[Array, "n k"],
) -> Inexact[Array, "n k"]:
    A, B = _by_rows(A), _by_rows(B)

    def solve_one(pair: tuple[Array, Array]) -> Array:
        return _solve_by_blocks(A - pair[0] * B, pair[1])

    if len(A) // 2 > _MAX_BATCHED_BANDWIDTH:
        return jax.lax.map(solve_one, (shifts, rhs.T)).T
    return jax.vmap(solve_one)((shifts, rhs.T)).T


def _by_rows(bands: Inexact[Array, "bands n"]) -> Inexact[Array, "diagonals n"]:
    """Entry `[bandwidth + offset, i]` is that of the matrix in row i and column `i + offset`."""
    below = jax.vmap(jnp.roll)(bands[1:], np.arange(1, len(bands)))
    return jnp.concatenate([below[::-1], bands.conj()])


def _three_bands(
    A: Inexact[Array, "2 n"], B: Inexact[Array, "2 n"], shifts: Inexact[Array, " k"]
) -> tuple[Inexact[Array, "k n"], Inexact[Array, "k n"], Inexact[Array, "k n"]]:
    """The entries of each row that lie left of the diagonal, on it, and right of it."""

    def band(of_A: Array, of_B: Array) -> Array:
        return of_A[None] - shifts[:, None] * of_B[None]

    below = band(jnp.pad(A[1, :-1], (1, 0)), jnp.pad(B[1, :-1], (1, 0)))
    return below, band(A[0], B[0]), band(A[1].conj(), B[1].conj())


def _solve_tridiagonal(
    A: Inexact[Array, "2 n"],
    B: Inexact[Array, "2 n"],
    shifts: Inexact[Array, " k"],
    rhs: Inexact[Array, "n k"],
) -> Inexact[Array, "n k"]:
    bands = _three_bands(A, B, shifts)
    x = jax.lax.linalg.tridiagonal_solve(*bands, rhs.T[..., None], perturb_singular=True)
    return x[..., 0].T


def _solve_on_gpu(
    A: Inexact[Array, "2 n"],
    B: Inexact[Array, "2 n"],
    shifts: Inexact[Array, " k"],
    rhs: Inexact[Array, "n k"],
) -> Inexact[Array, "n k"]:
    """By cuSPARSE, unless that meets a zero pivot or leaves more than rounding.

    JAX's `perturb_singular` would need no check, but `jax.export` refuses its kernel.
    """
    bands = _three_bands(A, B, shifts)
    # The systems go end to end, so that one call solves all. With a single right-hand side, JAX
    # would give the lanes of a `vmap` to a kernel that does not pivot.
    twice = jnp.tile(rhs.T.reshape(-1, 1), (1, 2))
    left, middle, right = (band.ravel() for band in bands)
    x = jax.lax.linalg.tridiagonal_solve(left, middle, right, twice)[:, 0].reshape(rhs.T.shape)

    terms = jnp.stack([band * jnp.roll(x, 1 - i, 1) for i, band in enumerate(bands)])
    error = jnp.max(jnp.abs(jnp.sum(terms, axis=0) - rhs.T), axis=1)
    size = jnp.max((jnp.abs(A[:1]) + jnp.abs(shifts[:, None] * B[:1])) * jnp.abs(x), axis=1)
    size = jnp.maximum(size, jnp.max(jnp.abs(terms), axis=(0, 2)))
    stable = all_finite(x) & jnp.all(error <= rounding_level(size))
    return only_if(~stable, lambda _: _solve_banded(A, B, shifts, rhs), x.T)


def _solve_by_blocks(
    rows: Inexact[Array, "diagonals n"], rhs: Inexact[Array, " n"]
) -> Inexact[Array, " n"]:
    """Seen in square blocks the matrix is tridiagonal, and pivoting fills in one more block."""
    bandwidth, n = len(rows) // 2, len(rhs)
    size = max(bandwidth, _LEAST_BLOCK)
    count = -(-n // size) + 1
    least_pivot = epsilon(rhs.dtype) ** 2

    # The matrix goes on as the identity to the end of a block, and for one block more.
    identity = np.zeros((len(rows), count * size - n), rows.dtype)
    identity[bandwidth] = 1
    rows = jnp.concatenate([rows, identity], axis=1).T.reshape(count, size, -1)
    rhs = jnp.pad(rhs, (0, count * size - n)).reshape(count, size, 1)
    offsets = np.arange(3 * size)[None] - size - np.arange(size)[:, None]
    places = np.clip(bandwidth + offsets, 0, 2 * bandwidth)

    def block_row(rows: Array, rhs: Array) -> Array:
        entries = jnp.where(abs(offsets) <= bandwidth, jnp.take_along_axis(rows, places, 1), 0)
        return jnp.concatenate([entries, rhs], axis=1)

    def eliminate(carried: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        panel = jnp.concatenate([carried[:, :-1], fill, carried[:, -1:]], axis=1)
        panel = jnp.concatenate([panel, block_row(*row)])
        factors, _, order = jax.lax.linalg.lu(panel[:, :size])
        rest = panel[order, size:]
        finished = triangular(factors[:size], rest[:size], lower=True, unit_diagonal=True)
        upper = jnp.concatenate([factors[:size], finished], axis=1)
        return rest[size:] - matmul(factors[size:], finished), upper

    def substitute(later: Array, upper: Array) -> tuple[Array, Array]:
        pivots = np.eye(size, dtype=bool) & (jnp.abs(upper[:, :size]) < least_pivot)
        known = upper[:, -1:] - matmul(upper[:, size:-1], later)
        x = triangular(jnp.where(pivots, least_pivot, upper[:, :size]), known, lower=False)
        return jnp.concatenate([x, later[:size]]), x

    fill = jnp.zeros((size, size), rhs.dtype)
    triangular = functools.partial(jax.lax.linalg.triangular_solve, left_side=True)
    _, uppers = jax.lax.scan(eliminate, block_row(rows[0], rhs[0])[:, size:], (rows[1:], rhs[1:]))
    _, x = jax.lax.scan(substitute, jnp.zeros((2 * size, 1), rhs.dtype), uppers, reverse=True)
    return x.reshape(-1)[:n]
