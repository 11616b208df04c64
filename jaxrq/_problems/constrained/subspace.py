"""The null space of the constraints."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact

from ..._ground.vectors import Real, norm
from ..._kernels.orthonormal import combination, coordinates


class Subspace(NamedTuple):
    """The vectors that vanish outside `free` and are orthogonal to the rows of `normals`.

    Those rows vanish outside `free` too, and each is either of unit length or zero.
    """

    free: Bool[Array, " n"] | None
    normals: Inexact[Array, "m n"]

    def mask(self, x: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
        return x if self.free is None else jnp.where(self.free, x, 0)

    def split(self, x: Inexact[Array, " n"]) -> tuple[Inexact[Array, " n"], Real]:
        """The projection of x, and the length of the part that lay along the normals.

        Rounding leaves about `eps` times that length outside the subspace.
        """
        x = self.mask(x)
        along = coordinates(self.normals, x)
        return (x - combination(along, self.normals) if len(along) else x), norm(along)

    def project(self, x: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
        return self.split(x)[0]

    def project_twice(self, x: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
        """A projection that lies in the subspace to rounding, however little of x did."""
        return self.project(self.project(x))
