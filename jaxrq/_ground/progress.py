"""Progress reports from inside a compiled loop."""

import functools
import sys

import jax
from jaxtyping import ArrayLike


def report_progress(name: str, due: ArrayLike, step: ArrayLike, residual: ArrayLike) -> None:
    """Print a line to standard error from each lane in which `due` holds."""
    jax.debug.callback(functools.partial(_print, name), due, step, residual)


def _print(name: str, due: ArrayLike, step: ArrayLike, residual: ArrayLike) -> None:
    if due:
        print(f"{name}: step {step}, residual {residual:.2e}", file=sys.stderr, flush=True)
