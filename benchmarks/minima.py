"""`crqopt` and `trust_region` on the everyday matrices, beside the paper's Lanczos and GLTR."""

import functools
import statistics

import jax
import numpy as np
import scipy.sparse.linalg
from jax.flatten_util import ravel_pytree

import jaxrq

from . import problems
from .everyday import for_scipy
from .everyday_jobs import Network, embedding, hessian, hubs, mesh, plate, spins
from .harness import compare, with_each_thread_count
from .peers import paper_lanczos
from .trust_region import PEERS

TOLERANCE = 1e-8
# The radius, for a gradient of length one and a matrix of norm one.
RADIUS = 30.0

MATRICES = {
    "Mesh of 2,562": (mesh, 2562, 1, 0),
    "Mesh of 40,000": (mesh, 40_000, 1, 1),
    "Hessian of 6,922": (hessian, (32, 64, 64, 10), 512, 1, 0),
    "Hessian of 101,386": (hessian, (128, 256, 256, 10), 512, 1, 1),
    "14 spins": (spins, 14, 1.5, 0.0, 0),
    "18 spins": (spins, 18, 1.5, 0.0, 1),
    "Power-law graph of 20,000": (hubs, 20_000, 16, 1, 0),
    "Power-law graph of 200,000": (hubs, 200_000, 16, 1, 1),
    "Neighbours of 5,000": (embedding, 5000, 2, 1, 0),
    "Neighbours of 50,000": (embedding, 50_000, 3, 1, 1),
    "Plate of 10,000": (plate, 50, 1, 0),
    "Plate of 2,500": (plate, 25, 1, 1),
}


def run():
    ratios = {"crqopt": []} | ({"trust_region": []} if "GLTR" in PEERS else {})
    if "GLTR" not in PEERS:
        print("  `trust_region` is skipped: it needs GALAHAD.")
    for title, (make, *arguments) in MATRICES.items():
        both = forms(make(*arguments).make(0.0)[0][0])
        for name, pose in zip(ratios, (constrained, region), strict=False):
            solve, peers, error = pose(*both)
            peer, ours = compare(
                title,
                {name: solve},
                with_each_thread_count(peers),
                error=error,
                tolerance=TOLERANCE,
                rounds=3,
            ).values()
            print(f"  It takes {solve().num_matvecs} products.")
            ratios[name].append(peer / ours)
        jax.clear_caches()
    for name, values in ratios.items():
        mean = statistics.geometric_mean(values)
        print(f"{name:<14}{mean:5.2f} in geometric mean, {min(values):.2f} to {max(values):.2f}")


def forms(A):
    """Our operator, SciPy's, and the norm."""
    theirs = for_scipy(A)
    start = np.random.default_rng(0).standard_normal(theirs.shape[0])
    norm = abs(scipy.sparse.linalg.eigsh(theirs, 1, tol=1e-3, v0=start)[0][0])
    if not isinstance(A, Network):
        return jaxrq.as_operator(A), theirs, norm
    flat, unravel = ravel_pytree(A.params)
    ours = jaxrq.hessian_operator(lambda x, data: Network.loss(unravel(x), data), flat, A.data)
    return ours, theirs, norm


def constrained(ours, A, norm):
    C, b = problems.constraints(np.random.default_rng(1), A.shape[0], 3)
    U, limit = np.linalg.qr(C)[0], TOLERANCE * norm

    def error(answer):
        v = np.asarray(getattr(answer, "vector", answer))
        y, force = (x - U @ (U.T @ x) for x in (v, A @ v))
        residual = np.linalg.norm(force - y * (y @ force) / (y @ y)) / norm
        return max(residual, abs(v @ v - 1), np.linalg.norm(C.T @ v - b) / np.linalg.norm(b))

    peer = functools.partial(paper_lanczos, A, np.asfortranarray(C), b, tolerance=limit)
    peers = {
        f"the paper's Lanczos, interval {n}": functools.partial(peer, interval=n) for n in (8, 50)
    }
    solve = functools.partial(jaxrq.crqopt, ours, *jax.device_put((C, b)), rtol=0, atol=limit)
    return solve, peers, error


def region(ours, H, norm):
    g = np.random.default_rng(2).standard_normal(H.shape[0])
    g *= norm / np.linalg.norm(g)

    def error(answer):
        p = np.asarray(getattr(answer, "step", answer))
        force = H @ p + g
        residual = np.linalg.norm(force - p * (p @ force) / (p @ p)) / norm
        return max(residual, abs(np.linalg.norm(p) / RADIUS - 1))

    peers = {"GLTR": functools.partial(PEERS["GLTR"], H, g, RADIUS, TOLERANCE)}
    limits = {"rtol": 0, "atol": TOLERANCE * norm}
    solve = functools.partial(jaxrq.trust_region, ours, jax.device_put(g), RADIUS, **limits)
    return solve, peers, error
