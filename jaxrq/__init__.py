"""Differentiable Rayleigh-quotient solvers for JAX."""

import importlib.metadata

from . import bounds, gallery
from ._ground.operators.base import Operator
from ._ground.operators.convert import as_operator
from ._ground.operators.sparse import Sparse
from ._ground.result import History, Solution
from ._ground.status import Status
from ._problems.constrained.crqopt import CRQSolution, crqopt
from ._problems.constrained.dense import Dense
from ._problems.constrained.lanczos import Lanczos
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

try:
    __version__ = importlib.metadata.version("jaxrq")
except importlib.metadata.PackageNotFoundError:  # Imported from a checkout that is not installed.
    __version__ = "unknown"

__all__ = [
    "CRQSolution",
    "Dense",
    "History",
    "Lanczos",
    "MinimizeSolution",
    "NonmonotoneLinesearchState",
    "Operator",
    "ScaleByBBState",
    "Solution",
    "Sparse",
    "Status",
    "abb",
    "ahbb",
    "as_operator",
    "bb1",
    "bb2",
    "bounds",
    "chordal_distance",
    "crqopt",
    "gallery",
    "harmonic_quotient",
    "hbb",
    "homogeneous_pair",
    "homogeneous_quotient",
    "matrix_quotient",
    "minimize",
    "rayleigh_quotient",
    "residual_quotient",
    "scale_by_bb",
    "scale_by_nonmonotone_linesearch",
    "trace_quotient",
]
