"""The loop of `eigsh`: iterate, check, and go on from whatever the check finds."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from .._core import blocks, vectors
from .._core.blocks import Block
from .._core.results import Failure, Status
from .._core.vectors import Real
from .._linalg.cg import Curvature
from .certify import Verdict, certify
from .complement import Iterative
from .method import Method, Proposal, Task
from .outcome import Controls, Log, Outcome
from .ritz import Ritz

# Each check that is refuted adds one eigenvector, and as a rule the first passes.
_SPARE_CHECKS = 8


class _State(NamedTuple):
    """While `fresh`, only the vectors of `ritz` count: they come from a start or a check."""

    ritz: Ritz
    fresh: Bool[Array, ""]
    memory: Any
    shortfall: Real
    converged: Bool[Array, ""]
    log: Log


class _Round(NamedTuple):
    state: _State
    verdict: Verdict
    number: Int[Array, ""]


def search(
    task: Task, method: Method, start: Block, controls: Controls, key: PRNGKeyArray
) -> Outcome:
    problem, k, width = task.problem, task.k, blocks.width(start)

    def unfinished(last: _Round) -> Bool[Array, ""]:
        needed = (last.number == 0) | last.verdict.test.refuted
        return controls.active & needed & (last.number < k + _SPARE_CHECKS)

    def one_round(last: _Round) -> _Round:
        def iterating(state: _State) -> Bool[Array, ""]:
            hopeful = (state.log.num_steps < controls.max_steps) & ~jnp.isnan(state.shortfall)
            return unfinished(last) & (state.fresh | (~state.converged & hopeful))

        def step(state: _State) -> _State:
            active, (steps, earlier, history) = iterating(state), state.log
            block, memory, products = jax.lax.cond(
                state.fresh,
                lambda: Proposal(state.ritz.vectors, state.memory, jnp.int32(0)),
                lambda: method.propose(task, state.ritz, state.memory, active & ~state.fresh),
            )
            ritz = task.target.ritz_pairs(problem, block)
            wanted = ritz.first(k)
            shortfall = wanted.shortfall(problem)
            converged = wanted.converged(problem, state.shortfall)
            # A vector from the check is rough, and may not rank as wanted until it is improved.
            converged &= ~state.fresh | (last.number == 0)
            log = Log(jnp.where(state.fresh, steps, steps + 1), earlier + products + width, history)
            log = controls.record(problem, log, wanted, active)
            return _State(ritz, jnp.array(False), memory, shortfall, converged, log)

        state, direction = last.state, last.verdict.test.direction
        block = blocks.join(blocks.columns(state.ritz.vectors, slice(width - 1)), direction)
        state = state._replace(ritz=state.ritz._replace(vectors=block), fresh=jnp.array(True))
        state = jax.lax.while_loop(iterating, step, state)
        due = unfinished(last) & state.converged
        verdict = certify(task, state.ritz, due, jax.random.fold_in(key, last.number))
        log = state.log._replace(num_matvecs=state.log.num_matvecs + verdict.num_matvecs)
        return _Round(state._replace(log=log), verdict, last.number + 1)

    memory, products = method.begin(task, start, jax.random.fold_in(key, k + _SPARE_CHECKS))
    log = controls.empty_log(problem)._replace(num_matvecs=products)
    state, verdict, _ = jax.lax.while_loop(unfinished, one_round, _first(task, start, memory, log))
    out_of_steps = state.log.num_steps >= controls.max_steps
    complement, doubts = Iterative(task.resolvent), _doubts(verdict)
    return Outcome(state.ritz.first(k), verdict.tied, complement, out_of_steps, doubts, state.log)


def _first(task: Task, start: Block, memory: Any, log: Log) -> _Round:
    """The start, in the places from which a round takes its block."""
    zeros, no = jnp.zeros(blocks.width(start), task.problem.norm.dtype), jnp.array(False)
    blank = vectors.zeros_like(start)
    ritz = Ritz(zeros, start, None if task.problem.B is None else blank, blank, *[zeros] * 4)
    test = Curvature(no, no, no, blocks.columns(start, slice(-1, None)), jnp.int32(0))
    verdict = Verdict(test, jnp.int32(0), jnp.zeros(task.k, bool))
    return _Round(_State(ritz, no, memory, zeros[0], no, log), verdict, jnp.int32(0))


def _doubts(verdict: Verdict) -> list[Failure]:
    return [
        Failure(
            verdict.test.bad_preconditioner,
            Status.not_positive_definite,
            "`preconditioner` is not positive definite, as it must be unless `sigma` is given.",
        ),
        Failure(
            ~verdict.test.definite,
            Status.unverified,
            "Eigenpairs were found, but the check that none was missed did not finish. Raise "
            "`max_steps`, pass a `preconditioner`, or choose a `k` that does not cut a cluster.",
        ),
    ]
