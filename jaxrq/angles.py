"""The principal angles between two subspaces.

A cosine says nothing of an angle below `sqrt(eps)`, nor a sine of one that near to a right angle.
So each angle comes from both (Björck and Golub; Knyazev and Argentati).

Under `vmap`, two independent LAPACK calls can wait for each other for ever. So each call here takes
its input through a result of the one before, and derivatives only multiply by the factors.
"""

import functools
import math
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from ._core.blocks import at_unit_size
from ._core.compiling import with_numpy_promotion
from ._core.dtypes import Numbers, as_numbers, epsilon, has_own_precision, working_dtype
from ._core.implicit import custom_jvp, substitute, undefined_derivative
from ._core.precision import matmul
from ._core.vectors import Real, all_finite, inner, reciprocal, select

__all__ = ["principal_angles", "squared_chordal_distance", "subspace_distance"]

_SVD: TypeAlias = tuple[Array, Array, Array]
"""U, the values and V in `M = U diag(values) V'`, for a tall M."""

# Sines, cosines or angles that differ by no more than this many `eps` are equal.
_TIE = 8


def principal_angles(X: Numbers, Y: Numbers) -> Float[Array, " k"]:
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


def subspace_distance(X: Numbers, Y: Numbers) -> Real:
    """The sine of the largest of the `principal_angles`, whose arguments it takes.

    For subspaces of one dimension it is the 2-norm of the difference of their projectors. For
    others it is how far the smaller is from lying in the larger, and zero if it does.

    The gradient is zero at distance zero. Where the largest angle is repeated it is that of one
    of them, and second derivatives are NaN; what the smaller angles do is of no account. For a
    loss that is smooth at zero, take `squared_chordal_distance` in place of the square of this.

    Example:
        >>> import numpy as np, jaxrq
        >>> print(f"{jaxrq.subspace_distance(np.array([1.0, 0]), np.array([-2, 2e-14])):.3e}")
        1.000e-14

    References:
        Absil, Mahony, Sepulchre and Van Dooren, A Grassmann-Rayleigh quotient iteration for
        computing invariant subspaces, equation (3.4).
    """
    return _distance(*_as_bases(X, Y))


def squared_chordal_distance(X: Numbers, Y: Numbers) -> Real:
    """The sum of the squared sines of the `principal_angles`, whose arguments it takes.

    It has derivatives of every order everywhere, also where the subspaces coincide or angles
    repeat. Where `X` or `Y` is a vector, it is the square of `subspace_distance`.

    Example:
        >>> import jax, jax.numpy as jnp, jaxrq
        >>> loss = lambda t: jaxrq.squared_chordal_distance(jnp.eye(3, 1), jnp.array([1, t, 0]))
        >>> print(jax.hessian(loss)(0.0))
        2.0
    """
    return _squared_sines(*_as_bases(X, Y))


def _as_bases(X: Numbers, Y: Numbers) -> tuple[Inexact[Array, "n p"], Inexact[Array, "n q"]]:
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
@with_numpy_promotion
def _angles(X: Inexact[Array, "n p"], Y: Inexact[Array, "n q"]) -> Float[Array, " q"]:
    inside, outside, invalid = _split(X, Y)
    (n, p), q = X.shape, Y.shape[1]
    # The subspaces share at least this many dimensions, however they move.
    shared = max(p + q - n, 0)
    of_outside = _decomposed(outside)
    of_inside = _decomposed(jnp.where(jnp.isnan(of_outside[1][0]), 0, inside))

    found = jnp.arctan2(of_outside[1][: q - shared][::-1], of_inside[1][shared:])
    close = jnp.diff(jnp.pad(found, 1, constant_values=(0, math.pi / 2))) <= _tie(found)
    irregular = close[:-1] | close[1:]
    sines = _singular_values(outside, of_outside, irregular[::-1], 0, q - shared)[::-1]
    found = jnp.arctan2(sines, _singular_values(inside, of_inside, irregular, shared, q))
    return _unless(invalid, X, Y, jnp.pad(found, (shared, 0)))


@jax.jit
@with_numpy_promotion
def _distance(X: Inexact[Array, "n p"], Y: Inexact[Array, "n q"]) -> Real:
    _, outside, invalid = _split(X, Y)
    if X.shape[0] == X.shape[1]:
        return _unless(invalid, X, Y, jnp.zeros((), X.real.dtype))
    factors = _decomposed(outside)
    sines = jnp.pad(factors[1], (0, 1))
    (sine,) = _singular_values(outside, factors, sines[:1] - sines[1:2] <= _tie(sines), 0, 1)
    return _unless(invalid, X, Y, substitute(sine > 1, jnp.ones_like(sine), sine))


@jax.jit
@with_numpy_promotion
def _squared_sines(X: Inexact[Array, "n p"], Y: Inexact[Array, "n q"]) -> Real:
    _, outside, invalid = _split(X, Y)
    return _unless(invalid, X, Y, inner(outside, outside))


def _split(
    X: Inexact[Array, "n p"], Y: Inexact[Array, "n q"]
) -> tuple[Inexact[Array, "p q"], Inexact[Array, "n q"], Bool[Array, ""]]:
    """The parts of an orthonormal basis of Y inside and outside X, and whether either is no basis.

    The singular values of the two parts are the cosines and the sines.
    """
    X, invalid = _orthonormal(X, jnp.array(False))
    Y, invalid = _orthonormal(Y, invalid)
    inside = matmul(X.conj().T, Y)
    outside = Y - matmul(X, inside)
    # The rounding errors of the long sums lie in the span of X, and would pass for a small sine.
    return inside, outside - matmul(X, matmul(X.conj().T, outside)), invalid


def _orthonormal(
    X: Inexact[Array, "n p"], invalid: Bool[Array, ""]
) -> tuple[Inexact[Array, "n p"], Bool[Array, ""]]:
    """An orthonormal basis of the span, or of any other if X is no basis or already `invalid`."""
    X = at_unit_size(X)
    still = jax.lax.stop_gradient(X)
    Q, R = jnp.linalg.qr(jnp.where(all_finite(still) & ~invalid, still, 0))
    weights = reciprocal(jnp.linalg.norm(R, axis=0))
    U, values, V = _decomposed(jnp.where(jnp.isnan(Q[0, 0]), 0, R * weights))
    invalid = ~(values[-1] > (16 + len(X) ** 0.5) * epsilon(X.dtype) * values[0])
    inverse = weights[:, None] * matmul(V / values, U.conj().T)
    identity = jnp.eye(len(X), len(R), dtype=X.dtype)
    return _basis(X, *select(invalid, (identity, identity[: len(R)]), (Q, inverse)))[0], invalid


@custom_jvp
def _basis(X: Array, Q: Array, T: Array) -> tuple[Array, Array]:
    """An orthonormal `Q = X T` as a function of X. It moves with the span, and never within it."""
    return Q, T


@_basis.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    Q, T = _basis(*primals)
    moved = matmul(tangents[0], T)
    within = matmul(Q.conj().T, moved)
    return (Q, T), (moved - matmul(Q, within), -matmul(T, within))


def _unless(
    invalid: Bool[Array, ""], X: Array, Y: Array, result: Float[Array, "*k"]
) -> Float[Array, "*k"]:
    """`result`, or NaN with a derivative that is NaN in all of X and Y."""
    result += jnp.where(invalid, jnp.sum(X).real + jnp.sum(Y).real, 0)
    result = substitute(invalid, jnp.full_like(result, jnp.nan), result)
    return undefined_derivative(invalid, result)


def _tie(x: Array) -> float:
    return _TIE * epsilon(x.dtype)


def _decomposed(M: Array) -> _SVD:
    U, values, V_adjoint = jnp.linalg.svd(jax.lax.stop_gradient(M), full_matrices=False)
    return U, values, V_adjoint.conj().T


@functools.partial(custom_jvp, nondiff_argnums=(3, 4))
def _singular_values(M: Array, factors: _SVD, irregular: Array, start: int, stop: int) -> Array:
    """Those from `start` to `stop`, descending. The `irregular` ones have no second derivative."""
    return factors[1][start:stop]


@_singular_values.def_jvp
def _(start: int, stop: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    M, factors, irregular = primals
    U, values, V = (part[..., start:stop] for part in _svd(M, factors))
    # The NaN needs a tangent to ride on, and that of a tied vector may be zero.
    rider = jnp.sum(M - jax.lax.stop_gradient(M))
    V = undefined_derivative(irregular, V + jnp.where(irregular, rider, 0))
    slopes = jnp.sum(U.conj() * matmul(tangents[0], V), axis=0).real
    # At zero the singular vectors are rounding noise.
    slopes *= values > _tie(M)
    return _singular_values(*primals, start, stop), slopes


@custom_jvp
def _svd(M: Array, factors: _SVD) -> _SVD:
    """The factors of M as a function of it. Unlike JAX's, the derivative passes over ties."""
    return factors


@_svd.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    M, dM = primals[0], tangents[0]
    U, values, V = _svd(*primals)
    moved = matmul(dM, V)
    D = matmul(U.conj().T, moved)
    d_values = jnp.diagonal(D).real

    gaps = values - values[:, None]
    gaps = jnp.where(jnp.abs(gaps) > _tie(M), gaps * (values + values[:, None]), 0)
    half = values[:, None] * D
    dV = matmul(V, reciprocal(gaps) * (half + half.conj().T))
    inverse = reciprocal(jnp.where(values > _tie(M), values, 0))
    dU = inverse * (moved + matmul(M, dV) - d_values * U)
    return (U, values, V), (dU, d_values, dV)
