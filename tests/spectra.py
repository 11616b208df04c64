"""Eigenproblems with a prescribed spectrum, and the judge of an answer to one."""

import numpy as np
import scipy.linalg

from .matrices import SPECTRA, normal, spectrum
from .oracle import double

KINDS = (
    *SPECTRA,
    "many copies",
    "singular",
    "symmetric",
    "two values",
    "outliers",
    "band gap",
    "decaying",
    "spike",
)


def eigenvalues_of_kind(rng, kind, n):
    if kind in SPECTRA:
        return spectrum(rng, kind, n) * rng.choice([-1, 1])
    d = np.sort(rng.uniform(-1, 1, n))
    if kind == "many copies":
        d[: n // 4], d[-3:] = d[0], d[-1]
    elif kind == "singular":
        d = np.abs(d)
        d[: rng.integers(1, 8)] = 0
    elif kind == "symmetric":
        d[: n // 2] = -d[-(n // 2) :]
    elif kind == "two values":
        d = (np.arange(n) < rng.integers(1, 8)) * 1.0
    elif kind == "outliers":
        d[:2], d[-1] = (-1e3, -30), 300
    elif kind == "decaying":
        d = rng.choice([-1, 1]) * rng.uniform(0.03, 0.5) ** np.arange(n)
    elif kind == "spike":
        d[0] = -(10 ** rng.uniform(3, 9))
    elif kind == "band gap":
        d += 5 * np.sign(d)
    return np.sort(d)


def with_eigenvalues(rng, d, dtype=np.float64):
    Q = np.linalg.qr(normal(rng, (len(d), len(d)), dtype))[0]
    A = Q * d @ Q.conj().T
    return (A + A.conj().T) / 2


def mass_matrix(rng, n, dtype=np.float64):
    return with_eigenvalues(rng, rng.uniform(0.1, 1, n), dtype)


def pencil(rng, kind, n, dtype, B=None):
    """An A whose eigenvalues, with B, are of the given kind."""
    A = with_eigenvalues(rng, eigenvalues_of_kind(rng, kind, n), dtype)
    if B is not None:
        L = np.linalg.cholesky(B)
        A = L @ A @ L.conj().T
    return (A + A.conj().T) / 2


def ranks(w, which, sigma=None):
    if sigma is not None:
        return np.abs(w - sigma)
    return {"SA": w, "LA": -w, "LM": -np.abs(w), "SM": np.abs(w)}[which]


def errors(solution, A, *, which=None, sigma=None, B=None, fixed=None):
    """How far a solution is from SciPy's, as multiples of what success allows."""
    eps = np.finfo(solution.eigenvalues.dtype).eps
    rtol = 1e-5 if eps > 1e-10 else 1e-10
    w, V, A = double(solution.eigenvalues), double(solution.eigenvectors), double(A)
    A, B = (A + A.conj().T) / 2, np.eye(len(A)) if B is None else double(B)
    if fixed is not None:
        assert not V[fixed].any()
        A, B, V = A[~fixed][:, ~fixed], B[~fixed][:, ~fixed], V[~fixed]
    exact, masses = scipy.linalg.eigh(A, B, eigvals_only=True), np.linalg.eigvalsh(B)
    sizes = np.linalg.norm(V, axis=0)
    rounding = 48 * eps * (np.linalg.norm(A, 2) + np.abs(w) * masses[-1]) * sizes
    allowed = rtol * np.abs(w) * np.linalg.norm(B @ V, axis=0) + rounding + 1e-300
    peaks = V[np.abs(V).argmax(axis=0), np.arange(len(w))]
    found = {
        "residual": (np.linalg.norm(A @ V - B @ V * w, axis=0) / allowed).max(),
        "orthonormal": np.abs(V.conj().T @ B @ V - np.eye(len(w))).max()
        / (64 * eps * masses[-1] / masses[0]),
        "ascending": 2.0 * (np.diff(w) < 0).any(),
        "phase": np.abs(peaks / np.abs(peaks) - 1).max() / (8 * eps),
    }
    if which is not None:
        order = np.argsort(ranks(w, which, sigma))
        best = np.sort(ranks(exact, which, sigma))[: len(w)]
        slack = 3 * allowed[order] / masses[0] ** 0.5 + 4 * eps * abs(sigma or 0)
        found["missed"] = (np.abs(ranks(w, which, sigma)[order] - best) / slack).max()
    return found


def assert_eigenpairs(solution, A, **problem):
    assert solution.success, solution.status
    found = errors(solution, A, **problem)
    assert all(error <= 1 for error in found.values()), found
