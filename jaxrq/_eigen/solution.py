"""What a solver is given and hands back, and the way from that to the caller's result."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._core import blocks
from .._core.accuracy import imprecise
from .._core.blocks import Block
from .._core.options import Options
from .._core.results import Diagnosis, Failure, History, Solution, any_failure, report_progress
from .._core.vectors import as_pytree, magnitude
from .clusters import in_generic_basis
from .complement import Inverse
from .derivative import Spectrum, differentiable
from .guards import Guards
from .matrix_function import Elementwise, matrix_function
from .reduction import Eigenproblem, Operators
from .ritz import Ritz
from .verification import Neighbours, accuracy_failures, is_drowned


class EigenSolution(Solution):
    """The result of `eigsh` and `grqi`, with the fields of `Solution` besides these.

    It unpacks as `eigenvalues, eigenvectors`. `basis` and `projected` hold the same numbers as
    those two, but have the derivative of the subspace as a whole.

    Attributes:
        eigenvalues: Ascending.
        eigenvectors: Along the last axis, with `V'BV = I` and each largest entry real and positive.
            With an indefinite `B`, the vector of a negative eigenvalue has `v'Bv = -1`.
        basis: A basis X of their span, for a loss that does not depend on which basis it is.
        projected: The H of `A X = B X H`, which is `X'AX` where `X'BX = I`.
        constraint_multipliers: The M of `A V = B V diag(w) + C M` on the entries that are not
            fixed. It has a row for each column of `C`, and none without it.
        repeated: Which eigenvalues are too close to another to be told from it. For `eigsh`
            that other may lie outside the k. The vector of such a one has no derivative by itself.
        proved: Whether a full decomposition or inertia shows that these are the pairs asked for.
            Otherwise that was checked from a random start, or by `grqi` not at all.
        num_matvecs: The number of products with `A`, one for each column of a block.
    """

    eigenvalues: Float[Array, "*lanes k"]
    eigenvectors: Block
    basis: Block
    projected: Inexact[Array, "*lanes k k"]
    constraint_multipliers: Inexact[Array, "*lanes m k"]
    repeated: Bool[Array, "*lanes k"]
    num_matvecs: Int[Array, "*lanes"]
    proved: Bool[Array, "*lanes"]

    def __iter__(self) -> Iterator[Array | Block]:
        return iter((self.eigenvalues, self.eigenvectors))

    def function(self, f: Elementwise) -> Inexact[Array, "*lanes k k"]:
        """`f` of `projected`, so that `basis @ sol.function(f) @ basis'` is `V f(w) V'`.

        Its first and second derivatives are exact where eigenvalues repeat. Higher ones are NaN.

        Args:
            f: A JAX function that acts on each entry of an array. It may close over traced values.

        Example:
            >>> import jax, jax.numpy as jnp, jaxrq
            >>> def heat(t):
            ...     sol = jaxrq.eigsh(jnp.array([[0, t, 0], [t, 0, 0], [0, 0, 9]]), 2, which="SA")
            ...     return (sol.basis @ sol.function(lambda w: jnp.exp(-w)) @ sol.basis.T)[0, 1]
            >>> print(f"{jax.grad(heat)(0.0):.4f}")
            -1.0000
        """
        return matrix_function(f, self.projected)


class Log(NamedTuple):
    """The work done so far. The turn of a loop that takes in the start is step zero."""

    num_steps: Int[Array, ""]
    num_matvecs: Int[Array, ""]
    history: History | None


class Controls(NamedTuple):
    """A lane that is not `active` must do no work.

    With a `budget`, an iteration gives up after so many products for each column of its block.
    With `spare` more columns, that block has room for a cluster that is larger than k.
    """

    name: str
    options: Options
    max_steps: int
    active: Bool[Array, ""]
    budget: int | None = None
    spare: int = 0

    def empty_log(self, problem: Eigenproblem) -> Log:
        history = History.empty(self.max_steps, problem.norm.dtype)
        return Log(jnp.int32(-1), jnp.int32(0), history if self.options.history else None)

    def record(self, problem: Eigenproblem, log: Log, wanted: Ritz, due: Bool[Array, ""]) -> Log:
        """Note the wanted pairs in the row of the current step."""
        if self.options.progress:
            report_progress(self.name, due, log.num_steps, _residual(problem, wanted))
        if log.history is None:
            return log
        value = jnp.sum(problem.unit * wanted.values + problem.shift)
        history = log.history.record(log.num_steps, _residual(problem, wanted), value)
        return log._replace(history=history)


class Outcome(NamedTuple):
    """What a solver found.

    Attributes:
        ritz: The wanted pairs, ascending.
        tied: Which of them could give way to an eigenvalue outside. `None` if that is unknown.
        rest: What is known of the rest of the spectrum, which derivatives use.
        failures: Reasons to doubt that these are the pairs asked for.
        proves: Whether without them that is certain.
        faults: What it found wrong with the input.
        neighbours: The values next to the wanted ones, if it knows them.
    """

    ritz: Ritz
    tied: Bool[Array, " k"] | None
    rest: Spectrum | Guards | Inverse | None
    out_of_steps: Bool[Array, ""]
    failures: list[Failure]
    log: Log
    proves: bool = False
    faults: tuple[Failure, ...] = ()
    neighbours: Neighbours | None = None


def conclude(
    problem: Eigenproblem,
    pencil: Operators,
    outcome: Outcome,
    controls: Controls,
    input_failures: list[Failure],
) -> tuple[EigenSolution, Diagnosis]:
    """Verify, attach the derivative, and return to the caller's units."""
    ritz, log, rejected = (
        outcome.ritz,
        outcome.log,
        ~controls.active | any_failure([*outcome.faults]),
    )
    inaccurate = accuracy_failures(problem, ritz, outcome.out_of_steps)
    diagnosis = Diagnosis.of([*input_failures, *outcome.faults, *inaccurate])
    drowned = is_drowned(problem, ritz, outcome.neighbours, outcome.rest, ~diagnosis.failed)
    diagnosis = diagnosis.then([imprecise(drowned, "an eigenvalue"), *outcome.failures])
    ritz = in_generic_basis(ritz)
    ritz = jax.tree.map(lambda x: jnp.where(rejected, jnp.nan, x), ritz)
    X = ritz.vectors * blocks.phases(ritz.vectors)
    BX = None if problem.B is None else problem.B(X)
    ritz = ritz._replace(
        vectors=X, images_under_B=None if BX is None else BX * jnp.sign(blocks.inners(X, BX))
    )
    found = differentiable(pencil, problem, ritz, outcome.rest, outcome.tied, diagnosis.failed)
    eigenvectors, multipliers = found.eigenvectors, found.multipliers
    repeated = (jnp.sum(ritz.clusters, axis=1) > 1) | (outcome.tied is not None and outcome.tied)
    if multipliers is None:
        multipliers = jnp.zeros((0, len(ritz.values)), problem.dtype)
    if jnp.issubdtype(problem.dtype, jnp.complexfloating):
        # Turning them again moves nothing, but gives the derivative that keeps the phases.
        # The NaN of a repeated one would spread to the others' second derivatives.
        still = jax.lax.stop_gradient(eigenvectors)
        phases = blocks.phases(blocks.select_columns(repeated, still, eigenvectors))
        eigenvectors, multipliers = eigenvectors * phases, multipliers * phases
    identity = jnp.eye(len(ritz.values), dtype=problem.dtype)
    if log.history is not None:
        # The last row is that of the answer, which need not be the last iterate.
        last = log._replace(num_steps=jnp.maximum(log.num_steps, 0))
        log = controls.record(problem, last, ritz, jnp.array(False))

    solution = EigenSolution(
        eigenvalues=problem.unit * found.eigenvalues + problem.shift,
        eigenvectors=as_pytree(problem.vector_unit * eigenvectors),
        basis=as_pytree(problem.vector_unit * found.basis),
        projected=problem.unit * found.projected + problem.shift * identity,
        constraint_multipliers=problem.vector_unit / problem.A.factor * multipliers,
        repeated=repeated & ~rejected,
        status=diagnosis.status,
        residual=_residual(problem, ritz),
        num_steps=jnp.where(rejected, 0, log.num_steps),
        num_matvecs=problem.num_matvecs + log.num_matvecs,
        history=log.history,
        proved=outcome.proves & ~diagnosis.failed,
    )
    return solution, diagnosis


def _residual(problem: Eigenproblem, ritz: Ritz) -> Array:
    # Beside a huge row, the squares in `ritz.errors` can underflow.
    unit = magnitude(ritz.residuals)
    longest = jnp.max(blocks.lengths(ritz.residuals * (1 / unit)))
    return problem.vector_unit / problem.A.factor * unit * longest
