"""Symmetric operators whose entries lie near the diagonal."""

import abc
from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Shaped

from .._core.dtypes import Numbers, as_numbers, has_own_precision, working_dtype
from .._core.ladder import resized, without_compiling
from .base import Columns, LinearMap
from .patterns import Pattern, pattern_of_bands

# Unrolling more bands than this takes longer to compile than it saves.
_MAX_UNROLLED = 16


class _BandMatrix(LinearMap):
    @abc.abstractmethod
    def _bands(self) -> Shaped[Array, "bands n"]: ...

    @property
    def shape(self) -> tuple[int, int]:
        size = jax.tree.leaves(self)[0].shape[-1]
        return size, size

    @property
    def dtype(self) -> np.dtype:
        return jax.tree.leaves(self)[0].dtype

    @property
    @abc.abstractmethod
    def _bandwidth(self) -> int: ...

    def _pattern(self) -> Pattern:
        return pattern_of_bands(self._bandwidth + 1, self.shape[0])

    def _product(self, x: Columns) -> Columns:
        return _band_product(self._bands().astype(x.dtype), x)

    def _values_at(self, slots: Array, rows: Array, columns: Array) -> Shaped[Array, " entries"]:
        bands = self._bands()
        return jnp.append(bands, bands.conj()).at[slots].get(mode="fill", fill_value=0)

    def _off_diagonal(self) -> "Banded":
        return Banded(self._bands().at[0].set(0))

    def _absolute(self) -> "Banded":
        return Banded(jnp.abs(self._bands()))


class Banded(_BandMatrix):
    """A symmetric (Hermitian) band matrix, whose shifted systems are solved directly.

    Args:
        bands: Shape `(bandwidth + 1, n)`, in the lower form of `scipy.linalg.eig_banded`:
            `bands[i, j]` is the entry in row `j + i` and column `j`. The last `i` entries of row
            `i` are ignored, as is the imaginary part of row 0.

    Example:
        >>> import numpy as np, jaxrq
        >>> print(jaxrq.Banded(np.array([[2.0, 2, 2], [-1, -1, 0]])) @ np.ones(3))
        [1. 0. 1.]
    """

    bands: Shaped[Array, "*lanes bands n"]

    def __init__(self, bands: Numbers):
        self.bands = as_numbers(bands, "bands")
        if self.bands.ndim != 2 or 0 in self.bands.shape:
            raise ValueError(
                f"`bands` must have shape (bandwidth + 1, n), but has shape {self.bands.shape}."
            )

    @property
    def _bandwidth(self) -> int:
        return min(self.bands.shape[-2:]) - 1

    def _padded(self, size: int) -> "Banded":
        count, own = self._bandwidth + 1, self.shape[0]
        inside = np.arange(count)[:, None] + np.arange(own) < own

        def widened(xp: ModuleType, bands: Array | np.ndarray) -> Array | np.ndarray:
            return xp.pad(xp.where(inside, bands[:count], 0), ((0, 0), (0, size - own)))

        return Banded(without_compiling(widened, self.bands))

    def _bands(self) -> Shaped[Array, "bands n"]:
        bands = self.bands[: self.shape[0]]
        offset, column = jnp.indices(bands.shape, sparse=True)
        bands = jnp.where(offset == 0, bands.real.astype(bands.dtype), bands)
        return jnp.where(offset + column < self.shape[0], bands, jnp.zeros_like(bands))


class Tridiagonal(_BandMatrix):
    """A symmetric (Hermitian) tridiagonal matrix, whose shifted systems are solved in O(n).

    Args:
        diagonal: Shape `(n,)`. An imaginary part is ignored.
        off_diagonal: Shape `(n - 1,)`, the entries below the diagonal.

    Example:
        >>> import numpy as np, jaxrq
        >>> print(jaxrq.Tridiagonal(np.full(3, 2.0), -np.ones(2)) @ np.ones(3))
        [1. 0. 1.]
    """

    diagonal: Shaped[Array, "..."] = eqx.field()  # type: ignore[assignment]
    off_diagonal: Shaped[Array, "..."]

    def __init__(self, diagonal: Numbers, off_diagonal: Numbers):
        d, e = as_numbers(diagonal, "diagonal"), as_numbers(off_diagonal, "off_diagonal")
        if d.ndim != 1 or e.shape != (len(d) - 1,):
            raise ValueError(
                "`diagonal` and `off_diagonal` must have shapes (n,) and (n - 1,), but have "
                f"shapes {d.shape} and {e.shape}."
            )
        if d.dtype != e.dtype:
            given = ((d, diagonal), (e, off_diagonal))
            dtype = working_dtype(
                *(
                    jax.ShapeDtypeStruct((), x.dtype, weak_type=not has_own_precision(value))
                    for x, value in given
                )
            )
            d, e = d.astype(dtype), e.astype(dtype)
        self.diagonal, self.off_diagonal = d, e

    @property
    def _bandwidth(self) -> int:
        return 1

    def _padded(self, size: int) -> "Tridiagonal":
        return Tridiagonal(resized(self.diagonal, size), resized(self.off_diagonal, size - 1))

    def _bands(self) -> Shaped[Array, "2 n"]:
        diagonal = self.diagonal.real.astype(self.dtype)
        return jnp.stack([diagonal, jnp.pad(self.off_diagonal, (0, 1))])


def _band_product(
    bands: Inexact[Array, "bands n"], x: Inexact[Array, " n *block"]
) -> Inexact[Array, " n *block"]:
    bands = bands if x.ndim == 1 else bands[..., None]

    def shifted(y: Array, offset: int) -> Array:
        margins = [(offset, -offset, 0)] + [(0, 0, 0)] * (y.ndim - 1)
        return jax.lax.pad(y, np.zeros((), y.dtype), margins)

    def add_band(total: Array, band: tuple[Array, Array]) -> tuple[Array, None]:
        # What rolls around the end meets the zeros that close each band.
        offset, values = band
        below = jnp.roll(values * x, offset, axis=0)
        return total + below + values.conj() * jnp.roll(x, -offset, axis=0), None

    total = bands[0] * x
    if len(bands) > _MAX_UNROLLED:
        return jax.lax.scan(add_band, total, (jnp.arange(1, len(bands)), bands[1:]))[0]
    for offset in range(1, len(bands)):
        total += shifted(bands[offset], offset) * shifted(x, offset)
        total += bands[offset].conj() * shifted(x, -offset)
    return total
