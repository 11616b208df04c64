"""Differentiable Rayleigh-quotient solvers for JAX."""

import importlib.metadata

from . import bounds, gallery
from ._constrained.crqopt import CRQSolution, crqopt
from ._constrained.solvers.davidson import Davidson
from ._constrained.solvers.dense import Dense
from ._constrained.solvers.dual import EigenvalueDual
from ._constrained.solvers.factorized import Factorized
from ._constrained.solvers.lanczos import Lanczos
from ._constrained.solvers.lopcg import LOPCG
from ._constrained.solvers.power import ProjectedPower
from ._constrained.sphere import Solver, SolverResult, SphereProblem
from ._constrained.trust_region import TrustRegionSolution, trust_region
from ._core.dtypes import Numbers, RealLike
from ._core.options import FixedLike
from ._core.results import History, Solution, Status
from ._cuts.cut import Cut, constrained_cut
from ._cuts.segment import segment
from ._eigen.eigsh import eigsh
from ._eigen.grqi import grqi, grqi_step
from ._eigen.singular.svds import SingularSolution, svds
from ._eigen.solution import EigenSolution
from ._factorize import Factorization, count_eigenvalues, factorize
from ._operators.banded import Banded, Tridiagonal
from ._operators.base import Operator
from ._operators.convert import OperatorLike, SparseLike, as_operator
from ._operators.function import hessian_operator
from ._operators.sparse import Sparse
from ._optimize.minimize import MinimizeSolution, minimize
from ._optimize.solvers.adam import hbb_adam, scale_by_hbb_adam
from ._optimize.solvers.adam_state import ScaleByHBBAdamState, migrate_state
from ._optimize.solvers.gradient_method import ProjectionState, abb, ahbb, bb1, bb2, hbb
from ._optimize.solvers.linesearch import (
    NonmonotoneLinesearchState,
    scale_by_nonmonotone_linesearch,
)
from ._optimize.solvers.step_size import ScaleByBBState, scale_by_bb
from ._real.eigenpair import EigenpairSolution, real_eigenpair
from ._real.eigenvector_function import eigenvector_function
from ._sparse_batch import SparseBatch, sparse_batch
from .angles import principal_angles, squared_chordal_distance, subspace_distance
from .quotients import (
    chordal_distance,
    harmonic_quotient,
    homogeneous_pair,
    homogeneous_quotient,
    matrix_quotient,
    rayleigh_quotient,
    residual_quotient,
    trace_quotient,
)

try:
    __version__ = importlib.metadata.version("jaxrq")
except importlib.metadata.PackageNotFoundError:  # Imported from a checkout that is not installed.
    __version__ = "unknown"

__all__ = [
    "LOPCG",
    "Banded",
    "CRQSolution",
    "Cut",
    "Davidson",
    "Dense",
    "EigenSolution",
    "EigenpairSolution",
    "EigenvalueDual",
    "Factorization",
    "Factorized",
    "FixedLike",
    "History",
    "Lanczos",
    "MinimizeSolution",
    "NonmonotoneLinesearchState",
    "Numbers",
    "Operator",
    "OperatorLike",
    "ProjectedPower",
    "ProjectionState",
    "RealLike",
    "ScaleByBBState",
    "ScaleByHBBAdamState",
    "SingularSolution",
    "Solution",
    "Solver",
    "SolverResult",
    "Sparse",
    "SparseBatch",
    "SparseLike",
    "SphereProblem",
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
    "count_eigenvalues",
    "crqopt",
    "eigenvector_function",
    "eigsh",
    "factorize",
    "gallery",
    "grqi",
    "grqi_step",
    "harmonic_quotient",
    "hbb",
    "hbb_adam",
    "hessian_operator",
    "homogeneous_pair",
    "homogeneous_quotient",
    "matrix_quotient",
    "migrate_state",
    "minimize",
    "principal_angles",
    "rayleigh_quotient",
    "real_eigenpair",
    "residual_quotient",
    "scale_by_bb",
    "scale_by_hbb_adam",
    "scale_by_nonmonotone_linesearch",
    "segment",
    "sparse_batch",
    "squared_chordal_distance",
    "subspace_distance",
    "svds",
    "trace_quotient",
    "trust_region",
]
