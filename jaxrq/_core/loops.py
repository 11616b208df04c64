"""Inner loops that seldom make an accelerator wait for the host.

It must at each branch, and at each test of a loop of unknown length. So there a loop takes several
steps between two tests, and drops what those past the end have done. The results are the same.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

from .compiling import on_cpu
from .lanes import only_if
from .vectors import Same, select

_MOST_STEPS = 16
# A GPU reads about this many bytes in the time of a few waits. No more are spent past the end.
_SPARE_BYTES = 2**26


def repeat_while(
    goes_on: Callable[[Same], Bool[Array, ""]],
    step: Callable[[Same], Same],
    state: Same,
    usual: int = _MOST_STEPS,
) -> Same:
    """`jax.lax.while_loop`, for a `step` without effects that runs about `usual` times or more."""
    if on_cpu() or usual < 2:
        return jax.lax.while_loop(goes_on, step, state)
    state = jax.tree.map(jnp.asarray, state)
    traced = eqx.filter_closure_convert(step, state)
    read = jax.tree.leaves(eqx.filter((traced, state), eqx.is_array))
    if (stride := min(_SPARE_BYTES // sum(x.size * x.dtype.itemsize for x in read), usual)) < 2:
        return jax.lax.while_loop(goes_on, lambda state: traced(state), state)

    def if_due(state: Same, _: None) -> tuple[Same, None]:
        return select(goes_on(state), traced(state), state), None

    return jax.lax.while_loop(goes_on, lambda x: jax.lax.scan(if_due, x, length=stride)[0], state)


def repeat(
    begin: Int[Array, ""],
    end: Int[Array, ""],
    step: Callable[[Int[Array, ""], Same], Same],
    state: Same,
    usual: int = _MOST_STEPS,
) -> Same:
    """Likewise `jax.lax.fori_loop`, for bounds that are traced."""
    return repeat_while(
        lambda both: both[0] < end, lambda both: (both[0] + 1, step(*both)), (begin, state), usual
    )[1]


def cheaply_if(condition: ArrayLike, function: Callable[[Same], Same], x: Same) -> Same:
    """`only_if` in place, for a `function` that takes an accelerator less time than a wait."""
    if on_cpu():
        return only_if(jnp.asarray(condition), function, x, in_place=True)
    return select(condition, function(x), x)
