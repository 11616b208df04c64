"""Reference answers in NumPy and SciPy, which share no code with the library."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize


class Reference(NamedTuple):
    vector: np.ndarray
    value: float
    multiplier: float
    lowest: float  # The lowest eigenvalue on the null space of the constraints.
    width: float  # The width of the spectrum there.


def double(x):
    x = np.asarray(x)
    return x.astype(np.result_type(x, np.float64))


def on_unit_sphere(d, g):
    """The minimiser of `y' diag(d) y + 2 Re g'y` for ascending d, and its multiplier."""
    gaps = d - d[0]

    def excess(log_distance):
        return np.linalg.norm(g / (gaps + np.exp(log_distance))) - 1

    nearest = np.log(1e-25 * max(np.abs(d).max(), np.linalg.norm(g), 1e-200))
    if excess(nearest) <= 0:  # The hard case.
        distance = 0.0
        y = -g / (gaps + np.exp(nearest))
        y[0] = 0
        y[0] = np.sqrt(max(1 - np.vdot(y, y).real, 0))
    else:
        farthest = np.log(2 * np.linalg.norm(g))
        distance = np.exp(scipy.optimize.brentq(excess, nearest, farthest, xtol=1e-15))
        y = -g / (gaps + distance)
    return y / np.linalg.norm(y), d[0] - distance


def null_space_method(A, C, b, B=None):
    """The global minimiser, in double precision. C must have full rank, and |n0| < 1."""
    A, C, b = double(A), double(C), double(b)
    if B is not None:
        inverse = scipy.linalg.solve_triangular(
            np.linalg.cholesky(double(B)), np.eye(len(B)), lower=True
        )
        plain = null_space_method(inverse @ A @ inverse.conj().T, inverse @ C, b)
        return plain._replace(vector=inverse.conj().T @ plain.vector)
    A = (A + A.conj().T) / 2
    m = C.shape[1]
    Q, R = np.linalg.qr(C, mode="complete")
    n0 = Q[:, :m] @ np.linalg.solve(R[:m].conj().T, b)
    radius = np.sqrt(1 - np.vdot(n0, n0).real)
    d, V = scipy.linalg.eigh(Q[:, m:].conj().T @ A @ Q[:, m:])
    basis = Q[:, m:] @ V
    y, multiplier = on_unit_sphere(d, basis.conj().T @ (A @ n0) / radius)
    v = n0 + radius * basis @ y
    return Reference(v, np.vdot(v, A @ v).real, multiplier, d[0], d[-1] - d[0])


def krylov_minimisers(d, g, steps):
    """`on_unit_sphere` in each Krylov space of `diag(d)` and g, from a reorthogonalised basis."""
    basis = g[:, None] / np.linalg.norm(g)
    for _ in range(steps):
        ritz, vectors = np.linalg.eigh(basis.T @ (d[:, None] * basis))
        y, multiplier = on_unit_sphere(ritz, vectors[0] * np.linalg.norm(g))
        yield basis @ (vectors @ y), multiplier
        w = d * basis[:, -1]
        for _ in range(2):
            w -= basis @ (w @ basis)
        basis = np.column_stack([basis, w / np.linalg.norm(w)])


def fixed_as_columns(C, b, mask, values):
    """The constraints with each fixed entry written as a column."""
    columns = np.eye(len(mask))[:, mask]
    return np.hstack([C, columns]), np.concatenate([b, np.asarray(values)[mask]])
