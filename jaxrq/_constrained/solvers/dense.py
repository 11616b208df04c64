"""The direct solver."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact, Int

from ..._core.accuracy import rounding_level
from ..._core.dtypes import epsilon
from ..._core.lanes import any_lane, when_batched
from ..._core.precision import matmul
from ..._core.vectors import Real, inner, norm, reciprocal, select
from ..._linalg.cg import Linear
from ..._linalg.definite import Cholesky, Square
from ..._linalg.householder import tridiagonalise
from ..._linalg.secular import response_in_ball, response_on_sphere, solve_secular, step_to_sphere
from ..._linalg.tridiagonal import Jacobi, resolvent, solve_with_derivative, sturm_sequence
from ..._pencil.shifted import Shifted, ShiftedSolver
from ..._pencil.subspace import combination, coordinates
from ..sphere import Point, Solver, SolverResult, SphereProblem

# Below this size, and outside a batch, the shortcut takes longer to compile than it saves.
_SHORTCUT_FROM = 257
# Each shifted decomposition resolves eigenvalues about `32 eps` times smaller than the last.
_MAX_SHIFTS = 4
# The most by which the norm may exceed the terms of the multiplier without them.
SWAMPS = 8


class Located(NamedTuple):
    """A minimiser, with the fields of `SolverResult` that prove it. A bound of -inf does not.

    The eigenvalues near the multiplier are known to the rounding level of `norm`.
    """

    vector: Inexact[Array, " n"]
    inside: Bool[Array, ""]
    multiplier: Real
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

    @property
    def _needs_matrices(self) -> bool:
        return True

    def solve(self, problem: SphereProblem) -> SolverResult:
        size, dtype, active = len(problem.linear), problem.linear.dtype, problem.active
        H = problem.A.operator._matrix(size, dtype) * problem.A.factor
        if problem.B is None:
            found = _minimise(problem, _compressed(problem, H))
        else:
            found = _minimise_with_mass(problem, H)
        found, whole = self._resolved(problem, H, found)
        y = problem._normalise(found.vector, found.inside) if problem.ball else found.vector
        steps = jnp.where(active, min(1, problem.max_steps), 0)
        if problem.progress is not None:
            problem._report(active, steps, problem.evaluate(problem.retract(y)).residual)
        return SolverResult(
            y,
            num_steps=steps,
            num_matvecs=jnp.where(active, size, 0),
            lower_bound=found.lower_bound,
            lowest=found.lowest,
            coupling=found.coupling,
            norm=found.norm,
            proved=True,
            inverse=_Materialised(),
            whole=whole,
        )

    def _resolved(
        self, sphere: SphereProblem, H: Square, found: Located
    ) -> tuple[Located, Inexact[Array, " n"] | None]:
        return _with_small_rows_resolved(sphere, H, found)


class QuickDense(Dense):
    """It proves nothing where the large eigenvalues swamp the low ones."""

    def _resolved(self, sphere: SphereProblem, H: Square, found: Located) -> tuple[Located, None]:
        own = _own_size(sphere, H, found)
        bound = jnp.where(found.norm > SWAMPS * own, -jnp.inf, found.lower_bound)
        return found._replace(lower_bound=bound + rounding_level(own)), None


class _Materialised(ShiftedSolver):
    """It factorises the system that it is given, if that is definite."""

    def preconditioner(self, system: Shifted) -> Linear | None:
        if system.lifted is None:
            return super().preconditioner(system)
        identity = jnp.eye(system.pencil.space.size, dtype=system.pencil.dtype)
        return Cholesky.of(jax.vmap(system.lifted, 1, 1)(identity)).solve


def _compressed(sphere: SphereProblem, H: Square) -> Square:
    """H on the null space. Outside it gets an eigenvalue safely above the lowest inside."""
    # The norm is only a lower bound. A Rayleigh quotient is sure to reach the lowest eigenvalue.
    x = sphere.probe
    energy = jnp.maximum(inner(x, matmul(H, x)), sphere.norm * inner(x, x))
    return sphere.subspace.compress(H, 1.5 * energy * reciprocal(sphere.inner(x, x)))


def _minimise(sphere: SphereProblem, H: Square) -> Located:
    """For B = I, and an H whose eigenvalues outside the null space are out of the way."""
    H, tridiagonal = jnp.where(sphere.active, H, 0), len(H) >= _SHORTCUT_FROM
    found = (_shortcut if tridiagonal else when_batched(_shortcut, _nothing))(sphere, H)
    unsolved = sphere.active & ~jnp.isfinite(found.lower_bound)

    def decomposed() -> Located:
        # A lane that is not active decomposes a zero matrix, which takes no time.
        vectors, values = jax.lax.linalg.eigh(jnp.where(unsolved, H, 0), symmetrize_input=False)
        size = jnp.maximum(sphere.norm, jnp.maximum(-values[0], values[-1]))
        return select(unsolved, _minimum_in_span(sphere, values, vectors, size, unsolved), found)

    return jax.lax.cond(any_lane(unsolved), decomposed, lambda: found)


def _minimise_with_mass(sphere: SphereProblem, H: Square) -> Located:
    """Divide by B."""
    factor = sphere.cholesky
    if factor is None:  # This solver has taken over from an iteration.
        factor = Cholesky.of(sphere.subspace.compress(_mass_matrix(sphere)))
    # One solve takes g along, since two batched LAPACK calls that run at once can deadlock.
    half = factor.from_residuals(jnp.column_stack([_compressed(sphere, H), sphere.linear]))
    standard = factor.from_residuals(half[:, :-1].conj().T)
    plain = dataclasses.replace(sphere, B=None, linear=half[:, -1], linear_norm=norm(half[:, -1]))
    found = _minimise(plain, (standard + standard.conj().T) / 2)
    return found._replace(vector=factor.to_vectors(found.vector))


def _mass_matrix(sphere: SphereProblem) -> Square:
    size, dtype = sphere.space.size, sphere.dtype
    return (
        jnp.eye(size, dtype=dtype) if sphere.B is None else sphere.B.operator._matrix(size, dtype)
    )


def _own_size(sphere: SphereProblem, H: Square, found: Located) -> Real:
    """That of the terms of the multiplier, which bounds how well it is determined."""
    sizes = jnp.abs(sphere.subspace.mask(sphere.centre + sphere.radius * found.vector))
    terms = jnp.sum(sizes[:, None] * jnp.abs(H) * sizes)
    terms += jnp.abs(found.multiplier) * inner(sizes, sizes)
    square = jnp.minimum(sphere.inner(found.vector, found.vector), 1)
    return jnp.where(square > 0, terms / square, found.norm)


class _Resolved(NamedTuple):
    """`whole` is as in `SolverResult`, and `shifts` counts the decompositions that were added."""

    found: Located
    whole: Inexact[Array, " n"]
    shifts: Int[Array, ""]


def _with_small_rows_resolved(
    sphere: SphereProblem, H: Square, found: Located
) -> tuple[Located, Inexact[Array, " n"]]:
    """Where the large eigenvalues swamp the low ones, divide by `H - shift B` instead.

    With the shift below the spectrum that matrix is definite, and its Cholesky factor is as
    accurate as its entries however they are graded. The low eigenvalues then dominate.
    """
    B, subspace, eps = _mass_matrix(sphere), sphere.subspace, epsilon(H.dtype)

    def unresolved(state: _Resolved) -> Bool[Array, ""]:
        swamped = state.found.norm > SWAMPS * _own_size(sphere, H, state.found)
        return sphere.active & swamped & (state.shifts < _MAX_SHIFTS)

    def shift_and_invert(state: _Resolved) -> _Resolved:
        old = state.found
        # A shift that hugs the lowest eigenvalue would let that one swamp the others.
        share = 1 / jnp.maximum(inner(old.vector, old.vector), 1)
        margin = jnp.maximum(share, eps**0.5) * _own_size(sphere, H, old)
        margin = jnp.maximum(margin, 2 * rounding_level(old.norm))
        shift = jnp.minimum(old.multiplier, old.lowest) - margin
        K = H - shift * B
        scales = subspace.mask(jax.lax.rsqrt(jnp.abs(K.diagonal())))
        if subspace.is_iterative:
            scales = jnp.ones_like(scales)
        scaled = subspace.rescaled(scales)
        factor = Cholesky.of(scaled.compress(scales[:, None] * K * scales))
        inverse = factor.standard_form(scaled.compress(scales[:, None] * B * scales, 0.0))
        vectors, inverses = jax.lax.linalg.eigh(-inverse)
        inverses = jnp.maximum(-inverses, -eps * inverses[0])
        W = scales[:, None] * scaled.project(factor.to_vectors(vectors))
        roots, size = jax.lax.rsqrt(inverses), jnp.maximum(1 / inverses[0], jnp.abs(shift))
        spectrum = shift + 1 / inverses, W * roots, size, unresolved(state)

        def solve(rhs: Array) -> Array:
            return matmul(W, coordinates(W.T, rhs))

        if sphere.ball:
            new, whole = _minimum_in_span(sphere, *spectrum), state.whole
        else:
            # The centre reaches into the largest rows, whose rounding would swamp g and the answer.
            # The feasible point of least energy keeps out of them.
            x = sphere.centre
            if (U := scaled.basis) is not None:
                normal = combination(coordinates(U, x * reciprocal(scales)), U)
                x = jnp.where(scales > 0, scales * normal, x)
            x -= solve(matmul(K, x))
            along = coordinates(W.T, matmul(B, x)) * roots
            radius = jnp.sqrt(1 - inner(x, matmul(B, x)) + inner(along, along))
            components, z = -along / (inverses * radius), spectrum[1][:, 0]
            new = minimum_in_eigenbasis(sphere, spectrum[0], components, z, *spectrum[2:])
            whole = x + matmul(W, new.vector * radius * (new.multiplier - shift) / roots)
            # One step of refinement makes the tiny entries accurate by themselves.
            whole -= solve(matmul(H, whole) - new.multiplier * matmul(B, whole))
            new = new._replace(vector=(whole - sphere.centre) / sphere.radius)
        sound = jnp.isfinite(new.multiplier + norm(new.vector))
        failed = state._replace(shifts=jnp.int32(_MAX_SHIFTS))
        return select(sound, _Resolved(new, whole, state.shifts + 1), failed)

    first = _Resolved(found, jnp.full_like(found.vector, jnp.nan), jnp.int32(0))
    found, whole, _ = jax.lax.while_loop(unresolved, shift_and_invert, first)
    # The eigenvalues are known to the rounding of their terms.
    return found._replace(
        lower_bound=found.lower_bound + rounding_level(_own_size(sphere, H, found))
    ), whole


def _minimum_in_span(
    sphere: SphereProblem,
    values: Array,
    vectors: Inexact[Array, "n k"],
    size: Real,
    active: Bool[Array, ""],
) -> Located:
    """Every case, in the span of eigenpairs or Ritz pairs that ascend and have `V'BV = I`."""
    components = matmul(sphere.linear.conj(), vectors).conj()
    found = minimum_in_eigenbasis(sphere, values, components, vectors[:, 0], size, active)
    return found._replace(vector=matmul(vectors, found.vector))


def minimum_in_eigenbasis(
    sphere: SphereProblem,
    values: Array,
    components: Inexact[Array, " k"],
    z: Inexact[Array, " n"],
    size: Real,
    active: Bool[Array, ""],
) -> Located:
    """The same in coordinates, from the `components` of g and the first vector z."""
    lowest, first = values[0], jnp.arange(len(values)) == 0
    length = jnp.ones_like(size) if sphere.B is None else norm(z)
    pair = Point(lowest, jnp.zeros_like(size), lowest, length)
    phase, coupling = sphere._orient(z, pair, size, components[0])
    turned = jnp.where(first, phase * coupling, components)
    response, multiplier = response_on_sphere(values, jnp.abs(turned), active)
    y, inside = response * turned, jnp.array(False)
    if sphere.ball:
        response, inside = response_in_ball(values, jnp.abs(components), size)
        y = jnp.where(inside, response * components, y)
        multiplier, coupling = (jnp.where(inside, 0, x) for x in (multiplier, coupling))
    return Located(y, inside, multiplier, lowest, coupling, lowest, size)


def _shortcut(sphere: SphereProblem, H: Square) -> Located:
    # JAX has no tridiagonal reduction on a TPU. On a GPU it takes the lanes of a batch in turn,
    # where the eigensolver takes small matrices all at once.
    if len(H) < _SHORTCUT_FROM:
        return jax.lax.platform_dependent(sphere, H, cpu=_by_tridiagonal, default=_nothing)
    return jax.lax.platform_dependent(sphere, H, tpu=_nothing, default=_by_tridiagonal)


def _nothing(sphere: SphereProblem, H: Square) -> Located:
    zero, inside = jnp.zeros_like(sphere.norm), jnp.array(False)
    return Located(sphere.probe, inside, zero, zero + jnp.inf, zero, zero - jnp.inf, sphere.norm)


def _by_tridiagonal(sphere: SphereProblem, H: Square) -> Located:
    """The easy case, at a third of the cost of an eigendecomposition."""
    # With g as its border, the reduction of H also takes g to a multiple of e1.
    bordered = jnp.pad(jnp.concatenate([sphere.linear.conj()[None], H]), [(0, 0), (1, 0)])
    rotation, diagonal, off_diagonal = tridiagonalise(bordered.conj().T)
    T, g = Jacobi(diagonal[1:], jnp.pad(off_diagonal[1:], (0, 1))), off_diagonal[0]
    size = jnp.maximum(sphere.norm, jnp.max(jnp.hypot(*T)))
    rows, eps, ceiling = jnp.int32(len(H)), epsilon(H.dtype), 0 if sphere.ball else jnp.inf
    multiplier = solve_secular(
        lambda t: resolvent(T, rows, t).moments.scaled(g),
        lower=-3 * size - jnp.abs(g),
        upper=jnp.minimum(T.diagonal[0] - jnp.abs(g), ceiling),
        resolution=eps * size,
        active=sphere.active & (g != 0),
    )
    x, w = solve_with_derivative(T, multiplier, -g)
    inside = multiplier >= ceiling
    tau = jnp.where(inside, 0, step_to_sphere(inner(x, x), inner(x, w), inner(w, w)))
    y = x + tau * w
    bound = multiplier + sphere._slack(multiplier, size, 1.0) + eps**0.5 * size
    error = tau**2 * norm(w) + jnp.where(inside, 0, jnp.abs(inner(y, y) - 1)) * size
    proved = sturm_sequence(T, rows, bound).definite & (error <= rounding_level(size) / 4)

    vector = rotation.apply(jnp.pad(y, (1, 0)).astype(H.dtype)[:, None], adjoint=False)[1:, 0]
    return _nothing(sphere, H)._replace(
        vector=vector,
        inside=inside,
        multiplier=multiplier,
        lower_bound=jnp.where(proved, bound, -jnp.inf),
        norm=size,
    )
