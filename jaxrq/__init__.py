"""Differentiable Rayleigh-quotient solvers for JAX."""

import importlib.metadata

from ._ground.operators.base import Operator
from ._ground.operators.convert import as_operator
from ._ground.operators.sparse import Sparse
from ._ground.result import History, Solution
from ._ground.status import Status
from ._problems.constrained.crqopt import CRQSolution, crqopt
from ._problems.constrained.dense import Dense
from ._problems.constrained.lanczos import Lanczos

try:
    __version__ = importlib.metadata.version("jaxrq")
except importlib.metadata.PackageNotFoundError:  # Imported from a checkout that is not installed.
    __version__ = "unknown"

__all__ = [
    "CRQSolution",
    "Dense",
    "History",
    "Lanczos",
    "Operator",
    "Solution",
    "Sparse",
    "Status",
    "as_operator",
    "crqopt",
]
