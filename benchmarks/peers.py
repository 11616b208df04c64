"""What a careful user would write without jaxrq. None of these handles the hard case."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack


def secular_root(d, g, radius):
    """The multiplier below `d[0]` with `|g / (d - t)| = radius`, by Newton's method."""
    t = np.min(d - np.abs(g) / radius)
    for _ in range(100):
        x = g / (d - t)
        length = np.sqrt(x @ x)
        if length - radius <= 1e-14 * radius:
            break
        t -= (length / radius - 1) * length**2 / (x @ (x / (d - t)))
    return t


def null_space_scipy(A, C, b):
    """The method of Gander, Golub and von Matt, on LAPACK without SciPy's checks."""
    m = C.shape[1]
    Q, R = scipy.linalg.qr(C, check_finite=False)
    n0 = Q[:, :m] @ lapack.dtrtrs(R[:m], b, trans=1)[0]
    image = Q[:, m:].T @ A
    d, V, _ = lapack.dsyevd(image @ Q[:, m:])
    g = V.T @ (image @ n0)
    t = secular_root(d, g, np.sqrt(1 - n0 @ n0))
    return n0 - Q[:, m:] @ (V @ (g / (d - t)))


def null_space_jax(A, C, b):
    """The same method in JAX, to be differentiated through `eigh`."""
    m = C.shape[1]
    U, R = jnp.linalg.qr(C)
    n0 = U @ jax.scipy.linalg.solve_triangular(R, b, trans=1)
    # Two thin products give P A P at less cost than a basis of the null space would.
    image = A @ U
    image -= U @ (U.T @ image) / 2
    away = 2 * jnp.linalg.norm(jax.lax.stop_gradient(A), 1) * (1 + jnp.arange(m) / m)
    d, V = jnp.linalg.eigh(A - U @ image.T - image @ U.T + (U * away) @ U.T)
    force = A @ n0
    g, radius = V.T @ (force - U @ (U.T @ force)), jnp.sqrt(1 - n0 @ n0)

    def newton(t, d, g):
        x = g / (d - t)
        return t - (jnp.linalg.norm(x) / radius - 1) * (x @ x) / (x @ (x / (d - t)))

    still = jax.lax.stop_gradient((d, g))
    start = jnp.min(still[0] - jnp.abs(still[1]) / radius)
    t = jax.lax.fori_loop(0, 50, lambda _, t: newton(t, *still), start)
    return n0 - V @ (g / (d - newton(jax.lax.stop_gradient(t), d, g)))


def paper_lanczos(A, C, b, *, tolerance, interval, max_steps=3000):
    """Algorithm 4 of Zhou, Bai and Li, with the residual checked every `interval` steps.

    It does not reorthogonalise. It updates in place through SciPy's BLAS alone, whose threads
    would otherwise compete with those of NumPy's.
    """
    U, R = scipy.linalg.qr(C, mode="economic", check_finite=False)
    n0 = U @ scipy.linalg.solve_triangular(R, b, trans=1)
    radius = np.sqrt(1 - n0 @ n0)

    def project(w):
        return blas.dgemv(-1.0, U, blas.dgemv(1.0, U, w, trans=1), 1.0, w, overwrite_y=True)

    b0 = project(A @ n0)
    size = np.sqrt(b0 @ b0)
    basis = np.empty((max_steps + 1, len(n0)))  # Rows that are never written cost nothing.
    np.multiply(b0, 1 / size, out=basis[0])
    alpha, beta = np.zeros((2, max_steps))
    for k in range(max_steps):
        w = A @ basis[k]
        if k:
            blas.daxpy(basis[k - 1], w, a=-beta[k - 1])
        alpha[k] = blas.ddot(basis[k], w)
        w = project(blas.daxpy(basis[k], w, a=-alpha[k]))
        beta[k] = np.sqrt(blas.ddot(w, w))
        np.multiply(w, 1 / beta[k], out=basis[k + 1])
        if (k + 1) % interval == 0:
            d, V = scipy.linalg.eigh_tridiagonal(alpha[: k + 1], beta[:k], check_finite=False)
            y = blas.dgemv(-size, V, V[0] / (d - secular_root(d, size * V[0], radius)))
            if beta[k] * abs(y[-1]) <= tolerance:
                break
    return blas.dgemv(1.0, basis[: len(y)].T, y, 1.0, n0)
