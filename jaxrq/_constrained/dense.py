"""The direct solver."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Inexact

from .._core.dtypes import epsilon
from .._core.lanes import any_lane, when_batched
from .._core.options import rounding_level, swamping_level
from .._core.vectors import Real, add_scaled, inner, matmul, norm, reciprocal, scale, select
from .._linalg.secular import response_in_ball, response_on_sphere, solve_secular, step_to_sphere
from .._linalg.tridiagonal import Tridiagonal, resolvent, solve_with_derivative, watch
from .._operators.dense import HermitianMatrix
from .solver import Apply, Controls, Outcome, Solver
from .sphere import Point, Sphere

MAX_MATERIALISED_SIZE = 2048
# Below this size, and outside a batch, the shortcut takes longer to compile than it saves.
_SHORTCUT_FROM = 257
_REFINEMENTS = 4


class _Found(NamedTuple):
    """A minimiser, with the fields of `Outcome` that prove it. A `lower_bound` of -inf does not."""

    vector: Inexact[Array, " n"]
    inside: Bool[Array, ""]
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
        operators = [sphere.operator] + ([] if sphere.mass is None else [sphere.mass.operator])
        if size > MAX_MATERIALISED_SIZE and not all(
            isinstance(operator, HermitianMatrix) for operator in operators
        ):
            raise ValueError(
                f"`solver=Dense()` makes a sparse or matrix-free operator dense only up to "
                f"{MAX_MATERIALISED_SIZE:,} unknowns, but there are {size:,}. Use `Lanczos()`, or "
                "pass arrays."
            )
        standard, matrix, factor = _standard_form(sphere)
        matrix = jnp.where(controls.active, matrix, 0)
        attempt = _shortcut if size >= _SHORTCUT_FROM else when_batched(_shortcut, _nothing)
        found = attempt(standard, matrix, controls.active)
        unsolved = controls.active & ~jnp.isfinite(found.lower_bound)
        found = jax.lax.cond(
            any_lane(unsolved),
            lambda: select(unsolved, _by_eigenvectors(standard, matrix, unsolved), found),
            lambda: found,
        )
        y = found.vector
        y = y if factor is None else solve_triangular(factor, y, trans="C", lower=True)
        point = sphere.evaluate(sphere.retract(y, found.inside))
        if factor is not None:
            point, found = _refined(sphere, point, found, controls.active)

        steps = jnp.where(controls.active, jnp.int32(min(1, controls.max_steps)), 0)
        if controls.report is not None:
            controls.report(controls.active, steps, point.residual)
        return Outcome.initial(sphere, controls.history, certify=False)._replace(
            point=point,
            lowest=found.lowest,
            coupling=found.coupling,
            lower_bound=found.lower_bound,
            norm=found.norm,
            num_steps=steps,
            num_matvecs=jnp.where(controls.active, jnp.int32(size + 1), 0),
        )

    def _approximate_inverse(self, sphere: Sphere, apply: Apply) -> Apply:
        matrix = jax.vmap(apply, 1, 1)(jnp.eye(len(sphere.linear), dtype=sphere.linear.dtype))
        factor = jnp.linalg.cholesky(matrix)
        return lambda x: jax.scipy.linalg.cho_solve((factor, True), x)


def _refined(
    sphere: Sphere, start: Point, found: _Found, active: Bool[Array, ""]
) -> tuple[Point, _Found]:
    """Newton's steps on the pencil itself win back the digits that dividing by B has cost."""
    mass = sphere.mass
    assert mass is not None
    size, dtype, project = len(sphere.linear), sphere.linear.dtype, sphere.subspace.project
    # The multiplier that was found is known to within this, and so are the eigenvalues.
    doubt = rounding_level(found.norm)

    def step(state: tuple[Point, Array, Array]) -> tuple[Point, Array, Array]:
        (y, multiplier, residual, *_), steps, _ = state
        H, B = (x._matrix(size, dtype) for x in (sphere.operator, mass.operator))
        K = add_scaled(scale(1 / sphere.unit, H), -multiplier, B)
        outward = project(sphere.weigh(y))
        gradient = add_scaled(project(sphere.apply(y)) + sphere.linear, -multiplier, outward)
        sides = jnp.stack([gradient, outward], axis=1)
        x, w = jnp.linalg.solve(sphere.subspace.compress(K, sphere.norm), sides).T
        change = jnp.where(found.inside, 0, inner(outward, x) / inner(outward, w))
        point = sphere.evaluate(sphere.retract(add_scaled(y - x, change, w), found.inside))
        better = (point.residual < residual) & (point.multiplier <= found.lower_bound + doubt)
        return select(better, point, state[0]), steps + 1, better

    def unfinished(state: tuple[Point, Array, Array]) -> Bool[Array, ""]:
        return state[2] & ~sphere.is_stationary(state[0], found.norm) & (state[1] < _REFINEMENTS)

    point = jax.lax.while_loop(unfinished, step, (start, jnp.int32(0), active))[0]
    # The doubt excuses nothing unless it is small beside the multiplier.
    bound = found.lower_bound + jnp.minimum(doubt, swamping_level(jnp.abs(point.multiplier)))
    return point, found._replace(lower_bound=bound)


def _shortcut(*problem: Any) -> _Found:
    # JAX has no tridiagonal reduction on a TPU.
    return jax.lax.platform_dependent(*problem, cpu=_by_tridiagonal, default=_nothing)


def _nothing(sphere: Sphere, *_: Any) -> _Found:
    infinity = jnp.full_like(sphere.norm, jnp.inf)
    return _Found(
        sphere.random, jnp.array(False), infinity, 0 * sphere.norm, -infinity, sphere.norm
    )


def _by_tridiagonal(sphere: Sphere, H: Inexact[Array, "n n"], active: Bool[Array, ""]) -> _Found:
    """The easy case, at a third of the cost of an eigendecomposition."""
    # With g as its border, the reduction of H also takes g to a multiple of e1.
    bordered = jnp.pad(jnp.concatenate([sphere.linear.conj()[None], H]), [(0, 0), (1, 0)])
    reflectors, diagonal, off_diagonal, taus = jax.lax.linalg.tridiagonal(bordered.conj().T)
    T, g = Tridiagonal(diagonal[1:], jnp.append(off_diagonal[1:], 0 * sphere.norm)), off_diagonal[0]
    operator_norm = jnp.maximum(sphere.norm, jnp.max(jnp.hypot(*T)))
    size, eps = jnp.int32(len(H)), epsilon(H.dtype)

    ceiling = jnp.inf if sphere.ceiling is None else sphere.ceiling
    multiplier = solve_secular(
        lambda t: resolvent(T, size, t).moments.scaled(g),
        lower=-3 * operator_norm - jnp.abs(g),
        upper=jnp.minimum(T.diagonal[0] - jnp.abs(g), ceiling),
        resolution=eps * operator_norm,
        active=active & (g != 0),
    )
    x, w = scale(-g, solve_with_derivative(T, size, multiplier))
    inside = multiplier >= ceiling
    tau = jnp.where(inside, 0, step_to_sphere(inner(x, x), inner(x, w), inner(w, w)))
    y = add_scaled(x, tau, w)
    slack = sphere.slack(multiplier, operator_norm, jnp.ones_like(tau))
    bound = multiplier + slack + eps**0.5 * operator_norm
    error = tau**2 * norm(w) + jnp.where(inside, 0, jnp.abs(inner(y, y) - 1)) * operator_norm
    proved = watch(T, size, bound).definite & (error <= rounding_level(operator_norm) / 4)

    vector = jax.lax.linalg.ormqr(reflectors[1:, :-1], taus, y.astype(H.dtype)[:, None])[:, 0]
    bound = jnp.where(proved, bound, -jnp.inf)
    return _nothing(sphere)._replace(
        vector=vector, inside=inside, lower_bound=bound, norm=operator_norm
    )


def _by_eigenvectors(sphere: Sphere, H: Inexact[Array, "n n"], active: Bool[Array, ""]) -> _Found:
    """Every case. A lane that is not active decomposes a zero matrix, which takes no time."""
    eigenvalues, eigenvectors = jnp.linalg.eigh(jnp.where(active, H, 0), symmetrize_input=False)
    operator_norm = jnp.maximum(sphere.norm, jnp.max(jnp.abs(eigenvalues)))
    lowest = eigenvalues[0]
    pair = Point(eigenvectors[:, 0], lowest, jnp.zeros_like(lowest), lowest, jnp.ones_like(lowest))
    z, coupling = sphere.orient(pair, operator_norm)

    components = matmul(sphere.linear.conj(), eigenvectors).conj()
    response = response_on_sphere(eigenvalues, jnp.abs(components).at[0].set(-coupling), active)
    y = matmul(eigenvectors, response.astype(H.dtype).at[0].set(0) * components)
    y, inside = add_scaled(y, response[0] * coupling, z), jnp.array(False)
    if sphere.ceiling is not None:
        response, inside = response_in_ball(eigenvalues, jnp.abs(components), operator_norm)
        y = jnp.where(inside, matmul(eigenvectors, scale(response, components)), y)
        coupling = jnp.where(inside, 0, coupling)
    return _Found(y, inside, lowest, coupling, lowest, operator_norm)


def _standard_form(
    sphere: Sphere,
) -> tuple[Sphere, Inexact[Array, "n n"], Inexact[Array, "n n"] | None]:
    """The problem without B, its matrix, and the L with `B = LL'` whose adjoint leads there.

    Outside the subspace the matrix has an eigenvalue that is safely above the lowest one inside.
    """
    size, dtype, mass = len(sphere.linear), sphere.linear.dtype, sphere.mass
    H = scale(1 / sphere.unit, sphere.operator._matrix(size, dtype))
    plain = sphere._replace(mass=None, preconditioner=None)
    if mass is None:
        return plain, sphere.subspace.compress(H, 1.5 * sphere.norm), None
    L = mass.factor
    if L is None:
        B = mass.operator._matrix(size, dtype)
        L = jnp.linalg.cholesky(sphere.subspace.compress(B, jnp.ones_like(mass.norm)))
    above = 1.5 * sphere.norm * reciprocal(sphere.inner(sphere.random, sphere.random))
    H = solve_triangular(L, sphere.subspace.compress(H, above), lower=True)
    H = solve_triangular(L, H.conj().T, lower=True)
    linear = solve_triangular(L, sphere.linear, lower=True)
    return plain._replace(linear=linear), (H + H.conj().T) / 2, L
