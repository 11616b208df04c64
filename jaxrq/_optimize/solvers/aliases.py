"""The five optimizers."""

from collections.abc import Callable
from typing import Any

import optax

from ..._core.options import static_flag
from .linesearch import Linesearch, scale_by_nonmonotone_linesearch
from .method import GradientMethod
from .step_size import StepSize

_LINESEARCH = scale_by_nonmonotone_linesearch()


def ahbb(
    *,
    initial_step: Any = 1.0,
    min_step: Any = 1e-30,
    max_step: Any = 1e30,
    threshold: Any = 0.8,
    window: Any = 5,
    linesearch: Any = _LINESEARCH,
    projection: Any = None,
    stochastic: Any = False,
) -> optax.GradientTransformationExtraArgs:
    """Gradient descent with the adaptive homogeneous step size. It is used like `optax.lbfgs`.

    The step is BB1, or where `BB2 < threshold * BB1` the least of the last `window + 1` HBB steps:
    see `scale_by_bb`. The defaults are Algorithm 1 of the reference.

    **On minibatches pass `stochastic=True`.** Without it training fails silently, because the
    change in the gradient from one batch to the next is noise.

    Args:
        initial_step: The step size of the first update.
        min_step: The least step size.
        max_step: The largest.
        threshold: See above.
        window: See above.
        linesearch: An optax line search. With `None` the update needs only the gradient and the
            parameters, but convergence is sure only for a convex quadratic.
        projection: The Euclidean projection of the parameters onto a convex set, such as
            `optax.projections.projection_non_negative`. It gives the spectral projected gradient
            method. From a start outside the set, the first update only leads into it.
        stochastic: Measure the curvature, and search monotonically, on each step's own batch.
            `value_fn` must be the loss on that batch, and the gradient must be fresh.

    Example:
        >>> import jax.numpy as jnp, optax, jaxrq
        >>> f = lambda x: jnp.sum(jnp.exp(x) - 2 * x)
        >>> opt, x = jaxrq.ahbb(), jnp.zeros(2)
        >>> state = opt.init(x)
        >>> for _ in range(6):
        ...     value, grad = optax.value_and_grad_from_state(f)(x, state=state)
        ...     updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=f)
        ...     x = optax.apply_updates(x, updates)
        >>> print(f"{jnp.exp(x[0]):.4f}")
        2.0000

    References:
        Ferrandi and Hochstenbach, A homogeneous Rayleigh quotient with applications in gradient
        methods.
    """
    step_size = StepSize("ahbb", initial_step, min_step, max_step, threshold, window)
    return _optimizer(step_size, linesearch, projection, stochastic)


def hbb(
    *,
    initial_step: Any = 1.0,
    min_step: Any = 1e-30,
    max_step: Any = 1e30,
    linesearch: Any = _LINESEARCH,
    projection: Any = None,
    stochastic: Any = False,
) -> optax.GradientTransformationExtraArgs:
    """Gradient descent with the homogeneous step size, which lies between BB1 and BB2.

    The arguments and the use are those of `ahbb`. On minibatches it needs `stochastic=True`.
    """
    step_size = StepSize("hbb", initial_step, min_step, max_step)
    return _optimizer(step_size, linesearch, projection, stochastic)


def abb(
    *,
    initial_step: Any = 1.0,
    min_step: Any = 1e-30,
    max_step: Any = 1e30,
    threshold: Any = 0.8,
    window: Any = 5,
    linesearch: Any = _LINESEARCH,
    projection: Any = None,
    stochastic: Any = False,
) -> optax.GradientTransformationExtraArgs:
    """Gradient descent with the adaptive step size that chooses between BB1 and BB2.

    The arguments and the use are those of `ahbb`. On minibatches it needs `stochastic=True`.
    """
    step_size = StepSize("abb", initial_step, min_step, max_step, threshold, window)
    return _optimizer(step_size, linesearch, projection, stochastic)


def bb1(
    *,
    initial_step: Any = 1.0,
    min_step: Any = 1e-30,
    max_step: Any = 1e30,
    linesearch: Any = _LINESEARCH,
    projection: Any = None,
    stochastic: Any = False,
) -> optax.GradientTransformationExtraArgs:
    """Gradient descent with the step size `s's / s'y` of Barzilai and Borwein.

    The arguments and the use are those of `ahbb`. On minibatches it needs `stochastic=True`.
    """
    step_size = StepSize("bb1", initial_step, min_step, max_step)
    return _optimizer(step_size, linesearch, projection, stochastic)


def bb2(
    *,
    initial_step: Any = 1.0,
    min_step: Any = 1e-30,
    max_step: Any = 1e30,
    linesearch: Any = _LINESEARCH,
    projection: Any = None,
    stochastic: Any = False,
) -> optax.GradientTransformationExtraArgs:
    """Gradient descent with the step size `s'y / y'y` of Barzilai and Borwein.

    The arguments and the use are those of `ahbb`. On minibatches it needs `stochastic=True`.
    """
    step_size = StepSize("bb2", initial_step, min_step, max_step)
    return _optimizer(step_size, linesearch, projection, stochastic)


def _optimizer(
    step_size: StepSize, linesearch: Any, projection: Callable | Any, stochastic: Any
) -> optax.GradientTransformationExtraArgs:
    if linesearch is not None:
        if not isinstance(linesearch, optax.GradientTransformation):
            raise TypeError(
                "`linesearch` must be `None` or an optax transformation such as "
                f"`jaxrq.scale_by_nonmonotone_linesearch()`, but is {linesearch!r}."
            )
        linesearch = optax.with_extra_args_support(linesearch)
    if projection is not None and not callable(projection):
        raise TypeError(
            "`projection` must be a function of the parameters, such as "
            "`optax.projections.projection_non_negative`. Under `optax.inject_hyperparams`, pass "
            '`static_args="projection"`.'
        )
    if projection is not None and linesearch and not isinstance(linesearch.update, Linesearch):
        raise ValueError(
            "With a `projection`, `linesearch` must be `jaxrq.scale_by_nonmonotone_linesearch` or "
            "`None`. Another line search may lengthen a step, and so leave the set."
        )
    method = GradientMethod(
        step_size, projection, linesearch, static_flag(stochastic, "stochastic")
    )
    return optax.GradientTransformationExtraArgs(method.init, method)
