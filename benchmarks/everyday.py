"""Meshes, Hessians, sweeps, spin chains, graphs, embeddings, bands and plates, beside ARPACK."""

import functools
import importlib.util
import statistics

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jax.flatten_util import ravel_pytree

import jaxrq

from .everyday_jobs import SETS, Network
from .harness import compare, median_times, timed, with_each_thread_count
from .stiff_peers import splu

# The peers are asked for the default tolerance of `eigsh`. They measure it in other norms, so any
# answer passes whose residuals are within this share of the largest eigenvalue found.
RTOL, PASSES = 1e-10, 1e-8


def run():
    _run(SETS["first"])


def run_second():
    _run(SETS["second"])


def _run(jobs):
    if importlib.util.find_spec("primme") is None:
        print("  PRIMME is not installed, and is left out.")
    rows = [measure(make(*arguments)) for make, *arguments in jobs]
    for name in rows[0]:
        values = [row[name] for row in rows]
        mean = statistics.geometric_mean(values)
        print(f"{name:<42}{mean:5.2f} in geometric mean, {min(values):.2f} to {max(values):.2f}")


def measure(job):
    pencils = job.make(0.0)
    solve, inputs = ours(job, pencils)
    runs = {
        "eigsh": functools.partial(solve, inputs),
        "eigsh, certify=False": functools.partial(solve, inputs, certify=False),
    }
    peers = with_each_thread_count(peers_for(job, pencils))
    checks = {"error": judge(job, pencils), "tolerance": PASSES}
    peer, checked, plain = compare(job.title, runs, peers, rounds=3, **checks).values()

    theirs = arpack_count(job, pencils)
    counts = [np.sum(run().num_matvecs) / theirs for run in runs.values()]
    print(f"  ARPACK takes {theirs} products or solves, and we {counts[0]:.2f} and {counts[1]:.2f}")

    start = solve(ours(job, job.make(0.01))[1]).eigenvectors
    weights = jax.tree.map(lambda x: jnp.cos(jnp.arange(x.size)).reshape(x.shape), start)

    def loss(inputs):
        pairs = zip(*map(jax.tree.leaves, (weights, solve(inputs).eigenvectors)), strict=True)
        return sum(jnp.vdot(w, jnp.abs(V) ** 2) for w, V in pairs)

    more = {
        "alone": functools.partial(jax.jit(loss), inputs),
        "gradient": functools.partial(jax.jit(jax.grad(loss)), inputs),
        "cold": runs["eigsh, certify=False"],
        "warm": functools.partial(solve, inputs, start, certify=False),
    }
    first, results = zip(*map(timed, more.values()), strict=True)
    if not all(np.isfinite(x).all() for x in jax.tree.leaves(results[1])):
        raise SystemExit("A gradient is not finite.")
    alone, gradient, cold, warm = median_times(more, 3).values()
    print(
        f"  Under jit {1e3 * alone:.2f} ms, first call {first[0]:.1f} s. With a gradient "
        f"{gradient / alone:.2f} times that. From X0 {cold / warm:.2f} times as fast as cold.",
        flush=True,
    )
    jax.clear_caches()
    return {
        "Speed over the best peer": peer / checked,
        "  with certify=False": peer / plain,
        "Products or solves over ARPACK's": counts[0],
        "  without the check": counts[1],
        "Time with a gradient over the solve": gradient / alone,
        "Speed from X0 over a cold start": cold / warm,
    }


def ours(job, pencils):
    """A solve, and the inputs that it takes. Several pencils are the lanes of a `vmap`."""
    wanted = {"sigma": job.shift} if job.which == "LM" else {"which": job.which}

    def solve(inputs, X0=None, **options):
        A, B = inputs
        if isinstance(A, list):
            A, B = jaxrq.hessian_operator(Network.loss, A, pencils[0][0].data), None
        return jaxrq.eigsh(A, job.k, B=B, X0=X0, **wanted, **options)

    def in_lanes(inputs, X0=None, **options):
        return jax.vmap(functools.partial(solve, **options))(inputs, X0)

    if isinstance(pencils[0][0], Network):
        return solve, (pencils[0][0].params, None)
    operators = [tuple(x if x is None else jaxrq.as_operator(x) for x in p) for p in pencils]
    if len(pencils) == 1:
        return solve, operators[0]
    stacked = jax.tree.map(lambda *x: jnp.stack(x), *operators)
    return jax.jit(in_lanes, static_argnames="certify"), stacked


def peers_for(job, pencils):
    """Each gives a list of answers. A factorisation counts in its time, as ours does."""
    pencils, peers = [(for_scipy(A), B) for A, B in pencils], {}

    def add(name, solve, **options):
        peers[name] = lambda: [solve(job, A, B, **options) for A, B in pencils]

    if job.by_products:
        for ncv in sorted({max(2 * job.k + 1, least) for least in (12, 20, 40)}):
            add(f"ARPACK, ncv {ncv}", _arpack, ncv=ncv)
    if job.shift is not None:
        for ncv in sorted({2 * job.k + 1, 3 * job.k + 8}):
            add(f"ARPACK, shift-invert, ncv {ncv}", _arpack, ncv=ncv, invert=True)
    if importlib.util.find_spec("primme") is not None:
        for method in ("MIN_TIME", "MIN_MATVECS") if job.by_products else ():
            add(f"PRIMME, {method.lower()}", _primme, method=f"PRIMME_DEFAULT_{method}")
        if job.shift is not None and job.k <= 20:
            add("PRIMME, with a factor", _primme, method="PRIMME_DEFAULT_MIN_MATVECS", invert=True)
    return peers


def for_scipy(A):
    """A Hessian is linearised once and compiled, which is the fastest that JAX gives SciPy."""
    if not isinstance(A, Network):
        return A
    flat, unravel = ravel_pytree(A.params)
    product = jax.linearize(jax.grad(lambda x: Network.loss(unravel(x), A.data)), flat)[1]
    apply = functools.partial(jax.jit(lambda product, x: product(x.ravel())), product)
    shape = (len(flat),) * 2
    return scipy.sparse.linalg.LinearOperator(shape, lambda x: np.array(apply(x)), dtype=float)


def _inverse(job, A, B):
    mass = scipy.sparse.eye_array(A.shape[0]) if B is None else B
    shifted = (A - job.shift * mass).tocsc()
    if job.which == "LM":  # It is indefinite, so a pivot must be free to leave the diagonal.
        options = {"diag_pivot_thresh": 0.001, "options": {"SymmetricMode": True}}
        return scipy.sparse.linalg.splu(shifted, "MMD_AT_PLUS_A", **options).solve
    return splu(shifted).solve


def _arpack(job, A, B, ncv=None, invert=False, rtol=RTOL, counted=lambda f: f):
    start = np.random.default_rng(0).standard_normal(A.shape[0]).astype(A.dtype)
    solve = functools.partial(scipy.sparse.linalg.eigsh, k=job.k, ncv=ncv, tol=rtol, v0=start)
    apply = counted(_inverse(job, A, B) if invert else A.dot)
    operator = scipy.sparse.linalg.LinearOperator(A.shape, apply, dtype=A.dtype)
    if invert:
        return solve(A, M=B, sigma=job.shift, OPinv=operator)
    return solve(operator, which=job.which)


def _primme(job, A, B, method, invert=False):
    import primme

    which = job.shift if job.which == "LM" else job.which
    options = {"M": B, "which": which, "method": method, "raise_for_unconverged": False}
    if invert:
        inverse = _inverse(job, A, B)
        options["OPinv"] = scipy.sparse.linalg.LinearOperator(A.shape, inverse, dtype=A.dtype)
    # Its tolerance is a share of the norm, far above the low eigenvalues of a stiff matrix.
    return primme.eigsh(A, job.k, tol=1e-14 if invert else RTOL, maxiter=3000, **options)


def arpack_count(job, pencils):
    """At SciPy's default settings, and by solves wherever there is a shift."""
    calls = []

    def counted(apply):
        return lambda x: calls.append(None) or apply(x)

    for A, B in pencils:
        _arpack(job, for_scipy(A), B, invert=job.shift is not None, counted=counted)
    return len(calls)


def judge(job, pencils):
    """The largest residual or error of an eigenvalue, as a share of the largest eigenvalue.

    A residual at the rounding of a stiff matrix counts as none.
    """
    pencils, invert = [(for_scipy(A), B) for A, B in pencils], job.shift is not None
    truths = [np.sort(_arpack(job, A, B, invert=invert, rtol=1e-13)[0]) for A, B in pencils]

    def of_lane(pencil, truth, answer):
        (A, B), (w, V) = pencil, map(np.asarray, answer)
        if len(w) != job.k:
            return np.inf
        BV, scale = V if B is None else B @ V, np.abs(truth).max()
        noise = 1e-14 * np.linalg.norm(abs(A) @ abs(V), axis=0) if invert else 0
        residuals = np.linalg.norm(A @ V - BV * w, axis=0) - noise
        return max(*residuals / np.linalg.norm(BV, axis=0), *abs(np.sort(w) - truth)) / scale

    def error(answers):
        if not isinstance(answers, list):
            w, leaves = answers.eigenvalues, jax.tree.leaves(answers.eigenvectors)
            V = np.concatenate([x.reshape(len(pencils), -1, job.k) for x in leaves], axis=1)
            answers = zip(w.reshape(-1, job.k), V, strict=True)
        return max(map(of_lane, pencils, truths, answers))

    return error
