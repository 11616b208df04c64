"""The solver on factorisations of `K = H - s B`.

A shift s at which K is definite on the subspace lies below the spectrum. Let x be the feasible
point of least energy under K. The minimiser then has `v = x + (multiplier - s) T v` for
`T = K^-1 B`, and block Lanczos on T finds it together with the lowest eigenvector, which the hard
case needs and which tells how far s may rise. The minimum is global once s has reached the
multiplier. All vectors come out of solves, so rows of any size keep their own accuracy.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact, Int

from ..._core import blocks
from ..._core.accuracy import MOST_ERROR, rounding_level
from ..._core.dtypes import epsilon
from ..._core.lanes import in_turn_if_large, lane_maximum, only_if
from ..._core.precision import matmul
from ..._core.vectors import Real, all_finite, inner, norm, select
from ..._linalg.block_lanczos import Krylov, Run
from ..._linalg.factor.shifted_matrix import Factor, Tall
from ..._linalg.secular import step_to_sphere
from ..._pencil.factored import (
    Factored,
    Inertia,
    Matrices,
    count_below,
    factorise,
    lower_shift,
    shifted_matrices,
)
from ..sphere import Solver, SolverResult, SphereProblem
from .dense import SWAMPS, Located, minimum_in_eigenbasis

# So many steps cost about as much as a factorisation.
_STEPS_WITH_A_FACTOR = 12
_MAX_FACTORISATIONS = 60


class Factorized(Solver):
    """Solves by a few factorisations of `A - t B`, whose inertia proves the minimum global.

    Its time hardly depends on the conditioning. It needs what `factorize` needs, and a dense `C`
    or a sparse one with few columns. A step takes one solve with the factor.
    """

    @property
    def _factorises(self) -> bool:
        return True

    def solve(self, problem: SphereProblem) -> SolverResult:
        return in_turn_if_large(problem.space.size, _solve, problem)


class _Found(NamedTuple):
    """`at.vector` is the iterate, and z is the lowest eigenvector.

    `at.norm` is the size of the rows in which z lies. `uncertainty` is about how far the lowest
    eigenvalue may lie below that of z.
    """

    at: Located
    z: Inexact[Array, " n"]
    uncertainty: Real
    converged: Bool[Array, ""]
    result: SolverResult

    def slack(self, sphere: SphereProblem, size: Real) -> Real:
        return sphere._slack(self.at.multiplier, size, norm(self.at.vector - _origin(sphere)))


class _Shifts(NamedTuple):
    """The next shift, the highest that was definite, and the lowest that was not."""

    next: Real
    definite: Real
    indefinite: Real


class _Round(NamedTuple):
    """What is known after `number` factorisations, of which `factor` is the last."""

    running: Bool[Array, ""]
    number: Int[Array, ""]
    shifts: _Shifts
    factor: Factor
    found: _Found


def _is_swamped(sphere: SphereProblem) -> Bool[Array, ""]:
    return (sphere.norm > SWAMPS * sphere._bulk) & (not sphere.ball)


def _origin(sphere: SphereProblem) -> Inexact[Array, " n"]:
    """What the iterate is y plus. Beside huge rows that is the centre, so that it is `v / radius`.

    y and g would have to cancel the centre in those rows. Elsewhere they are the more accurate.
    """
    return jnp.where(_is_swamped(sphere), sphere.centre / sphere.radius, 0)


def _solve(sphere: SphereProblem) -> SolverResult:
    matrices, far, no = shifted_matrices(sphere), sphere.norm + jnp.inf, jnp.array(False)

    def one_round(old: _Round) -> _Round:
        shift, definite, indefinite = old.shifts
        factor = factorise(sphere, matrices, 1.0, -shift)
        inertia = count_below(sphere, matrices, factor, False, 2)
        # The first shift can fail for being singular alone, which bounds nothing.
        shifts = _Shifts(
            shift,
            jnp.where(inertia.definite, jnp.maximum(definite, shift), definite),
            jnp.where(~inertia.definite & (old.number > 0), shift, indefinite),
        )
        method = _ShiftInvert(sphere, matrices, factor, shift)
        found = only_if(inertia.definite & ~old.found.converged, method.improve, old.found)
        found, shifts, solved = _next_shift(sphere, found, shifts, inertia)
        spent = ~found.converged & (found.result.num_steps >= sphere.max_steps)
        done = (solved & inertia.definite) | spent | jnp.isnan(found.at.multiplier)
        return _Round(
            ~done & (old.number < _MAX_FACTORISATIONS), old.number + 1, shifts, factor, found
        )

    y = sphere.start()
    start = SolverResult(y, 0, 0, sphere.floor, norm=sphere.norm, history=sphere.history)
    at = Located(_origin(sphere) + y, no, far, far, 0 * sphere.norm, -far, sphere.norm)
    # The caller's zero is where a stiff matrix has its lowest eigenvalues.
    shift = -sphere.offset if sphere.ball else jnp.maximum(-sphere.offset, sphere.floor)
    first = _Round(
        running=sphere.active & (sphere.max_steps > 0),
        number=jnp.int32(0),
        shifts=_Shifts(shift, -far, far),
        factor=matrices.no_factor(),
        found=_Found(at, sphere.probe, far, no, start),
    )
    _, _, shifts, factor, found = jax.lax.while_loop(lambda state: state.running, one_round, first)
    return found.result._replace(
        vector=select(sphere.active, found.at.vector - _origin(sphere), y),
        whole=jnp.where(
            found.converged & _is_swamped(sphere), sphere.radius * found.at.vector, jnp.nan
        ),
        lower_bound=shifts.definite,
        lowest=found.at.lowest,
        coupling=found.at.coupling,
        proved=True,
        inverse=Factored(matrices, factor),
    )


def _next_shift(
    sphere: SphereProblem, found: _Found, shifts: _Shifts, inertia: Inertia
) -> tuple[_Found, _Shifts, Bool[Array, ""]]:
    """Just above the multiplier, as far as the lowest eigenvalue seems to allow that.

    The flag says that the shifts so far prove the minimum global.
    """
    multiplier, lowest = found.at.multiplier, found.at.lowest
    whole = found.slack(sphere, found.result.norm)
    slack = jnp.minimum(found.slack(sphere, found.at.norm), whole)
    # The slack is for an eigenvalue that does lie there. Only if a sharper shift fails is it used.
    clear = (lowest - multiplier > 2 * slack) & (shifts.indefinite > multiplier + slack)
    sharp = jnp.minimum(MOST_ERROR / 8 * jnp.abs(multiplier + sphere.offset), 2 * slack)
    below = jnp.where(clear, 0, jnp.where(shifts.indefinite > multiplier, sharp, 2 * whole))
    converged = found.converged & (shifts.indefinite > multiplier - 1.25 * whole)

    above = multiplier + (lowest - multiplier) / 16
    margin = jnp.maximum(jnp.minimum(2 * found.uncertainty, (lowest - shifts.definite) / 2), slack)
    proving = jnp.where(clear, above, multiplier - 0.75 * below)
    wish = jnp.where(converged, proving, jnp.minimum(above, lowest - margin))
    higher = jnp.where(wish < shifts.indefinite, wish, (shifts.definite + shifts.indefinite) / 2)
    scale = jnp.minimum(sphere.norm, sphere._bulk)
    lower = lower_shift(shifts.next, -sphere.offset, scale, inertia, sphere.space.size)
    shift = jnp.where(shifts.definite == -jnp.inf, lower, higher)
    solved = converged & (shifts.definite >= multiplier - below)
    return found._replace(converged=converged), shifts._replace(next=shift), solved


class _ShiftInvert(NamedTuple):
    """`factor` is that at the `shift`, and is definite on the subspace."""

    sphere: SphereProblem
    matrices: Matrices
    factor: Factor
    shift: Real

    def _solve(self, R: Tall) -> Tall:
        if self.sphere.subspace.is_constrained:
            return self.matrices.solve(self.factor, R).X
        return self.matrices.inverse(self.factor, R)

    def improve(self, old: _Found) -> _Found:
        """Two corrections give x. Later ones make the tiny entries of v accurate by themselves."""
        sphere, origin, swamped = self.sphere, _origin(self.sphere), _is_swamped(self.sphere)
        linear, scale = (
            jnp.where(swamped, 0, sphere.linear),
            jnp.where(swamped, sphere.radius**2, 1),
        )

        def turn(number: Array, found: _Found) -> _Found:
            v = origin + sphere.project(found.at.vector - origin)
            multiplier = jnp.where(number < 2, self.shift, found.at.multiplier)
            mass_image = sphere.mass(v)
            residual = sphere.A(v) - multiplier * mass_image + linear
            correction, w = self._solve(jnp.column_stack([residual, mass_image])).T
            v -= correction
            length = step_to_sphere(*(scale * sphere.inner(*x) for x in ((v, v), (v, w), (w, w))))
            v += jnp.where((number < 2) | found.at.inside, 0, length) * w
            found = found._replace(at=found.at._replace(vector=v))
            return only_if(number == 1, self._lanczos, found)

        first = old._replace(at=old.at._replace(vector=origin))
        found = jax.lax.fori_loop(
            np.int32(0), 3 + lane_maximum(swamped.astype(np.int32)), turn, first
        )
        # Where the solves overflow, the last point stands and the search ends.
        ended = old._replace(at=old.at._replace(multiplier=jnp.nan * self.shift))
        found = select(all_finite(found.at.vector), found, ended)
        at, y = found.at, sphere.retract(found.at.vector - _origin(sphere))
        point = sphere.evaluate(y)
        # A distant shift leaves its rounding in the multiplier, which the point does not.
        change = point.multiplier - at.multiplier
        change *= jnp.abs(change) <= rounding_level(at.norm)
        at = at._replace(multiplier=at.multiplier + change, lowest=at.lowest + change)
        # Beside the centre, a small radius magnifies the rounding of y.
        point = point._replace(length=point.length * jax.lax.rsqrt(scale))
        # At an eigenvalue to rounding, a nearer shift would only spoil the point. A count decides.
        tied = at.lowest - at.multiplier <= rounding_level(sphere._bulk) / 8
        return found._replace(
            at=at,
            converged=(found.converged | tied) & sphere.is_stationary(point),
            result=found.result._replace(num_matvecs=found.result.num_matvecs + 4),
        )

    def _lanczos(self, old: _Found) -> _Found:
        """From x, which `old` holds, until v is found or another shift would be better."""
        sphere, eps = self.sphere, epsilon(self.shift.dtype)
        start = jnp.where(sphere.linear_norm > 0, old.at.vector - _origin(sphere), 0)

        def step(state: tuple[Run, _Found, Array, Array]) -> tuple[Run, _Found, Array, Array]:
            run, (*_, result), count, _ = state
            count += 1
            run = run.extend(krylov, 2, jnp.int32(2), 2 * lane_maximum(count))
            nu, vectors = run.ritz_pairs(jnp.negative)
            nu, z = jnp.maximum(nu, eps * nu[0]), run.combine(vectors[:, :1])[:, 0]
            along = blocks.gram(vectors, run.coordinates(sphere.mass(start[:, None])))[:, 0]
            size = inner(abs(z), abs(sphere.A(sphere.signs(0) * z))) / inner(z, z)
            size = jnp.maximum(size, jnp.maximum(1 / nu[0], jnp.abs(self.shift)))
            at = minimum_in_eigenbasis(
                sphere, self.shift + 1 / nu, -along / nu, z, size, sphere.active
            )
            weights = jnp.column_stack([matmul(vectors, at.vector), vectors[:, 0]])
            mixed = run.combine(jnp.column_stack([weights[:, 0], run.residuals(weights)]))
            y, rise = mixed[:, 0], at.multiplier - self.shift
            errors = blocks.lengths(sphere.mass(mixed[:, 1:]))
            residual, uncertainty = rise**2 * errors[0], errors[1] / nu[0] / (nu[0] + errors[1])

            at = at._replace(vector=_origin(sphere) + y)
            found = _Found(at, z, uncertainty, jnp.array(False), result)
            slack, length = found.slack(sphere, size), norm(y)
            accurate = residual <= sphere._requested(at.multiplier, length) / 2
            accurate |= jnp.abs(rise) * errors[0] <= 8 * eps * length
            settled = uncertainty < jnp.maximum(at.lowest - at.multiplier, slack) / 4
            settled = (settled & (count > 1)) | (rise < -slack)
            # So near the spectrum, the rounding of x swamps what it has along other vectors.
            near = jnp.abs(rise) * nu[0] > eps**-0.25
            steps, value = result.num_steps + 1, at.multiplier + inner(sphere.linear, y)
            sphere._report(True, steps, residual)
            history = result.history and result.history.record(steps, residual, value)
            found = found._replace(
                converged=accurate & settled & ~near,
                result=result._replace(
                    num_steps=steps,
                    num_matvecs=result.num_matvecs + 1,
                    history=history,
                    norm=jnp.maximum(sphere.norm, jnp.abs(at.lowest)),
                ),
            )
            more = ~found.converged & ~(near & (count > 1)) & (count < _STEPS_WITH_A_FACTOR)
            return run, found, count, more & (steps < sphere.max_steps)

        both = jnp.column_stack([start, old.z])
        krylov = Krylov(lambda X: self._solve(sphere.mass(X)), lambda _: both, sphere.B)
        run = Run.begin(both, 2 * _STEPS_WITH_A_FACTOR + 2)
        first = run, old, jnp.int32(0), jnp.array(True)
        return jax.lax.while_loop(lambda state: state[3], step, first)[1]
