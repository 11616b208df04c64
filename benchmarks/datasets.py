"""Data sets of meshes and graphs, each with its own pattern, beside a loop over SciPy."""

import contextlib
import statistics
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import scipy.spatial
from threadpoolctl import threadpool_limits

import jaxrq

from . import problems
from .everyday_jobs import mesh
from .harness import in_new_process, median_times, timed
from .stiff_peers import splu

MODES, PAIRS = 16, 8


def run():
    for part in run_meshes, run_graphs, run_compile, run_batch:
        part()


def run_meshes():
    with tempfile.TemporaryDirectory() as folder:
        for title, seeds in ("200 meshes", range(200)), ("20 others", range(200, 220)):
            seconds, compiled, ours, theirs = in_new_process(_meshes, seeds, folder)
            print(
                f"  {title}: {compiled} programs compiled, and {seconds:.1f} s in all. A new mesh "
                f"takes {1e3 * ours:.1f} ms, and in SciPy {1e3 * theirs:.1f} ms",
                flush=True,
            )


def run_graphs():
    in_new_process(_graphs)


def run_compile():
    for which in "LA", "SA":
        small, large = (in_new_process(_compile, size, which) for size in (5000, 500_000))
        print(
            f'  "{which}" compiles in {small:.1f} s for 5,000 nodes, and in {large:.1f} s for '
            f"500,000: {large / small:.2f} times as long",
            flush=True,
        )


def run_batch():
    samples = _some_meshes(range(32))
    seconds, batch = timed(lambda: jaxrq.sparse_batch(samples))

    def spectra(K, M):
        return jax.vmap(lambda K, M: jaxrq.eigsh(K, MODES, B=M, which="SA").eigenvalues)(K, M)

    def loss(values, K, M):
        return jnp.sum(spectra(K.with_values(values), M))

    solve, gradient = jax.jit(spectra), jax.jit(jax.grad(loss))
    runs = {
        "SciPy": lambda: [_shift_invert(K, M, MODES) for K, M in samples],
        "solve": lambda: solve(*batch),
        "gradient": lambda: gradient(batch[0].values, *batch),
    }
    first, answers = zip(*map(timed, runs.values()), strict=True)
    np.testing.assert_allclose(answers[1], answers[0], atol=1e-8)
    with threadpool_limits(1):
        theirs, ours, both = median_times(runs, 3).values()
    print(
        f"  A batch of 32 meshes is made in {seconds:.2f} s, and solved in {ours:.2f} s, first "
        f"call {first[1]:.1f} s. With a gradient {both:.2f} s. SciPy takes {theirs:.2f} s"
    )


def _some_meshes(seeds):
    sizes = (int(np.random.default_rng(seed).integers(2000, 3001)) for seed in seeds)
    return [mesh(size, MODES, seed).make(0.0)[0] for size, seed in zip(sizes, seeds, strict=True)]


def _shift_invert(A, B, k):
    mass = scipy.sparse.eye_array(A.shape[0]) if B is None else B
    inverse = scipy.sparse.linalg.LinearOperator(A.shape, splu((A + 1e-3 * mass).tocsc()).solve)
    return np.sort(scipy.sparse.linalg.eigsh(A, k, B, -1e-3, OPinv=inverse, tol=1e-10)[0])


@contextlib.contextmanager
def _compiling():
    """The seconds that XLA takes for each program, and those that are not found on disk."""
    seconds, missed = [], []
    jax.config.update("jax_enable_x64", True)
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, time, **_: seconds.append(time) if "backend_compile" in event else None
    )
    jax.monitoring.register_event_listener(
        lambda event, **_: missed.append(event) if event.endswith("cache_misses") else None
    )
    with threadpool_limits(1):
        yield seconds, missed


def _meshes(seeds, folder):
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    ours, theirs = [], []
    with _compiling() as (_, missed):
        for K, M in _some_meshes(seeds):
            own, found = timed(lambda K=K, M=M: jaxrq.eigsh(K, MODES, B=M, which="SA"))
            other, w = timed(lambda K=K, M=M: _shift_invert(K, M, MODES))
            np.testing.assert_allclose(found.eigenvalues, w, atol=1e-8)
            ours.append(own)
            theirs.append(other)
    return sum(ours), len(missed), statistics.median(ours), statistics.median(theirs)


def _graph(rng, size, kind):
    """The normalised Laplacian of neighbours in the plane, a small world, or a graph with hubs."""
    ring = np.arange(size)
    if kind == 0:
        points = rng.random((size, 2))
        others = scipy.spatial.KDTree(points).query(points, 9)[1][:, 1:]
    elif kind == 1:
        others = (ring[:, None] + [1, 2, 3]) % size
        others = np.where(
            rng.random(others.shape) < 0.1, rng.integers(size, size=(size, 3)), others
        )
    else:
        others = (ring[:, None] * rng.random((size, 3)) ** 2).astype(int)
    W = problems.graph_of(rng, size, np.repeat(ring, others.shape[1]), others.ravel())
    return scipy.sparse.csgraph.laplacian(W, normed=True).tocsr()


def _in_scipy(L, kind):
    """The quickest of SciPy's ways for each size and kind."""
    if L.shape[0] <= 200:
        return scipy.linalg.eigh(L.toarray(), subset_by_index=(0, PAIRS - 1))[0]
    if kind < 2:
        return _shift_invert(L, None, PAIRS)
    return np.sort(scipy.sparse.linalg.eigsh(L, PAIRS, which="SA", ncv=40, tol=1e-10)[0])


def _graphs():
    rng, ours, theirs, differ = np.random.default_rng(0), 0.0, 0.0, 0
    with _compiling() as (compiling, _):
        for number in range(1, 2001):
            L = _graph(rng, int(20 * 250 ** rng.random()), kind := number % 3)
            own, found = timed(lambda L=L: jaxrq.eigsh(L, PAIRS, which="SA"))
            other, w = timed(lambda L=L, kind=kind: _in_scipy(L, kind))
            ours, theirs = ours + own, theirs + other
            differ += not np.allclose(found.eigenvalues, w, atol=1e-8)
            if number % 250 == 0:
                print(
                    f"  {number} graphs: {ours:.0f} s, with {sum(compiling):.0f} s of compiling "
                    f"{len(compiling)} programs. SciPy {theirs:.0f} s, and differs on {differ}. "
                    f"{_resources()}",
                    flush=True,
                )


def _resources():
    if not Path("/proc/self/maps").exists():
        return ""
    pages = int(Path("/proc/self/statm").read_text().split()[1])
    return f"{4096e-9 * pages:.2f} GB, {len(Path('/proc/self/maps').read_text().splitlines())} maps"


def _compile(size, which):
    L = _graph(np.random.default_rng(0), size, 2 if which == "LA" else 0)
    with _compiling() as (seconds, _):
        jaxrq.eigsh(L, PAIRS, which=which)
    return sum(seconds)
