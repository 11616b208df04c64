"""The 10 largest singular triplets of a sparse term matrix and of a tall array, beside SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import jaxrq

from .harness import compare, gradient_cost, with_each_thread_count

K = 10


def terms(rng, documents=50_000, words=20_000, length=60, topics=40):
    """Weighted counts. Each document takes Zipf's law over one of several orders of the words."""
    chances = 1 / np.arange(5, 5 + words)
    ranks = rng.choice(words, (documents, length), p=chances / chances.sum())
    orders = np.stack([rng.permutation(words) for _ in range(topics)])
    own = rng.choice(topics, (documents, 1), p=chances[:topics] / chances[:topics].sum())
    columns = np.where(rng.random(ranks.shape) < 0.5, ranks, orders[own, ranks]).ravel()
    rows = np.repeat(np.arange(documents), length)
    counts = scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), (documents, words))
    return (counts * np.log(documents / (1 + np.bincount(counts.indices, minlength=words)))).tocsr()


def tall(rng, rows=20_000, columns=1000):
    """Samples whose variances fall off as a power."""
    directions = np.linalg.qr(rng.standard_normal((columns, columns)))[0]
    return rng.standard_normal((rows, columns)) / np.arange(1, columns + 1) ** 0.5 @ directions


def run():
    rng = np.random.default_rng(0)
    for title, A in ("A term matrix", terms(rng)), ("A tall array", tall(rng)):
        measure(f"{title} of {A.shape[0]:,} by {A.shape[1]:,}", A)


def measure(title, A):
    given = jaxrq.as_operator(A) if scipy.sparse.issparse(A) else jax.device_put(A)
    truth = np.sort(scipy.sparse.linalg.svds(A, K, return_singular_vectors=False))

    def error(answer):
        U, s, Vh = map(np.asarray, answer)
        residuals = (np.linalg.norm(R, axis=0) for R in (A @ Vh.T - U * s, A.T @ U - Vh.T * s))
        return max(*(x.max() for x in residuals), *abs(np.sort(s) - truth)) / truth[-1]

    def peer(solver, tol):
        return functools.partial(scipy.sparse.linalg.svds, A, K, solver=solver, tol=tol)

    # ARPACK's tolerance is squared before it is used.
    peers = {"ARPACK": peer("arpack", 1e-5), "PROPACK": peer("propack", 1e-10)}
    ours = {
        "svds": lambda: jaxrq.svds(given, K),
        "svds, certify=False": lambda: jaxrq.svds(given, K, certify=False),
    }
    compare(title, ours, with_each_thread_count(peers), error=error, tolerance=1e-8, rounds=3)
    gradient_cost(lambda A: jnp.concatenate([(x := jaxrq.svds(A, K)).U, x.Vh.T]) ** 2, given)
