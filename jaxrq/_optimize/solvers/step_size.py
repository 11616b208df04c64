"""The five step sizes."""

from typing import Literal, NamedTuple, TypeAlias, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int, PyTree

from ..._core import vectors
from ..._core.dtypes import RealLike, is_traced
from ..._core.lanes import any_lane
from ..._core.vectors import Real, Vector
from ..._linalg.proportion import Proportion
from .parameters import (
    as_hyperparameter,
    matching,
    placed_in,
    scalar_dtype,
    stretched,
    trainable,
    widened,
)

StepRule: TypeAlias = Literal["bb1", "bb2", "hbb", "abb", "ahbb"]
_RULES = get_args(StepRule)

# The state has room for this many steps with any smaller window, so that the window may be traced.
_MIN_CAPACITY = 16
_MAX_FALLBACK = 1e5


class ScaleByBBState(NamedTuple):
    """The state of `scale_by_bb`. It is the same for all five rules.

    Attributes:
        count: The number of updates so far.
        params: The parameters at the last update.
        updates: The gradient there.
        step_size: The step size that the last update used.
        recent_steps: The candidates of the adaptive rules, newest first.
    """

    count: Int[Array, "*lanes"]  # type: ignore[assignment]  # The name that optax uses.
    params: PyTree
    updates: PyTree
    step_size: Float[Array, "*lanes"]
    recent_steps: Float[Array, "*lanes capacity"]


ScaleByBBState.__module__ = "jaxrq"  # What pickles name, wherever this file moves.


class StepSize(eqx.Module):
    """A rule with its hyperparameters. Calling it is the update of `scale_by_bb`."""

    rule: str = eqx.field(static=True)
    initial_step: RealLike
    min_step: RealLike
    max_step: RealLike
    threshold: RealLike
    window: RealLike

    def __init__(
        self,
        rule: StepRule,
        initial_step: RealLike,
        min_step: RealLike,
        max_step: RealLike,
        threshold: RealLike = 0.8,
        window: int | np.integer | Array = 5,
    ):
        if rule not in _RULES:
            raise ValueError(f"`rule` must be one of {', '.join(_RULES)}, but is {rule!r}.")
        self.rule = rule
        self.initial_step = as_hyperparameter(
            initial_step, "initial_step", lambda x: 0 < x < jnp.inf, "positive and finite"
        )
        self.min_step = as_hyperparameter(min_step, "min_step", lambda x: x >= 0, "at least 0")
        least = 0 if is_traced(min_step) else self.min_step
        self.max_step = as_hyperparameter(
            max_step, "max_step", lambda x: x > 0 and x >= least, "positive and at least `min_step`"
        )
        self.threshold = as_hyperparameter(
            threshold, "threshold", lambda x: 0 <= x <= 1, "in [0, 1]"
        )
        self.window = as_hyperparameter(
            window, "window", lambda x: isinstance(x, int) and x >= 0, "an integer of at least 0"
        )

    def init(self, params: PyTree) -> ScaleByBBState:
        params = trainable(params)
        dtype = scalar_dtype(params)
        capacity = (
            _MIN_CAPACITY if is_traced(self.window) else max(int(self.window) + 1, _MIN_CAPACITY)
        )
        return ScaleByBBState(
            count=jnp.zeros((), jnp.int32),
            params=vectors.zeros_like(params),
            updates=vectors.zeros_like(params),
            step_size=self._clip(jnp.array(self.initial_step, dtype)),
            recent_steps=jnp.full(capacity, jnp.finfo(dtype).max, dtype),
        )

    def __call__(
        self, updates: PyTree, state: ScaleByBBState, params: PyTree = None, **_: PyTree
    ) -> tuple[PyTree, ScaleByBBState]:
        state = self.observe(state, params, updates)
        return placed_in(updates, stretched(state.step_size, state.updates)), advanced(state)

    def observe(self, state: ScaleByBBState, params: PyTree, gradient: PyTree) -> ScaleByBBState:
        """The state at a new point, with the step size that the way there suggests."""
        new = moved_to(state, params, gradient)
        return self._measure(state, new) if jax.tree.leaves(new.params) else new

    @eqx.filter_jit  # Outside `jit`, the branches would otherwise compile at every call.
    def _measure(self, state: ScaleByBBState, new: ScaleByBBState) -> ScaleByBBState:
        s = widened(new.params) - widened(state.params)
        y = widened(new.updates) - widened(state.updates)
        ss, sy, yy = vectors.inner(s, s), vectors.inner(s, y), vectors.inner(y, y)
        least = jnp.finfo(ss.dtype).tiny ** 0.25
        ordinary = (jnp.minimum(sy, jnp.minimum(ss, yy)) > least) & (ss + yy < 1 / least)

        def quickly() -> tuple[Real, Float[Array, " capacity"]]:
            one = jnp.ones_like(ss)
            return self._choose(Proportion(one, one, ss, sy, yy), state.recent_steps)

        step, recent = jax.lax.cond(
            any_lane(~ordinary | (state.count == 0)),
            lambda: self._carefully(state, s, y, widened(new.updates)),
            quickly,
        )
        return new._replace(step_size=step, recent_steps=recent)

    def _choose(
        self, secant: Proportion, recent: Float[Array, " capacity"]
    ) -> tuple[Real, Float[Array, " capacity"]]:
        """The step size and the new window, where the curvature is positive."""
        bb1, bb2 = secant.harmonic(), secant.standard()
        candidate = self._clip(secant.homogeneous() if self.rule in ("hbb", "ahbb") else bb2)
        step = bb1 if self.rule == "bb1" else candidate
        if self.rule in ("abb", "ahbb"):
            ages = jnp.arange(len(recent), dtype=jnp.int32)
            earlier = jnp.min(
                jnp.where(ages < jnp.asarray(self.window, jnp.int32), recent, jnp.inf)
            )
            short = bb2 < jnp.asarray(self.threshold, bb1.dtype) * bb1
            step = jnp.where(short, jnp.minimum(candidate, earlier), bb1)
        return self._clip(step), _pushed(candidate, recent)

    def _carefully(
        self, state: ScaleByBBState, s: Vector, y: Vector, gradient: Vector
    ) -> tuple[Real, Float[Array, " capacity"]]:
        """`_choose` for s and y of any size, and for any curvature."""
        secant = Proportion.of(s, y, dot=vectors.inner)
        # Line 8 of Algorithm 1. The squares in this norm may leave the range: it clips the same.
        fallback = jnp.clip(1 / vectors.norm(gradient), 1, _MAX_FALLBACK)
        fallback = jnp.where(jnp.isnan(fallback), 1, fallback)
        # Without a change there is no curvature to measure, so the step grows until there is.
        ceiling = jnp.where(secant.aa == 0, fallback, jnp.maximum(state.step_size, _MAX_FALLBACK))
        unchanged = (secant.aa == 0) | (secant.bb == 0)
        fallback = self._clip(
            jnp.where(unchanged, jnp.minimum(2 * state.step_size, ceiling), fallback)
        )

        curved = (secant.ba > 0) & jnp.isfinite(secant.aa + secant.bb)
        step, recent = vectors.select(
            curved,
            self._choose(secant, state.recent_steps),
            (fallback, _pushed(fallback, state.recent_steps)),
        )
        first = state.count == 0
        step = jnp.where(first, self._clip(jnp.asarray(self.initial_step, step.dtype)), step)
        return step, jnp.where(first | (secant.aa == 0), state.recent_steps, recent)

    def _clip(self, step: Real) -> Real:
        limits = jnp.finfo(step.dtype)
        with jax.numpy_dtype_promotion("standard"):
            step = jnp.clip(step, self.min_step, self.max_step).astype(step.dtype)
        return jnp.clip(step, limits.tiny, limits.max)


def _pushed(step: Real, recent: Float[Array, " capacity"]) -> Float[Array, " capacity"]:
    return jnp.concatenate([step[None], recent[:-1]])


def moved_to(state: ScaleByBBState, params: PyTree, gradient: PyTree) -> ScaleByBBState:
    """The state at a new point, with the step size as it was."""
    if params is None:
        raise TypeError(
            "This optimizer measures the change in the parameters, so it needs them: "
            "`opt.update(grads, state, params)`."
        )
    params, gradient = matching(state.params, params), matching(state.params, gradient)
    return state._replace(params=params, updates=gradient)


def advanced(state: ScaleByBBState) -> ScaleByBBState:
    return state._replace(count=optax.safe_increment(state.count))


def scale_by_bb(
    rule: StepRule,
    *,
    initial_step: RealLike = 1.0,
    min_step: RealLike = 1e-30,
    max_step: RealLike = 1e30,
    threshold: RealLike = 0.8,
    window: int | np.integer | Array = 5,
) -> optax.GradientTransformationExtraArgs:
    """Multiply the gradient by a step size of the Barzilai-Borwein family. The sign is kept.

    With s the last change in the parameters and y that in the gradient:

    | `rule` | Step size |
    |---|---|
    | "bb1" | `s's / s'y` |
    | "bb2" | `s'y / y'y` |
    | "hbb" | The t that minimises `|s - t y| / sqrt(1 + t^2)`. It lies between those two |
    | "abb" | BB1, or where `BB2 < threshold * BB1` the least of the last `window + 1` BB2 steps |
    | "ahbb" | The same, with the least of the HBB steps |

    Where `s'y < 0` the step is `1 / |g|`, kept between 1 and 1e5. Where s or y is zero, the last
    step doubles, up to a limit. Both gradients must be of one function: for minibatches use an
    alias such as `hbb(stochastic=True)`.

    Args:
        rule: One of the above.
        initial_step: The step size of the first update.
        min_step: The least step size.
        max_step: The largest.
        threshold: See above.
        window: See above. One that is traced in `init` counts as at most 15.

    Example:
        >>> import jax.numpy as jnp, optax, jaxrq
        >>> opt = optax.chain(jaxrq.scale_by_bb("hbb"), optax.scale(-1))
        >>> x = jnp.ones(2)
        >>> state = opt.init(x)
        >>> for _ in range(2):
        ...     updates, state = opt.update(4 * x, state, x)
        ...     x = optax.apply_updates(x, updates)
        >>> print(x)
        [0. 0.]

    References:
        Ferrandi and Hochstenbach, A homogeneous Rayleigh quotient with applications in gradient
        methods, equations (29) to (33).
    """
    step_size = StepSize(rule, initial_step, min_step, max_step, threshold, window)
    return optax.GradientTransformationExtraArgs(step_size.init, step_size)
