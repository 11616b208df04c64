"""The principal angles between two subspaces.

A cosine says nothing of an angle below `sqrt(eps)`, nor a sine of one that near to a right angle.
So each angle comes from both (Björck and Golub; Knyazev and Argentati).
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from ._core.dtypes import as_numbers, epsilon, has_own_precision, working_dtype
from ._core.implicit import custom_jvp, substitute, undefined_derivative
from ._core.vectors import Real, all_finite, matmul, reciprocal, scale
from ._linalg.proportion import at_unit_size

# Sines, cosines or angles that differ by no more than this many `eps` are equal.
_TIE = 8


def principal_angles(X: Any, Y: Any) -> Float[Array, " k"]:
    """The principal angles between the spans of `X` and `Y`, ascending, from 0 to pi / 2.

    Each has an absolute error of a few `eps` times the condition number of the bases, taken with
    their columns at unit length. `scipy.linalg.subspace_angles` has the opposite order.

    The gradient is always finite. It is right for a simple angle, and for any smooth, symmetric
    function of repeated ones, such as the sum of their squares. An angle of 0 or pi / 2 is a kink,
    and gets the gradient zero. Second derivatives are NaN if an angle is repeated or at a kink,
    except for the `p + q - n` angles that the dimensions hold at zero.

    Args:
        X: A basis as columns, real or complex, of shape `(n, p)` or `(n,)`. The columns may be of
            any scale. If they depend on each other to rounding, or are not finite, the angles and
            their derivatives are NaN.
        Y: Likewise, of shape `(n, q)` or `(n,)`.

    Returns:
        `min(p, q)` angles, in radians.

    Example:
        >>> import numpy as np, jaxrq
        >>> X = np.array([[1.0, 0], [0, 1], [0, 0]])
        >>> Y = np.array([[5.0, 0], [0, 1], [0, 1]])
        >>> print(np.degrees(jaxrq.principal_angles(X, Y)).round(3))
        [ 0. 45.]
    """
    return _angles(*_as_bases(X, Y))


def subspace_distance(X: Any, Y: Any) -> Real:
    """The sine of the largest of the `principal_angles`, whose arguments it takes.

    For subspaces of one dimension it is the 2-norm of the difference of their projectors. For
    others it is how far the smaller is from lying in the larger, and zero if it does.

    The gradient is zero at distance zero. Where the largest angle is repeated it is that of one
    of them, and second derivatives are NaN; what the smaller angles do is of no account.

    Example:
        >>> import numpy as np, jaxrq
        >>> print(f"{jaxrq.subspace_distance(np.array([1.0, 0]), np.array([-2, 2e-14])):.3e}")
        1.000e-14

    References:
        Absil, Mahony, Sepulchre and Van Dooren, A Grassmann-Rayleigh quotient iteration for
        computing invariant subspaces, equation (3.4).
    """
    return _distance(*_as_bases(X, Y))


def _as_bases(X: Any, Y: Any) -> tuple[Inexact[Array, "n p"], Inexact[Array, "n q"]]:
    """Both as blocks in their working dtype, the wider first."""
    blocks, types = [], []
    for name, given in (("X", X), ("Y", Y)):
        array = as_numbers(given, name)
        block = array[:, None] if array.ndim == 1 else array
        if block.ndim != 2 or not 0 < block.shape[1] <= block.shape[0]:
            raise ValueError(
                f"`{name}` must be a vector, or have shape (n, p) with 1 <= p <= n, but has shape "
                f"{array.shape}. The basis vectors are its columns. Use `jax.vmap` for a batch."
            )
        blocks.append(block)
        types.append(jax.ShapeDtypeStruct((), array.dtype, weak_type=not has_own_precision(given)))
    X, Y = (block.astype(working_dtype(*types)) for block in blocks)
    if len(X) != len(Y):
        raise ValueError(f"`X` and `Y` must have as many rows, but have {len(X)} and {len(Y)}.")
    return (X, Y) if X.shape[1] >= Y.shape[1] else (Y, X)


@jax.jit
def _angles(X: Inexact[Array, "n p"], Y: Inexact[Array, "n q"]) -> Float[Array, " q"]:
    inside, outside, invalid = _split(X, Y)
    (n, p), q = X.shape, Y.shape[1]
    # The subspaces share at least this many dimensions, however they move.
    shared = max(p + q - n, 0)

    def angles(inside: Array, outside: Array, irregular: Array) -> Array:
        sines = _singular_values(outside, irregular[::-1], 0, q - shared)[::-1]
        return jnp.arctan2(sines, _singular_values(inside, irregular, shared, q))

    found = angles(*jax.lax.stop_gradient((inside, outside)), jnp.zeros(q - shared, bool))
    close = jnp.diff(jnp.pad(found, 1, constant_values=(0, math.pi / 2))) <= _tie(found)
    found = angles(inside, outside, close[:-1] | close[1:])
    return _unless(invalid, X, Y, jnp.pad(found, (shared, 0)))


@jax.jit
def _distance(X: Inexact[Array, "n p"], Y: Inexact[Array, "n q"]) -> Real:
    _, outside, invalid = _split(X, Y)
    if X.shape[0] == X.shape[1]:
        return _unless(invalid, X, Y, jnp.zeros((), X.real.dtype))
    sines = jnp.pad(_svd(jax.lax.stop_gradient(outside))[1], (0, 1))
    (sine,) = _singular_values(outside, sines[:1] - sines[1:2] <= _tie(sines), 0, 1)
    return _unless(invalid, X, Y, substitute(sine > 1, jnp.ones_like(sine), sine))


def _split(
    X: Inexact[Array, "n p"], Y: Inexact[Array, "n q"]
) -> tuple[Inexact[Array, "p q"], Inexact[Array, "n q"], Bool[Array, ""]]:
    """The parts of an orthonormal basis of Y inside and outside X, and whether either is no basis.

    The singular values of the two parts are the cosines and the sines.
    """
    (X, X_invalid), (Y, Y_invalid) = _orthonormal(X), _orthonormal(Y)
    inside = matmul(X.conj().T, Y)
    outside = Y - matmul(X, inside)
    # The rounding errors of the long sums lie in the span of X, and would pass for a small sine.
    return inside, outside - matmul(X, matmul(X.conj().T, outside)), X_invalid | Y_invalid


def _orthonormal(X: Inexact[Array, "n p"]) -> tuple[Inexact[Array, "n p"], Bool[Array, ""]]:
    """An orthonormal basis of the span, or of any other if the flag says that X is no basis."""
    X = jax.vmap(at_unit_size, 1, (1, 0))(X)[0]
    still = jax.lax.stop_gradient(X)
    R = jnp.linalg.qr(jnp.where(all_finite(still), still, 0), mode="r")
    values = jnp.linalg.svdvals(scale(reciprocal(jnp.linalg.norm(R, axis=0))[None], R))
    invalid = ~(values[-1] > (16 + len(X) ** 0.5) * epsilon(X.dtype) * values[0])
    return jnp.linalg.qr(substitute(invalid, jnp.eye(len(X), len(R), dtype=X.dtype), X))[0], invalid


def _unless(
    invalid: Bool[Array, ""], X: Array, Y: Array, result: Float[Array, "*k"]
) -> Float[Array, "*k"]:
    """`result`, or NaN with a derivative that is NaN in all of X and Y."""
    result += jnp.where(invalid, jnp.sum(X).real + jnp.sum(Y).real, 0)
    result = substitute(invalid, jnp.full_like(result, jnp.nan), result)
    return undefined_derivative(invalid, result)


def _tie(x: Array) -> float:
    return _TIE * epsilon(x.dtype)


@functools.partial(custom_jvp, nondiff_argnums=(2, 3))
def _singular_values(M: Array, irregular: Array, start: int, stop: int) -> Array:
    """Those from `start` to `stop`, descending. The `irregular` ones have no second derivative."""
    return _svd(M)[1][start:stop]


@_singular_values.def_jvp
def _(start: int, stop: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    M, irregular = primals
    U, values, V = (part[..., start:stop] for part in _svd(M))
    # The NaN needs a tangent to ride on, and that of a tied vector may be zero.
    rider = jnp.sum(M - jax.lax.stop_gradient(M))
    V = undefined_derivative(irregular, V + jnp.where(irregular, rider, 0)[None])
    slopes = jnp.sum(U.conj() * matmul(tangents[0], V), axis=0).real
    # At zero the singular vectors are rounding noise.
    slopes *= jnp.where(values > _tie(M), jnp.ones_like(values), 0)
    return _singular_values(M, irregular, start, stop), slopes


@custom_jvp
def _svd(M: Array) -> tuple[Array, Array, Array]:
    """`M = U diag(values) V'` for a tall M. Unlike JAX's, its derivative passes over ties."""
    U, values, V_adjoint = jnp.linalg.svd(M, full_matrices=False)
    return U, values, V_adjoint.conj().T


@_svd.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (M,), (dM,) = primals, tangents
    U, values, V = _svd(M)
    moved = matmul(dM, V)
    D = matmul(U.conj().T, moved)
    d_values = jnp.diagonal(D).real

    gaps = values[None] - values[:, None]
    gaps = jnp.where(jnp.abs(gaps) > _tie(M), gaps * (values[None] + values[:, None]), 0)
    half = scale(values[:, None], D)
    dV = matmul(V, scale(reciprocal(gaps), half + half.conj().T))
    inverse = reciprocal(jnp.where(values > _tie(M), values, 0))
    dU = scale(inverse[None], moved + matmul(M, dV) - scale(d_values[None], U))
    return (U, values, V), (dU, d_values, dV)
