"""The structure of the vectors that an operator acts on."""

import dataclasses
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, PRNGKeyArray

from .blocks import Block
from .dtypes import real_dtype
from .vectors import Vector


@dataclasses.dataclass(frozen=True)
class Space:
    """A tree structure, and the shape of each leaf. It is static."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @staticmethod
    def of(example: Vector) -> "Space":
        leaves, structure = jax.tree.flatten(example)
        return Space(structure, tuple(np.shape(leaf) for leaf in leaves))

    @staticmethod
    def of_columns(block: Block) -> "Space":
        leaves, structure = jax.tree.flatten(block)
        return Space(structure, tuple(np.shape(leaf)[:-1] for leaf in leaves))

    @staticmethod
    def flat(size: int) -> "Space":
        return Space(jax.tree.structure(0), ((size,),))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def is_flat(self) -> bool:
        return self == Space.flat(self.size)

    def __str__(self) -> str:
        shapes = ", ".join(map(str, self.shapes))
        return f"shape {shapes}" if self.structure.num_nodes == 1 else f"leaves of shapes {shapes}"

    def example(self, dtype: np.dtype) -> Vector:
        return self.structure.unflatten(jax.ShapeDtypeStruct(s, dtype) for s in self.shapes)

    def flatten(self, x: Vector | Block) -> Inexact[Array, " n *block"]:
        """A vector or a block as one array. Only matrices, which need it, should ask for this."""
        pairs = zip(jax.tree.leaves(x), self.shapes, strict=True)
        return jnp.concatenate([a.reshape(math.prod(s), *a.shape[len(s) :]) for a, s in pairs])

    def unflatten(self, x: Inexact[Array, " n *block"]) -> Vector | Block:
        ends = list(itertools.accumulate(math.prod(shape) for shape in self.shapes))
        pairs = zip(jnp.split(x, ends[:-1]), self.shapes, strict=True)
        return self.structure.unflatten(a.reshape((*s, *x.shape[1:])) for a, s in pairs)

    def random(self, key: PRNGKeyArray, columns: int, dtype: np.dtype) -> Block:
        """Entries, or their real and imaginary parts, uniform on [-1, 1]."""
        # One draw compiles faster than one for each leaf, and single precision is ample.
        real = real_dtype(dtype)
        shape = (1 if real == dtype else 2, self.size, columns)
        parts = jax.random.uniform(key, shape, np.float32, -1, 1).astype(real)
        return self.unflatten(parts[0] if real == dtype else jax.lax.complex(*parts))
