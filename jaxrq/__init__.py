"""Differentiable Rayleigh-quotient solvers for JAX."""

import importlib.metadata

from . import bounds, gallery
from ._applications.cuts.constrained_cut import constrained_cut
from ._applications.cuts.cut import Cut
from ._applications.cuts.segment import segment
from ._ground.operators.banded import Banded, Tridiagonal
from ._ground.operators.base import Operator
from ._ground.operators.convert import as_operator
from ._ground.operators.hessian import hessian_operator
from ._ground.operators.sparse import Sparse
from ._ground.result import History, Solution
from ._ground.status import Status
from ._problems.angles import principal_angles, subspace_distance
from ._problems.constrained.crqopt import CRQSolution, crqopt
from ._problems.constrained.dense import Dense
from ._problems.constrained.dual import EigenvalueDual
from ._problems.constrained.lanczos import Lanczos
from ._problems.constrained.lopcg import LOPCG
from ._problems.constrained.power import ProjectedPower
from ._problems.constrained.trust_region import TrustRegionSolution, trust_region
from ._problems.eigenvector.function import eigenvector_function
from ._problems.eigenvector.real_eigenpair import EigenpairSolution, real_eigenpair
from ._problems.minimize.minimize import MinimizeSolution, minimize
from ._problems.optimizers.aliases import abb, ahbb, bb1, bb2, hbb
from ._problems.optimizers.linesearch import (
    NonmonotoneLinesearchState,
    scale_by_nonmonotone_linesearch,
)
from ._problems.optimizers.step_size import ScaleByBBState, scale_by_bb
from ._problems.quotients import (
    chordal_distance,
    harmonic_quotient,
    homogeneous_pair,
    homogeneous_quotient,
    matrix_quotient,
    rayleigh_quotient,
    residual_quotient,
    trace_quotient,
)
from ._problems.subspace.eigsh import eigsh
from ._problems.subspace.grqi import grqi, grqi_step
from ._problems.subspace.solution import EigenSolution

try:
    __version__ = importlib.metadata.version("jaxrq")
except importlib.metadata.PackageNotFoundError:  # Imported from a checkout that is not installed.
    __version__ = "unknown"

__all__ = [
    "LOPCG",
    "Banded",
    "CRQSolution",
    "Cut",
    "Dense",
    "EigenSolution",
    "EigenpairSolution",
    "EigenvalueDual",
    "History",
    "Lanczos",
    "MinimizeSolution",
    "NonmonotoneLinesearchState",
    "Operator",
    "ProjectedPower",
    "ScaleByBBState",
    "Solution",
    "Sparse",
    "Status",
    "Tridiagonal",
    "TrustRegionSolution",
    "abb",
    "ahbb",
    "as_operator",
    "bb1",
    "bb2",
    "bounds",
    "chordal_distance",
    "constrained_cut",
    "crqopt",
    "eigenvector_function",
    "eigsh",
    "gallery",
    "grqi",
    "grqi_step",
    "harmonic_quotient",
    "hbb",
    "hessian_operator",
    "homogeneous_pair",
    "homogeneous_quotient",
    "matrix_quotient",
    "minimize",
    "principal_angles",
    "rayleigh_quotient",
    "real_eigenpair",
    "residual_quotient",
    "scale_by_bb",
    "scale_by_nonmonotone_linesearch",
    "segment",
    "subspace_distance",
    "trace_quotient",
    "trust_region",
]
