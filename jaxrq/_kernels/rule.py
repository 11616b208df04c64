"""Custom derivative rules that hold at every order inside `jax.lax.scan`.

When JAX differentiates a scan in reverse mode it hoists constants out of the loop, and in doing so
drops the rule of any `custom_jvp` in the body. A second derivative is then silently that of the
primal code. A rule within `jax.checkpoint` is left alone.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax


class Rule:
    """A function with `custom_jvp`. Its rule must call this wrapper for the primal outputs."""

    def __init__(self, function: Any, define: Callable):
        self._function, self.def_jvp = function, define

    def __call__(self, *arguments: Any, **static: Any) -> Any:
        function = functools.partial(self._function, **static) if static else self._function
        # A policy that saves anything fails on complex numbers.
        return eqx.filter_checkpoint(function, prevent_cse=False)(*arguments)


def custom_jvp(function: Callable, nondiff_argnums: tuple[int, ...] = ()) -> Rule:
    """As `jax.custom_jvp`."""
    wrapped: Any = jax.custom_jvp(function, nondiff_argnums)
    return Rule(wrapped, wrapped.defjvp)


def filter_custom_jvp(function: Callable) -> Rule:
    """As `equinox.filter_custom_jvp`."""
    wrapped = eqx.filter_custom_jvp(function)
    return Rule(wrapped, wrapped.def_jvp)
