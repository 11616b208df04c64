"""The Lanczos recurrence, in memory that does not grow with the number of steps.

A run keeps the tridiagonal matrix and at most a fixed number of basis vectors. There is no
reorthogonalisation: the relation `A Q = Q T + beta q e'` holds to rounding without it (Paige), and
that is all that residual estimates need.

A run cannot be repeated. The order of a sum on a GPU changes from call to call, and once a Ritz
value has converged, a difference in the last bit grows into another basis and another matrix. So
past the vectors kept, `solve_shifted` makes a run of its own, and uses no entry of the first.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._core import vectors
from .._core.dtypes import epsilon, real_dtype
from .._core.lanes import any_lane, lane_maximum
from .._core.loops import repeat
from .._core.vectors import Real, Vector
from .cg import Inner, Linear
from .small_eigh import small_eigh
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


class Shifted(NamedTuple):
    """The Galerkin solution of `(A - t) x = length * start`, and `w = dx/dt`, a vector at a time.

    This is CG in the terms of the Lanczos matrix T. A `rate` is a derivative in t.

    Attributes:
        direction: The basis times the last column of `(T - t)^-1`.
        residual: What x leaves unmet is this multiple of the next basis vector.
        beta: The last entry of T beside the diagonal.
        ratio: `beta` over the last pivot of `T - t`.
        decline: How fast that pivot falls as t rises.
    """

    x: Vector
    w: Vector
    direction: Vector
    direction_rate: Vector
    residual: Real
    residual_rate: Real
    beta: Real
    ratio: Real
    decline: Real

    def extend(self, t: Real, q: Vector, row: Jacobi, active: Bool[Array, ""]) -> "Shifted":
        """With the basis vector q and its row of T. Unless `active`, x and w are final."""
        (alpha, beta), residual, rate = row, self.residual, self.residual_rate
        inverse = jnp.where(active, vectors.reciprocal(alpha - t - self.beta * self.ratio), 0)
        ratio, decline = beta * inverse, 1 + self.ratio**2 * self.decline
        # Each vector is made from its own old value and new ones, so that none must be copied.
        direction = inverse * (q - self.beta * self.direction)
        direction_rate = inverse * (decline * direction - self.beta * self.direction_rate)
        x = self.x + residual * direction
        w = self.w + rate * direction + residual * direction_rate
        residuals = -ratio * residual, -ratio * (rate + decline * inverse * residual)
        return Shifted(x, w, direction, direction_rate, *residuals, beta, ratio, decline)


def solve_shifted(
    process: Process,
    start: Vector,
    run: Run,
    size: Int[Array, ""],
    t: Real,
    length: Real,
    known: tuple[Vector, Vector],
    judge: Callable[[Shifted], tuple[Real, Bool[Array, ""]]],
) -> tuple[Vector, Int[Array, ""]]:
    """`x + tau w` from `size` basis vectors or a few more, and the products that it took.

    Args:
        run: A run from `start` of at least `size` steps.
        known: What to add to x and to w.
        judge: Gives `tau`, and whether the residual is small enough. If it is not, vectors are
            added, up to twice `size`.
    """
    zero, zeros = jnp.zeros_like(t), vectors.zeros_like(start)
    solved = Shifted(*known, zeros, zeros, length, zero, zero, zero, zero)
    first, recurrence = 0, begin(start, 0, 0).recurrence
    if (kept := run.kept) is not None:
        first = len(jax.tree.leaves(kept)[0]) - 2
        lengths = jnp.pad(run.matrix.off_diagonal[:first], (1, 0), constant_values=1)

        def basis(row: int | Array) -> Vector:
            return vectors.reciprocal(_row(lengths, row)) * _row(kept, row)

        def add_kept(row: Array, solved: Shifted) -> Shifted:
            return solved.extend(t, basis(row), _row(run.matrix, row), row < size)

        count = lane_maximum(jnp.minimum(size, first))
        solved = repeat(jnp.int32(0), count, add_kept, solved)
        coupling = lengths[first] * basis(first - 1)
        recurrence = Recurrence(_row(kept, first), coupling, lengths[first])

    def to_next_end(state: tuple) -> tuple:
        recurrence, solved, _, steps, end, _ = state

        def add_new(row: Array, state: tuple[Recurrence, Shifted]) -> tuple[Recurrence, Shifted]:
            recurrence, current, alpha = advance(process, state[0])
            entries = Jacobi(alpha, recurrence.beta)
            return recurrence, state[1].extend(t, current, entries, row < end)

        # The lanes of a `vmap` stop together wherever one of them is to be judged.
        furthest = lane_maximum(jnp.maximum(end, steps))
        nearest = furthest - lane_maximum(jnp.where(end > steps, furthest - end, 0))
        recurrence, solved = repeat(steps, nearest, add_new, (recurrence, solved))
        tau, enough = judge(solved)
        short = (size > first) & (end == nearest) & (end < 2 * size) & ~enough
        end = jnp.where(short, end + 1 + (size >> 6), end)
        return recurrence, solved, tau, nearest, end, any_lane(end > nearest)

    state = recurrence, solved, zero, jnp.int32(first), size, jnp.array(True)
    _, solved, tau, _, end, _ = jax.lax.while_loop(lambda state: state[5], to_next_end, state)
    return solved.x + tau * solved.w, jnp.maximum(end - first, 0)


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
    values = small_eigh(T)[1]
    return values[0], values[-1]
