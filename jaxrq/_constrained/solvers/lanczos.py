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
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..._core.dtypes import epsilon
from ..._core.lanes import any_lane, lane_maximum
from ..._core.loops import cheaply_if
from ..._core.options import static_count, static_flag
from ..._core.results import History
from ..._core.vectors import Real, Vector, reciprocal, select, size_of, vdot, zeros_like
from ..._linalg import lanczos
from ..._linalg.cg import NEGLIGIBLE
from ..._linalg.secular import step_to_sphere
from ..sphere import Point, Solver, SolverResult, SphereProblem
from .krylov import Minimiser, Progress, Projected, Rules, search

_SOLVE, _CHECK, _ADD_EIGENVECTOR, _DONE = range(4)

_DEFAULT_BASIS_SIZE = 256
_DEFAULT_BASIS_ENTRIES = 2**20


class _Runs(NamedTuple):
    """The `next` run to make, and what those so far have found. `point` is that of the result."""

    next: Int[Array, ""]
    eigenvector: Vector
    point: Point
    result: SolverResult


class Lanczos(Solver):
    """The Lanczos method of Zhou, Bai and Li. It needs only products with `A`, and solves with `B`.

    Its memory does not grow with the number of steps: past the basis vectors that it has kept, a
    second run puts the answer together. The products need not round alike in the two.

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
        route: Literal["secular", "qep"] = "secular",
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

    def solve(self, problem: SphereProblem) -> SolverResult:
        zero = jnp.zeros_like(problem.norm)
        y, point = problem.probe, Point(zero + jnp.inf, zero + jnp.inf, zero + jnp.inf, zero + 1)
        if problem.guess is not None:
            y, point = problem.guess, problem.evaluate(problem.guess)
        elif problem.ball:
            y, point = problem.start(), Point(zero, problem.linear_norm, zero, zero)
        elif problem.max_steps == 0:
            y = problem.start()
        bound = problem.floor if self.rules.certify else jnp.inf
        matvecs = int(problem.guess is not None)
        start = SolverResult(y, 0, matvecs, bound, norm=problem.norm, history=problem.history)
        return self._improve(problem, start, point)

    def _improve(self, sphere: SphereProblem, result: SolverResult, point: Point) -> SolverResult:
        """Solve afresh, but keep the `point` of the start if that is better."""
        if (rows := result.history) is not None:
            result = result._replace(
                history=History(rows.residual, rows.value, jnp.nan * rows.value)
            )
        run = jnp.where(sphere.linear_norm > 0, _SOLVE, _CHECK)
        unproved = _threshold(sphere, point, result.norm) >= result.lower_bound
        checked = jnp.where(unproved, _CHECK, _DONE)
        run = jnp.where(sphere.is_stationary(point, result.norm), checked, run)
        run = jnp.where(sphere.active, run, _DONE).astype(jnp.int32)
        return jax.lax.while_loop(
            lambda runs: any_lane(runs.next != _DONE),
            functools.partial(self._run, sphere),
            _Runs(run, zeros_like(result.vector), point, result),
        ).result

    def _run(self, sphere: SphereProblem, runs: _Runs) -> _Runs:
        """One run of the recurrence, whichever is next in each lane."""
        process = lanczos.Process(
            lambda x: sphere.mass_solve(sphere.matvec(x)),
            sphere.inner,
            jax.jit(functools.partial(_project, sphere, runs)),
        )
        start, problem = _plan(sphere, process, runs)
        run = lanczos.begin(start, sphere.max_steps, self._basis_size(sphere))
        run, progress, found = search(
            sphere, process, run, problem, self.rules, runs.result.norm, runs.next != _DONE
        )
        y, assembling = _assemble(sphere, process, start, run, problem, found, progress.norm, runs)

        # A check looks for an eigenvector, so it is judged on the sphere and without g.
        linear = select(problem.is_check, zeros_like(y), sphere.linear)
        ball = sphere.ball and ~problem.is_check
        point = sphere._evaluate(y, linear, ball)[0]

        runs = self._count(sphere, runs, run, problem, progress, found, assembling)
        checked = _after_check(sphere, runs, progress, found, y, point)
        return self._after_solve(sphere, runs.next, checked, found, y, point)

    def _after_solve(
        self,
        sphere: SphereProblem,
        run: Int[Array, ""],
        runs: _Runs,
        found: Minimiser,
        y: Vector,
        point: Point,
    ) -> _Runs:
        """Steps 1 and 3: keep the answer if it is better, and ask for the check if it needs one."""
        result = runs.result

        solved = (run == _SOLVE) | (run == _ADD_EIGENVECTOR)
        exists = solved & ((found.rows > 0) | (run == _ADD_EIGENVECTOR))
        stationary = exists & sphere.is_stationary(point, result.norm)
        better = stationary | (exists & (point.value < runs.point.value))
        # An answer that is worse than its estimate is a sign of the nearly hard case.
        suspect = found.converged & (self.rules.stop_below is None)
        check = jnp.where(
            stationary, _threshold(sphere, point, result.norm) >= result.lower_bound, suspect
        )
        after = jnp.where(solved, jnp.where((run == _SOLVE) & check, _CHECK, _DONE), runs.next)
        after = jnp.where(jnp.isfinite(result.norm), after, _DONE)
        short = result.out_of_steps | (solved & ~found.converged)
        point = select(better, point, runs.point)
        result = result._replace(vector=select(better, y, result.vector), out_of_steps=short)
        return _Runs(after, runs.eigenvector, point, result)

    def _count(
        self,
        sphere: SphereProblem,
        runs: _Runs,
        run: lanczos.Run,
        problem: Projected,
        progress: Progress,
        found: Minimiser,
        assembling: Int[Array, ""],
    ) -> _Runs:
        """Add the work of a run. A check moves the iterate only in an eigenproblem."""
        old, norm = runs.result, progress.norm

        checking = problem.is_check & ((sphere.linear_norm > 0) | jnp.isfinite(problem.threshold))
        steps = jnp.where(checking, 0, found.rows)
        matvecs = jnp.where(runs.next == _DONE, 0, progress.steps + assembling + 1)

        # The history is read from the finished run, so that asking for it changes no answer.
        def record(row: Array, state: tuple[History, Real]) -> tuple[History, Real]:
            history, upper = state
            multiplier = problem.multiplier(run.matrix, row + 1, upper, norm, row < steps)
            at, normalised = problem.estimate(
                run.matrix, row + 1, multiplier, norm, sphere.offset, self.rules.route
            )
            place = jnp.where(row < steps, old.num_steps + row + 1, len(history.value))
            return history.record(place, at.residual, at.value, normalised), multiplier

        history = old.history
        if history is not None:
            first = history, problem.eigenvalue + problem.coupling
            history, _ = jax.lax.fori_loop(jnp.int32(0), lane_maximum(steps), record, first)
        steps, matvecs = old.num_steps + steps, old.num_matvecs + matvecs
        result = old._replace(num_steps=steps, num_matvecs=matvecs, norm=norm, history=history)
        return runs._replace(result=result)

    def _basis_size(self, sphere: SphereProblem) -> int:
        size = self.basis_size
        if size is None:
            fitting = min(_DEFAULT_BASIS_SIZE, _DEFAULT_BASIS_ENTRIES // size_of(sphere.linear))
            size = 0 if sphere.A.operator._is_sparse else fitting
        return min(size, sphere.max_steps)


def _after_check(
    sphere: SphereProblem, runs: _Runs, progress: Progress, found: Minimiser, z: Vector, pair: Point
) -> _Runs:
    """Step 2: note the bound on the spectrum, and keep an eigenvector that leads lower."""
    old, checked = runs.result, runs.next == _CHECK
    phase, coupling = sphere._orient(z, pair, old.norm, vdot(z, sphere.linear))

    has_eigenvector = useful = checked & (found.rows > 0)
    if sphere.ball:
        # Inside the ball, a null vector of H would only lengthen the answer.
        slack = sphere._slack(pair.multiplier, old.norm, pair.length)
        useful &= (runs.point.multiplier < 0) | (pair.multiplier < -slack)
    certified = checked & found.is_certified(progress.sturm)
    short = ~found.converged & (has_eigenvector | (sphere.linear_norm == 0))
    after = jnp.where(useful, _ADD_EIGENVECTOR, jnp.where(checked, _DONE, runs.next))
    lowest = jnp.where(has_eigenvector, pair.multiplier, old.lowest)
    coupling = jnp.where(useful, coupling, old.coupling)
    bound = jnp.where(
        certified, jnp.maximum(progress.sturm.shift, old.lower_bound), old.lower_bound
    )
    short = jnp.where(checked, short, old.out_of_steps)
    result = old._replace(lowest=lowest, coupling=coupling, lower_bound=bound, out_of_steps=short)
    return _Runs(after, select(checked, phase * z, runs.eigenvector), runs.point, result)


def _threshold(sphere: SphereProblem, point: Point, norm: Real) -> Real:
    """If all eigenvalues lie above this, a stationary point is the one global minimiser."""
    return point.multiplier + sphere._slack(point.multiplier, norm, point.length)


def _plan(sphere: SphereProblem, process: lanczos.Process, runs: _Runs) -> tuple[Vector, Projected]:
    """The unit vector that the next run starts from, and the problem that it is to solve."""
    result, z, is_check = runs.result, runs.eigenvector, runs.next == _CHECK
    rhs = select(is_check, sphere.probe, sphere.linear)
    start, length = process.project(sphere.mass_solve(rhs) - vdot(z, rhs) * z)

    stationary = sphere.is_stationary(runs.point, result.norm)
    # With B the check starts from `B^-1 random`, whose part along an eigenvector z is `z'random`.
    # Such a z has a 2-norm of at least `norm(B)^(-1/2)`, and `norm(B)` is at most its trace.
    trace = 1 if sphere.B is None else size_of(z) * sphere._mass_norm
    problem = Projected(
        eigenvalue=result.lowest,
        coupling=result.coupling,
        # With a linear term of the size of rounding, the minimiser is the lowest eigenvector.
        weight=jnp.where(is_check, epsilon(length.dtype) * result.norm, length),
        ceiling=jnp.where(sphere.ball & ~is_check, 0, jnp.inf).astype(length.dtype),
        is_check=is_check,
        threshold=jnp.where(stationary, _threshold(sphere, runs.point, result.norm), jnp.inf),
        negligible=NEGLIGIBLE / (length * trace**0.5),
        max_steps=sphere.max_steps - jnp.where(is_check, 0, result.num_steps),
    )
    return reciprocal(length) * start, problem


def _project(sphere: SphereProblem, runs: _Runs, w: Vector) -> tuple[Vector, Real]:
    """The part of w in the null space and orthogonal to the eigenvector, and its length."""
    w, removed = sphere.subspace.split(w)
    square = sphere.inner(w, w)

    # A second pass is rare: it is for the third run, and for a projection that cancelled.
    def again(state: tuple[Vector, Real]) -> tuple[Vector, Real]:
        w, z = state[0], runs.eigenvector
        w = sphere.project(w - vdot(z, sphere.mass_matvec(w)) * z)
        return w, sphere.inner(w, w)

    needed = (runs.next == _ADD_EIGENVECTOR) | (removed > 16 * square)
    w, remaining = cheaply_if(needed, again, (w, square))

    # What cancels a second time was rounding and nothing else: the space is exhausted.
    eps, left = epsilon(square.dtype), jnp.sqrt(remaining)
    exhausted = (16 * remaining < square) & (left < eps * sphere.norm)
    return w, jnp.where(exhausted | (left < eps**2), 0, left)


def _assemble(
    sphere: SphereProblem,
    process: lanczos.Process,
    start: Vector,
    run: lanczos.Run,
    problem: Projected,
    found: Minimiser,
    norm: Real,
    runs: _Runs,
) -> tuple[Vector, Int[Array, ""]]:
    """The minimiser of the projected problem as a long vector, and the products that it took.

    A basis that has lost orthogonality does not keep lengths, so the step to the sphere is taken
    with the long vectors.
    """
    shift, z = problem.solving_shift(found.multiplier, norm), runs.eigenvector
    inverse_gap = jnp.where(problem.coupling == 0, 0, reciprocal(problem.eigenvalue - shift))
    known = -problem.coupling * inverse_gap * z, -problem.coupling * inverse_gap**2 * z
    on_ceiling = found.multiplier >= problem.ceiling

    def judge(solved: lanczos.Shifted) -> tuple[Real, Bool[Array, ""]]:
        x, w = solved.x, solved.w
        xx, xw, ww = sphere.inner(x, x), sphere.inner(x, w), sphere.inner(w, w)
        tau = jnp.where(on_ceiling & (xx < 1), 0, step_to_sphere(xx, xw, ww))
        return tau, ~(jnp.abs(solved.residual + tau * solved.residual_rate) > found.allowed)

    y, products = lanczos.solve_shifted(
        process, start, run, found.rows, shift, -problem.weight, known, judge
    )
    return sphere._normalise(y, on_ceiling), products
