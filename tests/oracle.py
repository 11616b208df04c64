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


def null_space_method(A, C, b):
    """The global minimiser, in double precision. C must have full rank, and |n0| < 1."""
    A, C, b = double(A), double(C), double(b)
    A = (A + A.conj().T) / 2
    m = C.shape[1]
    Q, R = np.linalg.qr(C, mode="complete")
    n0 = Q[:, :m] @ np.linalg.solve(R[:m].conj().T, b)
    radius = np.sqrt(1 - np.vdot(n0, n0).real)
    d, V = scipy.linalg.eigh(Q[:, m:].conj().T @ A @ Q[:, m:])
    basis = Q[:, m:] @ V
    g = basis.conj().T @ (A @ n0) / radius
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
    v = n0 + radius * basis @ y / np.linalg.norm(y)
    return Reference(v, np.vdot(v, A @ v).real, d[0] - distance, d[0], gaps[-1])


def fixed_as_columns(C, b, mask, values):
    """The constraints with each fixed entry written as a column."""
    columns = np.eye(len(mask))[:, mask]
    return np.hstack([C, columns]), np.concatenate([b, np.asarray(values)[mask]])
