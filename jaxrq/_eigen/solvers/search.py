"""The loop of the iterative solvers of `eigsh`: iterate, check, and go on with what was missed."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._core import blocks
from ..._core.blocks import Block, PerColumn
from ..._core.results import Failure, Log, Status
from ..._core.vectors import Real, zeros_like
from ..._linalg.lanczos import RITZ_STEPS
from ..._pencil.shifted import Preconditioned, ShiftedSolver
from ..._pencil.target import Target
from ..guards import Guards
from ..outcome import Controls, Outcome
from ..reduction import Eigenproblem
from ..resolvent import Resolvent
from ..ritz import Ritz, evaluate, rayleigh_ritz, reorder
from ..verification import Neighbours, check_none_missed, gaps_to_guards

_LEAST_GUARDS = 4
# Each check that is refuted adds one eigenvector, and as a rule the first passes.
_SPARE_CHECKS = 8
# The default steps are taken in so many stretches. A later one is seldom this much faster.
_STRETCHES, _SPEED_UP = 16, 4
_ITERATING, _REFUTED, _PASSED, _BAD_PRECONDITIONER, _STOPPED, _GIVEN_UP = np.arange(
    6, dtype=np.int32
)


class Missed(NamedTuple):
    """A direction from the check, and the column of a block that it replaces, if any."""

    direction: Block
    column: Bool[Array, " m"]

    def into(self, X: Block) -> Block:
        return blocks.select_columns(self.column, self.direction, X)


class Method(eqx.Module):
    """A way to improve Ritz pairs. The first `k` are wanted, and the guards speed them up."""

    problem: Eigenproblem
    target: Target
    k: int = eqx.field(static=True)
    resolvent: Resolvent | None

    def improve_random(self, X: Block) -> tuple[Block, Int[Array, ""] | int]:
        """Better columns to start from than these random ones, and the products taken."""
        return X, 0

    def guards(self, ritz: Ritz, memory: PyTree[Array]) -> Guards | None:
        """What the check and the derivative can precondition their solves with."""
        return None

    @abc.abstractmethod
    def begin(self, start: Block) -> tuple[Block, PyTree[Array]]:
        """Vectors and a memory, from which a step that is not `active` gives the start's pairs."""

    @abc.abstractmethod
    def step(
        self, ritz: Ritz, residual_ratio: Real, memory: PyTree[Array], missed: Missed, active: Array
    ) -> tuple[PerColumn, Block, PyTree[Array], Int[Array, ""]]:
        """New Ritz values by rank, their vectors, the next memory, and the products taken."""


class _State(NamedTuple):
    ritz: Ritz
    residual_ratio: Real
    memory: PyTree[Array]
    phase: Int[Array, ""]
    direction: Block
    num_checks: Int[Array, ""]
    passed_at: Int[Array, ""]
    least: Float[Array, "2"]
    log: Log


def search(method: Method, X0: Block | None, controls: Controls) -> Outcome:
    problem, target, k = method.problem, method.target, method.k
    # Columns that fill a vector register cost next to nothing.
    wanted, multiple = k + controls.spare, 1 if problem.single is None else 8
    width = block_width(problem, wanted + max(_LEAST_GUARDS, wanted // 2), X0, multiple, k)
    random, first_products = method.improve_random(problem.random(0, width))
    start, first_products = (
        starting_block(random, X0),
        first_products + RITZ_STEPS * bool(problem.ends),
    )

    def step(old: _State) -> _State:
        running, steps = old.phase <= _REFUTED, old.log.num_steps + 1
        missed = Missed(old.direction, (old.phase == _REFUTED) & (np.arange(width) == width - 1))
        values, X, memory, products = method.step(
            old.ritz, old.residual_ratio, old.memory, missed, running & (steps > 0)
        )
        # Quotients are nearer than Ritz values beside a far eigenvalue, but may be out of order.
        ritz = evaluate(problem, X, values if target.is_end else None)
        wanted = ritz.first(k)
        residual_ratio = wanted.residual_ratio
        # A vector from the check is rough and may not yet rank as wanted. It starts the race anew.
        least = jnp.where(old.phase == _REFUTED, jnp.inf, old.least)
        before = jnp.minimum(old.residual_ratio, least[0])
        due = wanted.converged(problem, residual_ratio, before) & (old.phase == _ITERATING)
        # Pairs that only just pass in their own rows get as many steps again to reach the aim.
        passed_at = jnp.where(due, jnp.minimum(old.passed_at, steps), old.passed_at)
        due &= (jnp.max(wanted.excess) <= 1) | (
            steps >= jnp.minimum(2 * passed_at, controls.max_steps)
        )

        def check() -> tuple[Array, Block, Array]:
            guards = method.guards(ritz, memory)
            test = check_none_missed(
                problem, target, method.resolvent, guards, ritz, k, old.num_checks, due
            )
            phase = jnp.where(test.bad_preconditioner, _BAD_PRECONDITIONER, _STOPPED)
            phase = jnp.where(test.definite, _PASSED, jnp.where(test.refuted, _REFUTED, phase))
            return phase, test.direction, test.steps

        def unchecked() -> tuple[Array, Block, Array]:
            return jnp.where(due, _PASSED, _ITERATING), old.direction, jnp.int32(0)

        phase, direction, more = (
            jax.lax.cond(due, check, unchecked) if controls.certify else unchecked()
        )

        checks = old.num_checks + due
        spent = (steps >= controls.max_steps) | (checks >= k + _SPARE_CHECKS)
        stop = (phase <= _REFUTED) & (spent | jnp.isnan(residual_ratio))
        total = old.log.num_matvecs + products + more + width
        phase = jnp.where(stop, _STOPPED, phase)
        hopeless, least = _is_hopeless(least, residual_ratio, steps, controls.max_steps)
        if controls.options.max_steps is None:
            hopeless &= passed_at == controls.max_steps
            hopeless |= controls.budget is not None and total > controls.budget * width
            hopeless &= (phase == _ITERATING) & ~jnp.all(wanted.accurate(problem))
            phase = jnp.where(hopeless, _GIVEN_UP, phase)
        log = controls.record(problem, Log(steps, total, old.log.history), wanted, running)
        return _State(ritz, residual_ratio, memory, phase, direction, checks, passed_at, least, log)

    X, memory = method.begin(start)
    first = _State(
        Ritz.blank(problem, X),
        jnp.zeros_like(problem.norm),
        memory,
        jnp.where(controls.active, _ITERATING, _STOPPED),
        zeros_like(blocks.columns(start, slice(1))),
        jnp.int32(0),
        jnp.int32(controls.max_steps),
        jnp.full(2, jnp.inf, problem.norm.dtype),
        controls.empty_log(problem)._replace(num_matvecs=jnp.int32(first_products)),
    )
    end = jax.lax.while_loop(lambda state: state.phase <= _REFUTED, step, first)

    gaps, _ = gaps_to_guards(target, end.ritz, k)
    found = ascending(target, end.ritz.first(k), gaps <= end.ritz.resolution[:k])
    out_of_steps = (end.log.num_steps >= controls.max_steps) | (end.phase == _GIVEN_UP)
    plain = Preconditioned(M) if (M := problem.preconditioner) else ShiftedSolver()
    solver = method.resolvent or method.guards(end.ritz, end.memory) or plain
    check_failures, neighbours = _check_failures(end.phase), Neighbours.of(end.ritz)
    return Outcome(*found, solver, out_of_steps, check_failures, end.log, neighbours=neighbours)


def ascending(
    target: Target, ritz: Ritz, tied: Bool[Array, " k"]
) -> tuple[Ritz, Bool[Array, " k"]]:
    """From pairs by rank."""
    if target.is_end:
        return blocks.columns((ritz, tied), slice(None, None, target.sign))
    return reorder((ritz, tied), jnp.argsort(ritz.values))


def _is_hopeless(
    least: Float[Array, "2"], residual_ratio: Real, steps: Int[Array, ""], max_steps: int
) -> tuple[Bool[Array, ""], Float[Array, "2"]]:
    """Whether the steps would run out even at several times the pace of the last stretch.

    `least` holds the least residual ratio so far, and that before this stretch.
    """
    stretch, now = max(max_steps // _STRETCHES, 1), jnp.minimum(least[0], residual_ratio)
    due, left = steps % stretch == 0, ((max_steps - steps) // stretch).astype(now.dtype)
    hopeless = due & (jnp.log(now) > _SPEED_UP * left * jnp.log(least[1] / now))
    return hopeless, jnp.stack([now, jnp.where(due, now, least[1])])


def block_width(problem: Eigenproblem, least: int, X0: Block | None, multiple: int, k: int) -> int:
    """Room for the given columns and for guards, rounded up to such a `multiple`."""
    given = 0 if X0 is None else blocks.width(X0)
    width = max(least, k + _LEAST_GUARDS, given + 2)
    return min(width + -width % multiple, problem.space.size)


def starting_block(start: Block, X0: Block | None) -> Block:
    """The given columns in place of the first ones of a random `start`."""
    if X0 is None:
        return start
    given = min(blocks.width(X0), blocks.width(start))
    X0, spare = (blocks.columns(X, slice(given)) for X in (X0, start))
    X0 = blocks.select_columns(blocks.peaks(X0) > 0, X0, spare)
    return blocks.join(X0, blocks.columns(start, slice(given, None)))


def rank_of_start(problem: Eigenproblem, target: Target, k: int, X0: Block | None) -> Real | float:
    """That of its k-th Ritz value, which the k-th eigenvalue is no worse than, or else inf.

    A narrow run sums the columns, and so can lose a copy of an eigenvalue that they held.
    """
    if X0 is None or blocks.width(X0) < k or target.kind == "near":
        return np.inf
    values, weights = rayleigh_ritz(problem, problem.orthonormalise(X0), target)
    return jnp.where(blocks.peaks(weights)[k - 1] > 0, target.rank(values[k - 1]), jnp.inf)


def _check_failures(phase: Int[Array, ""]) -> list[Failure]:
    return [
        Failure(
            phase == _BAD_PRECONDITIONER,
            Status.not_positive_definite,
            "`preconditioner` is not positive definite, as it must be unless `sigma` is given.",
        ),
        Failure(
            phase != _PASSED,
            Status.unverified,
            "Eigenpairs were found, but the check that none was missed did not finish. Pass "
            '`method="factorize"` or a `preconditioner`, raise `max_steps`, or choose a `k` that '
            "does not cut a cluster.",
        ),
    ]
