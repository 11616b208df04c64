"""Reference answers that share no code with the library.

Small problems go through Jacobi's method in extended precision, which keeps the small eigenvalues
of a graded matrix. Large ones go through LAPACK.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

_LARGEST_BY_JACOBI = 64


def precision(size):
    return np.longdouble if size <= _LARGEST_BY_JACOBI else np.float64


def eigh(H):
    """Ascending eigenvalues and their vectors."""
    n, eps = len(H), np.finfo(H.dtype).eps
    if H.dtype == np.float64:
        return np.linalg.eigh(H)
    both, seats = np.vstack([H, np.eye(n, dtype=H.dtype)]), np.arange(n + n % 2)
    H = both[:n]
    for _ in range(30):
        roots = np.sqrt(abs(H.diagonal()))
        if np.all(np.triu(abs(H), 1) <= eps * (np.outer(roots, roots) + eps * abs(H).max())):
            break
        for _ in seats[1:]:  # A round-robin, whose rotations in each round are independent.
            seats[1:] = np.roll(seats[1:], 1)
            pairs = np.stack([seats, seats[::-1]])[:, : len(seats) // 2]
            p, q = pairs[:, pairs.max(axis=0) < n]
            half, beside = (H[q, q] - H[p, p]) / 2, H[p, q]
            run = half + np.copysign(np.hypot(half, beside), half)
            t = beside / np.where(run == 0, 1, run)
            c = 1 / np.hypot(1, t)
            for M in (both, H.T):
                M[:, p], M[:, q] = c * (M[:, p] - t * M[:, q]), c * (t * M[:, p] + M[:, q])
            H[p, q] = H[q, p] = 0
    order = np.argsort(H.diagonal())
    return H.diagonal()[order], both[n:, order]


def row_sizes(A):
    """Ruiz's: `S^-1/2 |A| S^-1/2` has rows that sum to one."""
    A, roots = abs(np.float64(A)), np.ones(len(A))
    for _ in range(12):
        sums = A @ (1 / roots) / roots
        roots *= np.sqrt(np.where(sums > 0, sums, 1))
    return roots**2


class Spectrum(NamedTuple):
    """That of `(A, B)` where `c'v = 0`, and the shortest `centre` with `c'v = 1`.

    `condition` is how far each value moves, for each share that the rows of A and B change by.
    """

    A: np.ndarray
    values: np.ndarray
    vectors: np.ndarray
    condition: np.ndarray
    centre: np.ndarray

    @staticmethod
    def of(A, B=None, c=None):
        n, dtype = len(A), precision(len(A))
        A, B = A.astype(dtype), np.eye(n, dtype=dtype) if B is None else B.astype(dtype)
        # With the light rows first, no heavy one is mixed into them.
        rows, masses = row_sizes(A), np.diag(B)
        Z, point = np.eye(n, dtype=dtype)[:, np.argsort(rows / masses)], np.zeros(n, dtype)
        if c is not None:
            pivot = np.argmax(c**2 / (rows + masses))
            point[pivot] = 1 / dtype(c[pivot])
            Z = (Z - np.outer(point, c @ Z))[:, Z[pivot] == 0]
        for _ in range(2):
            G = Z.T @ B @ Z
            scales = np.diag(G) ** -0.5
            R = scipy.linalg.cholesky(np.float64(scales[:, None] * G * scales))
            Z = Z * scales @ scipy.linalg.solve_triangular(R, np.eye(len(R)))
        Z = Z @ (1.5 * np.eye(len(R)) - Z.T @ B @ Z / 2)
        H = Z.T @ A @ Z
        w, Y = eigh((H + H.T) / 2)
        V = Z @ Y
        condition = rows @ V**2 + abs(w) * (masses @ V**2)
        return Spectrum(A, w, V, condition, point - V @ (V.T @ (B @ point)))

    @property
    def noise(self):
        """The error of the oracle's own values."""
        whole = abs(self.values).max() * (self.values.dtype == np.float64)
        return np.finfo(self.values.dtype).eps * (self.condition + whole)

    def gaps(self, eps):
        """From each value to the nearest that rounding to `eps` leaves distinct from it."""
        distances = abs(self.values[:, None] - self.values)
        blur = 4 * (eps * self.condition + self.noise)
        return np.where(distances > blur[:, None] + blur, distances, np.inf).min(axis=1)

    def moved(self, E):
        w, Y = eigh(np.diag(self.values) + self.vectors.T @ E @ self.vectors)
        return self._replace(A=self.A + E, values=w, vectors=self.vectors @ Y)

    def minimise(self, g, radius, ball=False):
        """The y of least `y' diag(values) y + 2 g'y` at that length, and its multiplier."""
        w, gaps = self.values, self.values - self.values[0]
        if ball and w[0] > 0 and np.linalg.norm(g / w) <= radius:
            return -g / w, 0 * w[0]
        high = np.linalg.norm(g) / radius + np.finfo(w.dtype).tiny ** 0.25
        low = high * 1e-60
        for _ in range(80):
            middle = np.sqrt(low * high)
            too_long = np.linalg.norm(g / (gaps + middle)) > radius
            low, high = (middle, high) if too_long else (low, middle)
        y = -g / (gaps + high)
        missing = radius**2 - y[1:] @ y[1:]
        if y @ y < (1 - 1e-9) * radius**2:  # The hard case.
            y[0] = np.copysign(np.sqrt(missing), y[0])
        return y, w[0] - high


def derivatives(f, step):
    """The first two of a vector at zero, by central differences."""
    behind, here, ahead = f(-step), f(0 * step), f(step)
    return (ahead - behind) / (2 * step), (ahead - 2 * here + behind) / step**2


def solve(A, b):
    """By LAPACK, refined in extended precision."""
    roots = np.sqrt(row_sizes(A))
    factors = scipy.linalg.lu_factor(np.float64(A / roots / roots[:, None]))
    x = np.zeros(len(b), np.longdouble)
    for _ in range(8):
        x += scipy.linalg.lu_solve(factors, np.float64((b - A @ x) / roots)) / roots
    return x
