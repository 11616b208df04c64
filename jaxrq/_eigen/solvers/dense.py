"""The dense solver of `eigsh`, which computes the whole spectrum."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..._core import blocks
from ..._core.dtypes import epsilon
from ..._core.results import Failure, Status
from ..._core.vectors import matmul, reciprocal
from ..._linalg.orthonormal import orthonormalise
from ..._operators.measure import on_free
from ..derivative import Spectrum
from ..reduction import Eigenproblem
from ..ritz import Ritz, Target, evaluate, ranked_eigenpairs, rayleigh_ritz, reorder
from ..solution import Controls, Log, Outcome
from ..verification import Neighbours
from .dense_null_space import constrained_eigenpairs

_MAX_REFINEMENTS = 6
# A larger correction would come from an eigenvalue that rounding does not tell from its own.
_MAX_CORRECTION = 0.1
# In units of rounding. Across a smaller gap, the derivative of a vector could be off by 1%.
_CLOSE = 1024


class _Decomposition(NamedTuple):
    """All the pairs by rank, and the first k of them. `unsure` is of whether those are the best."""

    spectrum: Spectrum
    wanted: Ritz
    unsure: Bool[Array, ""]
    refinements: Int[Array, ""]


def solve_densely(problem: Eigenproblem, target: Target, k: int, controls: Controls) -> Outcome:
    size, free, eps = problem.space.size, problem.A.free, epsilon(problem.dtype)
    if problem.restriction is None:
        values, V = ranked_eigenpairs(problem.standard_form(controls.active), free, target)
        V = on_free(free, V if problem.cholesky is None else problem.cholesky.to_vectors(V))
    else:
        values, V = constrained_eigenpairs(problem, target, controls.active)
    assert problem.dimension is not None
    present = jnp.arange(size) < problem.dimension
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
        doubtful = (ritz.excess > 1) & (ranks - 2 * ritz.slack < ranks[k - 1])
        spectrum = Spectrum(ritz.values, problem.space.flatten(ritz.vectors))
        return _Decomposition(spectrum, ritz.first(k), jnp.any(doubtful[k:]), count)

    first = _Decomposition(Spectrum(values, V), wanted, unsure, jnp.int32(0))
    (values, V), wanted, unsure, count = jax.lax.while_loop(unfinished, refine, first)

    tied = local.rank(wanted.values) + wanted.resolution >= following(values)
    wanted, tied = reorder((wanted, tied), jnp.argsort(wanted.values))
    products = k + size * (3 * count + (not problem.A.operator._is_array))
    log = Log(jnp.int32(0), products, controls.empty_log(problem).history)
    log = controls.record(problem, log, wanted, controls.active)
    log = log._replace(num_steps=jnp.int32(min(1, controls.max_steps)))
    message = "The problem is too badly scaled for this precision to order its small eigenvalues."
    failures = [Failure(unsure, Status.unverified, message)]
    rest = Spectrum(values[k:], V[:, k:])
    others = Neighbours(jnp.where(present, values, jnp.inf), jnp.zeros_like(values))
    return Outcome(wanted, tied, rest, jnp.array(False), failures, log, True, neighbours=others)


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
