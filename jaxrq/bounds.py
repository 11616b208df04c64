"""The error and sensitivity bounds of the papers."""

from ._applications.quotient_bounds import (
    chordal_error,
    eigenvalue_error,
    inverse_eigenvalue_error,
    quotient_sensitivity,
    quotient_sensitivity_limit,
    rayleigh_error,
)

__all__ = [
    "chordal_error",
    "eigenvalue_error",
    "inverse_eigenvalue_error",
    "quotient_sensitivity",
    "quotient_sensitivity_limit",
    "rayleigh_error",
]
