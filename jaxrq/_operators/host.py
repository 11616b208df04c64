"""SciPy's `LinearOperator` as a JAX function, whose products run on the host."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Inexact, UInt32
from scipy.sparse.linalg import LinearOperator

from .._core.dtypes import real_dtype

_NO_DERIVATIVE = (
    "A SciPy LinearOperator runs outside JAX, so its product cannot be differentiated. Pass the "
    "matrix itself, or a function `v -> A @ v` written in JAX."
)


def on_host(operator: LinearOperator, *, adjoint: bool = False) -> Partial:
    return Partial(_adjoint_product if adjoint else _product, operator)


def dtype_on_device(operator: LinearOperator) -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(operator.dtype))


def _adjoint_product(operator: LinearOperator, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
    return _product(operator.H, x)


def _product(operator: LinearOperator, x: Inexact[Array, " n"]) -> Inexact[Array, " m"]:
    dtype, rows = np.dtype(x.dtype), operator.shape[0]
    if operator.dtype.kind == "c":
        dtype = np.result_type(dtype, np.complex64)

    # The numbers travel as their bits, since a callback's thread may have float64 turned off.
    def apply(bits: UInt32[np.ndarray, "*lanes n words"]) -> UInt32[np.ndarray, "*lanes m words"]:
        vectors = np.array(bits).view(dtype).reshape(-1, operator.shape[1])
        images = operator.matvec(vectors[0]) if len(vectors) == 1 else operator.matmat(vectors.T).T
        images = np.ascontiguousarray(images).astype(dtype, casting="same_kind")
        return images.view(np.uint32).reshape(*bits.shape[:-2], rows, -1)

    @jax.custom_jvp
    def product(x: Array) -> Array:
        parts = jnp.stack([x.real, x.imag], -1) if dtype.kind == "c" else x
        bits = jax.lax.bitcast_convert_type(parts, np.uint32)
        like = jax.ShapeDtypeStruct((rows, dtype.itemsize // 4), np.uint32)
        found = jax.pure_callback(apply, like, bits.reshape(len(x), -1), vmap_method="expand_dims")
        parts = jax.lax.bitcast_convert_type(
            found.reshape(rows, *bits.shape[1:]), real_dtype(dtype)
        )
        return jax.lax.complex(parts[:, 0], parts[:, 1]) if dtype.kind == "c" else parts

    @product.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        raise TypeError(_NO_DERIVATIVE)

    return product(x.astype(dtype))
