"""The way of `svds` through the driver.

The pairs are judged and differentiated as those of `[0, A; A', 0]`, which does not square the
condition. But they are first sought in `A'A`, which is smaller and takes half the steps.
"""

import dataclasses
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Shaped

from ..._core import blocks
from ..._core.dtypes import epsilon
from ..._core.implicit import stop_gradient
from ..._core.precision import matmul
from ..._core.results import Diagnosis, Failure, Status
from ..._core.stages import Stages
from ..._core.vectors import reciprocal, safe_norm
from ..._linalg.definite import DENSE_UP_TO, MAX_MATERIALISED_SIZE
from ..._operators.base import LinearMap
from ..._operators.dense import HermitianMatrix
from ..._operators.function import Blockwise, Linearised
from ..._pencil.arguments import Arguments, Request
from ..._pencil.choice import Plan
from ..._pencil.driver import Attempt, solve
from ..eigsh import iterate
from ..family import EigenFamily
from ..outcome import Controls, Judged, Outcome
from ..reduction import Eigenproblem, Reduced, reduce_to_unit_scale
from ..ritz import evaluate
from ..solution import EigenSolution
from ..verification import Neighbours
from .sides import Eliminated, Sides, joined
from .two_sided import TwoSided, block_width

_DEFAULT_MAX_STEPS = 3000
_ROWS, _PANELS = 1024, 4


class Squared(NamedTuple):
    """The problem, with that of `A'A` and what was found of that."""

    reduced: Reduced
    gram: Eigenproblem
    found: Attempt


class _Unfinished(EigenFamily):
    def finish(  # type: ignore[override]
        self, stages: Stages, arguments: Arguments, reduced: Reduced, found: Attempt
    ) -> tuple[tuple[Eigenproblem, Attempt], Diagnosis]:
        return (reduced.problem, found), found.diagnosis


class SingularFamily(NamedTuple):
    """For an A with at least as many rows as columns. `array` holds it, or else its adjoint."""

    array: Shaped[Array, "_ _"] | None

    def reduce(self, stages: Stages, arguments: Arguments, request: Request, plan: Plan) -> Squared:
        options = request.options
        settings = options.rtol, options.atol, request.key, None, True
        reduced = stages.run(reduce_to_unit_scale, arguments, *settings)
        if isinstance(arguments.A, Linearised):
            reduced = stages.run(_if_linear, arguments.A, reduced)
        problem, right = reduced.problem, Sides(reduced.problem.A).spaces[1]
        gram: LinearMap = Blockwise(Partial(Sides.gram, Sides(problem.A)), right, problem.dtype)
        if self.array is not None and right.size <= MAX_MATERIALISED_SIZE:
            gram = stages.run(_gram_matrix, stop_gradient(self.array), problem)
        inner = request._replace(
            name="eigsh", options=options.with_tolerances(options.rtol, 0 * options.atol)
        )
        given = Arguments(gram, None, None, right, ())
        (gram_problem, found), _ = solve(given, inner, _Unfinished(iterate))
        return Squared(stages.run(_sized, reduced, gram_problem, found), gram_problem, found)

    def attempt(
        self, stages: Stages, squared: Squared, request: Request, plan: Plan, wanted: ArrayLike
    ) -> Attempt:
        if plan.method == "gram":
            return stages.run(_lifted, squared).attempt
        size = squared.gram.space.size
        most = DENSE_UP_TO if self.array is None else MAX_MATERIALISED_SIZE
        dense = size <= max(most, 3 * block_width(request.k))
        return stages.run(_from_both_sides, squared, request, dense, wanted).attempt

    def finish(
        self, stages: Stages, arguments: Arguments, squared: Squared, found: Attempt
    ) -> tuple[EigenSolution, Diagnosis]:
        return EigenFamily(iterate).finish(stages, arguments, squared.reduced, found)


def _if_linear(given: LinearMap, reduced: Reduced) -> Reduced:
    """The problem has the derivative of the caller's function in its place."""
    problem, x = reduced.problem, reduced.problem.signs(2)
    image = problem.A(x)
    differs = safe_norm(given._apply(x) * problem.A.factor - image) > 0.01 * safe_norm(image)
    failure = Failure(differs, Status.invalid_input, "A function given as `A` must be linear.")
    return reduced._replace(diagnosis=reduced.diagnosis.then([failure]))


def _gram_matrix(array: Shaped[Array, "_ _"], problem: Eigenproblem) -> HermitianMatrix:
    """A few rows at a time, which are scaled in cache, and only about one triangle of it."""
    tall = len(array) >= array.shape[1]
    length, size = array.shape if tall else array.shape[::-1]
    rows, edges = min(length, _ROWS), [*range(0, size, max(-(-size // _PANELS), 128)), size]

    def add(number: Array, panels: list[Array]) -> list[Array]:
        start = jnp.minimum(number * rows, length - rows)
        part = jax.lax.dynamic_slice_in_dim(array, start, rows, int(not tall)).astype(problem.dtype)
        # The last rows overlap those before.
        new = start + jnp.arange(rows, dtype=start.dtype) >= number * rows
        part = jnp.where(new, (part.T.conj() if tall else part) * problem.A.factor, 0)
        pairs = zip(panels, itertools.pairwise(edges), strict=True)
        return [old + matmul(part[i:], part[i:j].conj().T) for old, (i, j) in pairs]

    zeros = [jnp.zeros((size - i, j - i), problem.dtype) for i, j in itertools.pairwise(edges)]
    panels = jax.lax.fori_loop(0, -(-length // rows), add, zeros)
    lower = jnp.hstack([jnp.pad(panel, ((size - len(panel), 0), (0, 0))) for panel in panels])
    return HermitianMatrix(jnp.tril(lower) + jnp.tril(lower, -1).conj().T)


def _sized(reduced: Reduced, gram: Eigenproblem, found: Attempt) -> Reduced:
    """With the norm that `A'A` showed. Rows are not told apart, as is usual for an SVD."""
    problem, squares = reduced.problem, jnp.nan_to_num(found.answer.ritz.values)
    norm = jnp.maximum(problem.norm, jnp.sqrt(gram.unit * jnp.max(squares, initial=0)))
    norm = jnp.where(
        jnp.isfinite(gram.norm), jnp.maximum(norm, jnp.sqrt(gram.unit * gram.norm)), norm
    )
    rows = 0 * problem.rows + norm
    problem = dataclasses.replace(problem, norm=norm, width=2 * norm, rows=rows, rough=False)
    return reduced._replace(problem=problem)


def _lifted(squared: Squared) -> Judged:
    (problem, diagnosis, _), gram, (pairs, of_gram, log, solver) = squared
    V = pairs.ritz.vectors * 0.5**0.5
    W = Sides(problem.A).forward(V)  # The compiler reuses this product for the residuals.
    values = blocks.lengths(W) * 2**0.5
    ritz = evaluate(problem, joined(W * reciprocal(values), V), values)
    # The squares of smaller values are too near rounding for their order to be known.
    known = ~of_gram.failed & (jnp.min(values) > 32 * epsilon(values.dtype) ** 0.5 * problem.norm)
    outcome = Outcome(
        ritz,
        pairs.tied,
        Eliminated(gram, solver, values),
        of_gram.status == Status.max_steps_reached,
        [Failure(~known, Status.unverified, "The eigenvalues of `A'A` were not confirmed.")],
        log._replace(num_matvecs=log.num_matvecs + gram.num_matvecs + 2 * len(values)),
        pairs.proves,
        neighbours=Neighbours(values, None),
    )
    return Judged.of(problem, outcome, diagnosis)


def _from_both_sides(squared: Squared, request: Request, dense: bool, wanted: ArrayLike) -> Judged:
    (problem, diagnosis, _), gram, found = squared
    steps = _DEFAULT_MAX_STEPS if request.options.max_steps is None else request.options.max_steps
    active = ~diagnosis.failed & wanted
    controls = Controls("svds", request.options, steps, active, certify=request.certify)
    method = TwoSided(problem, gram, request.target, request.k, controls)
    outcome = method.solve(None if dense else found.answer.ritz.vectors)
    tied = None if found.answer.tied is None else outcome.tied
    return Judged.of(problem, outcome._replace(tied=tied), diagnosis)
