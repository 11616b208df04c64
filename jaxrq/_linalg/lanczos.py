"""The Lanczos recurrence, in memory that does not grow with the number of steps.

A run keeps the tridiagonal matrix and at most a fixed number of basis vectors. To combine the
basis, `combine` runs the recurrence again from the last vector kept. There is no
reorthogonalisation: the relation `A Q = Q T + beta q e'` holds to rounding without it (Paige), and
that is all that residual estimates need.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._core import vectors
from .._core.dtypes import epsilon, real_dtype
from .._core.lanes import lane_maximum
from .._core.vectors import Real, Vector
from .cg import Inner, Linear
from .tridiagonal import Jacobi

RITZ_STEPS = 24
"""The number of products that `extreme_ritz_values` takes."""


class Process(NamedTuple):
    """What defines a recurrence, apart from its start.

    `project` takes a vector to the space in which the recurrence runs, and returns it with its
    length. At a breakdown that length is zero, after which every step is harmless.
    """

    apply: Callable[[Vector], Vector]
    inner: Callable[[Vector, Vector], Real]
    project: Callable[[Vector], tuple[Vector, Real]]


class Recurrence(NamedTuple):
    """The next basis vector is `residual / beta`, and `coupling` is `beta` times the last one.

    In this form each step overwrites both vectors. Two basis vectors would trade places, which
    a compiled loop does by copying them.
    """

    residual: Vector
    coupling: Vector
    beta: Real


class Run(NamedTuple):
    """A recurrence with what it has left behind. `steps` is the same in all lanes of a `vmap`.

    `kept` holds the first basis vectors as they were before normalising.
    """

    recurrence: Recurrence
    matrix: Jacobi
    steps: Int[Array, ""]
    kept: Vector | None


def begin(start: Vector, max_steps: int, basis_size: int) -> Run:
    """A run from the unit vector `start`, which keeps its first `basis_size` vectors."""
    real = real_dtype(jax.tree.leaves(start)[0].dtype)
    entries = jnp.zeros(max(max_steps, basis_size, 1), real)
    kept = None
    if basis_size > 1:
        # One spare row takes the writes of all later steps.
        kept = jax.tree.map(lambda x: jnp.zeros((basis_size + 1, *x.shape), x.dtype), start)
    recurrence = Recurrence(start, vectors.zeros_like(start), jnp.ones((), real))
    return Run(recurrence, Jacobi(entries, entries), jnp.int32(0), kept)


def extend(process: Process, run: Run) -> tuple[Run, Real, Real]:
    """One more step, and its entries `alpha` and `beta` of the tridiagonal matrix."""
    recurrence, _, alpha = advance(process, run.recurrence)
    matrix = _with_row(run.matrix, run.steps, Jacobi(alpha, recurrence.beta))
    kept = None if run.kept is None else _with_row(run.kept, run.steps, run.recurrence.residual)
    return Run(recurrence, matrix, run.steps + 1, kept), alpha, recurrence.beta


def combine(
    process: Process,
    start: Vector,
    run: Run,
    weights: tuple[Float[Array, " rows"], ...],
    size: Int[Array, ""],
    sums: tuple[Vector, ...],
) -> tuple[tuple[Vector, ...], Int[Array, ""]]:
    """`sums` plus `Q w` for their `weights`, which end at `size`, and the products that it took."""
    if run.kept is None:
        first, recurrence = 0, begin(start, 0, 0).recurrence
    else:
        first = len(jax.tree.leaves(run.kept)[0]) - 2
        lengths = jnp.pad(run.matrix.off_diagonal[:first], (1, 0), constant_values=1)
        inverses = vectors.reciprocal(lengths)
        previous = inverses[first - 1] * _row(run.kept, first - 1)
        coupling = lengths[first] * previous
        recurrence = Recurrence(_row(run.kept, first), coupling, lengths[first])
        sums = tuple(
            total + _weighted_rows(w[:first] * inverses[:first], run.kept)
            for total, w in zip(sums, weights, strict=True)
        )

    def replay(step: Array, state: tuple) -> tuple:
        recurrence, current, _ = advance(process, state[0])
        terms = zip(state[1], weights, strict=True)
        return recurrence, tuple(total + _row(w, step) * current for total, w in terms)

    _, sums = jax.lax.fori_loop(jnp.int32(first), lane_maximum(size), replay, (recurrence, sums))
    return sums, jnp.maximum(size - first, 0)


def advance(process: Process, state: Recurrence) -> tuple[Recurrence, Vector, Float[Array, "*k"]]:
    """The next state, the basis vector and `alpha`. The columns of a block recur side by side."""
    inverse = vectors.reciprocal(state.beta)
    current = inverse * state.residual
    w = process.apply(current) - state.coupling
    # As an operand of the inner product, `current` would have to be written to memory.
    alpha = inverse * process.inner(state.residual, w)
    # Projecting comes after the subtractions, whose rounding leaves the space. Done before them,
    # it lets that error grow until the spurious zero eigenvalues of PAP get in.
    residual, beta = process.project(w - alpha * current)
    return Recurrence(residual, beta * current, beta), current, alpha


def _row(rows: Vector, index: int | Int[Array, ""]) -> Vector:
    return jax.tree.map(
        lambda leaf: jax.lax.dynamic_index_in_dim(
            leaf, index, 0, False, allow_negative_indices=False
        ),
        rows,
    )


def _with_row(rows: Vector, index: Int[Array, ""], x: Vector) -> Vector:
    def write(leaf: Array, row: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(
            leaf, row, index, 0, allow_negative_indices=False
        )

    return jax.tree.map(write, rows, x)


def _weighted_rows(weights: Float[Array, " rows"], rows: Vector) -> Vector:
    def weigh(leaf: Array) -> Array:
        padded = jnp.pad(weights, (0, len(leaf) - len(weights))).astype(leaf.dtype)
        return jnp.tensordot(padded, leaf, 1, precision=jax.lax.Precision.HIGHEST)

    return jax.tree.map(weigh, rows)


def extreme_ritz_values(
    apply: Linear,
    start: Vector,
    inner: Inner = vectors.inner,
    project: Callable[[Vector], Vector] = lambda x: x,
) -> tuple[Real, Real]:
    """The lowest and highest Ritz values of a short Lanczos run on an operator of size about one.

    They lie within the spectrum. From a random start, its ends are as a rule within a few
    hundredths of its width from them. `LinearMap._lower_bound` is the bound that entries prove.
    """

    def with_length(w: Vector) -> tuple[Vector, Real]:
        w = project(w)
        length = jnp.sqrt(inner(w, w))
        return w, jnp.where(length > epsilon(length.dtype), length, 0)

    def step(old: Recurrence, _: None) -> tuple[Recurrence, tuple[Real, Real]]:
        new, _, alpha = advance(Process(apply, inner, with_length), old)
        return new, (alpha, old.beta)

    first = Recurrence(start, vectors.zeros_like(start), jnp.sqrt(inner(start, start)))
    alpha, beta = jax.lax.scan(step, first, length=RITZ_STEPS)[1]
    # Rows after a breakdown take a value from inside the spectrum.
    diagonal, below = (jnp.eye(RITZ_STEPS, k=k, dtype=alpha.dtype) for k in (0, -1))
    T = jnp.where(beta > 0, alpha, alpha[0])[:, None] * diagonal + beta[:, None] * below
    values = jax.lax.linalg.eigh(T, symmetrize_input=False)[1]
    return values[0], values[-1]
