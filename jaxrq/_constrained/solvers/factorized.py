"""The solver on factorisations of `H - t B`.

A shift t at which that is definite on the null space lies below the spectrum. Its factor then
preconditions two iterations at once: for the minimiser, and for the lowest eigenvector, which the
hard case needs and which tells how far t may rise. The minimum is global once t has reached the
multiplier.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact, Int

from ..._core import blocks
from ..._core.accuracy import ROUNDING_MULTIPLE
from ..._core.dtypes import epsilon
from ..._core.lanes import any_lane, in_turn_if_large
from ..._core.vectors import Real, inner, matmul, select
from ..._linalg.factor.shifted_matrix import Factor, ShiftedMatrix, Tall, further_down
from ..._linalg.orthonormal import orthonormalise
from ..._operators.base import Columns, LinearMap
from ..sphere import Point, Preconditioner, Solver, SolverResult, SphereProblem
from .dense import minimum_in_span

# So many steps cost about as much as a factorisation.
_STEPS_WITH_A_FACTOR = 10
_MAX_FACTORISATIONS = 60


class _Inverse(LinearMap):
    """The inverse on the null space. Where no factor is `valid`, the identity.

    `correction` is `Z (U'Z)^-1`, for the normals U and their solutions Z.
    """

    matrices: ShiftedMatrix
    factor: Factor
    normals: Inexact[Array, "n m"] | None
    correction: Inexact[Array, "n m"] | None
    valid: Bool[Array, ""]

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrices.size, self.matrices.size

    @property
    def dtype(self) -> np.dtype:
        return self.matrices.storage.A.dtype

    def solve(self, R: Tall) -> Tall:
        X = self.matrices.inverse(self.factor, R)
        return X if self.normals is None else blocks.remove(X, self.correction, self.normals)

    def _product(self, x: Columns) -> Columns:
        def solved() -> Columns:
            return jnp.where(self.valid, self.solve(x.reshape(len(x), -1)).reshape(x.shape), x)

        return jax.lax.cond(any_lane(self.valid), solved, lambda: x)


class _Iterate(NamedTuple):
    """`pair` holds the point y and the eigenvector z, and `earlier` those of the step before.

    `doubt` is about how far the lowest eigenvalue may lie below that of z.
    """

    pair: Tall
    earlier: Tall
    point: Point
    doubt: Real
    at_rest: Bool[Array, ""]
    result: SolverResult


class _Shifts(NamedTuple):
    """The next shift, the highest that was definite, and the lowest that was not."""

    next: Real
    definite: Real
    indefinite: Real


class Factorized(Solver):
    """Solves by a few factorisations of `A - t B`, whose inertia proves the minimum global.

    Its time hardly depends on the conditioning. It needs what `factorize` needs, and a dense `C`
    or a sparse one with few columns. A step takes one solve with the factor.
    """

    @property
    def _factorises(self) -> bool:
        return True

    def solve(self, problem: SphereProblem) -> SolverResult:
        start = SolverResult(
            problem.start(), 0, 0, problem.floor, norm=problem.norm, history=problem.history
        )
        return in_turn_if_large(len(start.vector), _solve, problem, start)


class _Round(NamedTuple):
    """What is known after `number` factorisations, of which `inverse` is the last."""

    running: Bool[Array, ""]
    number: Int[Array, ""]
    shifts: _Shifts
    at: _Iterate
    inverse: _Inverse


def _solve(sphere: SphereProblem, result: SolverResult) -> SolverResult:
    y, U = result.vector, sphere.null_space.basis
    mass = None if sphere.mass is None else sphere.mass.operator
    matrices = ShiftedMatrix.of(sphere.operator, mass, sphere.null_space.free, len(y), y.dtype)

    def one_round(old: _Round) -> _Round:
        shift, definite, indefinite = old.shifts
        inverse = _factorise(sphere, matrices, shift)
        definite = jnp.where(inverse.valid, jnp.maximum(definite, shift), definite)
        # The first shift can fail for being singular alone, which bounds nothing.
        bounds = ~inverse.valid & (old.number > 0)
        shifts = _Shifts(shift, definite, jnp.where(bounds, shift, indefinite))
        at = _descend(sphere, inverse, shifts, old.at)
        done = (inverse.valid & _is_solved(sphere, at, shifts)) | jnp.isnan(at.point.residual)
        done |= (at.result.num_steps >= sphere.max_steps) | (old.number >= _MAX_FACTORISATIONS)
        shift = _next_shift(sphere, at, shifts, inverse.factor.num_negative)
        return _Round(~done, old.number + 1, shifts._replace(next=shift), at, inverse)

    far, no = jnp.full_like(sphere.norm, jnp.inf), jnp.array(False)
    pair, normals = jnp.column_stack([y, sphere.random]), None if U is None else U.T
    # The caller's zero is where a stiff matrix has its lowest eigenvalues.
    shift = -sphere.shift if sphere.ball else jnp.maximum(-sphere.shift, sphere.floor)
    first = _Round(
        running=sphere.active & (result.num_steps < sphere.max_steps),
        number=jnp.int32(0),
        shifts=_Shifts(shift, -far, far),
        at=_Iterate(pair, jnp.zeros_like(pair), Point(far, far, far, far), far, no, result),
        inverse=_Inverse(matrices, matrices.no_factor(), normals, normals, no),
    )
    end = jax.lax.while_loop(lambda state: state.running, one_round, first)
    found = end.at.result._replace(
        vector=end.at.pair[:, 0], lower_bound=end.shifts.definite, out_of_steps=False, proved=True
    )
    inverse = Preconditioner(end.inverse, jnp.ones_like(sphere.norm), None)
    return select(sphere.active, found, result)._replace(inverse=inverse)


def _factorise(sphere: SphereProblem, matrices: ShiftedMatrix, shift: Real) -> _Inverse:
    """It is `valid` if `H - shift B` is definite on the null space."""
    factor, U = matrices.factorise(1 / sphere.unit, -shift), sphere.null_space.basis
    if U is None:
        return _Inverse(matrices, factor, None, None, factor.definite)
    # The random column shows whether refinement converges, and so whether the inertia holds.
    Z, _, backward = matrices.solve(factor, jnp.column_stack([U.T, sphere.random]))
    schur, absent = blocks.gram(U.T, Z[:, :-1]), blocks.peaks(U.T) == 0
    size = jnp.max(jnp.abs(schur))
    schur += jnp.diag(jnp.where(absent, jnp.where(size > 0, size, 1), 0))
    vectors, values = jax.lax.linalg.eigh(schur)
    sound = jnp.all(backward <= ROUNDING_MULTIPLE * epsilon(shift.dtype))
    sound &= jnp.min(jnp.abs(values)) > 4 * epsilon(shift.dtype) * size
    # Each negative eigenvalue that the constraints remove is one of the Schur complement.
    definite = factor.num_negative == jnp.sum(values < 0, dtype=np.int32)
    correction = matmul(Z[:, :-1], matmul(vectors / values, vectors.conj().T))
    return _Inverse(matrices, factor, U.T, correction, sound & definite)


def _descend(
    sphere: SphereProblem, inverse: _Inverse, shifts: _Shifts, start: _Iterate
) -> _Iterate:
    """Steps with one factor, until the point is found or another shift would be better."""

    def step(state: tuple[_Iterate, Int[Array, ""], Array]) -> tuple:
        new, count = _step(sphere, inverse, shifts.next, state[0]), state[1] + 1
        multiplier, lowest = new.point.multiplier, new.result.lowest
        slack = sphere._slack(multiplier, new.result.norm, new.point.length)
        settled = new.doubt < jnp.maximum((lowest - multiplier) / 4, slack / 4)
        done = new.at_rest & (settled | (shifts.definite > multiplier + slack))
        distant = lowest - multiplier > 30 * (lowest - shifts.next)
        more = (count < 2) | ~(done | distant | (count >= _STEPS_WITH_A_FACTOR))
        return new, count, more & (new.result.num_steps < sphere.max_steps)

    return jax.lax.while_loop(lambda state: state[2], step, (start, jnp.int32(0), inverse.valid))[0]


def _step(sphere: SphereProblem, inverse: _Inverse, shift: Real, old: _Iterate) -> _Iterate:
    """The best point and vector in the span of the last two pairs and the corrections."""
    matvec, mass, project = (
        jax.vmap(f, 1, 1) for f in (sphere.matvec, sphere.mass_matvec, sphere.project)
    )
    metric = None if sphere.mass is None else mass
    result, known = old.result, jnp.isfinite(old.point.multiplier)
    values = jnp.where(known, jnp.stack([old.point.multiplier, result.lowest]), shift)
    R = matvec(old.pair) - mass(old.pair) * values
    R = project(R.at[:, 0].add(sphere.linear))
    # The first step is one of inverse iteration, from g and from the random vector.
    R = jnp.where(known, R, jnp.column_stack([sphere.linear, sphere.random]))
    corrections = inverse.solve(R)

    # Orthonormalising magnifies what rounding left of the normals, so it is projected out again.
    span = blocks.at_unit_size(blocks.join(old.pair, corrections, old.earlier))
    basis = project(orthonormalise(project(span), metric))
    turn, squares = jax.lax.linalg.eigh(blocks.gram(basis, mass(basis)))
    present = squares > 0.25
    polish = turn * jax.lax.rsqrt(jnp.where(present, squares, jnp.inf))
    H = blocks.gram(polish, matmul(blocks.gram(basis, matvec(basis)), polish))
    H += jnp.diag(jnp.where(present, 0, 2 * jnp.sum(jnp.abs(H)) + epsilon(H.dtype) * result.norm))
    rotation, lows = jax.lax.linalg.eigh(H)
    vectors = matmul(basis, matmul(polish, rotation))
    found = minimum_in_span(sphere, lows, vectors, result.norm, jnp.array(True))

    y = sphere._normalise(found.vector, found.inside)
    point = sphere.evaluate(y)
    # Among eigenvalues that are equal to rounding, the step may pick a less accurate mixture.
    slack = sphere._slack(old.point.multiplier, result.norm, old.point.length)
    kept = sphere.is_stationary(old.point, result.norm) & (old.point.residual < point.residual)
    kept &= old.point.multiplier <= lows[0] + slack / 2
    y, point = select(kept, (old.pair[:, 0], old.point), (y, point))
    pair, steps = jnp.column_stack([y, vectors[:, 0]]), result.num_steps + 1
    wanted = sphere._requested(point.multiplier, point.length)
    at_rest = (point.residual <= wanted) | (2 * point.residual > old.point.residual)
    at_rest &= sphere.is_stationary(point, result.norm)
    doubt = jnp.sqrt(jnp.abs(inner(R[:, 1], corrections[:, 1]) * (lows[0] - shift)))
    sphere._report(True, steps, point.residual)
    result = result._replace(
        num_steps=steps,
        num_matvecs=result.num_matvecs + 9,
        lowest=lows[0],
        coupling=found.coupling,
        history=result.history and result.history.record(steps, point.residual, point.value),
    )
    doubt = jnp.where(known, doubt, lows[0] - shift)
    return _Iterate(pair, old.pair, point, doubt, at_rest, result)


def _is_solved(sphere: SphereProblem, at: _Iterate, shifts: _Shifts) -> Bool[Array, ""]:
    multiplier, lowest = at.point.multiplier, at.result.lowest
    slack = sphere._slack(multiplier, at.result.norm, at.point.length)
    # The slack is for an eigenvalue that does lie there, since it can be vast in a graded problem.
    clear = (lowest - multiplier > 2 * slack) & (shifts.indefinite > multiplier + slack)
    return at.at_rest & (shifts.definite >= multiplier - jnp.where(clear, 0, 2 * slack))


def _next_shift(
    sphere: SphereProblem, at: _Iterate, shifts: _Shifts, num_negative: Int[Array, ""]
) -> Real:
    """Just above the multiplier, as far as the lowest eigenvalue seems to allow that."""
    multiplier, lowest = at.point.multiplier, at.result.lowest
    slack = sphere._slack(multiplier, at.result.norm, at.point.length)
    margin = jnp.maximum(jnp.minimum(2 * at.doubt, (lowest - shifts.definite) / 2), slack)
    wish = jnp.minimum(multiplier + (lowest - multiplier) / 16, lowest - margin)
    higher = jnp.where(wish < shifts.indefinite, wish, (shifts.definite + shifts.indefinite) / 2)
    distance = further_down(-sphere.shift - shifts.next, sphere.norm, num_negative, len(at.pair))
    return jnp.where(shifts.definite == -jnp.inf, -sphere.shift - distance, higher)
