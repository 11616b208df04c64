"""Rayleigh quotients: estimates of lam in `A x = lam B x` from an approximate eigenvector.

Unlike the solvers, these take `A` and `B` as they are, symmetric or not.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact

from ._core.dtypes import Numbers, as_numbers, epsilon, working_dtype
from ._core.implicit import custom_jvp, substitute
from ._core.precision import matmul
from ._core.stages import as_stage
from ._core.vectors import norm, power_of_two, vdot
from ._linalg.proportion import Proportion, Scalar, at_unit_size, ratio
from ._operators.convert import MatrixPair, OperatorLike, as_matrix_pair

__all__ = [
    "chordal_distance",
    "harmonic_quotient",
    "homogeneous_pair",
    "homogeneous_quotient",
    "matrix_quotient",
    "rayleigh_quotient",
    "residual_quotient",
    "trace_quotient",
]

_Points: TypeAlias = Numbers | tuple[Numbers, Numbers]


def rayleigh_quotient(A: OperatorLike, u: Numbers, *, B: OperatorLike | None = None) -> Scalar:
    """`u'Au / u'Bu`.

    Args:
        A: An operator, in any form that `as_operator` takes.
        u: A vector of any length but zero, which gives NaN. Use `jax.vmap` for several.
        B: An operator, or `None` for the identity.

    Example:
        >>> import numpy as np, jaxrq
        >>> print(jaxrq.rayleigh_quotient(np.diag([1.0, 3.0]), np.ones(2)))
        2.0
    """
    return _rayleigh(*as_matrix_pair(A, B, u))


def residual_quotient(A: OperatorLike, u: Numbers, *, B: OperatorLike | None = None) -> Scalar:
    """`(Bu)'Au / |Bu|^2`, the t that minimises `|Au - t Bu|`.

    Without `B` it is `rayleigh_quotient`, whose arguments it takes.
    """
    return _residual(*as_matrix_pair(A, B, u))


def harmonic_quotient(
    A: OperatorLike, u: Numbers, *, B: OperatorLike | None = None, target: ArrayLike = 0.0
) -> Scalar:
    """`w'Au / w'Bu` with `w = (A - target B) u`, which suits eigenvalues near `target`.

    It is `target` where w is zero, and otherwise inf where `w'Bu` is. The other arguments are
    those of `rayleigh_quotient`.
    """
    target = as_numbers(target, "target")
    if target.shape != ():
        raise ValueError(f"`target` must be a scalar, but has shape {target.shape}.")
    return _harmonic(*as_matrix_pair(A, B, u, target), target)


def homogeneous_quotient(A: OperatorLike, u: Numbers, *, B: OperatorLike | None = None) -> Scalar:
    """The t that minimises `|Au - t Bu| / sqrt(1 + |t|^2)`.

    It lies between `residual_quotient` and `harmonic_quotient`: near the first where they are
    small, and near the second where they are large. So unlike them it does not simply scale with
    `A`. The arguments are those of `rayleigh_quotient`.

    References:
        Ferrandi and Hochstenbach, A homogeneous Rayleigh quotient with applications in gradient
        methods, equations (11) and (27).
    """
    return _homogeneous(*as_matrix_pair(A, B, u))


def homogeneous_pair(
    A: OperatorLike, u: Numbers, *, B: OperatorLike | None = None
) -> tuple[Scalar, Scalar]:
    """The `(a1, a2)` of unit length that minimises `|a1 Bu - a2 Au|`, with `a2 >= 0`.

    `a1 / a2` is `homogeneous_quotient`, and an infinite eigenvalue is `(1, 0)`. The arguments are
    those of `rayleigh_quotient`.
    """
    return _pair(*as_matrix_pair(A, B, u))


def matrix_quotient(
    A: OperatorLike, Y: Numbers, *, B: OperatorLike | None = None
) -> Inexact[Array, "p p"]:
    """`(Y'BY)^-1 Y'AY`, whose eigenvalues are the Ritz values of the span of `Y`.

    `Y` has shape `(n, p)` or `(n,)`. Its columns may be of any scale; if they depend on each other
    the result is NaN.
    """
    Y = as_numbers(Y, "Y")
    return _matrix(*as_matrix_pair(A, B, Y[:, None] if Y.ndim == 1 else Y, block=True))


def trace_quotient(A: OperatorLike, Y: Numbers, *, B: OperatorLike | None = None) -> Scalar:
    """The trace of `matrix_quotient`, which depends only on the span of `Y`."""
    return jnp.trace(matrix_quotient(A, Y, B=B))


def chordal_distance(a: _Points, b: _Points) -> Float[Array, "..."]:
    """`|a - b| / sqrt((1 + |a|^2) (1 + |b|^2))`, a distance in which infinity is an ordinary point.

    Each argument is a number or an array of them, inf included, or a tuple `(a1, a2)` of
    homogeneous coordinates such as `homogeneous_pair` returns. Arrays broadcast.

    Example:
        >>> import jaxrq
        >>> print(jaxrq.chordal_distance(0.0, float("inf")))
        1.0
    """
    return _chordal(_as_coordinates(a, "a"), _as_coordinates(b, "b"))


@as_stage
def _rayleigh(pencil: MatrixPair, u: Array) -> Scalar:
    u, _ = at_unit_size(u)
    (a, a_unit), (b, b_unit) = map(at_unit_size, pencil.apply(u))
    return a_unit / b_unit * ratio(vdot(u, a), vdot(u, b))


@as_stage
def _residual(pencil: MatrixPair, u: Array) -> Scalar:
    return _proportion(pencil, u).standard()


@as_stage
def _harmonic(pencil: MatrixPair, u: Array, target: Array) -> Scalar:
    a, b = pencil.apply(at_unit_size(u)[0])
    w, _ = at_unit_size(a - target.astype(a.dtype) * b)
    # Here u is an eigenvector, for which any test vector gives the eigenvalue.
    w = jnp.where(norm(w) == 0, at_unit_size(b)[0], w)
    (a, a_unit), (b, b_unit) = at_unit_size(a), at_unit_size(b)
    quotient = ratio(vdot(w, a), vdot(w, b))
    return jnp.where(jnp.isinf(quotient), quotient, a_unit / b_unit * quotient)


@as_stage
def _homogeneous(pencil: MatrixPair, u: Array) -> Scalar:
    return _proportion(pencil, u).homogeneous()


@as_stage
def _pair(pencil: MatrixPair, u: Array) -> tuple[Scalar, Scalar]:
    first, second = _proportion(pencil, u).homogeneous_coordinates()
    direction = jnp.where(second == 0, 1, at_unit_size(second)[0]).conj()
    turn = direction / (norm(direction) * norm((first, second)))
    return turn * first, (turn * second).real.astype(first.dtype)


def _proportion(pencil: MatrixPair, u: Array) -> Proportion:
    return Proportion.of(*pencil.apply(at_unit_size(u)[0]), dot=vdot)


@as_stage
def _matrix(pencil: MatrixPair, Y: Array) -> Array:
    Y, units = jax.vmap(at_unit_size, 1, (1, 0))(Y)
    # Each LAPACK call waits for the one before, and derivatives add none: under `vmap`, two
    # independent calls can wait for each other for ever.
    Q, R = jnp.linalg.qr(jax.lax.stop_gradient(Y))
    U, values, V_adjoint = jnp.linalg.svd(jnp.where(jnp.isnan(Q[0, 0]), 0, R))
    independent = values[-1] > 16 * epsilon(Y.dtype) * values[0]
    # Testing with an orthonormal basis of the span, not with Y, keeps its condition unsquared.
    Q = substitute(jnp.array(True), Q, matmul(Y, matmul(V_adjoint.conj().T / values, U.conj().T)))
    (a, a_unit), (b, b_unit) = map(at_unit_size, pencil.apply(Y))
    identity = jnp.eye(len(R), dtype=Y.dtype)
    G = jnp.where(independent, matmul(Q.conj().T, b), identity)
    H = jnp.hstack([matmul(Q.conj().T, a), identity])
    quotient = _solution(G, H, jnp.linalg.solve(*jax.lax.stop_gradient((G, H))))[:, : len(R)]
    return jnp.where(independent, units / units[:, None] * (a_unit / b_unit), jnp.nan) * quotient


@custom_jvp
def _solution(G: Array, H: Array, X: Array) -> Array:
    """`X = G^-1 H` as a function of G and H. The last columns of H are the identity."""
    return X


@_solution.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    X, (dG, dH, _) = _solution(*primals), tangents
    return X, matmul(X[:, -len(X) :], dH - matmul(dG, X))


def _as_coordinates(point: _Points, name: str) -> tuple[Array, Array]:
    if not isinstance(point, tuple):
        point = (point, 1)
    if len(point) != 2:
        raise ValueError(f"As a tuple, `{name}` must be a pair of homogeneous coordinates.")
    return as_numbers(point[0], name), as_numbers(point[1], name)


@as_stage
def _chordal(a: tuple[Array, Array], b: tuple[Array, Array]) -> Array:
    dtype = working_dtype(*a, *b)

    def moderate(first: Array, second: Array) -> tuple[Array, Array, Array]:
        infinite = jnp.isinf(first)
        first, second = jnp.where(infinite, 1, first), jnp.where(infinite, 0, second)
        sizes = jax.lax.stop_gradient(jnp.maximum(jnp.abs(first), jnp.abs(second)))
        first, second = (1 / power_of_two(sizes) * x for x in (first, second))
        return first, second, jnp.sqrt((first * first.conj() + second * second.conj()).real)

    coordinates = jnp.broadcast_arrays(*(x.astype(dtype) for x in (*a, *b)))
    (a1, a2, a_length), (b1, b2, b_length) = moderate(*coordinates[:2]), moderate(*coordinates[2:])
    return jnp.abs(a1 * b2 - a2 * b1) / (a_length * b_length)
