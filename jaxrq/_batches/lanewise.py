"""Linear algebra on tiny matrices, with the lanes of a batch on the last axis.

The entries of a vector lie along the first axis. Sums over it are written out, so that each kernel
is plain arithmetic on whole vectors of lanes.
"""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int, PyTree

from .._core.compiling import on_cpu, with_numpy_promotion
from .._core.dtypes import epsilon
from .._core.implicit import hermitian_solve
from .._core.vectors import Same, stored

Scalars: TypeAlias = Float[Array, "... #lanes"]
Vectors: TypeAlias = Inexact[Array, "_n ... #lanes"]
Block: TypeAlias = Inexact[Array, "_n _k #lanes"]
Square: TypeAlias = Inexact[Array, "_n _n #lanes"]
Reflections: TypeAlias = Inexact[Array, "_count _n lanes"]
"""A v for each `I - v v'`."""

# From this size on the arithmetic outweighs a call, and LAPACK does a quarter as much of it.
_BY_LAPACK_FROM = 14
_MOST_UNROLLED = 8


def total(x: Array) -> Array:
    return _total(len(x), x)


# By itself, JAX would transpose the sum into one padded array for each term.
@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _total(count: int, x: Array) -> Array:
    return functools.reduce(operator.add, x)


_total.defvjp(
    lambda count, x: (_total(count, x), None),
    lambda count, _, y: (jnp.broadcast_to(stored(y), (count, *y.shape)),),
)


def largest(x: Vectors) -> Scalars:
    return functools.reduce(jnp.maximum, x)


def every(flags: Bool[Array, "n ... lanes"]) -> Bool[Array, "... lanes"]:
    return functools.reduce(operator.and_, flags)


def vdot(x: Vectors, y: Vectors) -> Inexact[Array, "... lanes"]:
    return total(x.conj() * y)


def inner(x: Vectors, y: Vectors) -> Scalars:
    """`Re(x'y)`."""
    return total((x.conj() * y).real)


def adjoint(X: Block) -> Block:
    return X.swapaxes(0, 1).conj()


def phase(x: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    """The sign, which for zero is one."""
    return jnp.where(x == 0, 1, jnp.sign(x))


def are_finite(tree: PyTree[Array]) -> Bool[Array, " lanes"]:
    rows = (x.reshape(-1, x.shape[-1]) for x in jax.tree.leaves(tree) if x.size)
    return jnp.equal(sum(jnp.sum(x - x, axis=0) for x in rows), 0)


def gram(X: Block, Y: Block) -> Block:
    """`X'Y`."""
    return stored(vdot(X[:, :, None], Y[:, None]))


def mix(X: Block, weights: Block) -> Block:
    """`X weights`."""
    return gram(adjoint(X), weights)


def places(x: Array) -> Int[Array, "n ..."]:
    """The index along the first axis."""
    return jnp.arange(len(x), dtype=np.int32).reshape(-1, *[1] * (x.ndim - 1))


def diagonal(A: Square, offset: int = 0) -> Vectors:
    return A.reshape(-1, A.shape[-1])[offset :: len(A) + 1][: len(A) - offset]


def scan(
    step: Callable[[Same, PyTree], tuple[Same, PyTree]],
    state: Same,
    rows: PyTree,
    *,
    reverse: bool = False,
) -> tuple[Same, PyTree]:
    """An accelerator fuses several steps, and so keeps what passes between them out of memory."""
    count = len(jax.tree.leaves(rows)[0])
    unroll = 1 if on_cpu() or count == 0 else -(-count // -(-count // _MOST_UNROLLED))
    return jax.lax.scan(step, state, rows, reverse=reverse, unroll=unroll)


def loop(count: int, step: Callable[[Array, Same], Same], state: Same) -> Same:
    return scan(lambda x, i: (step(i, x), None), state, jnp.arange(count, dtype=np.int32))[0]


def row(x: Array, i: Array | int) -> Array:
    return jax.lax.dynamic_index_in_dim(x, i, keepdims=False, allow_negative_indices=False)


def self_adjoint(function: Callable[[Same], Same], x: Same) -> Same:
    """`function(x)`, which is linear and its own transpose."""
    return hermitian_solve(lambda x: x, x, with_numpy_promotion(function))


def reflector(x: Vectors, first: Array | int) -> Vectors:
    """The v for which `I - v v'` takes the entries of x from `first` on into that one."""
    x = jnp.where(places(x) >= first, x, 0)
    length, head = stored((jnp.sqrt(inner(x, x)), row(x, first)))
    # Shorter than this, squares lose digits. It is then far below the rounding of the matrix.
    factor = jax.lax.rsqrt(length * (length + abs(head)))
    factor = jnp.where(length > epsilon(x.dtype) ** 2, factor, 0)
    head += phase(head) * length
    return jnp.where(places(x) == first, head, x) * stored(factor)


def reflect(V: Reflections, X: Block, *, back: bool = False) -> Block:
    """X after each reflection in turn, or with `back` after each from the last to the first."""

    def step(X: Block, v: Vectors) -> tuple[Block, None]:
        return X - v[:, None] * stored(vdot(v[:, None], X)), None

    return scan(step, X, V, reverse=back)[0]


def triangularise(X: Block) -> tuple[Reflections, Square]:
    """The reflections that take X to an upper triangle, and that triangle."""

    def step(X: Block, j: Array) -> tuple[Block, Vectors]:
        v = stored(reflector(row(X.swapaxes(0, 1), j), j))
        return reflect(v[None], X), v

    R, V = scan(step, X, jnp.arange(X.shape[1], dtype=np.int32))
    return V, R[: X.shape[1]]


def cholesky(B: Square) -> tuple[Square, Square]:
    """The L of `B = L L'`, and its inverse. Row operations take `[B, I]` to `[L', L^-1]`."""
    size = len(B)

    def step(both: Block, j: Array) -> tuple[Block, None]:
        top = row(both, j)
        top = stored(top * jax.lax.rsqrt(row(top, j).real))
        later = both - top[:size, None].conj() * top
        return jnp.where(places(both) > j, later, jnp.where(places(both) == j, top, both)), None

    identity = jnp.broadcast_to(np.eye(size, dtype=B.dtype)[..., None], B.shape)
    both = jax.lax.scan(step, jnp.concatenate([B, identity], 1), jnp.arange(size, dtype=np.int32))[
        0
    ]
    L = jnp.where(np.tri(size, dtype=bool)[..., None], adjoint(both[:, :size]), 0)
    return stored((L, both[:, size:]))


class Tridiagonal(NamedTuple):
    """It is real. `beside[i]` joins row i to the next, and the last is zero."""

    diagonal: Vectors
    beside: Vectors

    @property
    def bound(self) -> Scalars:
        """On the norm."""
        return largest(abs(self.diagonal)) + 2 * largest(abs(self.beside))

    def count_below(self, shifts: Scalars) -> Scalars:
        """Of the eigenvalues, by Sturm's sequence. A zero pivot is followed by an infinite one."""
        squares = self.beside**2 + epsilon(shifts.dtype) ** 4
        pivot = self.diagonal[0] - shifts
        count = (pivot < 0).astype(shifts.dtype)
        for i in range(1, len(self.diagonal)):
            pivot = self.diagonal[i] - shifts - squares[i - 1] / pivot
            count += pivot < 0
        return count

    def nearer(self, shifts: Scalars) -> Scalars:
        """After a step of Newton's method on the determinant, unless a pivot is zero."""
        inverse = share = shares = jnp.zeros_like(shifts)
        for i, entry in enumerate(self.diagonal):
            coupling = self.beside[i - 1] ** 2 * inverse
            inverse = 1 / (entry - shifts - coupling)
            share = (1 + coupling * share) * inverse
            shares += share
        return jnp.where(abs(shares) > 0, shifts + 1 / shares, shifts)

    def solve(self, shifts: Float[Array, "k_or_one lanes"], rhs: Block) -> Block:
        """`(T - shift)^-1 rhs` with partial pivoting. No pivot is let below rounding."""
        least = epsilon(shifts.dtype) / 4

        def pivot(x: Scalars) -> Scalars:
            return jnp.where(abs(x) < least, least, x)

        def eliminate(upper: tuple, given: tuple) -> tuple[tuple, tuple]:
            (a, b, y), (left, middle, right, z) = upper, given
            # Raised only after the choice of a row, a zero would leave a second zero pivot behind.
            a = pivot(a)
            swap, middle = abs(a) < abs(left), middle - shifts

            def first(x: Scalars | int, other: Scalars | int) -> Scalars:
                return jnp.where(swap, other, x)

            inverse = 1 / first(a, left)
            kept = first(b, middle) * inverse, first(0, right) * inverse, first(y, z) * inverse
            lead = first(left, a)
            return (
                first(middle, b) - lead * kept[0],
                first(right, 0) - lead * kept[1],
                first(z, y) - lead * kept[2],
            ), kept

        def substitute(later: tuple, kept: tuple) -> tuple[tuple, Scalars]:
            x = kept[2] - kept[0] * later[0] - kept[1] * later[1]
            return (x, later[0]), x

        a, b = jnp.broadcast_arrays(self.diagonal[0] - shifts, self.beside[0])
        rows = self.beside[:-1], self.diagonal[1:], self.beside[1:], rhs[1:]
        (a, _, y), kept = scan(eliminate, (a, b, rhs[0]), rows)
        last = y / pivot(a)
        _, x = scan(substitute, (last, jnp.zeros_like(last)), kept, reverse=True)
        return jnp.concatenate([x, last[None]])


def _reflect_both_sides(v: Vectors, A: Square) -> Square:
    image = stored(vdot(A, v[:, None]))
    w = image - v * stored(inner(v, image) / 2)
    # With the same two arrays in both terms, XLA would write out one of them to transpose it.
    v, w, minus_w = stored((v, w, -w))
    return A + v[:, None] * minus_w.conj() - w[:, None] * v.conj()


def transformed(A: Square, V: Reflections) -> Square:
    """A after each reflection in turn, from both sides."""
    return scan(lambda A, v: (_reflect_both_sides(v, A), None), A, V)[0]


class Rotation(NamedTuple):
    """The Q of `A = Q T Q'`: reflections, and the phases that make a complex T real."""

    reflections: Reflections
    phases: Vectors | None

    def into(self, X: Block) -> Block:
        """`Q'X`."""
        X = reflect(self.reflections, X)
        return X if self.phases is None else X * self.phases[:, None].conj()

    def out_of(self, X: Block) -> Block:
        X = X if self.phases is None else X * self.phases[:, None]
        return reflect(self.reflections, X, back=True)


def tridiagonalise(A: Square) -> tuple[Rotation, Tridiagonal]:
    """The rotation leaves the first entry of a vector alone."""
    if len(A) >= _BY_LAPACK_FROM and A.dtype.kind == "f":
        V, middle, beside = jax.lax.platform_dependent(A, cpu=_by_lapack, default=_by_lanes)
    else:
        V, middle, beside = _by_lanes(A)
    phases = None
    if A.dtype.kind == "c":
        turns = jnp.pad(phase(stored(beside)).conj(), [(1, 0), (0, 0)], constant_values=1)
        phases = scan(lambda x, turn: (phase(x * turn),) * 2, turns[0], turns)[1]
        middle, beside = middle.real, abs(beside)
    return Rotation(V, phases), stored(Tridiagonal(middle, jnp.pad(beside, [(0, 1), (0, 0)])))


def _by_lanes(A: Square) -> tuple[Reflections, Vectors, Vectors]:
    def step(A: Square, j: Array) -> tuple[Square, Vectors]:
        v = stored(reflector(row(A, j).conj(), j + 1))
        return _reflect_both_sides(v, A), v

    # A step reads the whole matrix, so a large one is cut down to what is left of it.
    done = len(A) // 3 if len(A) >= _BY_LAPACK_FROM else len(A) - 2
    A, V = jax.lax.scan(
        step, A, jnp.arange(done, dtype=np.int32), unroll=not on_cpu() and len(A) <= 4
    )
    middle, beside = diagonal(A), diagonal(A, 1)
    if done == len(A) - 2:
        return V, middle, beside
    W, *rest = _by_lanes(A[done:, done:])
    parts = (
        (V, jnp.pad(W, [(0, 0), (done, 0), (0, 0)])),
        (middle[:done], rest[0]),
        (beside[:done], rest[1]),
    )
    V, middle, beside = map(jnp.concatenate, parts)
    return V, middle, beside


def _by_lapack(A: Square) -> tuple[Reflections, Vectors, Vectors]:
    packed, middle, beside, factors = jax.lax.linalg.tridiagonal(A.T, lower=True)
    shape = len(A) - 2, len(A)
    V = jnp.where(np.eye(*shape, 1, bool)[..., None], 1, stored(packed.T)[:-2])
    V = jnp.where(np.tri(*shape, 0, bool)[..., None], 0, V)
    return V * stored(jnp.sqrt(factors.T[:-1, None])), middle.T, beside.T


def bisect(
    holds: Callable[[Scalars], Array], lower: Scalars, width: Scalars, steps: int | None = None
) -> Scalars:
    """The point of `[lower, lower + width)` up to which something `holds`, from below.

    It is off by at most `width / 2^steps`, and by default by rounding.
    """

    def halve(x: Scalars, share: Array) -> tuple[Scalars, None]:
        trial = x + share * width
        return jnp.where(holds(trial), trial, x), None

    shares = 0.5 ** (1 + np.arange(steps or jnp.finfo(lower.dtype).nmant + 3))
    return scan(halve, lower, jnp.asarray(shares, lower.dtype))[0]
