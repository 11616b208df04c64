"""The Grassmann-Rayleigh quotient iteration of Absil, Mahony, Sepulchre and Van Dooren.

The plain step solves `(A - theta B) z = B x` for each Ritz pair. Where eigenvalues in the subspace
are close, or the start is rough, it can leap to a distant subspace. The safeguard damps long
steps, and leaves the short ones of the cubic end as they are.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._core import blocks
from .._core.blocks import Block, PerColumn
from .._core.vectors import Real, add_scaled, matmul, reciprocal, scale, select, zeros_like
from .._linalg.minres import Solved, minres
from .._linalg.orthonormal import Conditioned, whitening
from .complement import Iterative, solve_on_complement
from .eigenproblem import Eigenproblem
from .outcome import Controls, Log, Outcome
from .resolvent import Resolvent
from .ritz import Ritz, conditioned, rayleigh_ritz

# The sine of the largest angle of a step that is trusted.
_SHORT = 0.1
_DAMPED_RTOL = 1e-2
_MAX_STEPS_WITHOUT_GAIN = 25


class _State(NamedTuple):
    ritz: Ritz
    shortfall: Real
    converged: Bool[Array, ""]
    best: tuple[PerColumn, Block]
    least: Real
    last_gain: Int[Array, ""]
    log: Log


def iterate(
    problem: Eigenproblem,
    resolvent: Resolvent | None,
    start: Conditioned,
    safeguard: bool,
    controls: Controls,
) -> Outcome:
    def running(state: _State) -> Bool[Array, ""]:
        steps = state.log.num_steps
        hopeful = (steps < controls.max_steps) & (steps < state.last_gain + _MAX_STEPS_WITHOUT_GAIN)
        return controls.active & ~state.converged & hopeful & ~jnp.isnan(state.shortfall)

    def step(state: _State) -> _State:
        active, (steps, earlier, history) = running(state), state.log
        if safeguard:
            basis, products = _safeguarded_step(problem, resolvent, state, active)
        else:
            rhs = scale(active, state.ritz.weighted)
            Z, _, products = solve_plain(problem, resolvent, state.ritz, rhs)
            basis = conditioned(problem, _keeping_exact(state.ritz, Z))
        ritz = rayleigh_ritz(problem, basis)
        shortfall, log = (
            ritz.shortfall(problem),
            Log(steps + 1, earlier + products + width, history),
        )
        converged = ritz.converged(problem, state.shortfall)
        better = converged | ((jnp.max(ritz.errors) < state.least) & jnp.all(ritz.present))
        best, least, last_gain = select(
            better,
            ((ritz.values, ritz.vectors), jnp.max(ritz.errors), steps + 1),
            (state.best, state.least, state.last_gain),
        )
        return _State(
            ritz,
            shortfall,
            converged,
            best,
            least,
            last_gain,
            controls.record(problem, log, ritz, active),
        )

    ritz = rayleigh_ritz(problem, start)
    width, shortfall = len(ritz.values), ritz.shortfall(problem)
    log = controls.empty_log(problem)._replace(num_matvecs=jnp.int32(width))
    state = _State(
        ritz,
        shortfall,
        ritz.converged(problem, jnp.zeros_like(shortfall)),
        (ritz.values, ritz.vectors),
        jnp.max(ritz.errors),
        jnp.int32(0),
        controls.record(problem, log, ritz, controls.active),
    )
    state = jax.lax.while_loop(running, step, state)
    best = state.ritz._replace(values=state.best[0], vectors=state.best[1])
    out_of_steps = state.log.num_steps >= controls.max_steps
    return Outcome(best, None, Iterative(resolvent), out_of_steps, [], state.log)


def solve_plain(
    problem: Eigenproblem, resolvent: Resolvent | None, ritz: Ritz, rhs: Block
) -> Solved:
    """`(A - theta B)^-1 rhs`, with a backward error at rounding level."""
    if resolvent is not None:
        return Solved(resolvent(ritz.values, rhs), jnp.ones_like(ritz.present), jnp.int32(0))
    return minres(
        functools.partial(problem.shifted, ritz.values),
        rhs,
        precondition=problem.preconditioner,
        goal=lambda _, found: problem.rounding(ritz.values) / 4 * found,
        max_steps=problem.krylov_steps,
    )


def _keeping_exact(ritz: Ritz, Z: Block) -> Block:
    """Z with the exact eigenvectors kept, since a solve could merge those of one eigenvalue."""
    exact = ritz.errors <= ritz.rounding / 4
    return blocks.select_columns(exact, ritz.vectors, Z)


def _safeguarded_step(
    problem: Eigenproblem, resolvent: Resolvent | None, state: _State, active: Bool[Array, ""]
) -> tuple[Conditioned, Int[Array, ""]]:
    """A fast step if that is short, and otherwise a damped one."""
    ritz = state.ritz
    if resolvent is None:
        correction, _, products = _newton_correction(problem, ritz, active)
        fast = conditioned(problem, add_scaled(ritz.vectors, -1, correction))
    else:
        Z, products = resolvent(ritz.values, ritz.weighted), jnp.int32(0)
        fast = conditioned(problem, _keeping_exact(ritz, Z))
    cosines = matmul(blocks.gram(ritz.weighted, fast.block), whitening(fast.gram))
    trusted = jnp.linalg.eigvalsh(matmul(cosines.conj().T, cosines))[0] >= 1 - _SHORT**2
    if resolvent is not None:
        # Past the accuracy of the solves a plain step gains nothing, while a correction still does.
        trusted &= state.last_gain == state.log.num_steps

    def damped() -> tuple[Conditioned, Int[Array, ""]]:
        correction, more = _damped_correction(problem, resolvent, ritz, active & ~trusted)
        return conditioned(problem, add_scaled(ritz.vectors, -1, correction)), products + more

    return jax.lax.cond(trusted, lambda: (fast, products), damped)


def _newton_correction(problem: Eigenproblem, ritz: Ritz, active: Bool[Array, ""]) -> Solved:
    """Newton's step is as cubic as the plain one, and its systems are far easier for MINRES."""
    wanted = ritz.aim(problem) / 4

    def goal(given: PerColumn, found: PerColumn) -> PerColumn:
        # Solving beyond the error of the linearisation gains nothing, nor does ending a long step.
        length = found * reciprocal(ritz.sizes)
        return jnp.where(length > 2 * _SHORT, jnp.inf, jnp.maximum(given * length**2, wanted))

    rhs = scale(active, ritz.residuals)
    return solve_on_complement(problem, ritz, None, ritz.values, rhs, goal)


def _damped_correction(
    problem: Eigenproblem, resolvent: Resolvent | None, ritz: Ritz, active: Bool[Array, ""]
) -> tuple[Block, Int[Array, ""]]:
    """The d that minimises `|(A - theta) d - r|^2 + eta^2 |d|^2`, with `eta = |r|`.

    `x - d` weights an eigenvector at a distance `g` from the Ritz value by `eta^2 / (g^2 + eta^2)`,
    so it keeps what x mostly is. d is the real part of a solve with the shift `theta + i eta`.
    """
    damping, rhs = ritz.slack(problem), scale(active, ritz.residuals)
    if resolvent is not None:
        return resolvent(ritz.values, rhs, damping), jnp.int32(0)

    def apply(parts: tuple[Block, Block]) -> tuple[Block, Block]:
        imaginary, real = parts
        return (
            add_scaled(problem.shifted(ritz.values, real), damping, problem.weigh(imaginary)),
            add_scaled(problem.shifted(ritz.values, imaginary), -damping, problem.weigh(real)),
        )

    M = problem.preconditioner
    (_, real), _, products = minres(
        apply,
        (rhs, zeros_like(rhs)),
        goal=lambda given, _: _DAMPED_RTOL * given,
        max_steps=problem.krylov_steps,
        precondition=None if M is None else lambda parts: (M(parts[0]), M(parts[1])),
    )
    return real, 2 * products
