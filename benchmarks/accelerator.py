"""Batches, small solves and large ones on a GPU, beside JAX's own solvers and CuPy's."""

import functools

import jax
import numpy as np
import scipy.sparse.linalg

import jaxrq

from . import accelerator_jobs as jobs
from .harness import compare, median_times, timed
from .host_returns import host_returns

# These are counted on any device. A batch returns as often whatever its size.
COUNTED = [
    (jobs.eigsh_batch, 1000, 3),
    (jobs.eigsh_batch, 100_000, 3),
    (jobs.crqopt_batch, 1000, 8),
    (jobs.crqopt_grid, 50),
    (jobs.crqopt_grid, 100),
    (jobs.grid, 50),
    (jobs.grid, 100),
    (jobs.kernel, 2000),
    (jobs.hubs, 5000),
]


def run():
    run_counts()
    if jax.default_backend() == "cpu":
        print("There is no accelerator, so nothing is timed.")
        return
    for make, *sizes in jobs.JOBS:
        measure(make(*sizes))
        jax.clear_caches()


def run_counts():
    for make, *sizes in COUNTED:
        job = make(*sizes)
        counts, found = host_returns(job.solve, *job.inputs)
        if not job.error(found) <= job.tolerance:
            raise SystemExit(f"{job.title}: the error is {job.error(found):.1e}.")
        print(f"{job.title:<52}{counts.total():5} returns to the host", flush=True)

    A, calls = jobs.kernel(2000).inputs[0], []
    ours = host_returns(lambda A: jaxrq.eigsh(A, jobs.COUNT, which="LA").num_matvecs, A)[1]
    A = np.asarray(A)
    counted = scipy.sparse.linalg.LinearOperator(
        A.shape, lambda x: calls.append(None) or A @ x, dtype=A.dtype
    )
    scipy.sparse.linalg.eigsh(counted, jobs.COUNT, which="LA", tol=jobs.RTOL, v0=A[0] - A[1])
    print(f"The kernel takes {ours} products with a vector, and in ARPACK {len(calls)}.")


def measure(job):
    ours = {"jaxrq": job.solve}
    if job.may_skip_check:
        ours["jaxrq, certify=False"] = functools.partial(job.solve, certify=False)
    ours = {name: functools.partial(jax.jit(solve), *job.inputs) for name, solve in ours.items()}
    if job.peers:
        compare(job.title, ours, job.peers, error=job.error, tolerance=job.tolerance, rounds=3)
        return
    first, found = timed(ours["jaxrq"])
    print(
        f"{job.title}\n  {'jaxrq':<52}{1e3 * median_times(ours, 3)['jaxrq']:10.2f} ms"
        f"  error {job.error(found):.0e}  first call {first:6.2f} s",
        flush=True,
    )
