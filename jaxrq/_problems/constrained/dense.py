"""The direct solver."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact

from ..._ground.dtypes import epsilon
from ..._ground.lanes import any_lane, when_batched
from ..._ground.operators.dense import HermitianMatrix, matmul
from ..._ground.options import rounding_level
from ..._ground.vectors import Real, add_scaled, inner, norm, normalise, scale, select
from ..._kernels.secular import diagonal_moments, solve_secular, step_to_sphere
from ..._kernels.tridiagonal import Tridiagonal, resolvent, solve_with_derivative, watch
from .sphere import Apply, Controls, Outcome, Point, Solver, Sphere

MAX_MATERIALISED_SIZE = 2048
# Below this size, and outside a batch, the shortcut takes longer to compile than it saves.
_SHORTCUT_FROM = 257


class _Found(NamedTuple):
    """A minimiser, with the fields of `Outcome` that prove it. A `lower_bound` of -inf does not."""

    vector: Inexact[Array, " n"]
    lowest: Real
    coupling: Real
    lower_bound: Real
    norm: Real


class Dense(Solver):
    """Solves through a factorisation of the whole matrix, which proves that the minimum is global.

    It takes O(n^3) time and O(n^2) memory, whatever the conditioning, and is the default up to
    256 unknowns. A sparse or matrix-free `A` is made dense, which is refused past 2,048 unknowns.
    The method is that of Gander, Golub and von Matt.
    """

    def _minimise(self, sphere: Sphere, controls: Controls) -> Outcome:
        size = len(sphere.linear)
        if size > MAX_MATERIALISED_SIZE and not isinstance(sphere.operator, HermitianMatrix):
            raise ValueError(
                f"`solver=Dense()` makes a sparse or matrix-free `A` dense only up to "
                f"{MAX_MATERIALISED_SIZE:,} unknowns, but there are {size:,}. Use `Lanczos()`, or "
                "pass `A` as an array."
            )
        matrix = jnp.where(controls.active, _projected_matrix(sphere), 0)
        attempt = _shortcut if size >= _SHORTCUT_FROM else when_batched(_shortcut, _nothing)
        found = attempt(sphere, matrix, controls.active)
        unsolved = controls.active & ~jnp.isfinite(found.lower_bound)
        found = jax.lax.cond(
            any_lane(unsolved),
            lambda: select(unsolved, _by_eigenvectors(sphere, matrix, unsolved), found),
            lambda: found,
        )
        point = sphere.evaluate(normalise(sphere.subspace.project(found.vector)))

        steps = jnp.where(controls.active, jnp.int32(min(1, controls.max_steps)), 0)
        if controls.report is not None:
            controls.report(controls.active, steps, point.residual)
        matvecs = jnp.where(controls.active, jnp.int32(size + 1), 0)
        _, lowest, coupling, bound, largest = found
        return Outcome(
            point,
            lowest,
            coupling,
            bound,
            largest,
            jnp.array(False),
            steps,
            matvecs,
            controls.history,
        )

    def _approximate_inverse(self, apply: Apply, like: Inexact[Array, " n"]) -> Apply:
        matrix = jax.vmap(apply, 1, 1)(jnp.eye(len(like), dtype=like.dtype))
        factor = jnp.linalg.cholesky(matrix)
        return lambda x: jax.scipy.linalg.cho_solve((factor, True), x)


def _shortcut(*problem: Any) -> _Found:
    # JAX has no tridiagonal reduction on a TPU.
    return jax.lax.platform_dependent(*problem, cpu=_by_tridiagonal, default=_nothing)


def _nothing(sphere: Sphere, *_: Any) -> _Found:
    infinity = jnp.full_like(sphere.norm, jnp.inf)
    return _Found(sphere.random, infinity, 0 * sphere.norm, -infinity, sphere.norm)


def _by_tridiagonal(sphere: Sphere, H: Inexact[Array, "n n"], active: Bool[Array, ""]) -> _Found:
    """The easy case, at a third of the cost of an eigendecomposition."""
    # With g as its border, the reduction of H also takes g to a multiple of e1.
    bordered = jnp.pad(jnp.concatenate([sphere.linear.conj()[None], H]), [(0, 0), (1, 0)])
    reflectors, diagonal, off_diagonal, taus = jax.lax.linalg.tridiagonal(bordered.conj().T)
    T, g = Tridiagonal(diagonal[1:], jnp.append(off_diagonal[1:], 0 * sphere.norm)), off_diagonal[0]
    operator_norm = jnp.maximum(sphere.norm, jnp.max(jnp.hypot(*T)))
    size, eps = jnp.int32(len(H)), epsilon(H.dtype)

    multiplier = solve_secular(
        lambda t: resolvent(T, size, t).moments.scaled(g),
        lower=-3 * operator_norm - jnp.abs(g),
        upper=T.diagonal[0] - jnp.abs(g),
        resolution=eps * operator_norm,
        active=active & (g != 0),
    )
    x, w = scale(-g, solve_with_derivative(T, size, multiplier))
    tau = step_to_sphere(inner(x, x), inner(x, w), inner(w, w))
    y = add_scaled(x, tau, w)
    bound = multiplier + sphere.slack(multiplier, operator_norm) + eps**0.5 * operator_norm
    error = tau**2 * norm(w) + jnp.abs(inner(y, y) - 1) * operator_norm
    proved = watch(T, size, bound).definite & (error <= rounding_level(operator_norm) / 4)

    vector = jax.lax.linalg.ormqr(reflectors[1:, :-1], taus, y.astype(H.dtype)[:, None])[:, 0]
    bound = jnp.where(proved, bound, -jnp.inf)
    return _nothing(sphere)._replace(vector=vector, lower_bound=bound, norm=operator_norm)


def _by_eigenvectors(sphere: Sphere, H: Inexact[Array, "n n"], active: Bool[Array, ""]) -> _Found:
    """Every case. A lane that is not active decomposes a zero matrix, which takes no time."""
    eigenvalues, eigenvectors = jnp.linalg.eigh(jnp.where(active, H, 0), symmetrize_input=False)
    operator_norm = jnp.maximum(sphere.norm, jnp.max(jnp.abs(eigenvalues)))
    lowest = eigenvalues[0]
    pair = Point(eigenvectors[:, 0], lowest, jnp.zeros_like(lowest), lowest)
    z, coupling = sphere.orient(pair, operator_norm)

    # Measured from the lowest eigenvalue, the root keeps its relative accuracy however close.
    gaps = eigenvalues - lowest
    components = matmul(sphere.linear.conj(), eigenvectors).conj()
    sizes = jnp.abs(components).at[0].set(-coupling)
    root = solve_secular(
        lambda t: diagonal_moments(gaps - t, sizes),
        lower=-norm(sizes),
        upper=jnp.min(gaps - sizes),
        resolution=-epsilon(H.dtype) * coupling,
        active=active,
    )
    tau = step_to_sphere(*diagonal_moments(gaps - root, sizes)[:3])
    response = -(1 + tau / (gaps - root)) / (gaps - root)
    y = matmul(eigenvectors, response.astype(H.dtype).at[0].set(0) * components)
    y = add_scaled(y, response[0] * coupling, z)
    return _Found(y, lowest, coupling, lowest, operator_norm)


def _projected_matrix(sphere: Sphere) -> Inexact[Array, "n n"]:
    """`PHP + s (I - P)`, with s safely above the lowest eigenvalue on the subspace."""
    (free, normals), size, dtype = sphere.subspace, len(sphere.linear), sphere.linear.dtype
    H, s = scale(1 / sphere.unit, sphere.operator._matrix(size, dtype)), 1.5 * sphere.norm
    if free is not None:
        H = jnp.where(free[:, None] & free[None], H, scale(s, jnp.eye(size, dtype=dtype)))
    # With `P = I - UU'` the result is `H - UW' - WU'`, for a W as thin as U. Both are held as rows.
    images = matmul(normals.conj(), H).conj()
    block = add_scaled(matmul(images, normals.conj().T), s, jnp.eye(len(normals), dtype=dtype))
    W = images - matmul(block, normals) / 2
    return H - matmul(jnp.concatenate([normals, W]).T, jnp.concatenate([W, normals]).conj())
