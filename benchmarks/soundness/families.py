"""Seeded pencils of the kinds that random dense matrices miss. All of one size share a pattern."""

import functools
from typing import NamedTuple

import numpy as np


class Problem(NamedTuple):
    """A pencil on `side**2` unknowns, and the rest of what the solvers and their losses take."""

    A: np.ndarray
    B: np.ndarray
    direction: np.ndarray
    constraint: np.ndarray
    weights: np.ndarray
    start: np.ndarray


@functools.cache
def grid(side):
    path = np.eye(side, k=1) + np.eye(side, k=-1)
    return np.kron(path, np.eye(side)) + np.kron(np.eye(side), path)


@functools.cache
def pattern(side):
    """A grid, a band as wide as a beam's, and one hub."""
    i, j = np.indices(2 * (side**2,))
    return (grid(side) > 0) | (abs(i - j) <= 3) | (np.minimum(i, j) == 0) & ((i + j) % 2 == 0)


def beam(stiffness):
    """A cantilever of length one, in cubic Hermite elements, and its consistent mass."""
    count = len(stiffness)
    lengths = np.outer(*2 * [np.array([1, 1 / count, 1, 1 / count])])
    bending = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    inertia = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    K, M = np.zeros((2, 2 * count + 2, 2 * count + 2))
    for i, factor in enumerate(stiffness):
        K[2 * i : 2 * i + 4, 2 * i : 2 * i + 4] += factor * count**3 * lengths * bending
        M[2 * i : 2 * i + 4, 2 * i : 2 * i + 4] += lengths * inertia / (420 * count)
    return K[2:, 2:], M[2:, 2:]


def _mirrored(entries):
    return np.triu(entries) + np.triu(entries, 1).T


def _laplacian(weights):
    weights = _mirrored(np.triu(weights, 1))
    return np.diag(weights.sum(1)) - weights


def _mesh(rng, side):
    return _laplacian(grid(side) * rng.uniform(0.5, 1.5, grid(side).shape))


def _edge(side):
    return np.diag(np.arange(side**2) < side)


def small_integers(rng, side, decades):
    shape = pattern(side).shape
    kept = pattern(side) & (rng.random(shape) < rng.uniform(0.3, 1))
    return _mirrored(rng.integers(-2, 3, shape) * kept), None


def graph_laplacians(rng, side, decades):
    return _laplacian(pattern(side) * (rng.random(pattern(side).shape) < rng.uniform(0.2, 1))), None


def symmetric_meshes(rng, side, decades):
    radius = np.hypot(*np.indices((side, side)) - (side - 1) / 2).ravel()
    A = _laplacian(grid(side)) if rng.integers(2) else 4 * np.eye(side**2) - grid(side)
    return A + np.diag(rng.integers(-1, 3) * rng.random() * radius**2 / side), np.eye(side**2)


def high_contrast(rng, side, decades):
    conductive = rng.random(grid(side).shape) < 0.3
    return _laplacian(grid(side) * np.where(conductive, 10 ** (decades / 2), 1)) + _edge(side), None


def penalties(rng, side, decades):
    return _mesh(rng, side) + 10**decades * _edge(side), None


def graded_masses(rng, side, decades):
    masses = np.logspace(0, -0.75 * decades, side**2)
    masses = rng.permutation(masses) if rng.integers(2) else masses
    return _mesh(rng, side) + _edge(side), np.diag(masses)


def beams(rng, side, decades):
    return beam(10 ** rng.uniform(0, decades / 8, side**2 // 2))


def saddle_points(rng, side, decades):
    """Some unknowns are multipliers. The diagonal of the others spreads as in a barrier method."""
    x, y = np.indices((side, side)).reshape(2, -1)
    primal = ((x + y) % 2 == 1) | (rng.random(side**2) < 0.4)
    diagonal = primal * 10 ** rng.uniform(-decades, 1, side**2) + ~primal * rng.choice([0, -1e-14])
    return _mirrored(grid(side) * rng.standard_normal(grid(side).shape)) + np.diag(diagonal), None


def no_diagonal(rng, side, decades):
    spread = rng.choice([0, 0.5])
    return _mirrored(grid(side) * rng.uniform(1 - spread, 1 + spread, grid(side).shape)), None


FAMILIES = (
    small_integers,
    graph_laplacians,
    symmetric_meshes,
    high_contrast,
    penalties,
    graded_masses,
    beams,
    saddle_points,
    no_diagonal,
)


@functools.lru_cache(maxsize=512)
def draw(family, side, seed, dtype):
    """The arrays are in `dtype`, so that the oracle sees the same numbers as the solver."""
    rng, n = np.random.default_rng([FAMILIES.index(family), side, seed]), side**2
    # A large problem has an oracle in float64 alone.
    most = 8 if dtype == np.float32 or side > 8 else 16
    A, B = family(rng, side, rng.uniform(0, most))
    B = np.diag(rng.choice([0.5, 1, 2], n)) if B is None else B
    direction = _mirrored(rng.standard_normal((n, n)) * grid(side))
    constraint = np.ones(n) if seed % 2 else rng.standard_normal(n)
    arrays = A, B, direction, constraint, rng.standard_normal(n), rng.standard_normal((n, n))
    return Problem(*(x.astype(dtype) for x in arrays))
