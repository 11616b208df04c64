"""Adam, with a learning rate that the homogeneous quotient finds."""

import warnings
from collections.abc import Callable, Hashable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, PyTree

from ..._core.compiling import with_numpy_promotion
from ..._core.dtypes import RealLike, is_traced
from ..._core.lanes import any_lane
from ..._core.vectors import Real, Tree, as_pytree, inner, reciprocal, select, size_of, zeros_like
from . import probe, rate, replicas
from .adam_state import ScaleByHBBAdamState
from .loss import bind_loss, check_depends_on_parameters
from .parameters import as_hyperparameter, matching, placed_in, scalar_dtype, trainable, widened
from .probe import Curvature, PerLeaf, by_leaves

Mask: TypeAlias = PyTree | Callable[[PyTree], PyTree]

_FIRST_RATE = 1e-5
# In place of Adam's `eps`, which would tie the steps to the scale of the loss.
_FLOOR_SHARE = 1e-3
_LIKE_ADAMS_RATE = 0.01
# A leaf's gradient is cut to this multiple of its usual length. After a huge one Adam moves each
# entry by 30 times the rate, which a network survives only at a low rate.
_MOST_LENGTH = 4

_NO_VALUE_FN = """\
`hbb_adam` measures the curvature of the loss, so it needs `params` and this step's loss:

    updates, state = opt.update(grads, state, params, value_fn=lambda p: loss(p, batch))

With `nnx.Optimizer`, pass `value_fn=` to its `update`. Linen's `TrainState.apply_gradients` \
passes nothing on, so call `state.tx.update` as above. The manual has both recipes."""


_SINGLE_FLAG = """\
`mask` is one boolean for many leaves. `optax.inject_hyperparams` makes that of a function, which \
it takes for a schedule. Pass it `static_args="mask"`."""


class HBBAdam(eqx.Module):
    """The hyperparameters. Calling it is the update of `scale_by_hbb_adam`."""

    b1: RealLike
    b2: RealLike
    weight_decay: RealLike
    mask: Mask | None
    axis_name: Hashable | None = eqx.field(static=True)

    def init(self, params: PyTree) -> ScaleByHBBAdamState:
        x = trainable(params)
        dtype, wide, leaves = scalar_dtype(x), widened(x), len(jax.tree.leaves(x))
        return ScaleByHBBAdamState(
            count=jnp.zeros((), jnp.int32),
            mu=as_pytree(zeros_like(wide)),
            nu=as_pytree(zeros_like(abs(wide))),
            rate=jnp.full((), _FIRST_RATE, dtype),
            floor=jnp.zeros((), dtype),
            curvature=jnp.zeros(len(Curvature._fields), dtype),
            next_probe=jnp.zeros((), jnp.int32),
            probe_change=zeros_like(x),
            leaf_factors=jnp.ones(leaves, dtype),
            leaf_squares=jnp.zeros(leaves, dtype),
        )

    def __call__(
        self,
        updates: PyTree,
        state: ScaleByHBBAdamState,
        params: PyTree = None,
        *,
        value_fn: Callable | None = None,
        **extra_args: PyTree,
    ) -> tuple[PyTree, ScaleByHBBAdamState]:
        if value_fn is None or params is None:
            raise TypeError(_NO_VALUE_FN)
        loss, x = bind_loss(value_fn, params, extra_args), matching(state.probe_change, params)
        if size_of(x) == 0:
            return updates, state
        if eqx.is_array_like(self.mask) and len(jax.tree.leaves(x)) > 1:
            raise ValueError(_SINGLE_FLAG)
        given = Tree(matching(state.mu, updates))
        cuts, squares, empty = self._clipping(state, given)
        # A batch without a gradient, as when all of it is masked, has no curvature either.
        due = state.count >= state.next_probe
        next_probe = jnp.where(due & empty, state.next_probe + 1, state.next_probe)
        factors, due = rate.after_cuts(state.leaf_factors, cuts, state.count), due & ~empty
        state = state._replace(next_probe=next_probe, leaf_factors=factors, leaf_squares=squares)

        def probed() -> tuple[ScaleByHBBAdamState, PerLeaf]:
            check_depends_on_parameters(loss, x)
            found = _without_moments(self._probed(state, given, cuts, loss, x))
            return select(due, found, unprobed[0]), cuts

        # Having passed through the branch, the factors are not worked out again for each entry.
        unprobed = _without_moments(state), cuts
        if is_traced(due):
            found = jax.lax.cond(replicas.on_any_device(any_lane(due)), probed, lambda: unprobed)
        else:  # Outside `jit`, a `cond` would compile at every call.
            found = probed() if due else unprobed
        step, state = self._step(found[0]._replace(mu=state.mu, nu=state.nu), given, found[1], x)
        return placed_in(updates, step), state

    def _decays(self, state: ScaleByHBBAdamState) -> tuple[Real, Real]:
        dtype = state.rate.dtype
        return jnp.asarray(self.b1, dtype), jnp.asarray(self.b2, dtype)

    @with_numpy_promotion
    def _clipping(
        self, state: ScaleByHBBAdamState, gradient: Tree
    ) -> tuple[PerLeaf, PerLeaf, Bool[Array, ""]]:
        """The factors on the leaves, the new `leaf_squares`, and whether all are zero."""
        squares, usual = probe.inners(gradient, gradient), state.leaf_squares
        kept = jnp.where(usual > 0, jnp.minimum(squares, _MOST_LENGTH**2 * usual), squares)
        weight = jnp.maximum(1 - self._decays(state)[1], 1 / (1 + state.count.astype(usual.dtype)))
        mean = jnp.where(usual > 0, usual + weight * (kept - usual), kept)
        factors = jnp.sqrt(jnp.where(kept < squares, kept / squares, 1))
        return factors, jnp.where(squares > 0, mean, usual), ~jnp.any(squares)

    def _probed(
        self,
        state: ScaleByHBBAdamState,
        given: Tree,
        cuts: PerLeaf,
        loss: Callable,
        x: PyTree[Array],
    ) -> ScaleByHBBAdamState:
        """One half of a measurement, which tries the same step on two batches in a row."""
        first, sizes = (
            state.count == state.next_probe,
            with_numpy_promotion(rate.Sizes.of)(widened(x)),
        )
        floor, metric, s = self._trial(state, given, cuts, first)
        length, marks = (
            rate.trial_length(state.rate, sizes),
            replicas.marks_of(given, widened(x), s),
        )
        step = matching(x, with_numpy_promotion(lambda: s * length)())
        here, change = (
            replicas.mean_by_leaves(marks, found, self.axis_name)
            for found in probe.gradient_and_change(loss, x, step)
        )

        @with_numpy_promotion
        def conclude() -> ScaleByHBBAdamState:
            b1 = self._decays(state)[0]
            old = rate.Rates(state.rate, Curvature(*state.curvature), state.leaf_factors)
            size, own = (probe.size_in(metric, x) for x in (here, given))
            damping = rate.damping(old.known, size)
            y1, y2 = widened(state.probe_change), change * (damping / length)
            # Gradients that outgrow their mean are no reason for a longer step.
            size *= damping / jnp.maximum(damping * own, 1)
            new, of_leaves = probe.measured(metric, old.factors, s, y1, y2, size)
            found = rate.updated(old, new, of_leaves, state.count, sizes, b1)
            found, shared_floor = replicas.mean_of_all(
                marks * (1 + b1), (select(first, old, found), floor)
            )
            gap = jnp.where(first, 0, rate.gap_after(state.next_probe))
            return state._replace(
                rate=found.rate,
                floor=shared_floor,
                curvature=jnp.stack(found.known),
                next_probe=state.next_probe + gap,
                probe_change=matching(x, y2),
                leaf_factors=found.factors,
            )

        return conclude()

    @with_numpy_promotion
    def _trial(
        self, state: ScaleByHBBAdamState, given: Tree, cuts: PerLeaf, first: Bool[Array, ""]
    ) -> tuple[Real, Tree, Tree]:
        """The floor, the metric, and the direction of the step, with entries of about one.

        The `first` half takes the moments after its update, and the second before: the same ones.
        """
        (b1, b2), old = self._decays(state), (Tree(state.mu), Tree(state.nu))
        gradient = by_leaves(cuts, given)
        mu = optax.tree.update_moment(gradient, old[0], b1, 1)
        nu = optax.tree.update_moment_per_elem_norm(gradient, old[1], b2, 2)
        (mu, nu), count = select(first, (mu, nu), old), state.count + first
        roots = jax.tree.map(jnp.sqrt, optax.tree.bias_correction(nu, b2, count))
        mean = sum(map(jnp.sum, jax.tree.leaves(roots))) / float(size_of(roots))
        floor = _FLOOR_SHARE * mean + jnp.finfo(state.floor.dtype).tiny
        s = by_leaves(state.leaf_factors, mu / (roots + floor))
        metric = jax.tree.map(lambda root: jnp.where(root > 0, root + floor, 0), roots)
        return floor, metric, s * -reciprocal(jnp.sqrt(inner(s, s) / float(size_of(s))))

    @with_numpy_promotion
    def _step(
        self, state: ScaleByHBBAdamState, given: Tree, cuts: PerLeaf, x: PyTree[Array]
    ) -> tuple[PyTree[Array], ScaleByHBBAdamState]:
        floor = jnp.maximum(state.floor, jnp.finfo(state.floor.dtype).tiny)
        adam = optax.scale_by_adam(*self._decays(state), floor, nesterov=True)
        moments = optax.ScaleByAdamState(state.count, state.mu, state.nu)
        direction, moments = adam.update(as_pytree(by_leaves(cuts, given)), moments)
        direction = as_pytree(by_leaves(state.leaf_factors, Tree(direction)))
        if is_traced(self.weight_decay) or self.weight_decay != 0:
            decay = optax.add_decayed_weights(self.weight_decay, self.mask)
            wide = as_pytree(widened(x))
            direction, _ = decay.update(direction, decay.init(wide), wide)
        return matching(x, Tree(direction) * state.rate), state._replace(**moments._asdict())


def _without_moments(state: ScaleByHBBAdamState) -> ScaleByHBBAdamState:
    """What a measurement may change. All that passes through a `cond` may be copied."""
    return state._replace(mu=None, nu=None)


def scale_by_hbb_adam(
    *,
    b1: RealLike = 0.9,
    b2: RealLike = 0.99,
    weight_decay: RealLike = 0.0,
    mask: Mask | None = None,
    axis_name: Hashable | None = None,
) -> optax.GradientTransformationExtraArgs:
    """`hbb_adam` before its `learning_rate`: the update has the gradient's sign and the found rate.

    The arguments and the call are those of `hbb_adam`. The weight decay is here because the rate
    multiplies it too.
    """
    b1, b2 = (
        as_hyperparameter(_unrounded(value), name, lambda b: 0 <= b < 1, "in [0, 1)")
        for name, value in {"b1": b1, "b2": b2}.items()
    )
    if callable(weight_decay):
        raise TypeError(
            "`weight_decay` must be a number. For a schedule, make the optimizer with "
            "`optax.inject_hyperparams(jaxrq.hbb_adam)(weight_decay=schedule)`."
        )
    weight_decay = as_hyperparameter(
        weight_decay, "weight_decay", lambda x: 0 <= x < jnp.inf, "finite and at least 0"
    )
    method = HBBAdam(b1, b2, weight_decay, mask, axis_name)
    return optax.GradientTransformationExtraArgs(method.init, method)


def hbb_adam(
    learning_rate: RealLike | Callable[[Array], RealLike] = 1.0,
    *,
    b1: RealLike = 0.9,
    b2: RealLike = 0.99,
    weight_decay: RealLike = 0.0,
    mask: Mask | None = None,
    axis_name: Hashable | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Adam that finds its own learning rate, for training on minibatches.

    Call it as `opt.update(grads, state, params, value_fn=loss, **batch)`, where
    `loss(params, **batch)` is the loss on this step's batch, or a pair of that and anything else.

    With D Adam's denominator, s a trial step and y the change that it makes in the gradient, the
    rate starts from the homogeneous step size `sqrt(s'Ds / y'D^-1 y)`. It is longer where two
    batches agree on y, and each leaf has a factor on it. Measuring takes four gradients in every
    128 steps, and more at the start. The momentum is Nesterov's.

    Args:
        learning_rate: A number or a schedule that multiplies the rate found. Its peak should be 1.
        b1: The decay of the mean of the gradient.
        b2: That of its square.
        weight_decay: As in `optax.adamw`, so that the rate found and `learning_rate` multiply it.
        mask: Which leaves decay: a tree of booleans, or a function that makes it from `params`.
        axis_name: The mapped axis over which the gradients were averaged. The measurement is then
            averaged too. Without it that is done over the lanes that hold the same run.

    Example:
        >>> import jax, jax.numpy as jnp, optax, jaxrq
        >>> loss = lambda w, batch: jnp.mean((batch @ w - 50 * batch.sum(axis=1)) ** 2)
        >>> opt = jaxrq.hbb_adam(optax.linear_schedule(1.0, 0.0, 300))
        >>> def step(carry, batch):
        ...     w, state = carry
        ...     grads = jax.grad(loss)(w, batch)
        ...     updates, state = opt.update(grads, state, w, value_fn=loss, batch=batch)
        ...     return (optax.apply_updates(w, updates), state), None
        >>> w, batches = jnp.zeros(3), jax.random.normal(jax.random.key(0), (300, 16, 3))
        >>> print(jax.lax.scan(step, (w, opt.init(w)), batches)[0][0].round(1))
        [50. 50. 50.]

    References:
        Ferrandi and Hochstenbach, A homogeneous Rayleigh quotient with applications in gradient
        methods, for the step size. Kingma and Ba, Adam: a method for stochastic optimization.
    """
    if 0 < (peak := _known_peak(learning_rate)) <= _LIKE_ADAMS_RATE:
        warnings.warn(
            f"`learning_rate` is at most {peak:.2g}, and multiplies the rate that `hbb_adam` "
            "finds, so training will be very slow. Leave it at 1, or give a schedule whose peak "
            "is 1.",
            stacklevel=2,
        )
    if not callable(learning_rate):
        learning_rate = as_hyperparameter(
            learning_rate, "learning_rate", lambda x: 0 <= x < jnp.inf, "finite and at least 0"
        )
    return optax.chain(
        scale_by_hbb_adam(b1=b1, b2=b2, weight_decay=weight_decay, mask=mask, axis_name=axis_name),
        optax.scale_by_learning_rate(learning_rate),
    )


def _unrounded(decay: RealLike) -> RealLike:
    """`optax.inject_hyperparams` rounds to the parameters' dtype, and in bfloat16 0.999 is one."""
    if not isinstance(decay, jax.Array) or decay.dtype.itemsize != 2:
        return decay
    return jnp.where(decay == 1, jnp.float32(0.999), decay.astype(np.float32))


@with_numpy_promotion
def _known_peak(learning_rate: RealLike | optax.Schedule) -> float:
    """About the largest value of a schedule, or NaN where that cannot be told."""
    if not callable(learning_rate):
        return learning_rate if isinstance(learning_rate, float) else np.nan
    try:
        with jax.ensure_compile_time_eval():
            steps = np.geomspace(1, 1e7, 30).astype(np.int32) - 1
            return max(float(learning_rate(step)) for step in steps)
    except (TypeError, IndexError):  # It is traced, or a table that ends.
        return np.nan
