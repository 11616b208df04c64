"""Factors of a pencil: what their inertia shows, and solves for several shifts that share one."""

import functools
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

from .._core import blocks
from .._core.blocks import Block, PerColumn
from .._core.lanes import only_if
from .._core.space import Space
from .._core.vectors import Real, Vector, select
from .._linalg.cg import Linear
from .._linalg.factor.lookup import analyse, entries_of
from .._linalg.factor.saddle_point import SaddlePoint, analyse_bordered
from .._linalg.factor.shifted_matrix import Factor, ShiftedMatrix
from .._linalg.minres import Goal, Solved
from .._operators.sparse import Sparse
from .pencil import Pencil
from .shifted import Shifted, ShiftedSolver
from .subspace import Constrained

Matrices: TypeAlias = ShiftedMatrix | SaddlePoint

# So many block solves cost a few factorisations.
_STEPS_WITH_A_FACTOR = 24


def shifted_matrices(pencil: Pencil) -> Matrices:
    A, subspace = pencil.A.operator, pencil.subspace
    B, entries = None if pencil.B is None else pencil.B.operator, pencil.entries
    # A solver of the caller's that calls `Factorized` is given no tables, but sees the patterns.
    if isinstance(subspace, Constrained):
        C, unit = subspace.columns, 1 / pencil.A.factor
        entries = entries or entries_of(
            analyse_bordered(A, B, C if isinstance(C, Sparse) else C.shape[1])
        )
        return SaddlePoint.of(A, B, C, subspace.free, pencil.dtype, unit, entries)
    entries = entries or entries_of(analyse(A, B))
    return ShiftedMatrix.of(A, B, subspace.free, pencil.space.size, pencil.dtype, entries)


def factorise(
    pencil: Pencil, matrices: Matrices, a: Real | float, b: Real, perturbation: Real | float = 0.0
) -> Factor:
    """The factor of `a A + b B`, for the operators at unit scale."""
    b = b if pencil.B is None else b * pencil.B.factor
    return matrices.factorise(a * pencil.A.factor, b, perturbation)


class Inertia(NamedTuple):
    """How many eigenvalues on the subspace lie below the shift, and whether that is `trusted`."""

    below: Int[Array, ""]
    trusted: Bool[Array, ""]

    @property
    def definite(self) -> Bool[Array, ""]:
        return self.trusted & (self.below == 0)


def count_below(
    pencil: Pencil, matrices: Matrices, factor: Factor, matters: ArrayLike, columns: int
) -> Inertia:
    """A count that is not zero is tested only where it `matters`. Solves have so many `columns`."""
    below = factor.num_negative - matrices.num_multipliers
    if matters is False and isinstance(matrices, ShiftedMatrix):
        return Inertia(below, factor.definite)
    needed = ~factor.definite & (matters | (below == 0))
    passed = matrices.examine(factor, pencil.seed + 6, needed, to_rounding=True, columns=columns)
    return Inertia(below, factor.definite | passed)


def lower_shift(shift: Real, zero: Real, scale: Real, inertia: Inertia, size: int) -> Real:
    """Where to look for a shift below the spectrum, given that this one was not.

    The c-th of n eigenvalues lies about `scale * c / n` above the lowest for a Laplacian, and at
    the square of that share for a plate.
    """
    share = jnp.maximum(inertia.below, 1).astype(scale.dtype) / size
    return zero - jnp.maximum(32 * (zero - shift), 8 * scale * share**1.5)


class Factored(ShiftedSolver):
    """One factor of `A - s B`, which preconditions the solves for all shifts near s.

    `shift` is s. It is NaN before the first factor, and `None` where that is near enough for all.
    """

    matrices: Matrices
    factor: Factor
    shift: Real | None = None

    @staticmethod
    def without_a_factor(pencil: Pencil) -> "Factored":
        matrices = shifted_matrices(pencil)
        return Factored(matrices, matrices.no_factor(), jnp.full_like(pencil.norm, jnp.nan))

    @property
    def is_factor(self) -> bool:
        return True

    def preconditioner(self, system: Shifted) -> Linear:
        return functools.partial(self._inverse, system.pencil.space)

    def _inverse(self, space: Space, r: Vector) -> Vector:
        flat = space.flatten(r)
        x = self.matrices.inverse(self.factor, flat.reshape(space.size, -1)).reshape(flat.shape)
        x = space.unflatten(x)
        return x if self.shift is None else select(jnp.isnan(self.shift), r, x)

    def solve(self, system: Shifted, rhs: Block, goal: Goal) -> Solved:
        if self.shift is None:
            return super().solve(system, rhs, goal)
        return self.solve_anew(system, rhs, goal)[0]

    def solve_anew(
        self, system: Shifted, rhs: Block, goal: Goal, damping: PerColumn | None = None
    ) -> tuple[Solved, "Factored"]:
        """Columns that do not converge soon get a new factor, at the shift of the middle one.

        With a `damping` the solve is rough. Where that is not zero it has one run, and no factor.
        """
        pencil, shifts = system.pencil, jnp.nan_to_num(system.shifts)
        aided = jnp.array(True) if damping is None else ~jnp.any(damping > 0)
        limit = jnp.where(aided, _STEPS_WITH_A_FACTOR, pencil.krylov_steps)

        def turn(state: tuple) -> tuple:
            old, pending, kept, first = state
            middle = jnp.argsort(jnp.where(pending, shifts, jnp.inf))[jnp.sum(pending) // 2]
            shift = system._replace(shifts=shifts[middle]).just_below
            near = first & (8 * jnp.abs(shift - kept[1]) < jnp.ptp(shifts))

            def renewed(_: tuple[Factor, Real]) -> tuple[Factor, Real]:
                return factorise(pencil, self.matrices, 1.0, -shift), shift

            kept = only_if(aided & ~near, renewed, kept)
            inverse = Factored(self.matrices, *kept).preconditioner(system)
            inverse = functools.partial(only_if, aided, inverse)
            rough = damping is not None
            new = system.minres(rhs * pending, goal, inverse, limit, damping=damping, rough=rough)
            x = blocks.select_columns(pending, new.x, old.x)
            converged = jnp.where(pending, new.converged, old.converged)
            solved = Solved(x, converged, old.num_products + new.num_products)
            # No factor would serve a column better than its own.
            served = ~near & (jnp.arange(len(shifts)) == middle)
            return solved, pending & aided & ~converged & ~served, kept, jnp.array(False)

        nothing = Solved.nothing(rhs)
        first = nothing, ~nothing.converged, (self.factor, self.shift), jnp.array(True)
        solved, _, kept, _ = jax.lax.while_loop(lambda state: jnp.any(state[1]), turn, first)
        return solved, Factored(self.matrices, *kept)
