"""Eigenpairs beside JAX's own solvers, which are the peers on a GPU."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg
from jax.experimental.sparse.linalg import lobpcg_standard

import jaxrq

from . import problems
from .harness import compare

COUNT = 8


def run():
    _dense(np.random.default_rng(0), 4000)
    _grid(np.random.default_rng(0), 500)


def _dense(rng, n):
    A = problems.kernel_matrix(rng, n)
    exact = np.sort(scipy.sparse.linalg.eigsh(A, COUNT, which="LA")[0])
    A, start = jax.device_put((A, rng.standard_normal((n, 2 * COUNT))))
    ours = jax.jit(lambda A: jaxrq.eigsh(A, COUNT, which="LA", throw=False).eigenvalues)
    whole = jax.jit(lambda A: jnp.linalg.eigh(A)[0][-COUNT:])
    lobpcg = jax.jit(lambda A, X: lobpcg_standard(A, X)[0][:COUNT][::-1])
    compare(
        f"The {COUNT} highest of a kernel matrix, n = {n:,}",
        {"eigsh": lambda: ours(A)},
        {"lobpcg_standard": lambda: lobpcg(A, start)},
        beside=[{"eigh": lambda: whole(A)}],
        error=lambda w: np.abs(np.asarray(w) / exact - 1).max(),
        tolerance=1e-9,
        rounds=3,
    )


def _grid(rng, side):
    A, n = problems.grid_with_potential(side), side**2
    exact = np.sort(scipy.sparse.linalg.eigsh(A, COUNT, sigma=0)[0])
    operator, start = jaxrq.as_operator(A), jax.device_put(rng.standard_normal((n, COUNT + 2)))
    ours = jax.jit(lambda A: jaxrq.eigsh(A, COUNT, which="SA", throw=False).eigenvalues)

    # It finds the largest eigenvalues, so the spectrum is turned over.
    @jax.jit
    def lobpcg(A, X, tol):
        return 9 - lobpcg_standard(lambda X: 9 * X - A @ X, X, m=3000, tol=tol)[0][:COUNT]

    compare(
        f"The {COUNT} lowest of a {side} by {side} grid",
        {"eigsh": lambda: ours(operator)},
        {
            f"lobpcg_standard, tol {tol:g}": lambda tol=tol: lobpcg(operator, start, tol)
            for tol in (1e-13, 1e-14, 1e-15)
        },
        error=lambda w: np.abs(np.asarray(w) / exact - 1).max(),
        tolerance=1e-8,
        rounds=3,
    )
