"""Counts, on any device, how often a program would make an accelerator wait for the host."""

import collections
import contextlib
import sys
from pathlib import Path
from unittest import mock

import jax


def host_returns(solve, *inputs) -> tuple[collections.Counter, object]:
    """The branches and the tests of loops of unknown length, by their place. Also the result."""
    counts = collections.Counter()

    def counter():
        frame = sys._getframe(2)
        while frame.f_code.co_filename.endswith(("lanes.py", "loops.py")):
            frame = frame.f_back
        place = f"{Path(frame.f_code.co_filename).name}:{frame.f_lineno}"
        return lambda: jax.debug.callback(lambda: counts.update([place]))

    def after(count, function):
        return lambda *state: count() or function(*state)

    def while_loop(goes_on, body, state, original=jax.lax.while_loop):
        count = counter()
        return count() or original(goes_on, after(count, body), state)

    def fori_loop(start, stop, body, state, original=jax.lax.fori_loop, **options):
        if not any(isinstance(x, jax.core.Tracer) for x in (start, stop)):
            return original(start, stop, body, state, **options)
        count = counter()
        return count() or original(start, stop, after(count, body), state)

    def cond(*arguments, original=jax.lax.cond):
        return counter()() or original(*arguments)

    with contextlib.ExitStack() as stack:
        stack.callback(jax.clear_caches)
        stack.enter_context(mock.patch.object(jax, "default_backend", return_value="gpu"))
        stack.enter_context(mock.patch.object(jax.lax, "platform_dependent", _for_cuda))
        for function in (while_loop, fori_loop, cond):
            stack.enter_context(mock.patch.object(jax.lax, function.__name__, function))
        jax.clear_caches()
        found = jax.block_until_ready(jax.jit(solve)(*inputs))
        jax.effects_barrier()
    return counts, found


def _for_cuda(*arguments, default, **branches):
    return branches.get("cuda", default)(*arguments)
