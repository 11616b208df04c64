"""Stiffness and mass matrices, assembled by scikit-fem."""

import numpy as np
import scipy.sparse
import skfem
from skfem.helpers import dd, ddot, dot, trace
from skfem.models.elasticity import lame_parameters, linear_elasticity

_POISSON = 0.3


@skfem.BilinearForm
def bending(u, v, w):
    return (1 - _POISSON) * ddot(dd(u), dd(v)) + _POISSON * trace(dd(u)) * trace(dd(v))


@skfem.BilinearForm
def _inertia(u, v, w):
    return u * v


def plate(side, clamped=True):
    """A Kirchhoff plate of Morley triangles, 1.5 by 1, with about `4 side^2` unknowns."""
    basis = _plate_basis(side)
    return _held(basis, bending, _inertia, basis.get_dofs().all() if clamped else [])


def plate_designs(side):
    """The centres of the clamped plate's triangles, and K and M as a function of their thickness.

    Every thickness gives the same pattern.
    """
    basis = _plate_basis(side)
    free = basis.complement_dofs(basis.get_dofs())
    unknowns = basis.element_dofs.T
    places = tuple(map(np.ravel, np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None, :])))
    stiffness, mass = (form.coo_data(basis).tolocal() for form in (bending, _inertia))

    def matrices(thickness):
        t = thickness[:, None, None]
        return tuple(
            scipy.sparse.csr_array((values.ravel(), places))[free][:, free]
            for values in (t**3 * stiffness, t * mass)
        )

    return basis.mesh.p[:, basis.mesh.t].mean(axis=1), matrices


def solid(side, clamped=True):
    """An elastic block of hexahedra, 2 by 1.2 by 1, with about `6 side^3` unknowns."""
    lengths, counts = (2, 1.2, 1), (2 * side, side, side)
    mesh = skfem.MeshHex.init_tensor(*map(np.linspace, [0] * 3, lengths, counts))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementHex1()), intorder=2)
    mass = skfem.BilinearForm(lambda u, v, _: dot(u, v))
    held = basis.get_dofs(lambda x: x[0] == 0).all() if clamped else []
    return _held(basis, linear_elasticity(*lame_parameters(1.0, _POISSON)), mass, held)


def _plate_basis(side):
    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 1.5, side + 1), np.linspace(0, 1, side + 1))
    return skfem.Basis(mesh, skfem.ElementTriMorley())


def _held(basis, stiffness, mass, held):
    free = np.setdiff1d(np.arange(basis.N), held)
    return tuple(form.assemble(basis)[free][:, free].tocsr() for form in (stiffness, mass))
