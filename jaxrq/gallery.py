"""The test problems of the papers."""

from ._applications.objectives import OBJECTIVES, Problem, objective

__all__ = ["OBJECTIVES", "Problem", "objective"]
