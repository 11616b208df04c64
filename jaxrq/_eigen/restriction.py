"""The constraints `C'V = 0` as the eigensolvers use them: on blocks, and of any structure."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact, Int

from .._core import blocks
from .._core.accuracy import rounding_level
from .._core.blocks import Block, Small
from .._core.compiling import with_numpy_promotion
from .._core.dtypes import epsilon
from .._core.space import Space
from .._core.vectors import matmul, reciprocal, stored
from .._linalg.constraints import Constraints, Normals, combination
from .._linalg.sparse_constraints import SparseNormals
from .._operators.measure import on_free
from .._operators.sparse import Sparse


def forces(constraints: Constraints, M: Small, space: Space) -> Block:
    """`C M` on the free entries."""
    return space.unflatten(on_free(constraints.free, jax.vmap(constraints.force, 1, 1)(M)))


def left_sides(constraints: Constraints, X: Block) -> Small:
    """`C'X` over the free entries."""
    flat = on_free(constraints.free, Space.of_columns(X).flatten(X))
    return jax.vmap(constraints.left_sides, 1, 1)(flat)


class Restriction(eqx.Module):
    """The null space of `C'`, without gradients, for blocks that are zero on the fixed entries.

    Attributes:
        basis: For a dense C, orthonormal columns that span it, and then a zero column for each
            that is redundant. A sparse C is solved with by iteration, and has none.
    """

    constraints: Constraints
    normals: Normals
    basis: Inexact[Array, "n m"] | None
    space: Space = eqx.field(static=True)

    @property
    def rank(self) -> Int[Array, ""] | None:
        return None if self.basis is None else jnp.sum(blocks.peaks(self.basis) > 0)

    @property
    def columns(self) -> Inexact[Array, "n m"] | Sparse:
        """C with columns of unit length or zero: the `basis`, or else the sparse ones."""
        if isinstance(self.normals, SparseNormals):
            return self.normals.columns
        assert self.basis is not None
        return self.basis

    def project(self, X: Block) -> Block:
        """Rounding leaves about `eps` times the part that is removed."""
        flat = self.space.flatten(X)
        if self.basis is None:
            return self.space.unflatten(_project_columns(self.normals, flat))
        return self.space.unflatten(blocks.remove(flat, self.basis, self.basis))

    def after(self, apply: Callable[[Block], Block], dtype: np.dtype) -> Callable[[Block], Block]:
        """`project(apply(X))` in this precision, for a Hermitian map that is applied many times."""
        if self.basis is None:
            return lambda X: self.project(apply(X))
        # What is to be removed is known before the product, which then fuses with its removal.
        basis = self.basis.astype(dtype)
        images = self.space.flatten(apply(self.space.unflatten(basis)))
        rows, duals = stored((basis.T, images.conj().T))

        def removed(X: Block) -> Block:
            weights = matmul(duals, self.space.flatten(X))
            return self.space.unflatten(jax.vmap(combination, (1, None), 1)(weights, rows))

        return lambda X: apply(X) - removed(X)

    def shortest_solutions(self, sides: Small) -> Block:
        """Of `C'X = sides`."""
        return self.space.unflatten(jax.vmap(self.normals.shortest_solution, 1, 1)(sides))

    def multipliers(self, force: Block) -> Small:
        """The M for which `C M` is nearest to `force`."""
        return jax.vmap(self.normals.multipliers, 1, 1)(self.space.flatten(force))

    def weights(self, force: Block) -> Small:
        """The same for the `columns` of a sparse C."""
        assert isinstance(self.normals, SparseNormals)
        return self.multipliers(force) * reciprocal(self.normals.factors)[:, None]

    def holds(self, X: Block) -> Bool[Array, ""]:
        """Whether these vectors meet the constraints to rounding."""
        flat = self.space.flatten(X)
        flat /= blocks.lengths(flat)
        if self.basis is None:
            return jnp.all(jax.vmap(lambda x: self.normals.are_met(self.constraints, x), 1)(flat))
        unmet = blocks.lengths(matmul(self.basis.conj().T, flat))
        allowed = epsilon(flat.dtype) ** (2 / 3) + rounding_level(jnp.ones_like(unmet))
        return jnp.all(unmet <= allowed)


@jax.jit
@with_numpy_promotion
def _project_columns(normals: Normals, X: Inexact[Array, "n k"]) -> Inexact[Array, "n k"]:
    return jax.vmap(lambda x: normals.split(x)[0], 1, 1)(X)
