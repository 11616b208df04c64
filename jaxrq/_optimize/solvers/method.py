"""A whole gradient method: a step size, then a projection, then a line search."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool

from ..._core import vectors
from ..._core.dtypes import epsilon
from ..._core.vectors import Vector
from .linesearch import Linesearch
from .parameters import bind_loss, difference, matching, placed_in, widened
from .step_size import ScaleByBBState, StepSize, advanced, moved_to


class ProjectionState(NamedTuple):
    """Holds nothing. It tells `minimize` that there is a projection, however deep in a chain."""


class GradientMethod(eqx.Module):
    """Calling it is the update. The state has one entry for each of the three stages."""

    step_size: StepSize
    projection: Callable | None
    linesearch: optax.GradientTransformationExtraArgs | None
    stochastic: bool = eqx.field(static=True)

    @property
    def evaluates_new_point(self) -> bool:
        """Whether the last entry of the state holds the value and the gradient after the update."""
        return self.linesearch is not None and isinstance(self.linesearch.update, Linesearch)

    def init(self, params: Any) -> tuple:
        return (
            self.step_size.init(params),
            optax.EmptyState() if self.projection is None else ProjectionState(),
            optax.EmptyState() if self.linesearch is None else self.linesearch.init(params),
        )

    def __call__(
        self, updates: Any, state: tuple, params: Any = None, **extra_args: Any
    ) -> tuple[Any, tuple]:
        steps, marker, search = state
        if self.linesearch is not None or self.stochastic:
            own = ("value", "grad", "value_fn")
            others = {name: x for name, x in extra_args.items() if name not in own}
            loss = bind_loss(extra_args.get("value_fn"), params, others)

        # Across two batches the change in the gradient is noise, so it is not observed.
        steps = (moved_to if self.stochastic else self.step_size.observe)(steps, params, updates)

        direction, outside = self._direction(steps)
        direction = placed_in(updates, direction)
        if self.linesearch is not None:
            if outside is not None:
                # The constrained loss is infinite there, so any feasible point is an improvement.
                search = search.infinite_where(outside)
            direction, search = self.linesearch.update(direction, search, params, **extra_args)

        steps = advanced(steps)
        if self.stochastic:
            reached = jax.tree.map(jnp.add, steps.params, matching(steps.params, direction))
            grad = search.grad if self.evaluates_new_point else jax.grad(loss)(reached)
            steps = self.step_size.observe(steps, reached, jax.tree.map(jnp.conj, grad))
            search = search.without_memory() if self.evaluates_new_point else search
        return direction, (steps, marker, search)

    def _direction(self, steps: ScaleByBBState) -> tuple[Vector, Bool[Array, ""] | None]:
        """The full step, and whether it only leads into the set from a start outside."""
        x, projection = steps.params, self.projection
        step = vectors.scale(-steps.step_size, widened(steps.updates))
        if projection is None or not jax.tree.leaves(x):
            return matching(x, step), None

        def way_to(point: Vector) -> Vector:
            return difference(matching(x, projection(matching(x, point))), x)

        step = way_to(jax.tree.map(jnp.add, widened(x), step))
        rounding = 8 * max(epsilon(leaf.dtype) for leaf in jax.tree.leaves(x))

        def enter() -> tuple[Vector, Array]:
            inward = way_to(x)
            outside = vectors.safe_norm(inward) > rounding * vectors.safe_norm(widened(x))
            return vectors.select(outside, inward, step), outside

        step, outside = jax.lax.cond(steps.count == 0, enter, lambda: (step, jnp.array(False)))
        return matching(x, step), outside
