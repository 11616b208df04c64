"""The error and sensitivity bounds of the papers."""

from ._applications.constrained_bounds import ErrorBounds, krylov_errors, lanczos_errors
from ._applications.eigenvector_bounds import (
    complementary_mean,
    eigenvector_error,
    eigenvector_function_error,
)
from ._applications.quotient_bounds import (
    chordal_error,
    eigenvalue_error,
    inverse_eigenvalue_error,
    quotient_sensitivity,
    quotient_sensitivity_limit,
    rayleigh_error,
)

__all__ = [
    "ErrorBounds",
    "chordal_error",
    "complementary_mean",
    "eigenvalue_error",
    "eigenvector_error",
    "eigenvector_function_error",
    "inverse_eigenvalue_error",
    "krylov_errors",
    "lanczos_errors",
    "quotient_sensitivity",
    "quotient_sensitivity_limit",
    "rayleigh_error",
]
