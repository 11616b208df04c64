"""One Lanczos run on a quadratic on a sphere: its projected problem, and when to stop."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._core.compiling import on_cpu
from ..._core.dtypes import epsilon
from ..._core.lanes import any_lane
from ..._core.loops import repeat_while
from ..._core.vectors import Real, select
from ..._linalg import lanczos
from ..._linalg.secular import Moments, diagonal_moments, solve_secular, step_to_sphere
from ..._linalg.tridiagonal import Jacobi, Resolvent, Sturm, resolvent, sturm_sequence
from ..sphere import Point, SphereProblem

# The quadratic eigenproblem costs O(rows^3), and its shape is static.
_MAX_QEP_ROWS = 300


class Rules(NamedTuple):
    """The options of `Lanczos` that govern a run."""

    certify: bool
    route: str
    min_steps: int
    check_every: int | None
    stop_below: float | None


class Projected(NamedTuple):
    """The problem on the span of a known eigenvector and a Krylov space orthogonal to it.

    Its matrix is `diag(eigenvalue, T)`, and its linear term `(coupling, weight, 0, ...)`. Without
    an eigenvector, `eigenvalue` is inf and `coupling` is zero. On a sphere, `ceiling` is inf.

    A run from g solves it to the tolerance. A run from the random vector `is_check`: it shows that
    no eigenvalue lies below `threshold`, or else finds the lowest one and shows that none lies
    below that. An infinite `threshold` asks for the lowest one outright. An eigenvector that the
    check missed would have less than the `negligible` share of its start.
    """

    eigenvalue: Real
    coupling: Real
    weight: Real
    ceiling: Real
    is_check: Bool[Array, ""]
    threshold: Real
    negligible: Real
    max_steps: Int[Array, ""]

    def _moments(self, solved: Resolvent, t: Real) -> Moments:
        known = diagonal_moments(self.eigenvalue - t, self.coupling)
        return solved.moments.scaled(self.weight).plus(known)

    def multiplier(
        self, T: Jacobi, rows: Int[Array, ""], upper: Real, norm: Real, active: Bool[Array, ""]
    ) -> Real:
        """The root of the secular equation with so many rows. It is known to be at most `upper`."""

        highest = jnp.minimum(jnp.minimum(upper, self.ceiling), T.diagonal[0] - self.weight)
        return solve_secular(
            lambda t: self._moments(resolvent(T, rows, t), t),
            lower=-3 * norm - self.weight + self.coupling,
            upper=highest,
            resolution=epsilon(norm.dtype) * norm,
            active=active,
        )

    def solving_shift(self, multiplier: Real, norm: Real) -> Real:
        """Where to solve with T. The step to the sphere makes up the difference to the multiplier.

        A converged eigenvalue comes back in T as copies a rounding error apart. Some mixtures of
        their vectors cancel in the long basis, and a shift nearer to one copy can pick one.
        """
        clearance = 4 * epsilon(multiplier.dtype) * norm
        return jnp.where(multiplier >= self.ceiling, multiplier, multiplier - clearance)

    def estimate(
        self, T: Jacobi, rows: Int[Array, ""], multiplier: Real, norm: Real, shift: Real, route: str
    ) -> tuple[Point, Real]:
        """The minimiser as a point of the large problem, and the paper's normalised residual.

        `shift` is the one that was taken out of the operator.
        """
        t = self.solving_shift(multiplier, norm)
        solved = resolvent(T, rows, t)

        moments, inside = self._moments(solved, t), multiplier >= self.ceiling
        tau = jnp.where(inside, 0, step_to_sphere(moments.xx, moments.xw, moments.ww))
        residual = self.weight * jnp.abs(solved.tail * (1 + tau * solved.tail_rate))
        length = jnp.where(inside, jnp.sqrt(moments.xx), 1)
        value = t - self.weight**2 * solved.first - self.coupling**2 / (self.eigenvalue - t)
        # Equations (3.15) and (3.27b) of Zhou, Bai and Li.
        terms = norm + jnp.abs(shift) + jnp.abs(multiplier + shift)
        normalised = residual / (terms * length + self.weight)
        if route == "qep":
            tails = self.weight * jnp.abs(solved.tail) * (1 + terms * jnp.abs(solved.tail_rate))
            normalised = tails / ((terms**2 + self.weight**2) * jnp.sqrt(moments.ww))
        return Point(multiplier, residual, value, length), normalised


class Progress(NamedTuple):
    """What changes at every step, in O(1).

    Attributes:
        sturm: Follows the residual between two solves of the projected problem.
        due: Whether to solve that problem now.
    """

    sturm: Sturm
    norm: Real
    steps: Int[Array, ""]
    due: Bool[Array, ""]


class Minimiser(NamedTuple):
    """What the last solve of the projected problem found.

    Attributes:
        rows: How many the answer uses. It stays zero in a check that finds nothing.
        certifying: The answer is settled, and the run goes on only to bound the spectrum.
        goal: The residual of the Sturm sequence at which to solve again.
        next_solve: The step at which to solve again in any case.
        allowed: The residual that the run which puts the answer together may leave.
    """

    multiplier: Real
    rows: Int[Array, ""]
    converged: Bool[Array, ""]
    certifying: Bool[Array, ""]
    goal: Real
    next_solve: Int[Array, ""]
    allowed: Real

    def is_certified(self, sturm: Sturm) -> Bool[Array, ""]:
        """Whether, but for a small probability, all eigenvalues lie above `sturm.shift`."""
        return self.certifying & sturm.definite & (sturm.residual <= self.goal)


def search(
    sphere: SphereProblem,
    process: lanczos.Process,
    run: lanczos.Run,
    problem: Projected,
    rules: Rules,
    norm: Real,
    active: Bool[Array, ""],
) -> tuple[lanczos.Run, Progress, Minimiser]:
    """Extend `run` until it has done what `problem` asks, or the steps are spent."""

    def advance(state: tuple) -> tuple:
        run, progress, found, running = state

        def step(state: tuple[lanczos.Run, Progress]) -> tuple[lanczos.Run, Progress]:
            (run, alpha, beta), old = lanczos.extend(process, state[0]), state[1]

            sturm = old.sturm.extend(alpha, beta)
            due = sturm.definite & (sturm.residual <= found.goal)
            due |= (run.steps >= found.next_solve) & ~(found.certifying & sturm.definite)
            due = jnp.where(problem.is_check, due, _is_time(rules, run.steps, due))
            due |= (run.steps >= problem.max_steps) | ~(beta > 0)
            norm = jnp.maximum(old.norm, jnp.sqrt(alpha**2 + beta**2))
            return run, select(running, Progress(sturm, norm, run.steps, due), old)

        run, progress = repeat_while(lambda s: ~any_lane(s[1].due), step, (run, progress), 8)
        return run, *_solve_projected(sphere, run, problem, rules, progress, found, running)

    zero, upper = jnp.int32(0), problem.eigenvalue + problem.coupling
    sturm = Sturm.at(jnp.where(problem.is_check, problem.threshold, jnp.inf))
    progress = Progress(sturm, norm, zero, jnp.array(False))
    found = Minimiser(
        upper, zero, problem.weight == 0, problem.is_check, problem.negligible, zero + 4, norm
    )
    running = active & (problem.max_steps > 0) & (problem.weight > 0)
    start = run, progress, found, running
    return jax.lax.while_loop(lambda state: any_lane(state[3]), advance, start)[:3]


def _solve_projected(
    sphere: SphereProblem,
    run: lanczos.Run,
    problem: Projected,
    rules: Rules,
    progress: Progress,
    old: Minimiser,
    running: Bool[Array, ""],
) -> tuple[Progress, Minimiser, Bool[Array, ""]]:
    """Solve in the lanes where that is due, and say which are to run on."""
    T, norm = run.matrix, progress.norm

    unsettled = progress.due & ~(old.certifying & progress.sturm.definite)
    rows = jnp.where(unsettled, run.steps, 0)
    solve = _by_quadratic_eigenproblem if rules.route == "qep" else Projected.multiplier
    multiplier = solve(problem, T, rows, old.multiplier, norm, unsettled)
    point, normalised = problem.estimate(T, rows, multiplier, norm, sphere.offset, rules.route)
    sphere._report(unsettled, run.steps, point.residual)

    # The error of an eigenvector enters the final residual twice, beside that of the rest.
    target = sphere._target(multiplier, norm, point.length) / jnp.where(problem.is_check, 8, 2)
    converged = point.residual <= target
    if rules.stop_below is not None:
        converged = jnp.where(problem.is_check, converged, normalised < rules.stop_below)
    certifying = converged & problem.is_check & rules.certify
    shift = multiplier - jnp.where(certifying, sphere._slack(multiplier, norm, point.length), 0)
    sturm = sturm_sequence(T, rows, shift)

    goal = jnp.where(certifying, problem.negligible, sturm.residual * target / point.residual)
    # Solving at geometric intervals keeps the scalar work linear in the steps.
    next_solve = run.steps + jnp.maximum(2 if on_cpu() else 32, run.steps >> 2)
    allowed = jnp.where(converged, 1.5 * jnp.maximum(target, point.residual), jnp.inf)
    new = Minimiser(multiplier, run.steps, converged, certifying, goal, next_solve, allowed)
    new, seen = select(unsettled, (new, sturm), (old, progress.sturm))
    done = jnp.where(new.certifying, new.is_certified(seen), new.converged)
    done |= (run.steps >= problem.max_steps) | ~(run.recurrence.beta > 0)
    running = running & ~(progress.due & done)
    return progress._replace(sturm=seen, due=jnp.array(False)), new, running


def _is_time(rules: Rules, steps: Int[Array, ""], promising: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether a run from g is to solve its projected problem at this step."""
    interval = rules.check_every or (None if rules.stop_below is None else 1)
    if interval is not None:
        return (steps >= rules.min_steps) & (steps % interval == 0)
    return (steps == rules.min_steps) | (promising & (steps > rules.min_steps))


def _by_quadratic_eigenproblem(
    problem: Projected,
    T: Jacobi,
    rows: Int[Array, ""],
    upper: Real,
    norm: Real,
    active: Bool[Array, ""],
) -> Real:
    """`Projected.multiplier` by the route of section 3.3 of Zhou, Bai and Li.

    That route knows no added eigenvector, and loses half the digits where its eigenvalue is nearly
    double. The secular equation has the same root, and takes over there.
    """
    plain = ~problem.is_check & (problem.coupling == 0)
    leftmost = _leftmost_eigenvalue(T, jnp.where(plain, rows, 0), problem.weight)
    moments = resolvent(T, rows, leftmost).moments.scaled(problem.weight)
    good = moments.definite & (jnp.abs(moments.xx - 1) <= epsilon(leftmost.dtype) ** 0.6)
    root = problem.multiplier(T, rows, upper, norm, active & ~good)
    return jnp.where(good, jnp.minimum(leftmost, problem.ceiling), root)


def _leftmost_eigenvalue(matrix: Jacobi, size: Int[Array, ""], weight: Real) -> Real:
    """Of `(T - lam)^2 w = weight^2 e1 e1'w`, for the first `size` rows of T. It is real.

    The result is NaN for no rows, for more than `_MAX_QEP_ROWS`, and off the CPU. JAX has no
    general eigensolver for a TPU, and that for a GPU may run on the host and cannot be exported.
    """
    rows = min(len(matrix.diagonal), _MAX_QEP_ROWS)
    usable = (size > 0) & (size <= rows)
    kept = (jnp.arange(rows, dtype=jnp.int32) < size) & usable
    # Rows not in use are uncoupled and lie to the right, so that LAPACK sets them aside.
    diagonal = jnp.where(kept, matrix.diagonal[:rows], jnp.abs(matrix.diagonal[0]))
    beside = jnp.where(kept[1:], matrix.off_diagonal[: rows - 1], 0)
    T = jnp.diag(diagonal) + jnp.diag(beside, 1) + jnp.diag(beside, -1)
    corner = jnp.zeros_like(T).at[0, 0].set(weight**2)
    linearised = jnp.block([[T, -corner], [-jnp.diag(kept.astype(T.dtype)), T]])

    def solve(L: Float[Array, "rows rows"]) -> Real:
        return jax.lax.platform_dependent(
            L, cpu=lambda L: jnp.min(jnp.linalg.eigvals(L).real), default=unknown
        )

    def unknown(L: Float[Array, "rows rows"]) -> Real:
        return jnp.full((), jnp.nan, L.dtype)

    return jnp.where(usable, jax.lax.cond(any_lane(usable), solve, unknown, linearised), jnp.nan)
