"""The Grassmann-Rayleigh quotient iteration of Absil, Mahony, Sepulchre and Van Dooren.

The plain step solves `(A - theta B) z = B x` for each Ritz pair. Where eigenvalues in the subspace
are close, or the start is rough, it can leap to a distant subspace. The safeguard rejects a long
step and takes a damped one in the next turn. It leaves the short ones of the cubic end as they are.

The damped step is `x - d`, where d minimises `|(A - theta) d - r|^2 + eta^2 |d|^2` for `eta = |r|`.
It weights an eigenvector at a distance `g` from the Ritz value by `eta^2 / (g^2 + eta^2)`, and so
keeps what x mostly is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..._core import blocks
from ..._core.blocks import Block, PerColumn
from ..._core.lanes import only_if
from ..._core.precision import matmul
from ..._core.results import Log
from ..._core.vectors import Real, reciprocal, select
from ..._linalg.minres import Solved
from ..._pencil.factored import Factored
from ..._pencil.shifted import Shifted, ShiftedSolver
from ..outcome import Controls, Outcome
from ..reduction import Eigenproblem
from ..resolvent import Resolvent
from ..ritz import Ritz, evaluate, rayleigh_ritz

# The sine of the largest angle of a step that is trusted.
_SHORT = 0.1
_DAMPED_RTOL = 1e-2
_MAX_STEPS_WITHOUT_GAIN = 25


class _State(NamedTuple):
    """Step `last_gain` found the best pairs, `ritz` or `earlier`, with an error of `least`."""

    ritz: Ritz
    residual_ratio: Real
    running: Bool[Array, ""]
    damped: Bool[Array, ""]
    earlier: Ritz
    least: Real
    last_gain: Int[Array, ""]
    log: Log
    shared: Factored | None


class _Step(NamedTuple):
    block: Block
    num_products: Int[Array, ""]
    shared: Factored | None


def iterate(
    problem: Eigenproblem,
    resolvent: Resolvent | None,
    shared: Factored | None,
    start: Block,
    safeguard: bool,
    controls: Controls,
) -> Outcome:
    """Refine the span of the orthonormal block `start`, by direct solves or else by MINRES."""
    width = blocks.width(start)

    def turn(old: _State) -> _State:
        active = old.running & (old.log.num_steps >= 0)
        if safeguard and resolvent is None:
            block, products, shared = _corrected(problem, old, active)
        else:
            block, products, shared = _inverted(problem, resolvent, old, safeguard, active)
        basis, taken = problem.orthonormalise(block, needed=active), jnp.array(True)
        if safeguard:
            taken = ~active | old.damped | _is_short(old.ritz, basis)
            basis = select(taken, basis, old.ritz.vectors)
        values, weights = rayleigh_ritz(problem, basis)
        ritz = evaluate(problem, blocks.mix(basis, weights), values)
        residual_ratio, error = (
            ritz.residual_ratio,
            jnp.max(jnp.where(ritz.present, ritz.errors, jnp.inf)),
        )
        converged = ritz.converged(problem, residual_ratio, old.residual_ratio)

        steps = old.log.num_steps + taken
        better = converged | ~active | (taken & (error < old.least))
        last_gain = jnp.where(better, steps, old.last_gain)
        hopeful = steps < jnp.minimum(last_gain + _MAX_STEPS_WITHOUT_GAIN, controls.max_steps)
        running = ~converged & hopeful & ~jnp.isnan(residual_ratio)
        # Past the accuracy of direct solves a plain step gains nothing, but a correction does.
        damped = ~taken if resolvent is None else ~better
        total = old.log.num_matvecs + products + 2 * width
        least = jnp.where(better, error, old.least)
        log = Log(steps, total, old.log.history)
        log = controls.record(problem, log, ritz, old.running & taken)
        return _State(
            ritz, residual_ratio, running, damped, _best(old), least, last_gain, log, shared
        )

    blank, zero, log = Ritz.blank(problem, start), jnp.zeros_like(problem.norm), controls.empty_log
    first = _State(
        blank, zero, controls.active, zero > 0, blank, zero, jnp.int32(0), log(problem), shared
    )
    end = jax.lax.while_loop(lambda state: state.running, turn, first)
    return Outcome(
        _best(end),
        None,
        resolvent or end.shared or ShiftedSolver(),
        end.log.num_steps >= controls.max_steps,
        [],
        end.log,
    )


def _best(state: _State) -> Ritz:
    return select(state.last_gain == state.log.num_steps, state.ritz, state.earlier)


def solve_plain(
    problem: Eigenproblem,
    resolvent: Resolvent | None,
    shared: Factored | None,
    values: PerColumn,
    rhs: Block,
) -> tuple[Solved, Factored | None]:
    """`(A - theta B)^-1 rhs`, with a backward error at rounding level."""
    if resolvent is not None:
        return Solved(resolvent(values, rhs), jnp.ones_like(values, bool), jnp.int32(0)), None

    def goal(_: PerColumn, found: PerColumn) -> PerColumn:
        return problem.rounding(values) / 4 * found

    if shared is None:
        return ShiftedSolver().solve(Shifted(problem, values), rhs, goal), None
    return shared.solve_anew(Shifted(problem, values), rhs, goal)


def _inverted(
    problem: Eigenproblem, resolvent: Resolvent | None, old: _State, safeguard: bool, active: Array
) -> _Step:
    """The plain step or a damped one."""
    ritz = old.ritz

    def step(state: _Step) -> _Step:
        (X, products, shared), damped = state, old.damped & safeguard
        if safeguard and resolvent is not None:
            rhs = select(damped, ritz.residuals, ritz.weighted)
            Z = resolvent(ritz.values, rhs, damped * ritz.slack)
        else:
            (Z, _, products), shared = solve_plain(
                problem, resolvent, shared, ritz.values, problem.project(ritz.weighted) * active
            )
        # Exact eigenvectors are kept, since a solve could merge those of one eigenvalue.
        exact = (ritz.errors <= ritz.rounding / 4) & (ritz.excess <= 0.5)
        Z = select(damped, X - Z, blocks.select_columns(exact, X, Z))
        return _Step(blocks.at_unit_size(Z), products, shared)

    return only_if(active, step, _Step(ritz.vectors, jnp.int32(0), old.shared))


def _corrected(problem: Eigenproblem, old: _State, active: Array) -> _Step:
    """Newton's step is as cubic as the plain one, and its systems are far easier for MINRES."""
    ritz, damped, shared = old.ritz, old.damped, old.shared
    inverse = reciprocal(ritz.sizes)
    graded = ritz.errors / jnp.maximum(ritz.excess, 1e-9)
    wanted = jnp.minimum(ritz.aim, jnp.where(ritz.excess > 0.5, graded, jnp.inf)) / 4

    def goal(given: PerColumn, found: PerColumn) -> PerColumn:
        # Solving beyond the error of the linearisation gains nothing, nor does ending a long step.
        length = found * inverse
        newton = jnp.where(length > 2 * _SHORT, jnp.inf, jnp.maximum(given * length**2, wanted))
        return jnp.where(damped, _DAMPED_RTOL * given, newton)

    rhs, damping = ritz.residuals * active, jnp.where(damped, ritz.errors * inverse, 0)
    if problem.preconditioner is not None or shared is not None:
        rhs = ritz.project_residuals(ritz.project_residuals(rhs))
    system = ritz.beside(problem)
    if shared is None:
        solved = system.minres(rhs, goal, problem.preconditioner, damping=damping, rough=True)
    else:
        solved, shared = shared.solve_anew(system, rhs, goal, damping)
    return _Step(ritz.vectors - solved.x, solved.num_products, shared)


def _is_short(ritz: Ritz, basis: Block) -> Bool[Array, ""]:
    cosines = blocks.gram(ritz.weighted, basis)
    squared_sines = jnp.eye(len(cosines), dtype=cosines.dtype) - matmul(cosines, cosines.conj().T)
    # The largest row sum bounds the largest eigenvalue.
    return jnp.max(jnp.sum(jnp.abs(squared_sines), axis=1)) <= _SHORT**2
