"""One way to factorise `a A + b B`, whether it is sparse, banded or dense, and to trust the result.

Pivots stay in their fronts, so the factor of an indefinite matrix can be that of a slightly
different one. Solves are refined, and `examine` tells whether the inertia is the true one.
"""

import abc
import dataclasses
import functools
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int, Shaped

from ..._core import blocks
from ..._core.accuracy import Accuracy
from ..._core.blocks import PerColumn
from ..._core.dtypes import epsilon
from ..._core.lanes import any_lane, only_if
from ..._core.precision import matmul
from ..._core.space import Seed, Space
from ..._core.tables import load, take
from ..._core.vectors import Real, inner, power_of_two, reciprocal, safe_norm
from ..._operators.base import LinearMap
from ..._operators.dense import HermitianMatrix
from ..._operators.measure import on_free
from ..cg import NEGLIGIBLE, refine
from . import multifrontal, tiles
from .entries import Entries
from .multifrontal import Panels
from .pivots import adjoint, invert_pivots

Tall = Inexact[Array, "_ k"]
Scales = Float[Array, " n"]

PERTURBATION = 64
"""This many `eps` of each row's size move an eigenvalue clear of rounding."""

# Each of Ruiz's steps halves the exponents that are out of balance.
_BALANCING_STEPS = 5
_MAX_REFINEMENTS = 48
_INVERSE_ITERATIONS = 3
# A backward error of this many `eps` is rounding.
_STABLE = 4


class Storage(eqx.Module):
    """The values of A and B, in the form in which they are factorised."""

    A: Inexact[Array, "..."]
    B: Inexact[Array, "..."]

    @abc.abstractmethod
    def spread(self, x: Shaped[Array, " n"]) -> tuple[Array, Array]:
        """The entry of x in the row of each value, and that in its column."""

    def scaled(self, values: Array, scales: Scales) -> Array:
        left, right = self.spread(scales)
        return left * values * right

    @abc.abstractmethod
    def row_sums(self, sizes: Float[Array, "..."], size: int) -> Scales: ...

    @abc.abstractmethod
    def diagonal(self) -> tuple[Int[Array, " n"], ...]:
        """The index of the diagonal among the values."""

    @abc.abstractmethod
    def factorise(self, values: Inexact[Array, "..."]) -> Panels: ...

    @abc.abstractmethod
    def forward(self, panels: Panels, X: Tall) -> Tall: ...

    @abc.abstractmethod
    def backward(self, panels: Panels, X: Tall) -> Tall: ...


class _Sparse(Storage):
    entries: Entries

    def spread(self, x: Shaped[Array, " n"]) -> tuple[Array, Array]:
        return take(x, self.entries.rows), take(x, self.entries.columns)

    def row_sums(self, sizes: Float[Array, " entries"], size: int) -> Scales:
        rows, columns = load(self.entries.rows), load(self.entries.columns)
        sums = jnp.zeros(size, sizes.dtype).at[rows].add(sizes)
        return sums.at[columns].add(sizes) - sizes[self.diagonal()]

    def diagonal(self) -> tuple[Int[Array, " n"], ...]:
        return (load(self.entries.diagonal),)

    def factorise(self, values: Inexact[Array, " entries"]) -> Panels:
        return multifrontal.factorise(self.entries.plan, values)

    def forward(self, panels: Panels, X: Tall) -> Tall:
        return tiles.forward(self.entries.plan.tiling, panels.entries, X)

    def backward(self, panels: Panels, X: Tall) -> Tall:
        return tiles.backward(self.entries.plan.tiling, panels.entries, X)


class _Dense(Storage):
    """The whole matrix is one front."""

    def spread(self, x: Shaped[Array, " n"]) -> tuple[Array, Array]:
        return x[:, None], x[None]

    def row_sums(self, sizes: Float[Array, "n n"], size: int) -> Scales:
        return jnp.sum(sizes, axis=1)

    def diagonal(self) -> tuple[Int[Array, " n"], ...]:
        return jnp.diag_indices(len(self.A))

    def factorise(self, values: Inexact[Array, "n n"]) -> Panels:
        G, signs = invert_pivots(values[None], values[None, :0])
        return Panels(G.ravel(), signs[0])

    def forward(self, panels: Panels, X: Tall) -> Tall:
        return matmul(panels.entries.reshape(self.A.shape), X)

    def backward(self, panels: Panels, X: Tall) -> Tall:
        return adjoint(matmul(adjoint(X), panels.entries.reshape(self.A.shape)))


class Factor(NamedTuple):
    """That of `D (a A + b B) D + perturbation I`, where `D = diag(scales)` gives rows of size one.

    Each row may have a `perturbation` of its own.
    """

    a: Real
    b: Real
    scales: Scales
    perturbation: Float[Array, "..."]
    panels: Panels

    @property
    def num_negative(self) -> Int[Array, ""]:
        return jnp.sum(self.panels.signs < 0, dtype=np.int32)

    @property
    def definite(self) -> Bool[Array, ""]:
        """With positive pivots nothing grows, so this holds to rounding without a further test."""
        return jnp.sum(self.panels.signs - 1) == 0


class Solved(NamedTuple):
    """`backward` is the root mean square of the residual's rows, each as a share of its terms."""

    X: Tall
    residual: Tall
    backward: Float[Array, " k"]


class _Remainder(NamedTuple):
    """What a solution leaves unmet, and the length of the `step` that led to it."""

    residual: Tall
    backward: Float[Array, " k"]
    step: Float[Array, " k"]


class Nearest(NamedTuple):
    """About the eigenpair of a factored matrix that is nearest to zero, with rows of size one.

    `mass` is `|x'Bx|`, for the x that this unit `vector` stands for.
    """

    distance: Real
    vector: Inexact[Array, " n"]
    mass: Real


class ShiftedMatrix(eqx.Module):
    """A and B on the `free` entries, without gradients. A `B` of `None` is the identity."""

    A: LinearMap
    B: LinearMap | None
    free: Bool[Array, " n"] | None
    storage: Storage
    size: int = eqx.field(static=True)

    num_multipliers: ClassVar[int] = 0

    @staticmethod
    def of(
        A: LinearMap,
        B: LinearMap | None,
        free: Bool[Array, " n"] | None,
        size: int,
        dtype: np.dtype,
        entries: Entries | None,
    ) -> "ShiftedMatrix":
        """For specialised operators that `check_factorable` has passed. Dense without `entries`."""
        storage: Storage
        if entries is None:
            mass = jnp.eye(size, dtype=dtype) if B is None else B._matrix(size, dtype)
            storage = _Dense(A._matrix(size, dtype), mass)
            A, B = HermitianMatrix(storage.A), B and HermitianMatrix(mass)
        else:
            rows, columns = load(entries.rows), load(entries.columns)
            mass = (rows == columns).astype(dtype)
            if B is not None and entries.of_B is not None:
                mass = B._values_at(load(entries.of_B), rows, columns)
            storage = _Sparse(A._values_at(load(entries.of_A), rows, columns), mass, entries)
        if free is not None:
            kept = jnp.logical_and(*storage.spread(free))
            of_A, of_B = (jnp.where(kept, values, 0) for values in (storage.A, storage.B))
            storage = dataclasses.replace(storage, A=of_A, B=of_B)
        return ShiftedMatrix(A, B, free, storage, size)

    def factorise(
        self,
        a: Real,
        b: Real,
        perturbation: Real | Scales | float = 0.0,
        *,
        by_rows: ArrayLike = False,
    ) -> Factor:
        """With `by_rows`, a diagonal that has zeros is no measure of the rows."""
        storage, perturbation = self.storage, jnp.asarray(perturbation, a.dtype)
        # The terms are sized apart, since their sum may cancel.
        scales = self._balance(jnp.abs(a * storage.A) + jnp.abs(b * storage.B), by_rows)
        values = storage.scaled(a * storage.A + b * storage.B, scales)
        added = perturbation if self.free is None else jnp.where(self.free, perturbation, 1)
        panels = storage.factorise(values.at[storage.diagonal()].add(added.astype(values.dtype)))
        return Factor(a, b, scales, perturbation, panels)

    def lacks_diagonal(self, a: Real, b: Real) -> Bool[Array, ""]:
        place = self.storage.diagonal()
        zero = (a * self.storage.A[place] == 0) & (b * self.storage.B[place] == 0)
        return jnp.any(zero if self.free is None else zero & self.free)

    @property
    def num_free(self) -> Int[Array, ""] | int:
        return self.size if self.free is None else jnp.sum(self.free)

    def _balance(self, sizes: Float[Array, "..."], by_rows: ArrayLike) -> Scales:
        """Ruiz's scales. They start from the diagonal, if that is a measure of the rows."""
        storage, diagonal = self.storage, sizes[self.storage.diagonal()]
        zero_diagonal, roots = diagonal == 0, reciprocal(jnp.sqrt(diagonal))
        some = jnp.any(zero_diagonal & (True if self.free is None else self.free))
        telling = (jnp.max(storage.scaled(sizes, roots)) <= 4) & ~(some & by_rows)

        def step(turn: Array, scales: Scales) -> Scales:
            sums = storage.row_sums(storage.scaled(sizes, scales), self.size)
            sums = jnp.where(sums > 0, sums, 1)
            # First the rows without a diagonal are fitted to the others.
            first = jnp.where(zero_diagonal & telling, 1 / sums, 1)
            return scales * jnp.where(turn < 0, first, jax.lax.rsqrt(sums))

        start = jnp.where(telling & ~zero_diagonal, roots, 1)
        turns = -some.astype(np.int32), jnp.where(telling & ~some, 1, jnp.int32(_BALANCING_STEPS))
        return power_of_two(2**0.5 * jax.lax.fori_loop(*turns, step, start))

    def no_factor(self) -> Factor:
        """Zeros in the form of a factor, with which a loop starts."""
        one = jax.ShapeDtypeStruct((), self.storage.A.real.dtype)
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(ShiftedMatrix.factorise, self, one, one))

    def inverse(self, factor: Factor, R: Tall) -> Tall:
        """The solve without refinement, which is linear and Hermitian, as for a preconditioner."""
        return self.backward(factor, factor.panels.signs[:, None] * self.forward(factor, R))

    def forward(self, factor: Factor, R: Tall) -> Tall:
        """`F R`, where the inverse is `F' S F` for a diagonal S of signs."""
        return self.storage.forward(factor.panels, on_free(self.free, factor.scales)[:, None] * R)

    def backward(self, factor: Factor, Y: Tall) -> Tall:
        """`F'Y`."""
        return on_free(self.free, factor.scales)[:, None] * self.storage.backward(factor.panels, Y)

    def product(self, factor: Factor, X: Tall) -> Tall:
        """With the matrix that was to be factorised."""
        image = factor.a * self.A._product(X) + factor.b * (
            X if self.B is None else self.B._product(X)
        )
        return on_free(self.free, image + (factor.perturbation / factor.scales**2)[:, None] * X)

    def terms(self, factor: Factor, X: Tall, R: Tall, thorough: ArrayLike) -> Float[Array, "n k"]:
        """`|a A||X| + |b B||X| + |R|`, which is what each row of a residual is summed from.

        Rounding fills the entries of a solution that should vanish, so none counts as far smaller
        than the largest (Arioli, Demmel and Duff). Unless `thorough`, all count as about as large.
        """

        def absolute(operator: LinearMap | None) -> Array:
            entries = operator and operator._absolute()
            return sizes if entries is None else entries._product(sizes)

        sizes, scales = jnp.abs(X), factor.scales[:, None]
        total = jnp.abs(factor.a) * absolute(self.A) + jnp.abs(factor.b) * absolute(self.B)
        least = jnp.where(thorough, epsilon(R.dtype) ** 0.5, 0.25) * blocks.peaks(X / scales)
        return total + jnp.abs(R) + least / scales

    def solve(
        self, factor: Factor, R: Tall, check: ArrayLike = True, thorough: ArrayLike = False
    ) -> Solved:
        """Refined while that pays. Without `check` there is one solve, and only X is known.

        A `thorough` solve makes its tiny entries accurate too, as in rows with a penalty.
        Beside an eigenvalue further steps add noise, so an iteration takes it only if it must.
        """
        scales = factor.scales[:, None]

        def remainder(X: Tall, step: Tall, old: _Remainder) -> tuple[_Remainder, Bool[Array, ""]]:
            def measured() -> tuple[_Remainder, Bool[Array, ""]]:
                rest, length = R - self.product(factor, X), blocks.peaks(step / scales)
                shares = jnp.abs(rest) * reciprocal(self.terms(factor, X, R, thorough))
                backward = blocks.lengths(shares) / self.size**0.5
                # After an enlarged pivot either the residual or the step can rise for a turn.
                gains = (length < 0.75 * old.step) | (8 * backward < old.backward)
                pays = (backward > _STABLE * epsilon(R.dtype)) & gains
                return _Remainder(rest, backward, length), jnp.asarray(check) & jnp.any(pays)

            return jax.lax.cond(
                any_lane(jnp.asarray(check)), measured, lambda: (old, jnp.array(False))
            )

        zeros = jnp.zeros(R.shape[1], scales.dtype)
        X, end, *_ = refine(
            lambda left, _: (self.inverse(factor, left.residual), jnp.array(True)),
            remainder,
            jnp.zeros_like(R),
            _Remainder(R, zeros, zeros + jnp.inf),
            max_passes=_MAX_REFINEMENTS,
        )
        return Solved(X, end.residual, end.backward)

    def solve_accurately(
        self, factor: Factor, nearest: Nearest, R: Tall
    ) -> tuple[Tall, Bool[Array, " k"]]:
        """X, and which of its columns pass the test of an answer.

        The `nearest` eigenvalue bounds the forward error. Where that is too coarse, one more solve
        finds what the residual and the worst rounding of the input do.
        """
        scales, half = factor.scales[:, None], epsilon(R.dtype) / 2
        R = on_free(self.free, R)
        unit = power_of_two(blocks.peaks(R))
        R = R * (1 / unit)
        X, residual, backward = self.solve(factor, R, thorough=True)
        terms, size = self.terms(factor, X, R, True), blocks.peaks(X)

        def passes(condition: PerColumn) -> Bool[Array, " k"]:
            accuracy = Accuracy(backward * condition, condition, size)
            return (accuracy.excess(0.0) <= 1) & accuracy.is_resolved()

        def measured(_: PerColumn) -> PerColumn:
            signs = jnp.where(nearest.vector == 0, 1, jnp.sign(nearest.vector))[:, None]
            error = self.inverse(factor, (jnp.abs(residual) + half * terms) * signs)
            return blocks.peaks(error) / (backward + half)

        bound = jnp.max(scales) * blocks.peaks(scales * terms) * self.size**0.5 / nearest.distance
        return unit * X, passes(only_if(~jnp.all(passes(bound)), measured, bound))

    def examine(
        self,
        factor: Factor,
        seed: Seed,
        needed: ArrayLike,
        *,
        to_rounding: bool = False,
        columns: int = 1,
    ) -> Bool[Array, ""]:
        """Whether refinement removes a random error, which shows that the inertia is true.

        No matrix between the factored and the true one is then singular. That verdict is wrong with
        probability at most 1e-6.

        Args:
            to_rounding: Whether it is enough that the two differ by rounding alone.
            columns: A program that already solves with so many compiles less for this.
        """
        scales, eps = factor.scales[:, None], epsilon(factor.a.dtype)

        def square(X: Tall) -> Real:
            return jnp.sum(blocks.inners(X, X))

        def step(state: tuple) -> tuple:
            X, before, correction, _, _, count = state
            R, left = self.product(factor, X), square(X / scales)
            rounding = (count == 1) & (square(scales * R) <= (_STABLE * eps) ** 2 * correction)
            passed = (left <= NEGLIGIBLE**2) | (to_rounding & rounding)
            # The first steps can lengthen an error, since the iteration is not a normal matrix.
            going = ~passed & ((count < 3) | (2 * left < before)) & (count < _MAX_REFINEMENTS)
            Y = only_if(going, functools.partial(self.inverse, factor), R)
            return X - Y, left, square(Y / scales), going, passed, count + 1

        far, no = jnp.full_like(factor.a, jnp.inf), jnp.array(False)
        start = scales * self._random(seed, columns)
        first = start, far, far, jnp.asarray(needed), no, jnp.int32(0)
        return jax.lax.while_loop(lambda state: state[3], step, first)[4]

    def nearest(self, factor: Factor, seed: Seed, needed: Bool[Array, ""]) -> Nearest:
        """By a few steps of inverse iteration."""
        scales = factor.scales[:, None]

        def step(_: Array, state: tuple[Tall, Real]) -> tuple[Tall, Real]:
            x = self.inverse(factor, state[0] / scales) / scales
            distance = 1 / safe_norm(x)
            return distance * x, distance

        steps = jnp.where(needed, np.int32(_INVERSE_ITERATIONS), 0)
        start = self._random(seed, 1), jnp.zeros_like(factor.a)
        vector, distance = jax.lax.fori_loop(jnp.int32(0), steps, step, start)
        x = scales * vector
        mass = jnp.abs(inner(x, x if self.B is None else self.B._product(x)))
        return Nearest(distance, vector[:, 0], mass)

    def _random(self, seed: Seed, columns: int) -> Tall:
        return on_free(self.free, Space.flat(self.size).random(seed, self.storage.A.dtype, columns))
