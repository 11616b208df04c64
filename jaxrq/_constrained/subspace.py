"""The null space of the constraints."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact

from .._core.dtypes import real_dtype
from .._core.vectors import Real, Vector, add_scaled, dtype_of, matmul, scale
from .normals import Normals
from .sparse_normals import SparseNormals


class Subspace(NamedTuple):
    """The vectors that vanish outside `free` and are orthogonal to the `normals`.

    With neither it is the whole space, whose vectors may be pytrees.
    """

    free: Bool[Array, " n"] | None
    normals: Normals | SparseNormals | None

    def mask(self, x: Vector) -> Vector:
        return x if self.free is None else jnp.where(self.free, x, 0)

    def split(self, x: Vector) -> tuple[Vector, Real]:
        """The projection of x, and the length of the part that lay along the normals.

        Rounding leaves about `eps` times that length outside the subspace.
        """
        if self.normals is None:
            return self.mask(x), jnp.zeros((), real_dtype(dtype_of(x)))
        return self.normals.split(self.mask(x))

    def project(self, x: Vector) -> Vector:
        return self.split(x)[0]

    def project_twice(self, x: Vector) -> Vector:
        """A projection that lies in the subspace to rounding, however little of x did."""
        return self.project(self.project(x))

    def compress(self, H: Inexact[Array, "n n"], s: Real) -> Inexact[Array, "n n"]:
        """`PHP + s (I - P)`, for a Hermitian H and the projector P."""
        identity = jnp.eye(len(H), dtype=H.dtype)
        if isinstance(self.normals, SparseNormals):
            P = jax.vmap(self.project, 1, 1)(identity)
            return add_scaled(matmul(P, matmul(H, P)), s, identity - P)
        if self.free is not None:
            H = jnp.where(self.free[:, None] & self.free[None], H, scale(s, identity))
        if self.normals is None:
            return H
        # With `P = I - UU'` the result is `H - UW' - WU'`, for a W as thin as U. Both are rows.
        U = self.normals.basis
        images = matmul(U.conj(), H).conj()
        block = add_scaled(matmul(images, U.conj().T), s, jnp.eye(len(U), dtype=H.dtype))
        W = images - matmul(block, U) / 2
        return H - matmul(jnp.concatenate([U, W]).T, jnp.concatenate([W, U]).conj())
