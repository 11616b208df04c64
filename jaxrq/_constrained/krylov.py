"""One Lanczos run on a quadratic on a sphere: its projected problem, and when to stop."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._core.dtypes import epsilon
from .._core.lanes import any_lane
from .._core.vectors import Real, select
from .._linalg import lanczos
from .._linalg.secular import Moments, diagonal_moments, solve_secular, step_to_sphere
from .._linalg.tridiagonal import Resolvent, Tridiagonal, Watch, resolvent, watch
from .qep import leftmost_eigenvalue
from .sphere import Sphere

MISS_PROBABILITY = 1e-6
"""The most that a finished check can be wrong, over the random start."""


class Estimate(NamedTuple):
    """The minimiser of a projected problem. `residual` is the one in the large problem."""

    multiplier: Real
    residual: Real
    value: Real
    length: Real
    normalised_residual: Real


class Projected(NamedTuple):
    """The problem on the span of a known eigenvector and a Krylov space orthogonal to it.

    Its matrix is `diag(eigenvalue, T)`, and its linear term `(coupling, weight, 0, ...)`. Without
    an eigenvector, `eigenvalue` is inf and `coupling` is zero. On a sphere, `ceiling` is inf.
    """

    eigenvalue: Real
    coupling: Real
    weight: Real
    ceiling: Real

    def _moments(self, matrix: Tridiagonal, size: Array, t: Real) -> tuple[Moments, Resolvent]:
        solved = resolvent(matrix, size, t)
        krylov = solved.moments.scaled(self.weight)
        return krylov.plus(diagonal_moments(self.eigenvalue - t, self.coupling)), solved

    def multiplier(
        self,
        matrix: Tridiagonal,
        size: Int[Array, ""],
        upper: Real,
        operator_norm: Real,
        active: Bool[Array, ""],
    ) -> Real:
        """The root of the secular equation with `size` rows. It is known to be at most `upper`."""
        return solve_secular(
            lambda t: self._moments(matrix, jnp.where(active, size, 0), t)[0],
            lower=-3 * operator_norm - self.weight + self.coupling,
            upper=jnp.minimum(jnp.minimum(upper, self.ceiling), matrix.diagonal[0] - self.weight),
            resolution=epsilon(upper.dtype) * operator_norm,
            active=active,
        )

    def solving_shift(self, multiplier: Real, operator_norm: Real) -> Real:
        """Where to solve with T. The step to the sphere makes up the difference to the multiplier.

        A converged eigenvalue comes back in T as copies a rounding error apart. Some mixtures of
        their vectors cancel in the long basis, and a shift nearer to one copy can pick one.
        """
        clearance = 4 * epsilon(multiplier.dtype) * operator_norm
        return jnp.where(multiplier >= self.ceiling, multiplier, multiplier - clearance)

    def estimate(
        self,
        matrix: Tridiagonal,
        size: Int[Array, ""],
        multiplier: Real,
        operator_norm: Real,
        removed_shift: Real,
        route: str,
    ) -> Estimate:
        shift, inside = self.solving_shift(multiplier, operator_norm), multiplier >= self.ceiling
        moments, solved = self._moments(matrix, size, shift)
        tau = jnp.where(inside, 0, step_to_sphere(moments.xx, moments.xw, moments.ww))
        residual = self.weight * jnp.abs(solved.tail * (1 + tau * solved.tail_rate))
        value = shift - self.weight**2 * solved.first - self.coupling**2 / (self.eigenvalue - shift)
        length = jnp.where(inside, jnp.sqrt(moments.xx), 1)

        # Equations (3.15) and (3.27b) of Zhou, Bai and Li.
        terms = operator_norm + jnp.abs(removed_shift) + jnp.abs(multiplier + removed_shift)
        if route == "qep":
            tails = self.weight * jnp.abs(solved.tail) * (1 + terms * jnp.abs(solved.tail_rate))
            normalised = tails / ((terms**2 + self.weight**2) * jnp.sqrt(moments.ww))
        else:
            normalised = residual / (terms * length + self.weight)
        return Estimate(multiplier, residual, value, length, normalised)


class Rules(NamedTuple):
    """The options of `Lanczos` that govern a run."""

    certify: bool
    route: str
    min_steps: int
    check_every: int | None
    stop_below: float | None


class Task(NamedTuple):
    """What a run is for.

    A run from g solves the projected problem to the tolerance. A run from the random vector is
    a probe: it shows that no eigenvalue lies below `threshold`, or else finds the lowest one and
    shows that none lies below that. An infinite `threshold` asks for the lowest one outright.
    """

    projected: Projected
    is_probe: Bool[Array, ""]
    threshold: Real
    rules: Rules
    max_steps: Int[Array, ""]


class Search(NamedTuple):
    """Where one lane stands in a run.

    Attributes:
        watch: Follows the residual between two solves of the projected problem, in O(1) a step.
        goal: The residual of the watch at which to look again.
        certifying: The answer is settled, and the run goes on only to bound the spectrum.
        size: The number of rows that the answer uses. It stays zero in a probe that finds nothing.
        next_look: The step at which to look again in any case.
    """

    watch: Watch
    goal: Real
    certifying: Bool[Array, ""]
    size: Int[Array, ""]
    multiplier: Real
    converged: Bool[Array, ""]
    norm: Real
    steps: Int[Array, ""]
    next_look: Int[Array, ""]
    due: Bool[Array, ""]
    running: Bool[Array, ""]

    @property
    def certified(self) -> Bool[Array, ""]:
        """Whether, but for a small probability, all eigenvalues lie above `watch.shift`."""
        return self.certifying & self.watch.definite & (self.watch.residual <= self.goal)


def search(
    sphere: Sphere,
    process: lanczos.Process,
    run: lanczos.Run,
    task: Task,
    operator_norm: Real,
    active: Bool[Array, ""],
    report: Callable[[Array, Array, Array], None] | None,
) -> tuple[lanczos.Run, Search]:
    """Extend `run` until the task is done or the steps are spent."""
    # An eigenvector that the probe missed would have less than this share of the random vector.
    negligible = MISS_PROBABILITY / (2**0.5 * sphere.random_length)
    projected, rules = task.projected, task.rules

    def step(state: tuple[lanczos.Run, Search]) -> tuple[lanczos.Run, Search]:
        run, alpha, beta = lanczos.extend(process, state[0])
        old = state[1]
        seen = old.watch.extend(alpha, beta)
        due = (seen.definite & (seen.residual <= old.goal)) | (
            (run.steps >= old.next_look) & ~(old.certifying & seen.definite)
        )
        due = jnp.where(task.is_probe, due, _is_time(rules, run.steps, due))
        due |= (run.steps >= task.max_steps) | ~(beta > 0)
        norm = jnp.maximum(old.norm, jnp.hypot(alpha, beta))
        return run, select(
            old.running, old._replace(watch=seen, norm=norm, steps=run.steps, due=due), old
        )

    def look(run: lanczos.Run, old: Search) -> Search:
        unsettled = old.due & ~(old.certifying & old.watch.definite)
        rows = jnp.where(unsettled, run.steps, 0)
        multiplier = _multiplier(task, run, old, unsettled)
        _, residual, _, length, normalised = projected.estimate(
            run.matrix, rows, multiplier, old.norm, sphere.shift, rules.route
        )
        # The error of an eigenvector enters the final residual twice, beside that of the rest.
        share = jnp.where(task.is_probe, 1 / 8, 1 / 2).astype(residual.dtype)
        target = share * sphere.target_residual(multiplier, old.norm, length)
        converged = residual <= target
        if rules.stop_below is not None:
            converged = jnp.where(task.is_probe, converged, normalised < rules.stop_below)
        certifying = converged & task.is_probe & rules.certify
        shift = multiplier - jnp.where(certifying, sphere.slack(multiplier, old.norm, length), 0)
        seen = watch(run.matrix, rows, shift)
        new = old._replace(
            watch=seen,
            goal=jnp.where(certifying, negligible, seen.residual * target / residual),
            certifying=certifying,
            size=run.steps,
            multiplier=multiplier,
            converged=converged,
            # Looking at geometric intervals keeps the scalar work linear in the steps.
            next_look=run.steps + jnp.maximum(2, run.steps // 4),
        )
        new = select(unsettled, new, old)
        if report is not None:
            report(unsettled, run.steps, residual)
        done = jnp.where(new.certifying, new.certified, new.converged)
        stuck = (run.steps >= task.max_steps) | ~(run.recurrence.beta > 0)
        return new._replace(due=jnp.array(False), running=old.running & ~(old.due & (done | stuck)))

    def advance(state: tuple[lanczos.Run, Search]) -> tuple[lanczos.Run, Search]:
        run, reached = jax.lax.while_loop(lambda state: ~any_lane(state[1].due), step, state)
        return run, look(run, reached)

    zero = jnp.int32(0)
    start = Search(
        watch=Watch.at(jnp.where(task.is_probe, task.threshold, jnp.inf)),
        goal=negligible,
        certifying=task.is_probe,
        size=zero,
        multiplier=task.projected.eigenvalue + task.projected.coupling,
        converged=task.projected.weight == 0,
        norm=operator_norm,
        steps=zero,
        next_look=zero + 4,
        due=jnp.array(False),
        running=active & (task.max_steps > 0) & (task.projected.weight > 0),
    )
    return jax.lax.while_loop(lambda state: any_lane(state[1].running), advance, (run, start))


def _is_time(rules: Rules, steps: Int[Array, ""], promising: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether a run from g is to solve its projected problem at this step."""
    interval = rules.check_every or (None if rules.stop_below is None else 1)
    if interval is not None:
        return (steps >= rules.min_steps) & (steps % interval == 0)
    return (steps == rules.min_steps) | (promising & (steps > rules.min_steps))


def _multiplier(task: Task, run: lanczos.Run, old: Search, active: Bool[Array, ""]) -> Real:
    projected = task.projected
    if task.rules.route != "qep":
        return projected.multiplier(run.matrix, run.steps, old.multiplier, old.norm, active)
    # The quadratic eigenproblem knows no added eigenvector, and loses half the digits where its
    # eigenvalue is nearly double. The secular equation has the same root, and takes over there.
    plain = active & ~task.is_probe & (projected.coupling == 0)
    leftmost = leftmost_eigenvalue(run.matrix, jnp.where(plain, run.steps, 0), projected.weight)
    moments = resolvent(run.matrix, run.steps, leftmost).moments.scaled(projected.weight)
    good = moments.definite & (jnp.abs(moments.xx - 1) <= epsilon(leftmost.dtype) ** 0.6)
    root = projected.multiplier(run.matrix, run.steps, old.multiplier, old.norm, active & ~good)
    return jnp.where(good, jnp.minimum(leftmost, projected.ceiling), root)
