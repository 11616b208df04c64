"""The dense solver of `eigsh`, which computes the whole spectrum."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact, Int

from ..._core import blocks
from ..._core.blocks import Block, PerColumn, Small
from ..._core.dtypes import epsilon
from ..._core.precision import matmul
from ..._core.results import Failure, Log, Status
from ..._core.vectors import reciprocal
from ..._linalg.minres import Goal, Solved
from ..._linalg.orthonormal import orthonormalise
from ..._pencil.shifted import Shifted, ShiftedSolver
from ..._pencil.target import Target
from ..outcome import Controls, Outcome, too_few
from ..reduction import Eigenproblem
from ..ritz import Ritz, congruent, evaluate, ranked_eigenpairs, rayleigh_ritz, reorder
from ..verification import Neighbours

_MAX_REFINEMENTS = 6
# A larger correction would come from an eigenvalue that rounding does not tell from its own.
_MAX_CORRECTION = 0.1
# In units of rounding. Across a smaller gap, the derivative of a vector could be off by 1%.
_CLOSE = 1024


class Spectrum(ShiftedSolver):
    """Eigenpairs that span all but the known vectors of a system. A zero column stands for none."""

    values: PerColumn
    vectors: Inexact[Array, "n m"]

    def solve(self, system: Shifted, rhs: Block, goal: Goal) -> Solved:
        space = system.pencil.space
        along = blocks.gram(self.vectors, space.flatten(rhs))
        along *= reciprocal(self.values[:, None] - system.shifts)
        solved = jnp.ones(blocks.width(rhs), bool)
        return Solved(space.unflatten(matmul(self.vectors, along)), solved, jnp.int32(0))


class _Decomposition(NamedTuple):
    """All the pairs by rank, and the first k of them. `unsure` is of whether those are the best."""

    spectrum: Spectrum
    wanted: Ritz
    unsure: Bool[Array, ""]
    refinements: Int[Array, ""]


def solve_densely(
    problem: Eigenproblem, target: Target, k: int, controls: Controls, *, quick: bool
) -> Outcome:
    """If it is to be `quick`, it fails where it would refine."""
    eps = epsilon(problem.dtype)
    values, V, present = _all_pairs(problem, target, controls.active)
    local, largest = target.within(values, present), jnp.max(jnp.abs(values))

    def following(values: Array) -> Array:
        return jnp.min(jnp.where(present, local.rank(values), jnp.inf)[k:], initial=jnp.inf)

    # The errors of the decomposition follow its largest eigenvalue. Where A or B is graded they
    # can reorder the small ones, and Rayleigh quotients are far nearer to those than `values` are.
    wanted, blur = evaluate(problem, problem.space.unflatten(V[:, :k])), 16 * eps * largest
    relative = problem.share * jnp.abs(wanted.values[-1] + problem.offset)
    unsure = following(values) - local.rank(values[k - 1]) < blur
    unsure &= blur > 4 * wanted.slack[-1] + relative
    # They also mix the vectors of close eigenvalues, by several times what a refinement leaves.
    near = _CLOSE * eps * largest
    gaps = jnp.abs(values[:k, None] - values)
    close = jnp.any(present & (gaps > wanted.slack[:, None] / 2) & (gaps < near))

    def unfinished(state: _Decomposition) -> Bool[Array, ""]:
        rough = close | jnp.any(state.wanted.excess > 1)
        short = state.unsure | (rough & (state.refinements == 0))
        short |= ~jnp.all(state.wanted.accurate(problem, 0.5))
        return controls.active & short & (state.refinements < _MAX_REFINEMENTS)

    def refine(state: _Decomposition) -> _Decomposition:
        count = state.refinements + 1
        own = jnp.min(state.wanted.accuracy.condition) * (1 + count)
        level = jnp.maximum(largest * eps ** (count.astype(largest.dtype) / 2), own)
        small = jnp.abs(state.spectrum.values + problem.offset) <= level
        ranks = local.rank(state.spectrum.values)
        # Wanted eigenvalues that are large would swamp the small ones, so they take part once.
        together = small | ((ranks <= ranks[k - 1] + near) & (count == 1))
        X = _improve(problem, state.spectrum, present & together)
        ritz = evaluate(problem, problem.space.unflatten(X))
        order = jnp.argsort(jnp.where(ritz.present, local.rank(ritz.values), jnp.inf))
        ritz = jax.tree.map(lambda x: x[..., order], ritz)
        ranks = local.rank(ritz.values)
        uncertain = (ritz.excess > 1) & (ranks - 2 * ritz.slack < ranks[k - 1])
        spectrum = Spectrum(ritz.values, problem.space.flatten(ritz.vectors))
        return _Decomposition(spectrum, ritz.first(k), jnp.any(uncertain[k:]), count)

    first = _Decomposition(Spectrum(values, V), wanted, unsure, jnp.int32(0))
    end = (
        first._replace(unsure=unfinished(first))
        if quick
        else jax.lax.while_loop(unfinished, refine, first)
    )
    spectrum, wanted, unsure, count = end
    values, V = spectrum.values, spectrum.vectors

    tied = local.rank(wanted.values) + wanted.resolution >= following(values)
    wanted, tied = reorder((wanted, tied), jnp.argsort(wanted.values))
    products = k + jnp.int32(problem.subspace.num_free) * (
        3 * count + (not problem.A.operator._is_array)
    )
    log = Log(jnp.int32(0), products, controls.empty_log(problem).history)
    log = controls.record(problem, log, wanted, controls.active)
    log = log._replace(num_steps=jnp.int32(min(1, controls.max_steps)))
    message = "The problem is too badly scaled for this precision to order its small eigenvalues."
    failures = [Failure(unsure, Status.unverified, message)]
    rest = Spectrum(values[k:], V[:, k:])
    others = Neighbours(jnp.where(present, values, jnp.inf), None)
    faults = too_few(target, k, controls.active & ~jnp.all(target.admits(wanted.values)))
    return Outcome(wanted, tied, rest, jnp.array(False), failures, log, True, faults, others)


def _all_pairs(
    problem: Eigenproblem, target: Target, active: Bool[Array, ""]
) -> tuple[PerColumn, Small, Bool[Array, " n"]]:
    """By rank and then zeros, with a flag for those that are no zeros."""
    subspace, cholesky = problem.subspace.with_basis(problem.seed), problem.cholesky
    places, free, dimension = jnp.arange(problem.space.size), subspace.free, subspace.dimension
    assert dimension is not None
    if subspace.basis is None:
        values, V = ranked_eigenpairs(problem.standard_form(active), free, target)
    else:
        # Reflections turn the constraints into entries that are fixed, and reach none that are.
        normals = subspace.basis.T[:, : len(places)]
        normals = normals if cholesky is None else cholesky.from_residuals(normals)
        order = places if free is None else jnp.argsort(~free)
        Q = jnp.linalg.qr(normals[order], mode="complete")[0]
        present = (places >= subspace.num_free - dimension) & (places < subspace.num_free)
        Q = jnp.where(present, Q if free is None else Q[jnp.argsort(order)], 0)
        # The test of Q makes these LAPACK calls wait for the last.
        matrix = problem.standard_form(active & jnp.isfinite(jnp.sum(Q[0])))
        values, V = ranked_eigenpairs(congruent(matrix, Q), present, target)
        V = matmul(Q, V)
    V = V if cholesky is None else cholesky.to_vectors(V)
    V = problem.space.flatten(subspace.project(problem.space.unflatten(V)))
    return values, V, places < dimension


def _improve(problem: Eigenproblem, spectrum: Spectrum, chosen: Bool[Array, " n"]) -> Array:
    """The vectors, after a Newton step and a Rayleigh-Ritz step on the `chosen`, which come first.

    The errors of that step follow the largest of the chosen eigenvalues alone. The other vectors
    take only steps too short to spoil their orthogonality.
    """
    order, space = jnp.argsort(~chosen), problem.space
    values, V, chosen = spectrum.values[order], spectrum.vectors[:, order], chosen[order]
    residuals = space.flatten(problem.shifted(values, space.unflatten(V)))
    weights = blocks.gram(V, residuals) * reciprocal(values[:, None] - values)
    longest = jnp.where(chosen, _MAX_CORRECTION, epsilon(V.dtype) ** 0.5)
    weights = jnp.where(~(chosen[:, None] & chosen) & (jnp.abs(weights) < longest), weights, 0)
    V -= matmul(V, weights)
    basis = orthonormalise(space.unflatten(jnp.where(chosen, V, 0)), problem.B)
    improved = blocks.mix(basis, rayleigh_ritz(problem, basis)[1])
    return jnp.where(chosen, space.flatten(improved), V)
