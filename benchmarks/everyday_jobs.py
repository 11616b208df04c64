"""The eigenproblems that people bring, each at two sizes and in two sets.

The solver's constants were chosen on the first set. The second differs in kind, size and seed.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.spatial

from . import problems, structures


class Job(NamedTuple):
    """`make(change)` gives the pencils `(A, B)`, after their data has changed by that share.

    Several pencils share a pattern. `shift` is where a peer may shift and invert.
    """

    title: str
    make: Callable[[float], list[tuple[Any, Any]]]
    k: int
    which: str
    shift: float | None = None
    by_products: bool = True


class Network(NamedTuple):
    """Stands for the Hessian of `loss` in `params`."""

    params: list
    data: tuple

    @staticmethod
    def loss(params, data):
        x, labels = data
        for weights, bias in params[:-1]:
            x = jnp.tanh(x @ weights + bias)
        logits = x @ params[-1][0] + params[-1][1]
        return -jnp.mean(jnp.sum(labels * jax.nn.log_softmax(logits), axis=1))


def _wobble(values, change):
    return values * (1 + change * np.random.default_rng(99).uniform(-1, 1, np.shape(values)))


def mesh(size, k, seed):
    """The cotangent Laplacian of a bumpy closed surface, with lumped masses."""
    rng, i = np.random.default_rng(seed), np.arange(size)
    z, turn = 1 - (2 * i + 1) / size, i * np.pi * (3 - 5**0.5)
    sphere = np.column_stack([*(np.sqrt(1 - z**2) * f(turn) for f in (np.cos, np.sin)), z])
    faces, waves = scipy.spatial.ConvexHull(sphere).simplices, rng.normal(0, 2, (3, 6))

    def make(change):
        radii = 1 + 0.08 * np.sin(sphere @ _wobble(waves, change) + 1).sum(axis=1)
        points, W, areas = sphere * radii[:, None] * [1.4, 1, 0.8], 0, 0
        for a, b, c in (np.roll(faces, step, axis=1).T for step in range(3)):
            u, v = points[b] - points[a], points[c] - points[a]
            twice = np.linalg.norm(np.cross(u, v), axis=1)
            W += scipy.sparse.csr_array((np.sum(u * v, 1) / twice / 2, (b, c)), (size, size))
            areas += np.bincount(a, twice / 6, size)
        return [(scipy.sparse.csgraph.laplacian(W + W.T).tocsr(), _diagonal(areas))]

    return Job(f"{k} modes of a mesh of {size:,} vertices", make, k, "SA", -0.01, False)


def hessian(widths, samples, k, seed):
    """That of a classifier with tanh units, after 200 steps of gradient descent."""
    rng = np.random.default_rng(seed)
    labels = np.eye(widths[-1])[rng.integers(widths[-1], size=samples)]
    x = labels @ rng.normal(0, 0.3, (widths[-1], widths[0])) + rng.normal(size=(samples, widths[0]))
    shapes, data = list(itertools.pairwise(widths)), jax.device_put((x, labels))
    start = [(rng.normal(0, a**-0.5, (a, b)), np.zeros(b)) for a, b in shapes]

    def step(_, params):
        return jax.tree.map(lambda p, g: p - 0.01 * g, params, jax.grad(Network.loss)(params, data))

    def make(change):
        params = jax.lax.fori_loop(0, 200, step, start)
        return [(Network(jax.tree.map(lambda p: _wobble(p, change), params), data), None)]

    size = sum(b * (a + 1) for a, b in shapes)
    return Job(f"The top {k} of a Hessian of {size:,} parameters", make, k, "LA")


def designs(side, lanes, k, seed):
    centres, matrices = structures.plate_designs(side)
    waves = np.random.default_rng(seed).normal(0, 3, (lanes, 2))

    def make(change):
        return [matrices(_wobble(1 + 0.4 * np.sin(w @ centres), change)) for w in waves]

    title = f"{k} modes of {lanes} designs of a plate of {4 * side**2:,} unknowns"
    return Job(title, make, k, "SA", 0.0, False)


def spins(sites, anisotropy, field, seed):
    """An XXZ ring with uneven bonds in a transverse field."""
    states, bonds = np.arange(2**sites), np.random.default_rng(seed).uniform(0.8, 1.2, sites)

    def make(change):
        diagonal, parts = 0, []
        for i, J in enumerate(_wobble(bonds, change)):
            pair = 1 << i | 1 << (i + 1) % sites
            opposed = np.bitwise_count(states & pair) == 1
            diagonal += J * anisotropy * (0.25 - opposed / 2)
            parts += [(J / 2, states[opposed], pair), (field / 2, states, 1 << i)]
        terms = [(np.full(len(s), w), s, s ^ flip) for w, s, flip in parts if w]
        values, rows, columns = map(np.concatenate, zip(*terms, strict=True))
        places = rows.astype(np.int32), columns.astype(np.int32)
        flips = scipy.sparse.csr_array((values, places), (len(states),) * 2)
        return [(flips + _diagonal(diagonal), None)]

    return Job(f"The 2 lowest states of {sites} spins", make, 2, "SA")


def hubs(size, degree, k, seed):
    def make(change):
        W = scipy.sparse.triu(problems.power_law_graph(np.random.default_rng(seed), size, degree))
        W.data = _wobble(W.data, change)
        return [((W + W.T).tocsr(), None)]

    return Job(f"The {k} largest of a power-law graph of {size:,} nodes", make, k, "LA")


def embedding(size, dimension, k, seed):
    """The normalised Laplacian of the 10 nearest neighbours, on a noisy curved sheet."""
    rng = np.random.default_rng(seed)
    sheet = rng.uniform(-1, 1, (size, dimension))
    points = np.sin(sheet @ rng.normal(size=(dimension, 12))) + rng.normal(0, 0.02, (size, 12))
    distances, nearest = (x[:, 1:] for x in scipy.spatial.KDTree(points).query(points, 11))
    places = np.repeat(np.arange(size), 10), nearest.ravel()

    def make(change):
        weights = _wobble(np.exp(-((distances / distances[:, -1:]) ** 2)).ravel(), change)
        W = scipy.sparse.csr_array((weights, places), (size, size))
        return [(scipy.sparse.csgraph.laplacian(W + W.T, normed=True).tocsr(), None)]

    return Job(f"{k} coordinates of {size:,} points", make, k, "SA", -1e-4)


def bands(side, energy, k, seed):
    """A periodic cell of the square lattice, with disorder and one flux quantum in each column."""
    x, y = np.divmod(np.arange(side**2), side)
    onsite, here = np.random.default_rng(seed).uniform(-0.5, 0.5, side**2), x * side + y
    places = np.tile(here, 2), np.append((x + 1) % side * side + y, x * side + (y + 1) % side)

    def at(momentum, change):
        angles = np.append(momentum / side + 0 * x, (2 * np.pi * x + momentum / 2) / side)
        hops = scipy.sparse.csr_array((-np.exp(1j * angles), places))
        return hops + hops.conj().T + _diagonal(_wobble(onsite, change)), None

    def make(change):
        return [at(momentum, change) for momentum in np.linspace(0, np.pi, 12)]

    return Job(f"{k} bands of {side**2:,} sites at 12 momenta", make, k, "LM", energy, False)


def plate(side, k, seed):
    job = designs(side, 1, k, seed)
    return job._replace(title=f"{k} modes of a plate of {4 * side**2:,} unknowns")


def _diagonal(values):
    return scipy.sparse.diags_array(values, format="csr")


# fmt: off
SETS = {
    "first": [
        (mesh, 2562, 50, 0), (mesh, 10_000, 200, 1),
        (hessian, (32, 64, 64, 10), 512, 1, 0), (hessian, (128, 256, 256, 10), 512, 5, 1),
        (designs, 16, 16, 4, 0), (designs, 40, 8, 6, 1),
        (spins, 14, 1.5, 0.0, 0), (spins, 18, 1.5, 0.0, 1),
        (hubs, 20_000, 16, 8, 0), (hubs, 200_000, 16, 8, 1),
        (embedding, 5000, 2, 8, 0), (embedding, 10_000, 3, 10, 1),
        (bands, 30, -1.0, 8, 0), (bands, 70, -1.0, 8, 1),
        (plate, 50, 10, 0), (plate, 100, 10, 1),
    ],
    "second": [
        (mesh, 4000, 100, 2), (mesh, 20_000, 80, 3),
        (hessian, (20, 100, 5), 2000, 5, 2), (hessian, (64, 200, 200, 200, 20), 256, 1, 3),
        (designs, 22, 12, 3, 2), (designs, 32, 10, 10, 3),
        (spins, 15, 0.7, 0.3, 2), (spins, 20, 2.5, 0.0, 3),
        (hubs, 50_000, 8, 3, 2), (hubs, 100_000, 30, 12, 3),
        (embedding, 7000, 4, 5, 2), (embedding, 9000, 2, 16, 3),
        (bands, 40, -2.5, 6, 2), (bands, 56, 0.7, 12, 3),
        (plate, 36, 6, 2), (plate, 120, 15, 3),
    ],
}
# fmt: on
