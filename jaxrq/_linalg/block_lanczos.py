"""The Lanczos method on a narrow block, with thick restarts, for a few eigenpairs of an operator T.

This is Ruhe's band form. Some vectors of the basis are *pending*: T has not yet met them. A step
takes the first few, and adds as many. With just those few pending, it needs the fewest products.
With more it is the method on a wide block, which sees that many copies of an eigenvalue.

The counters are the same in all lanes of a `vmap`.
"""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int, PyTree

from .._core import blocks
from .._core.blocks import Block, PerColumn, Small
from .._core.compiling import on_cpu
from .._core.dtypes import real_dtype
from .._core.lanes import any_lane
from .._core.loops import repeat_while
from .._core.precision import contract, matmul
from .._core.vectors import Real, dtype_of, power_of_two, zeros_like
from .orthonormal import orthonormalise, set_aside
from .small_eigh import small_eigh

Rows: TypeAlias = PyTree[Inexact[Array, "..."]]
"""Vectors along the first axis of every leaf, where each is one stretch of memory."""

Count: TypeAlias = Int[Array, ""]
Map: TypeAlias = Callable[[Block], Block]
Rank: TypeAlias = Callable[[Float[Array, " m"]], Float[Array, " m"]]

# The basis is read in pieces of so many rows, as far as it is filled.
_PIECE = 16
# About this many products lie between two looks at the Ritz pairs.
_USUAL_STEPS = 4


class Krylov(NamedTuple):
    """The spaces of T, which is self-adjoint under `metric` on the range of `project`.

    `start` gives the block that has this number among those that a run begins with.
    """

    T: Map
    start: Callable[[Count], Block]
    metric: Map | None = None
    project: Map | None = None

    def weighted(self, X: Block) -> Block:
        return X if self.metric is None else self.metric(X)


class Sketch(NamedTuple):
    """A random sum of the basis. One inner product with it shows if orthogonality is being lost.

    Up to the `allowed` loss a new vector need not meet the basis, unless it is `due` since the
    last one did.
    """

    vector: Block
    allowed: Real
    due: Bool[Array, ""]


class Run(NamedTuple):
    """`T V[:done] = V[:top] H[:top, :done]` for the `basis` V. H holds its lower triangle alone.

    Attributes:
        present: Which vectors are not zero, as they are where the space has no room.
        logarithm: For single vectors, that of the product of all the entries below the diagonal.
    """

    basis: Rows
    H: Small
    present: Bool[Array, " m"]
    done: Count
    top: Count
    logarithm: Real
    sketch: Sketch | None

    @staticmethod
    def begin(like: Block, size: int, *, sketched: bool = False) -> "Run":
        """With room for `size` vectors, and steps as wide as `like`."""
        dtype, zero = dtype_of(like), jnp.int32(0)
        basis = jax.tree.map(lambda x: jnp.zeros((size, *x.shape[:-1]), dtype), like)
        none = jnp.zeros((), real_dtype(dtype))
        sketch = Sketch(zeros_like(like), none, jnp.array(False)) if sketched else None
        H, present = jnp.zeros((size, size), dtype), jnp.zeros(size, bool)
        return Run(basis, H, present, zero, zero, none, sketch)

    def with_start(self, krylov: Krylov) -> "Run":
        """With the first block pending, which spares the steps a branch."""
        new = orthonormalise(blocks.at_unit_size(krylov.start(self.top)), krylov.metric)
        return self._with(new, blocks.peaks(new) > 0, jnp.array(False))

    def extend(self, krylov: Krylov, width: int, pending: Count | None, done: ArrayLike) -> "Run":
        """By steps of this `width` until so many vectors are `done`, and so many `pending`.

        `None` is for a run `with_start`, which has one block pending and needs no other.
        """
        step = functools.partial(Run._step, krylov=krylov, width=width, pending=pending)
        return repeat_while(lambda run: run.done < done, step, self, _USUAL_STEPS // width)

    def _step(self, krylov: Krylov, width: int, pending: Count | None) -> "Run":
        basis, done, top, size = self.basis, self.done, self.top, len(self.H)

        def product() -> Block:
            return krylov.T(_as_block(_rows(basis, done, width)))

        def start() -> Block:
            return blocks.at_unit_size(krylov.start(top // width))

        begun = pending is None or top >= pending
        image = product() if begun is True else jax.lax.cond(begun, product, start)
        # In exact arithmetic the image has nothing along earlier vectors than these. An accelerator
        # reads them all, which saves it a loop.
        earliest = jnp.maximum(done - (width if pending is None else pending), 0)
        piece = 2 * width if on_cpu() else size
        rest, column = _without(basis, krylov, image, earliest, top, piece)
        rest = rest if krylov.project is None else krylov.project(rest)
        sketch, needed = self.sketch, jnp.array(True)
        if sketch is None:
            new = rest * (1 / power_of_two(blocks.peaks(column)))
        else:
            new = orthonormalise(rest, krylov.metric)
            lost = jnp.abs(_along(_as_rows(sketch.vector), krylov.weighted(new))[0, 0])
            needed = any_lane(sketch.due | (lost > sketch.allowed))

        def against(X: Block) -> tuple[Block, Small]:
            piece = _PIECE if width > 1 and on_cpu() else size
            return _without(basis, krylov, X, jnp.int32(0), top, piece)

        once = width == 1 and not on_cpu()  # After a pass over the whole basis, one more will do.
        new = orthonormalise(new, krylov.metric, against, needed, krylov.project, once=once)
        below = _along(_as_rows(new), krylov.weighted(rest))
        return self._with(
            new, (below[0] != 0) if width == 1 else blocks.peaks(new) > 0, needed
        )._replace(
            H=_write(self.H, _write(column, below, top) * begun, done, axis=1),
            done=done + width * begun,
            logarithm=self.logarithm + jnp.where(begun, jnp.log(jnp.abs(below[0, 0])), 0),
        )

    def _with(self, new: Block, present: Bool[Array, " _"], met_basis: Bool[Array, ""]) -> "Run":
        top, sketch = self.top, self.sketch
        if sketch is not None:
            vector = sketch.vector + new * _signs(top, self.logarithm.dtype)
            sketch = Sketch(vector, sketch.allowed, met_basis & ~sketch.due)
        return self._replace(
            basis=jax.tree.map(lambda x, new: _write(x, new, top), self.basis, _as_rows(new)),
            present=_write(self.present, present, top),
            top=top + len(present),
            sketch=sketch,
        )

    def ritz_pairs(self, rank: Rank) -> tuple[Float[Array, " m"], Small]:
        """By rank, as values and weights for the basis. Where there is none, both are zero."""
        used = self.used
        matrix, bound = set_aside(jnp.where(used & used[:, None], self._hermitian, 0), used)
        vectors, values = small_eigh(matrix)
        ranks = jnp.where(values > bound, jnp.inf, rank(jnp.where(values > bound, 0, values)))
        order = jnp.argsort(ranks)
        ranked = ranks[order] < jnp.inf
        return jnp.where(ranked, values[order], 0), jnp.where(ranked, vectors[:, order], 0)

    def residuals(self, weights: Small) -> Small:
        """The weights of the residuals of these Ritz vectors, which lie on the pending ones."""
        pending = (self._places >= self.done) & (self._places < self.top)
        return jnp.where(pending[:, None], matmul(self.H, weights), 0)

    def combine(self, weights: Small) -> Block:
        return _as_block(_combine(self.basis, weights))

    def coordinates(self, X: Block) -> Small:
        return _along(self.basis, X)

    def restarted(self, values: PerColumn, weights: Small, most_pending: int) -> "Run":
        """With just these Ritz vectors before the pending ones."""
        size, kept, places = len(self.H), len(values), self._places
        top, moved = kept + self.top - self.done, self.done + places[:most_pending]

        def pending(x: Array) -> Array:
            return x.at[moved].get(mode="fill", fill_value=0)

        def renewed(x: Array) -> Array:
            return _write(x, jnp.concatenate([_combine(x, weights), pending(x)]), 0)

        def padded(*parts: Array) -> Array:
            whole = jnp.concatenate(parts)
            return _write(jnp.zeros((size, *whole.shape[1:]), whole.dtype), whole, 0)

        H = padded(jnp.diag(values).astype(self.H.dtype), pending(self.residuals(weights)))
        present = padded(blocks.peaks(weights) > 0, pending(self.present)) & (places < top)
        basis, sketch = jax.tree.map(renewed, self.basis), self.sketch
        if sketch is not None:
            signs = _signs(places[: kept + most_pending], values.dtype)[:, None]
            sketch = sketch._replace(vector=_as_block(_combine(_rows(basis, 0, len(signs)), signs)))
        H = blocks.widened(H, size - kept)
        return Run(basis, H, present, jnp.int32(kept), top, self.logarithm, sketch)

    @property
    def used(self) -> Bool[Array, " m"]:
        """The vectors that the Ritz pairs are made of."""
        return self.present & (self._places < self.done)

    @property
    def _places(self) -> Int[Array, " m"]:
        return jnp.arange(len(self.H), dtype=np.int32)

    @property
    def _hermitian(self) -> Small:
        return jnp.where(np.tri(len(self.H), dtype=bool), self.H, self.H.conj().T)


def _without(
    basis: Rows, krylov: Krylov, X: Block, low: Count, high: Count, piece: int
) -> tuple[Block, Small]:
    """X less its parts along these vectors, and its coordinates in the whole basis."""
    size = len(jax.tree.leaves(basis)[0])
    piece, weighted = min(piece, size), krylov.weighted(X)
    if piece == size:
        places = np.arange(size, dtype=np.int32)[:, None]
        along = jnp.where(places < high, _along(basis, weighted), 0)
        return X - _as_block(_combine(basis, along)), along

    def remove(state: tuple[Count, Rows, Small]) -> tuple[Count, Rows, Small]:
        low, rest, found = state
        start = jnp.minimum(low, size - piece)
        rows, places = _rows(basis, start, piece), start + np.arange(piece, dtype=np.int32)[:, None]
        along = jnp.where((places >= low) & (places < high), _along(rows, weighted), 0)
        found = _write(found, _rows(found, start, piece) + along, start)
        return low + piece, rest - _combine(rows, along), found

    first = low, _as_rows(X), jnp.zeros((size, blocks.width(X)), dtype_of(X))
    _, rest, found = jax.lax.while_loop(lambda state: state[0] < high, remove, first)
    return _as_block(rest), found


def _along(rows: Rows, X: Block) -> Small:
    def of_leaves(v: Array, x: Array) -> Array:
        long = tuple(range(1, v.ndim))
        # A sum is pairwise, which float32 needs. A product is the faster for many real rows.
        if x.shape[-1] == 1 and (x.dtype != np.float64 or len(v) <= 2):
            return jnp.sum(v.conj() * x[None, ..., 0], long)[:, None]
        return contract(v, x.conj(), (long, tuple(range(len(long))))).conj()

    return functools.reduce(operator.add, jax.tree.leaves(jax.tree.map(of_leaves, rows, X)))


def _combine(rows: Rows, weights: Small) -> Rows:
    def of_leaf(v: Array) -> Array:
        if len(v) <= 2:  # One loop, which does not copy the rows.
            terms = (
                jnp.expand_dims(weights[i], range(1, v.ndim)) * v[i][None] for i in range(len(v))
            )
            return functools.reduce(operator.add, terms)
        return contract(weights.T.astype(v.dtype), v, ((1,), (0,)))

    return jax.tree.map(of_leaf, rows)


def _signs(places: Int[Array, "*shape"], dtype: np.dtype) -> Float[Array, "*shape"]:
    """Weights in no pattern, none of which is small."""
    wave = jnp.sin(jnp.square(places).astype(dtype) + 1)
    return wave + jnp.sign(wave)


def _rows(basis: Rows, start: ArrayLike, count: int) -> Rows:
    take = functools.partial(jax.lax.dynamic_slice_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda x: take(x, start, count), basis)


def _write(x: Array, part: Array, start: ArrayLike, axis: int = 0) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(x, part, start, axis, allow_negative_indices=False)


def beside(vectors: Block) -> Map:
    """The projection on the complement of these orthonormal vectors."""
    rows = _as_rows(vectors)
    return lambda X: X - _as_block(_combine(rows, _along(rows, X)))


def _as_rows(X: Block) -> Rows:
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), X)


def _as_block(rows: Rows) -> Block:
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), rows)
