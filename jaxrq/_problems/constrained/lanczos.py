"""The Lanczos solver: up to three runs, which share one compiled loop.

1. From g, as in Algorithm 4 of Zhou, Bai and Li. This finds a stationary point.
2. From a random vector, to show that no eigenvalue lies below that point's multiplier. Usually
   none does, and the solve ends. Otherwise this run goes on to find the lowest eigenvector.
3. From g again, with that eigenvector added to the space. This settles the hard case and the
   nearly hard one.

Where g is zero the problem is an eigenproblem, and the first run is left out.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact, Int

from ..._ground.dtypes import epsilon
from ..._ground.lanes import any_lane, lane_maximum
from ..._ground.operators.sparse import Sparse
from ..._ground.options import static_count, static_flag
from ..._ground.result import History
from ..._ground.vectors import (
    Real,
    add_scaled,
    inner,
    norm,
    normalise,
    reciprocal,
    scale,
    select,
    vdot,
)
from ..._kernels import lanczos
from ..._kernels.secular import step_to_sphere
from ..._kernels.tridiagonal import solve_with_derivative
from .krylov import Projected, Search, Task, clear_of_ghosts, search
from .sphere import Controls, Outcome, Point, Solver, Sphere

_SOLVE, _PROBE, _SOLVE_WITH_EIGENVECTOR, _DONE = range(4)

_DEFAULT_BASIS_SIZE = 256
_DEFAULT_BASIS_ENTRIES = 2**20


class _State(NamedTuple):
    phase: Int[Array, ""]
    eigenvector: Inexact[Array, " n"]
    outcome: Outcome


class Lanczos(Solver):
    """The Lanczos method of Zhou, Bai and Li. It needs only products with `A`.

    Its memory does not grow with the number of steps: basis vectors that it has not kept are
    computed a second time when the answer is put together.

    Args:
        certify: Check, by a second run from a random start, that the minimum is global, and go
            on to the global one if it is not. A check that passes is wrong with probability at
            most 1e-6. Without it, `success` promises a stationary point only, and `hard_case` is
            false unless the problem is an eigenproblem.
        basis_size: How many basis vectors to keep. Each one kept saves a product with `A`, so
            raise it where products are dear. The default is none for a sparse `A`, and otherwise
            256 or as many as fit in 2^20 entries.
    """

    certify: bool = eqx.field(static=True)
    basis_size: int | None = eqx.field(static=True)

    def __init__(self, *, certify: bool = True, basis_size: int | None = None):
        self.certify = static_flag(certify, "certify")
        self.basis_size = None if basis_size is None else static_count(basis_size, "basis_size")

    def _minimise(self, sphere: Sphere, controls: Controls) -> Outcome:
        return jax.lax.while_loop(
            lambda state: any_lane(state.phase != _DONE),
            functools.partial(self._run, sphere, controls),
            self._initial_state(sphere, controls),
        ).outcome

    def _initial_state(self, sphere: Sphere, controls: Controls) -> _State:
        zero, infinity = jnp.zeros_like(sphere.norm), jnp.full_like(sphere.norm, jnp.inf)
        phase = jnp.where(norm(sphere.linear) > 0, _SOLVE, _PROBE)
        best = Point(sphere.start(), infinity, infinity, infinity)
        evaluated = sphere.guess is not None or controls.max_steps == 0
        if evaluated:
            best = sphere.evaluate(best.vector)
            solved = best.residual <= sphere.allowed_residual(best.multiplier, sphere.norm)
            phase = jnp.where(solved, _PROBE if self.certify else _DONE, phase)
        outcome = Outcome(
            point=best,
            lowest=infinity,
            coupling=zero,
            lower_bound=-infinity if self.certify else infinity,
            norm=sphere.norm,
            out_of_steps=jnp.array(False),
            num_steps=jnp.int32(0),
            num_matvecs=jnp.int32(evaluated),
            history=controls.history,
        )
        phase = jnp.where(controls.active, phase, _DONE).astype(jnp.int32)
        return _State(phase, jnp.zeros_like(sphere.linear), outcome)

    def _run(self, sphere: Sphere, controls: Controls, state: _State) -> _State:
        """One run of the recurrence, in whichever phase each lane is."""
        active = state.phase != _DONE
        start, task = self._plan(sphere, controls, state)
        process = lanczos.Process(sphere.apply, inner, functools.partial(_project, sphere, state))
        run = lanczos.begin(start, controls.max_steps, self._basis_size(sphere, controls))
        run, found = search(sphere, process, run, task, state.outcome.norm, active, controls.report)
        vector, replayed = _assemble(sphere, process, start, run, task, found, state.eigenvector)

        # A probe looks for an eigenvector, so it is judged without g.
        linear = jnp.where(task.is_probe, 0, sphere.linear)
        point = sphere._replace(linear=linear).evaluate(vector)
        outcome = state.outcome._replace(
            norm=found.norm, num_matvecs=state.outcome.num_matvecs + found.steps + replayed + 1
        )
        outcome = _count_steps(sphere, outcome, run, task, found)
        state_after = select(
            task.is_probe,
            self._after_probe(sphere, state._replace(outcome=outcome), found, point),
            self._after_solve(sphere, state._replace(outcome=outcome), found, point),
        )
        phase = jnp.where(jnp.isfinite(found.norm), state_after.phase, _DONE)
        return select(active, state_after._replace(phase=phase), state)

    def _plan(
        self, sphere: Sphere, controls: Controls, state: _State
    ) -> tuple[Inexact[Array, " n"], Task]:
        outcome, z = state.outcome, state.eigenvector
        is_probe = state.phase == _PROBE
        rest = add_scaled(sphere.linear, -vdot(z, sphere.linear), z)
        rest, weight = _project(sphere, state, rest)
        # With a linear term of the size of rounding, the minimiser is the lowest eigenvector.
        tiny = epsilon(z.dtype) * outcome.norm
        projected = Projected(outcome.lowest, outcome.coupling, jnp.where(is_probe, tiny, weight))

        best = outcome.point
        stationary = best.residual <= sphere.allowed_residual(best.multiplier, outcome.norm)
        threshold = best.multiplier + sphere.slack(best.multiplier, outcome.norm)
        task = Task(
            projected,
            is_probe,
            threshold=jnp.where(stationary, threshold, jnp.inf),
            certify=self.certify,
            max_steps=controls.max_steps - jnp.where(is_probe, 0, outcome.num_steps),
        )
        return jnp.where(is_probe, sphere.random, scale(reciprocal(weight), rest)), task

    def _after_solve(self, sphere: Sphere, state: _State, found: Search, point: Point) -> _State:
        outcome = state.outcome
        exists = (found.size > 0) | (state.phase == _SOLVE_WITH_EIGENVECTOR)
        stationary = exists & (
            point.residual <= sphere.allowed_residual(point.multiplier, found.norm)
        )
        better = stationary | (exists & (point.value < outcome.point.value))
        outcome = outcome._replace(
            point=select(better, point, outcome.point),
            out_of_steps=outcome.out_of_steps | ~found.converged,
        )
        # An answer that is worse than its estimate is a sign of the nearly hard case.
        check = (state.phase == _SOLVE) & jnp.where(stationary, self.certify, found.converged)
        phase = jnp.where(check, _PROBE, _DONE).astype(jnp.int32)
        return state._replace(phase=phase, outcome=outcome)

    def _after_probe(self, sphere: Sphere, state: _State, found: Search, point: Point) -> _State:
        has_eigenvector = found.size > 0
        eigenvector, coupling = sphere.orient(point, found.norm)
        outcome = state.outcome._replace(
            lowest=jnp.where(has_eigenvector, point.multiplier, jnp.inf),
            coupling=coupling,
            lower_bound=jnp.where(found.certified, found.watch.shift, state.outcome.lower_bound),
            out_of_steps=~found.converged & (has_eigenvector | (norm(sphere.linear) == 0)),
        )
        phase = jnp.where(has_eigenvector, _SOLVE_WITH_EIGENVECTOR, _DONE).astype(jnp.int32)
        return _State(phase, eigenvector, outcome)

    def _basis_size(self, sphere: Sphere, controls: Controls) -> int:
        size = self.basis_size
        if size is None:
            # Writing a vector to fresh memory costs about as much as a sparse product.
            fitting = min(_DEFAULT_BASIS_SIZE, _DEFAULT_BASIS_ENTRIES // len(sphere.linear))
            size = 0 if isinstance(sphere.operator, Sparse) else fitting
        return min(size, controls.max_steps)


def _project(
    sphere: Sphere, state: _State, w: Inexact[Array, " n"]
) -> tuple[Inexact[Array, " n"], Real]:
    """The part of w in the subspace and orthogonal to the eigenvector, and its length."""
    w, removed = sphere.subspace.split(w)
    length = norm(w)

    # A second pass is rare: it is for the third run, and for a projection that cancelled.
    def again(carry: tuple) -> tuple:
        z = state.eigenvector
        w = sphere.subspace.project(add_scaled(carry[0], -vdot(z, carry[0]), z))
        return w, norm(w), jnp.array(False)

    needed = (state.phase == _SOLVE_WITH_EIGENVECTOR) | (removed > 4 * length)
    w, remaining, _ = jax.lax.while_loop(lambda carry: carry[2], again, (w, length, needed))
    # What cancels a second time was rounding and nothing else: the space is exhausted.
    exhausted = (remaining < length / 4) & (remaining < epsilon(w.dtype) * sphere.norm)
    return w, jnp.where(exhausted | (remaining < epsilon(w.dtype) ** 2), 0, remaining)


def _assemble(
    sphere: Sphere,
    process: lanczos.Process,
    start: Inexact[Array, " n"],
    run: lanczos.Run,
    task: Task,
    found: Search,
    eigenvector: Inexact[Array, " n"],
) -> tuple[Inexact[Array, " n"], Int[Array, ""]]:
    """The minimiser of the projected problem as a long vector, and the products that it took.

    A basis that has lost orthogonality does not keep lengths, so the step to the sphere is taken
    with the long vectors.
    """
    eigenvalue, coupling, weight = task.projected
    shift = clear_of_ghosts(found.multiplier, found.norm)
    weights = solve_with_derivative(run.matrix, found.size, shift)
    (x, w), replayed = lanczos.combine(
        process, start, run, tuple(-weight * y for y in weights), found.size
    )
    inverse_gap = jnp.where(coupling == 0, 0, reciprocal(eigenvalue - shift))
    x = add_scaled(x, -coupling * inverse_gap, eigenvector)
    w = add_scaled(w, -coupling * inverse_gap**2, eigenvector)
    tau = step_to_sphere(inner(x, x), inner(x, w), inner(w, w))
    return normalise(sphere.subspace.project(add_scaled(x, tau, w))), replayed


def _count_steps(
    sphere: Sphere, outcome: Outcome, run: lanczos.Run, task: Task, found: Search
) -> Outcome:
    """Add the steps of a run that moved the iterate. A probe does so only in an eigenproblem."""
    checking = task.is_probe & ((norm(sphere.linear) > 0) | jnp.isfinite(task.threshold))
    steps = jnp.where(checking, 0, found.size)

    # The history is read from the finished run, so that asking for it changes no answer.
    def record(row: Array, state: tuple[History, Real]) -> tuple[History, Real]:
        history, upper = state
        reached: Bool[Array, ""] = row < steps
        multiplier, residual, value = task.projected.minimise(
            run.matrix, row + 1, upper, found.norm, reached
        )
        place = jnp.where(reached, outcome.num_steps + row + 1, len(history.value))
        return history.record(place, residual, value), multiplier

    history = outcome.history
    if history is not None:
        upper = task.projected.eigenvalue + task.projected.coupling
        history, _ = jax.lax.fori_loop(jnp.int32(0), lane_maximum(steps), record, (history, upper))
    return outcome._replace(num_steps=outcome.num_steps + steps, history=history)
