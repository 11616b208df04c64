"""Work for a GPU in single precision, with the peers that run there."""

import functools
import importlib.util
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg
from jax.experimental.sparse.linalg import lobpcg_standard

import jaxrq

from . import problems, structures
from .harness import Contenders
from .stiff_peers import splu

COUNT, RTOL = 8, 1e-5


class Job(NamedTuple):
    """`solve(*inputs, **options)` is ours, and `error` takes its result or that of a peer."""

    title: str
    solve: Callable[..., Any]
    inputs: tuple
    peers: Contenders
    error: Callable[[Any], float]
    tolerance: float = 1e-4
    may_skip_check: bool = False


def _symmetric_batch(lanes, n):
    A = np.random.default_rng(0).standard_normal((lanes, n, n), np.float32)
    return (A + A.mT) / np.float32(2 * n) ** 0.5


def _whole_spectra(A):
    return {"vmap(eigh)": functools.partial(jax.jit(jax.vmap(jnp.linalg.eigh)), A)}


def eigsh_batch(lanes, n):
    A, k = _symmetric_batch(lanes, n), min(n - 1, 2)
    exact, A = np.linalg.eigvalsh(A[:500].astype(float))[:, :k], jax.device_put(A)

    def solve(A):
        found = jaxrq.eigsh(A, k, which="SA", throw=False)
        return found.eigenvalues, found.eigenvectors, found.success

    def error(found):
        return np.abs(np.asarray(found[0][:500, :k]) - exact).max() + _failures(found)

    title = f"eigsh, {lanes:,} of {n} by {n}"
    return Job(title, jax.vmap(solve), (A,), _whole_spectra(A), error)


def crqopt_batch(lanes, n):
    """The peer only decomposes the matrices, which is the first step of the usual solver."""
    c = np.random.default_rng(1).standard_normal((lanes, n), np.float32)
    A, c = jax.device_put((_symmetric_batch(lanes, n), c / np.linalg.norm(c, axis=1)[:, None]))

    def solve(A, c):
        found = jaxrq.crqopt(A, c, 0.6, throw=False)
        return found.multiplier, found.vector, found.success

    def error(found):
        if len(found) == 2:
            return 0.0
        M, u, t, v = (np.asarray(x[:500], float) for x in (A, c, *found[:2]))
        P = np.eye(n) - u[:, :, None] * u[:, None]
        shifted = P @ (M - t[:, None, None] * np.eye(n))
        residual, lowest = shifted @ v[..., None], np.linalg.eigvalsh(shifted @ P)[:, 0]
        return max(np.abs(residual).max(), -lowest.min()) + _failures(found)

    title = f"crqopt, {lanes:,} of {n} by {n}"
    return Job(title, jax.vmap(solve), (A, c), _whole_spectra(A), error)


def _failures(found):
    return int(jnp.sum(~found[2])) if len(found) > 2 else 0


def crqopt_grid(side):
    A = problems.grid_with_potential(side)
    C, b = problems.constraints(np.random.default_rng(0), side**2, 3)
    inputs = jaxrq.as_operator(A.astype(np.float32)), *jax.device_put((_single(C), _single(b)))

    def solve(A, C, b):
        return jaxrq.crqopt(A, C, b, throw=False).vector

    def error(v):
        v = np.asarray(v, float)
        normals = np.column_stack([C, v])
        residual = A @ v - normals @ np.linalg.lstsq(normals, A @ v)[0]
        return max(np.linalg.norm(residual), *np.abs(C.T @ v - b) / side, abs(v @ v - 1))

    return Job(f"crqopt, grid of {side**2:,}", solve, inputs, {}, error)


def _single(x):
    return x.astype(np.float32)


def _eigenvalues(title, A, k, which, exact, more_peers=None, scale=None):
    def solve(A, **options):
        found = jaxrq.eigsh(A, k, which=which, throw=False, **options)
        return jnp.where(found.success, found.eigenvalues, jnp.nan), found.eigenvectors

    def error(found):
        w = found[0].get() if hasattr(found[0], "get") else np.asarray(found[0])
        return np.abs(np.sort(w) - np.sort(exact)).max() / (scale or np.abs(exact).max())

    operator = jaxrq.as_operator(_single(A)) if scipy.sparse.issparse(A) else A
    peers = _cupy(A, k, which) | (more_peers or {})
    return Job(title, solve, (operator,), peers, error, may_skip_check=True)


def _cupy(A, k, which):
    if jax.default_backend() != "gpu" or importlib.util.find_spec("cupy") is None:
        return {}
    import cupy
    import cupyx.scipy.sparse.linalg as linalg
    from cupyx.scipy.sparse import csr_matrix

    A = csr_matrix(_single(A)) if scipy.sparse.issparse(A) else cupy.from_dlpack(A)

    def run(ncv, tol):
        found = linalg.eigsh(A, k, which=which, ncv=ncv, tol=tol, maxiter=20_000)
        cupy.cuda.Device().synchronize()
        return found

    # Its tolerance is absolute, and the eigenvalues of all the jobs are at least about one.
    sizes = sorted({2 * k + 4, 2 * k + 16, 2 * k + 48})
    return {f"CuPy's eigsh, ncv {ncv}": functools.partial(run, ncv, RTOL) for ncv in sizes}


def kernel(n):
    points = jax.device_put(_single(np.random.default_rng(0).uniform(-1, 1, (n, 3))))
    A = jax.jit(lambda x: 40 / n * jnp.exp(-2 * jnp.sum((x[:, None] - x[None]) ** 2, axis=2)))(
        points
    )
    start = jax.device_put(_single(np.random.default_rng(1).standard_normal((n, 2 * COUNT))))
    lobpcg = jax.jit(lambda A, X: [x[..., :COUNT] for x in lobpcg_standard(A, X)[:2]])
    product = jax.jit(lambda A, x: jnp.sum(A * x[None], axis=1))
    host = scipy.sparse.linalg.LinearOperator(
        A.shape, lambda x: product(A, _single(x)), dtype=float
    )
    exact = scipy.sparse.linalg.eigsh(host, COUNT, which="LA", tol=1e-7)[0]
    title = f"The {COUNT} largest of a dense kernel of {n:,}"
    return _eigenvalues(title, A, COUNT, "LA", exact, {"lobpcg_standard": lambda: lobpcg(A, start)})


def hubs(n):
    A = problems.power_law_graph(np.random.default_rng(0), n)
    A /= scipy.sparse.linalg.eigsh(A, 1, which="LA", tol=1e-3)[0][0] / 4
    exact = scipy.sparse.linalg.eigsh(A, COUNT, which="LA", tol=1e-7)[0]
    title = f"The {COUNT} largest of a power-law graph of {n:,}"
    return _eigenvalues(title, A, COUNT, "LA", exact)


def neighbours(n):
    A = problems.nearest_neighbour_graph(np.random.default_rng(0), n) / 4
    exact = scipy.sparse.linalg.eigsh(A, 2 * COUNT, which="LA", tol=1e-5)[0]
    title = f"The {2 * COUNT} largest of a graph of {n:,} neighbours"
    return _eigenvalues(title, A, 2 * COUNT, "LA", exact)


def grid(side):
    """The spectrum is that of two paths, added."""
    path = np.linalg.eigvalsh(
        np.diag(2 + np.linspace(-1, 1, side) ** 2 / 2) - np.eye(side, k=-1), UPLO="L"
    )[:COUNT]
    exact, A = np.sort(path + path[:, None], None)[:COUNT], problems.grid_with_potential(side)
    title = f"The {COUNT} smallest of a grid of {side**2:,}"
    return _eigenvalues(title, A, COUNT, "SA", exact, scale=1.0)


def modes(side, k=10):
    """In double precision, which a plate needs. CuPy has no shift-and-invert."""
    K, M = structures.plate(side)

    def arpack():
        inverse = scipy.sparse.linalg.LinearOperator(K.shape, splu(K.tocsc()).solve, dtype=float)
        return scipy.sparse.linalg.eigsh(K, k, M, sigma=0, OPinv=inverse, tol=1e-10)

    def solve(K, M, **options):
        return tuple(jaxrq.eigsh(K, k, B=M, which="SA", throw=False, **options))

    def error(found):
        return np.abs(np.sort(found[0]) / exact - 1).max()

    exact, inputs = np.sort(arpack()[0]), (jaxrq.as_operator(K), jaxrq.as_operator(M))
    title = f"{k} modes of a plate of {K.shape[0]:,}"
    return Job(title, solve, inputs, {"ARPACK on the host": arpack}, error, 1e-6, True)


BATCHES = (1_000_000, 3), (500_000, 4), (200_000, 8), (20_000, 32), (256, 200)
JOBS = [
    *((make, *sizes) for make in (eigsh_batch, crqopt_batch) for sizes in BATCHES),
    (crqopt_grid, 50),
    (crqopt_grid, 100),
    (grid, 50),
    (grid, 100),
    (kernel, 20_000),
    (hubs, 500_000),
    (grid, 1000),
    (neighbours, 200_000),
    (modes, 100),
]
