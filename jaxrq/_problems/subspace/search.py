"""The loop of `eigsh`: iterate, check, and go on from whatever the check finds."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from ..._ground import blocks, vectors
from ..._ground.blocks import Block
from ..._ground.status import Failure, Status
from ..._ground.vectors import Real
from ..._kernels.cg import Curvature
from .certify import Verdict, certify
from .complement import Iterative
from .method import Method, Task
from .outcome import Controls, Log, Outcome
from .ritz import Ritz, accepted, conditioned, rayleigh_ritz

# Each check that is refuted adds one eigenvector, and as a rule the first passes.
_SPARE_CHECKS = 8


class _State(NamedTuple):
    ritz: Ritz
    memory: Any
    shortfall: Real
    converged: Bool[Array, ""]
    log: Log


def search(
    task: Task, method: Method, start: Block, controls: Controls, key: PRNGKeyArray
) -> Outcome:
    problem, k, width = task.problem, task.k, blocks.width(start)

    def absorb(block: Block, memory: Any, log: Log, previous: Real, due: Array) -> _State:
        ritz = task.target.sort(rayleigh_ritz(problem, conditioned(problem, block)))
        wanted = ritz.take(slice(k))
        log = log._replace(num_matvecs=log.num_matvecs + width)
        shortfall = wanted.shortfall(problem)
        converged = accepted(shortfall, previous) & jnp.all(wanted.present)
        return _State(
            ritz, memory, shortfall, converged, controls.record(problem, log, wanted, due)
        )

    def one_round(carry: tuple) -> tuple:
        block, state, _, rounds = carry
        live = unfinished(carry)

        def iterating(state: _State) -> Bool[Array, ""]:
            has_steps = state.log.num_steps < controls.max_steps
            return live & ~state.converged & has_steps & ~jnp.isnan(state.shortfall)

        def step(state: _State) -> _State:
            active = iterating(state)
            block, memory, products = method.propose(task, state.ritz, state.memory, active)
            steps, earlier, history = state.log
            log = Log(steps + 1, earlier + products, history)
            return absorb(block, memory, log, state.shortfall, active)

        state = absorb(block, state.memory, state.log, jnp.zeros_like(state.shortfall), live)
        # A vector from the check is rough, and may not rank among the wanted until it is improved.
        state = state._replace(converged=state.converged & (rounds == 0))
        state = jax.lax.while_loop(iterating, step, state)
        verdict = certify(task, state.ritz, live & state.converged, jax.random.fold_in(key, rounds))
        log = state.log._replace(num_matvecs=state.log.num_matvecs + verdict.num_matvecs)
        kept = blocks.columns(state.ritz.vectors, slice(width - 1))
        return (
            blocks.join(kept, verdict.test.direction),
            state._replace(log=log),
            verdict,
            rounds + 1,
        )

    def unfinished(carry: tuple) -> Bool[Array, ""]:
        _, _, verdict, rounds = carry
        return (
            controls.active & ((rounds == 0) | verdict.test.refuted) & (rounds < k + _SPARE_CHECKS)
        )

    block, memory, products = method.begin(task, start, jax.random.fold_in(key, k + _SPARE_CHECKS))
    log = controls.empty_log(problem)._replace(num_matvecs=products)
    state, verdict = _placeholders(task, block, memory, log)
    _, state, verdict, _ = jax.lax.while_loop(
        unfinished, one_round, (block, state, verdict, jnp.int32(0))
    )
    out_of_steps = state.log.num_steps >= controls.max_steps
    wanted = state.ritz.take(slice(k))
    return Outcome(
        wanted, verdict.tied, Iterative(task.resolvent), out_of_steps, _doubts(verdict), state.log
    )


def _placeholders(task: Task, block: Block, memory: Any, log: Log) -> tuple[_State, Verdict]:
    """What the loop carries before its first round, which reads none of the values."""
    zeros, no = jnp.zeros(blocks.width(block), task.problem.norm.dtype), jnp.array(False)
    weighted = None if task.problem.B is None else block
    ritz = Ritz(zeros, block, weighted, vectors.zeros_like(block), zeros, zeros, zeros)
    test = Curvature(no, no, no, blocks.columns(block, slice(1)), jnp.int32(0))
    return _State(ritz, memory, zeros[0], no, log), Verdict(
        test, jnp.zeros(task.k, bool), jnp.int32(0)
    )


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
