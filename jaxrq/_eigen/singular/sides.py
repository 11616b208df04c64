"""The two halves of the vectors of `[0, A; A', 0]`, and solves with it by way of `A'A`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._core import blocks
from ..._core.blocks import Block, PerColumn
from ..._core.space import Space
from ..._core.vectors import Tree, Vector, as_pytree, as_vector, reciprocal
from ..._linalg.minres import Goal, Solved
from ..._pencil.pencil import Scaled
from ..._pencil.shifted import Shifted, ShiftedSolver
from ..reduction import Eigenproblem


def joined(left: Vector | Block, right: Vector | Block) -> Tree:
    return Tree((as_pytree(left), as_pytree(right)))


def halves(X: Tree) -> tuple[PyTree, PyTree]:
    """The two sides of a vector, of a block, or of the shapes of one."""
    return as_vector(X.leaves[0]), as_vector(X.leaves[1])


class Sides(NamedTuple):
    """Products with A alone, from the whole operator H. The compiler drops the other half."""

    H: Scaled

    @property
    def spaces(self) -> tuple[Space, Space]:
        left, right = halves(self.H.subspace.space.example(self.H.factor.dtype))
        return Space.of(left), Space.of(right)

    def forward(self, V: Vector | Block) -> Vector | Block:
        return halves(self.H(joined(self._zeros(0, V), V)))[0]

    def adjoint(self, U: Vector | Block) -> Vector | Block:
        return halves(self.H(joined(U, self._zeros(1, U))))[1]

    def gram(self, v: Vector) -> Vector:
        return as_pytree(self.adjoint(self.forward(as_vector(v))))

    def _zeros(self, side: int, other: Vector | Block) -> Vector | Block:
        first: Array = jax.tree.leaves(other)[0]
        block = first.shape[len(self.spaces[1 - side].shapes[0]) :]
        example = self.spaces[side].example(first.dtype)
        return jax.tree.map(lambda x: jnp.zeros(x.shape + block, x.dtype), example)


class Eliminated(ShiftedSolver):
    """It eliminates the left half, and leaves the right to the `inner` solver of `gram`.

    The known vectors must be those of the singular `values`.
    """

    gram: Eigenproblem
    inner: ShiftedSolver
    values: PerColumn

    def solve(self, system: Shifted, rhs: Block, goal: Goal) -> Solved:
        assert system.known is not None
        sides, shifts, unit = Sides(system.pencil.A), system.shifts, self.gram.unit
        (U, V), rhs = halves(system.known[0] * 2**0.5), system.project_residuals(rhs)
        # Each known vector has a mirror image, whose eigenvalue has the other sign.
        mirrored = joined(U, -V) * 0.5**0.5
        along = blocks.gram(mirrored, rhs)
        left, right = halves(rhs - blocks.mix(mirrored, along))

        def of_gram(_: PerColumn, found: PerColumn) -> PerColumn:
            return goal(blocks.lengths(rhs), found) * shifts / unit

        reduced = (right * shifts + sides.adjoint(left)) * (1 / unit)
        solved = self.inner.solve(Shifted(self.gram, shifts**2 / unit, (V, V)), reduced, of_gram)
        upper = blocks.remove(sides.forward(solved.x) - left, U, U) * reciprocal(shifts)
        rest = blocks.mix(mirrored, along * reciprocal(self.values[:, None] + shifts))
        return solved._replace(x=joined(upper, solved.x) - rest)
