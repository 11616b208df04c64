"""The test problems of the papers."""

from ._applications.chebyshev_problems import (
    ConstrainedProblem,
    chebyshev_nodes,
    constrained_problem,
)
from ._applications.objectives import OBJECTIVES, Problem, objective

__all__ = [
    "OBJECTIVES",
    "ConstrainedProblem",
    "Problem",
    "chebyshev_nodes",
    "constrained_problem",
    "objective",
]
