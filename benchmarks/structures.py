"""Stiffness and mass matrices, assembled by scikit-fem."""

import numpy as np
import skfem
from skfem.helpers import dd, ddot, dot, trace
from skfem.models.elasticity import lame_parameters, linear_elasticity

_POISSON = 0.3


@skfem.BilinearForm
def bending(u, v, w):
    return (1 - _POISSON) * ddot(dd(u), dd(v)) + _POISSON * trace(dd(u)) * trace(dd(v))


def plate(side, clamped=True):
    """A Kirchhoff plate of Morley triangles, 1.5 by 1, with about `4 side^2` unknowns."""
    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 1.5, side + 1), np.linspace(0, 1, side + 1))
    basis = skfem.Basis(mesh, skfem.ElementTriMorley())
    mass = skfem.BilinearForm(lambda u, v, _: u * v)
    return _held(basis, bending, mass, basis.get_dofs().all() if clamped else [])


def solid(side, clamped=True):
    """An elastic block of hexahedra, 2 by 1.2 by 1, with about `6 side^3` unknowns."""
    lengths, counts = (2, 1.2, 1), (2 * side, side, side)
    mesh = skfem.MeshHex.init_tensor(*map(np.linspace, [0] * 3, lengths, counts))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementHex1()), intorder=2)
    mass = skfem.BilinearForm(lambda u, v, _: dot(u, v))
    held = basis.get_dofs(lambda x: x[0] == 0).all() if clamped else []
    return _held(basis, linear_elasticity(*lame_parameters(1.0, _POISSON)), mass, held)


def _held(basis, stiffness, mass, held):
    free = np.setdiff1d(np.arange(basis.N), held)
    return tuple(form.assemble(basis)[free][:, free].tocsr() for form in (stiffness, mass))
