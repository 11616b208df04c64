"""The Lanczos solver: up to three runs, which share one compiled loop.

1. From g, as in Algorithm 4 of Zhou, Bai and Li. This finds a stationary point.
2. From a random vector, to show that no eigenvalue lies below that point's multiplier. Usually
   none does, and the solve ends. Otherwise this run goes on to find the lowest eigenvector.
3. From g again, with that eigenvector added to the space. This settles the hard case and the
   nearly hard one.

Where g is zero the problem is an eigenproblem, and the first run is left out. With B the runs are
on `B^-1 H`, in the inner product of B.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._core.dtypes import epsilon
from .._core.lanes import any_lane, lane_maximum
from .._core.options import static_count, static_flag
from .._core.results import History
from .._core.vectors import (
    Real,
    Vector,
    add_scaled,
    norm,
    reciprocal,
    scale,
    select,
    size_of,
    vdot,
    zeros_like,
)
from .._linalg import lanczos
from .._linalg.secular import step_to_sphere
from .._linalg.tridiagonal import solve_with_derivative
from .._operators.sparse import Sparse
from .krylov import Projected, Rules, Search, Task, search
from .solver import Controls, Outcome, Solver, lower_bound_of
from .sphere import Point, Sphere

_SOLVE, _PROBE, _SOLVE_WITH_EIGENVECTOR, _DONE = range(4)

_DEFAULT_BASIS_SIZE = 256
_DEFAULT_BASIS_ENTRIES = 2**20


class _State(NamedTuple):
    phase: Int[Array, ""]
    eigenvector: Vector
    outcome: Outcome


class Lanczos(Solver):
    """The Lanczos method of Zhou, Bai and Li. It needs only products with `A`, and solves with `B`.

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
        route: How the small projected problem is solved: "secular" by its secular equation, which
            the paper calls LGopt, or "qep" as a quadratic eigenproblem. The iterates are the same.
        min_steps: The least number of steps, unless the Krylov space is exhausted sooner.
        check_every: Solve the projected problem at every multiple of this many steps. By default
            a cheap estimate of the residual says when.
        stop_below: Stop by the paper's rule, when the normalised residual of the route is below
            this. `success` is still judged by `rtol` and `atol`.
    """

    rules: Rules = eqx.field(static=True)
    basis_size: int | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        certify: bool = True,
        basis_size: int | None = None,
        route: str = "secular",
        min_steps: int = 0,
        check_every: int | None = None,
        stop_below: float | None = None,
    ):
        if route not in ("secular", "qep"):
            raise ValueError(f'`route` must be "secular" or "qep", but is {route!r}.')
        if check_every is not None and static_count(check_every, "check_every") == 0:
            raise ValueError("`check_every` must be at least 1.")
        if stop_below is not None and not 0 < stop_below < float("inf"):
            raise ValueError(f"`stop_below` must be a positive number, but is {stop_below}.")
        self.rules = Rules(
            static_flag(certify, "certify"),
            route,
            static_count(min_steps, "min_steps"),
            None if check_every is None else int(check_every),
            None if stop_below is None else float(stop_below),
        )
        self.basis_size = None if basis_size is None else static_count(basis_size, "basis_size")

    def _minimise(self, sphere: Sphere, controls: Controls) -> Outcome:
        outcome = Outcome.initial(sphere, controls.history, certify=self.rules.certify)
        return self._resume(sphere, controls, outcome)

    def _resume(self, sphere: Sphere, controls: Controls, outcome: Outcome) -> Outcome:
        """Solve afresh in the steps that `outcome` left, but keep its point if that is better."""
        state, descent = _initial_state(sphere, controls, outcome), sphere.unweigh(sphere.linear)
        return jax.lax.while_loop(
            lambda state: any_lane(state.phase != _DONE),
            functools.partial(self._run, _with_probe_for_mass(sphere), descent, controls),
            state,
        ).outcome

    def _run(self, sphere: Sphere, descent: Vector, controls: Controls, state: _State) -> _State:
        """One run of the recurrence, in whichever phase each lane is. `descent` is `B^-1 g`."""
        active = state.phase != _DONE
        start, task = self._plan(sphere, descent, controls, state)
        process = lanczos.Process(
            lambda x: sphere.unweigh(sphere.apply(x)),
            sphere.inner,
            functools.partial(_project, sphere, state),
        )
        run = lanczos.begin(start, controls.max_steps, self._basis_size(sphere, controls))
        run, found = search(sphere, process, run, task, state.outcome.norm, active, controls.report)
        vector, replayed = _assemble(sphere, process, start, run, task, found, state.eigenvector)

        # A probe looks for an eigenvector, so it is judged on the sphere and without g.
        point = sphere._replace(
            linear=select(task.is_probe, zeros_like(vector), sphere.linear),
            ceiling=None if sphere.ceiling is None else task.projected.ceiling,
        ).evaluate(vector)
        outcome = state.outcome._replace(
            norm=found.norm, num_matvecs=state.outcome.num_matvecs + found.steps + replayed + 1
        )
        outcome = _count_steps(sphere, outcome, run, task, found)
        state_after = select(
            task.is_probe,
            _after_probe(sphere, state._replace(outcome=outcome), found, point),
            _after_solve(sphere, state._replace(outcome=outcome), task, found, point),
        )
        phase = jnp.where(jnp.isfinite(found.norm), state_after.phase, _DONE)
        return select(active, state_after._replace(phase=phase), state)

    def _plan(
        self, sphere: Sphere, descent: Vector, controls: Controls, state: _State
    ) -> tuple[Vector, Task]:
        outcome, z = state.outcome, state.eigenvector
        is_probe = state.phase == _PROBE
        rest, weight = _project(sphere, state, add_scaled(descent, -vdot(z, sphere.linear), z))
        # With a linear term of the size of rounding, the minimiser is the lowest eigenvector.
        tiny, infinity = epsilon(weight.dtype) * outcome.norm, jnp.full_like(weight, jnp.inf)
        ceiling = infinity if sphere.ceiling is None else jnp.where(is_probe, infinity, 0)
        weights = jnp.where(is_probe, tiny, weight)

        stationary = sphere.is_stationary(outcome.point, outcome.norm)
        task = Task(
            Projected(outcome.lowest, outcome.coupling, weights, ceiling),
            is_probe,
            threshold=jnp.where(stationary, sphere.threshold(outcome.point, outcome.norm), jnp.inf),
            rules=self.rules,
            max_steps=controls.max_steps - jnp.where(is_probe, 0, outcome.num_steps),
        )
        return select(is_probe, sphere.random, scale(reciprocal(weight), rest)), task

    def _basis_size(self, sphere: Sphere, controls: Controls) -> int:
        size = self.basis_size
        if size is None:
            # Writing a vector to fresh memory costs about as much as a sparse product.
            fitting = min(_DEFAULT_BASIS_SIZE, _DEFAULT_BASIS_ENTRIES // size_of(sphere.linear))
            size = 0 if isinstance(sphere.operator, Sparse) else fitting
        return min(size, controls.max_steps)


def _initial_state(sphere: Sphere, controls: Controls, outcome: Outcome) -> _State:
    history = outcome.history
    if history is not None:
        history = History(history.residual, history.value, jnp.nan * history.value)
    outcome = outcome._replace(history=history, out_of_steps=jnp.array(False))
    phase = jnp.where(norm(sphere.linear) > 0, _SOLVE, _PROBE)
    if sphere.guess is not None or sphere.ceiling is not None or controls.max_steps == 0:
        point = sphere.evaluate(outcome.point.vector)
        outcome = outcome._replace(point=point, num_matvecs=outcome.num_matvecs + 1)
        checked = jnp.where(_needs_check(sphere, outcome, point), _PROBE, _DONE)
        phase = jnp.where(sphere.is_stationary(point, outcome.norm), checked, phase)
    phase = jnp.where(controls.active, phase, _DONE).astype(jnp.int32)
    return _State(phase, zeros_like(sphere.linear), outcome)


def _with_probe_for_mass(sphere: Sphere) -> Sphere:
    """With B, the probe starts from `B^-1 random`, whose part along an eigenvector z is `z'random`.

    Such a z has a 2-norm of at least `norm(B)^(-1/2)`, and `norm(B)` is at most its trace.
    """
    if sphere.mass is None:
        return sphere
    random = sphere.unweigh(sphere.random)
    reach, trace = sphere.reach(random), size_of(random) * sphere.mass_norm()
    return sphere._replace(
        random=scale(reciprocal(reach), random),
        random_length=sphere.random_length * reach * jnp.sqrt(trace),
    )


def _needs_check(sphere: Sphere, outcome: Outcome, point: Point) -> Bool[Array, ""]:
    return sphere.threshold(point, outcome.norm) >= outcome.lower_bound


def _after_solve(sphere: Sphere, state: _State, task: Task, found: Search, point: Point) -> _State:
    outcome = state.outcome
    exists = (found.size > 0) | (state.phase == _SOLVE_WITH_EIGENVECTOR)
    stationary = exists & sphere.is_stationary(point, found.norm)
    better = stationary | (exists & (point.value < outcome.point.value))
    outcome = outcome._replace(
        point=select(better, point, outcome.point),
        out_of_steps=outcome.out_of_steps | ~found.converged,
    )
    # An answer that is worse than its estimate is a sign of the nearly hard case.
    suspect = found.converged & (task.rules.stop_below is None)
    check = jnp.where(stationary, _needs_check(sphere, outcome, point), suspect)
    phase = jnp.where((state.phase == _SOLVE) & check, _PROBE, _DONE).astype(jnp.int32)
    return state._replace(phase=phase, outcome=outcome)


def _after_probe(sphere: Sphere, state: _State, found: Search, point: Point) -> _State:
    has_eigenvector = useful = found.size > 0
    if sphere.ceiling is not None:
        # Inside the ball, a null vector of H would only lengthen the answer.
        slack = sphere.slack(point.multiplier, found.norm, point.length)
        useful &= (state.outcome.point.multiplier < 0) | (point.multiplier < -slack)
    eigenvector, coupling = sphere.orient(point, found.norm)
    outcome = state.outcome._replace(
        lowest=jnp.where(has_eigenvector, point.multiplier, jnp.inf),
        coupling=jnp.where(useful, coupling, 0),
        lower_bound=lower_bound_of(state.outcome, found.certified, found.watch.shift),
        out_of_steps=~found.converged & (has_eigenvector | (norm(sphere.linear) == 0)),
    )
    phase = jnp.where(useful, _SOLVE_WITH_EIGENVECTOR, _DONE).astype(jnp.int32)
    return _State(phase, eigenvector, outcome)


def _project(sphere: Sphere, state: _State, w: Vector) -> tuple[Vector, Real]:
    """The part of w in the subspace and orthogonal to the eigenvector, and its length."""
    w, removed = sphere.subspace.split(w)
    length = sphere.reach(w)

    # A second pass is rare: it is for the third run, and for a projection that cancelled.
    def again(carry: tuple) -> tuple:
        w, z = carry[0], state.eigenvector
        w = sphere.subspace.project(add_scaled(w, -vdot(z, sphere.weigh(w)), z))
        return w, sphere.reach(w), jnp.array(False)

    needed = (state.phase == _SOLVE_WITH_EIGENVECTOR) | (removed > 4 * length)
    w, remaining, _ = jax.lax.while_loop(lambda carry: carry[2], again, (w, length, needed))
    # What cancels a second time was rounding and nothing else: the space is exhausted.
    eps = epsilon(length.dtype)
    exhausted = (remaining < length / 4) & (remaining < eps * sphere.norm)
    return w, jnp.where(exhausted | (remaining < eps**2), 0, remaining)


def _assemble(
    sphere: Sphere,
    process: lanczos.Process,
    start: Vector,
    run: lanczos.Run,
    task: Task,
    found: Search,
    eigenvector: Vector,
) -> tuple[Vector, Int[Array, ""]]:
    """The minimiser of the projected problem as a long vector, and the products that it took.

    A basis that has lost orthogonality does not keep lengths, so the step to the sphere is taken
    with the long vectors.
    """
    eigenvalue, coupling, weight, ceiling = task.projected
    shift = task.projected.solving_shift(found.multiplier, found.norm)
    weights = solve_with_derivative(run.matrix, found.size, shift)
    (x, w), replayed = lanczos.combine(
        process, start, run, tuple(-weight * y for y in weights), found.size
    )
    inverse_gap = jnp.where(coupling == 0, 0, reciprocal(eigenvalue - shift))
    x = add_scaled(x, -coupling * inverse_gap, eigenvector)
    w = add_scaled(w, -coupling * inverse_gap**2, eigenvector)
    square = sphere.inner(x, x)
    inside = (found.multiplier >= ceiling) & (square < 1)
    tau = step_to_sphere(square, sphere.inner(x, w), sphere.inner(w, w))
    return sphere.retract(add_scaled(x, jnp.where(inside, 0, tau), w), inside), replayed


def _count_steps(
    sphere: Sphere, outcome: Outcome, run: lanczos.Run, task: Task, found: Search
) -> Outcome:
    """Add the steps of a run that moved the iterate. A probe does so only in an eigenproblem."""
    checking = task.is_probe & ((norm(sphere.linear) > 0) | jnp.isfinite(task.threshold))
    steps, projected = jnp.where(checking, 0, found.size), task.projected

    # The history is read from the finished run, so that asking for it changes no answer.
    def record(row: Array, state: tuple[History, Real]) -> tuple[History, Real]:
        history, upper = state
        reached: Bool[Array, ""] = row < steps
        multiplier = projected.multiplier(run.matrix, row + 1, upper, found.norm, reached)
        at = projected.estimate(
            run.matrix, row + 1, multiplier, found.norm, sphere.shift, task.rules.route
        )
        place = jnp.where(reached, outcome.num_steps + row + 1, len(history.value))
        history = history.record(place, at.residual, at.value, at.normalised_residual)
        return history, multiplier

    history = outcome.history
    if history is not None:
        upper = projected.eigenvalue + projected.coupling
        history, _ = jax.lax.fori_loop(jnp.int32(0), lane_maximum(steps), record, (history, upper))
    return outcome._replace(num_steps=outcome.num_steps + steps, history=history)
