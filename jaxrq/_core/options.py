"""The options that solvers share, and their checks: tolerances, step limit, key and `fixed`."""

import numbers
from collections.abc import Sequence
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, Shaped

from .dtypes import RealLike, as_real_scalar, is_traced, real_dtype
from .results import Failure, Status

FixedLike: TypeAlias = Array | np.ndarray | int | Sequence[int | np.integer | np.bool_ | Array]
"""A boolean mask, or indices."""

Selection: TypeAlias = Array | np.ndarray

SINGLE_RTOL, _DOUBLE_RTOL = 1e-5, 1e-10


class Tolerance(eqx.Module):
    rtol: Float[Array, "*#lanes"]
    atol: Float[Array, "*#lanes"]

    @staticmethod
    def of(
        rtol: ArrayLike | None,
        atol: ArrayLike,
        dtype: DTypeLike,
        double_rtol: float = _DOUBLE_RTOL,
        single_rtol: float = SINGLE_RTOL,
    ) -> "Tolerance":
        real = real_dtype(dtype)
        default = single_rtol if real == np.float32 else double_rtol
        rtol = default if rtol is None else rtol
        return jax.lax.stop_gradient(Tolerance(jnp.array(rtol, real), jnp.array(atol, real)))

    def bound(self, scale: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return self.atol + self.rtol * scale

    def failure(self) -> Failure:
        valid = jnp.isfinite(self.rtol + self.atol) & (jnp.minimum(self.rtol, self.atol) >= 0)
        message = "`rtol` and `atol` must be finite and not negative."
        return Failure(~valid, Status.invalid_input, message)


class Options(eqx.Module):
    """The shared keyword arguments, checked. Tolerances are traced; the rest is static."""

    rtol: Shaped[ArrayLike, "..."] | None
    atol: Shaped[ArrayLike, "..."]
    max_steps: int | None = eqx.field(static=True)
    history: bool = eqx.field(static=True)
    progress: bool = eqx.field(static=True)

    def __init__(
        self,
        *,
        rtol: RealLike | None,
        atol: RealLike,
        max_steps: int | None,
        history: bool,
        progress: bool,
    ):
        self.rtol = None if rtol is None else _as_tolerance(rtol, "rtol")
        self.atol = _as_tolerance(atol, "atol")
        self.max_steps = None if max_steps is None else static_count(max_steps, "max_steps")
        self.history = static_flag(history, "history")
        self.progress = static_flag(progress, "progress")

    def with_tolerances(self, rtol: ArrayLike | None, atol: ArrayLike) -> "Options":
        return eqx.tree_at(
            lambda x: (x.rtol, x.atol), self, (rtol, atol), is_leaf=lambda x: x is None
        )

    def tolerance(
        self, dtype: DTypeLike, double_rtol: float = _DOUBLE_RTOL, single_rtol: float = SINGLE_RTOL
    ) -> Tolerance:
        """The tolerances in the working precision, given the defaults of `rtol`."""
        return Tolerance.of(self.rtol, self.atol, dtype, double_rtol, single_rtol)


def krylov_step_limit(size: int) -> int:
    # Without reorthogonalisation an ill-conditioned matrix takes many more than n steps.
    return min(max(100 * size, 1000), 20_000)


def static_count(value: object, name: str) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool):
        raise TypeError(
            f"`{name}` must be a Python int, but is of type {type(value).__name__}. "
            "It sets array sizes, so under `jit` mark it as static."
        )
    if int(value) < 0:
        raise ValueError(f"`{name}` must not be negative, but is {value}.")
    return int(value)


def static_flag(value: object, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(
            f"`{name}` must be True or False, but is of type {type(value).__name__}. "
            "Under `jit` mark it as static."
        )
    return bool(value)


def _as_tolerance(value: RealLike, name: str) -> Shaped[ArrayLike, ""]:
    """A plain number stays on the host, from where a compiled call takes it in the least time."""
    plain = isinstance(value, int | float)
    array = np.asarray(value, float) if plain else as_real_scalar(value, name)
    if not is_traced(value) and not 0 <= float(np.asarray(value)) < np.inf:
        raise ValueError(f"`{name}` must be finite and not negative, but is {value}.")
    return array


def check_key(key: object) -> None:
    if key is None:
        return
    dtype, shape = getattr(key, "dtype", np.dtype(int)), getattr(key, "shape", None)
    typed = jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and shape == ()
    if not typed and not (dtype == np.uint32 and shape == (2,)):
        raise TypeError("`key` must be one JAX random key, such as `jax.random.key(0)`.")


def as_mask_or_indices(fixed: FixedLike) -> Selection:
    """`fixed` as a vector, which stays in NumPy where it is concrete."""
    traced = any(is_traced(leaf) for leaf in jax.tree.leaves(fixed))
    array = jnp.asarray(fixed) if traced else np.asarray(fixed)
    if array.size == 0:
        array = array.astype(np.int32)
    if array.dtype != bool and not jnp.issubdtype(array.dtype, jnp.integer):
        raise TypeError(
            f"`fixed` must be a boolean mask or integer indices, but has dtype {array.dtype}."
        )
    if array.ndim > 1 or (array.dtype == bool and array.ndim == 0):
        raise ValueError(f"`fixed` must be a vector, but has shape {array.shape}.")
    return array.reshape(-1)


def check_fixed(fixed: Selection, size: int) -> Selection:
    """The result of `as_mask_or_indices`, known to fit a vector of that size."""
    if fixed.dtype == bool:
        if len(fixed) != size:
            raise ValueError(f"As a mask, `fixed` must have length {size}, not {len(fixed)}.")
        return fixed
    if not is_traced(fixed) and len(fixed):
        if fixed.min() < -size or fixed.max() >= size:
            raise ValueError(
                f"`fixed` runs from {fixed.min()} to {fixed.max()}, which is out of range for "
                f"{size} entries."
            )
        if len(fixed) == size > 2 and fixed.min() >= 0 and fixed.max() <= 1:
            raise ValueError(
                "`fixed` looks like a mask of zeros and ones, but integers are read as indices. "
                "Pass `fixed.astype(bool)`."
            )
    return fixed.astype(np.int32) if fixed.dtype.itemsize < 4 else fixed


def free_entries(fixed: Selection, size: int) -> tuple[Bool[Array, " n"], list[Failure]]:
    """The mask of the entries that are not fixed, and what can be wrong with traced indices."""
    if fixed.dtype == bool:
        return jnp.logical_not(fixed), []
    out_of_range = Failure(
        jnp.any((fixed < -size) | (fixed >= size)),
        Status.invalid_input,
        f"`fixed` has an index that is out of range for {size} entries.",
    )
    return jnp.ones(size, bool).at[fixed].set(False), [out_of_range]
