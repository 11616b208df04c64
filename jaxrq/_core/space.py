"""The structure of the vectors that an operator acts on, and random vectors that have it."""

import dataclasses
import functools
import itertools
import math
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, PRNGKeyArray, PyTree, PyTreeDef, UInt32

from .blocks import Block
from .dtypes import real_dtype
from .vectors import Vector, as_pytree, as_vector

Structure: TypeAlias = PyTreeDef

Seed: TypeAlias = UInt32[Array, ""] | np.uint32
"""What random vectors are made from. `seed + 1`, `seed + 2` and so on give unrelated ones."""


@dataclasses.dataclass(frozen=True)
class Space:
    """A tree structure, and the shape of each leaf. It is static."""

    structure: Structure
    shapes: tuple[tuple[int, ...], ...]

    @staticmethod
    def of(example: PyTree) -> "Space":
        leaves, structure = jax.tree.flatten(as_pytree(example))
        return Space(structure, tuple(np.shape(leaf) for leaf in leaves))

    @staticmethod
    def of_columns(block: PyTree) -> "Space":
        leaves, structure = jax.tree.flatten(as_pytree(block))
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

    def example(self, dtype: np.dtype) -> PyTree[jax.ShapeDtypeStruct]:
        return as_vector(
            self.structure.unflatten(jax.ShapeDtypeStruct(s, dtype) for s in self.shapes)
        )

    def flatten(self, x: Vector | Block) -> Inexact[Array, " n *block"]:
        """A vector or a block as one array. Only matrices, which need it, should ask for this."""
        if self.is_flat:
            return x
        pairs = zip(jax.tree.leaves(x), self.shapes, strict=True)
        return jnp.concatenate([a.reshape(math.prod(s), *a.shape[len(s) :]) for a, s in pairs])

    def unflatten(self, x: Inexact[Array, " n *block"]) -> Vector | Block:
        if self.is_flat:
            return x
        ends = list(itertools.accumulate(math.prod(shape) for shape in self.shapes))
        pairs = zip(jnp.split(x, ends[:-1]), self.shapes, strict=True)
        return as_vector(self.structure.unflatten(a.reshape((*s, *x.shape[1:])) for a, s in pairs))

    def random(self, seed: Seed, dtype: np.dtype, columns: int | None = None) -> Vector | Block:
        """A vector or a block with entries, or real and imaginary parts, uniform on [-1, 1].

        The component of such a vector along any given unit vector is below `t` with probability
        at most `sqrt(2) t`, by Ball's bound on the sections of a cube.
        """
        block = () if columns is None else (columns,)
        starts = itertools.accumulate((math.prod(s + block) for s in self.shapes), initial=0)
        leaves = (
            _uniform(seed, start, shape + block, dtype)
            for start, shape in zip(starts, self.shapes, strict=False)
        )
        return as_vector(self.structure.unflatten(leaves))


def seed_of(key: PRNGKeyArray | None) -> Seed:
    """The seed for the caller's `key`, which is a fixed one by default."""
    if key is None:
        # From a constant XLA would make a random vector anew for each use, and some not sharded.
        return jax.lax.optimization_barrier(jnp.uint32(0x6A7872))
    return functools.reduce(lambda seed, word: _mix(seed) + word, jax.random.key_data(key))


def _uniform(seed: Seed, start: int, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    # A hash of each entry's place is one small kernel. JAX's generators compile to ten.
    places = _mix(jnp.arange(math.prod(shape), dtype=np.uint32) + np.uint32(start)).reshape(shape)
    bits, real = _mix(places + seed), real_dtype(dtype)
    x = jax.lax.bitcast_convert_type(bits, np.int32).astype(real) * 2.0**-31
    if real == dtype:
        return x
    return jax.lax.complex(x, _uniform(~seed, start, shape, real))


def _mix(x: UInt32[Array, "*shape"]) -> UInt32[Array, "*shape"]:
    """A bijection in which each bit depends on all. The constants are Wellons's `lowbias32`."""
    x = (x ^ (x >> 16)) * np.uint32(0x7FEB352D)
    x = (x ^ (x >> 15)) * np.uint32(0x846CA68B)
    return x ^ (x >> 16)
