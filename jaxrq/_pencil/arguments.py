"""What the caller gave and asked for, once it is checked."""

import dataclasses
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, Shaped

from .._core.dtypes import is_traced
from .._core.ladder import resized, without_compiling
from .._core.options import Options, Selection, free_entries
from .._core.results import Failure, Status
from .._core.tables import load, take
from .._core.vectors import Vector
from .._operators.convert import System
from .._operators.function import Function
from .._operators.measure import Prepared, prepare
from .._operators.patterns import Reordering
from .._operators.sparse import Sparse
from .constraints import Constraints
from .projection import Projection
from .sparse_constraints import SparseConstraints
from .target import Target

FEW_COLUMNS = 8
"""A sparse C with at most this many columns is as well kept as an array."""

Name: TypeAlias = Literal["crqopt", "trust_region", "eigsh", "grqi", "svds"]

Method: TypeAlias = object
"""A name from the table of methods, or the caller's `Solver`."""


class Request(NamedTuple):
    """What is asked of the data. `method` is the caller's own choice, and `k` counts vectors."""

    name: Name
    method: Method | None
    options: Options
    key: PRNGKeyArray | None = None
    k: int = 1
    target: Target = Target("low")
    certify: bool = True


class Operands(NamedTuple):
    """The operators and constraints in one dtype. They carry the gradients."""

    A: Prepared
    B: Prepared | None
    preconditioner: Prepared | None
    constraints: Constraints


class Arguments(System):
    """The caller's arrays, which are known to fit `space`.

    Only `crqopt` has `b` and `fixed_values`, and only `trust_region` has `g` and `radius`.

    Attributes:
        start: A vector, or for eigenproblems a block.
        keeps_sparse: Whether a sparse C stays so.
    """

    start: Vector | None = None
    C: Shaped[Array, "..."] | Sparse | Function | None = None
    fixed: Selection | None = None
    b: Shaped[Array, "..."] | None = None
    fixed_values: Shaped[Array, "..."] | None = None
    g: Vector | None = None
    radius: Shaped[Array, "..."] | None = None
    keeps_sparse: bool = eqx.field(static=True, default=False)

    @property
    def banded(self) -> bool:
        """Whether each shift can have a direct solve of its own."""
        given = (x for x in (self.A, self.B) if x is not None)
        return self.C is None and all(x._bandwidth is not None for x in given)

    def working_dtype(self) -> np.dtype:
        dtype = super().working_dtype()
        if isinstance(self.C, Function):  # A sector of one momentum makes a real matrix complex.
            return self.C._result_dtype(self.space.size, jax.ShapeDtypeStruct((), dtype))
        return dtype

    def operands(self) -> tuple[Operands, list[Failure]]:
        """With the faults of traced indices. Without B and g, an array may give up a shift."""
        size, dtype = self.space.size, self.working_dtype()
        A = prepare(self.A, size, dtype, centre=self.B is None and self.g is None)
        B, M = (
            None if x is None else prepare(x, size, dtype, centre=False)
            for x in (self.B, self.preconditioner)
        )
        constraints, failures = self.constraints(dtype)
        return Operands(A, B, M, constraints), failures

    def constraints(self, dtype: np.dtype) -> tuple[Constraints, list[Failure]]:
        size, C, fixed = self.space.size, self.C, self.fixed
        if isinstance(C, Function):
            projection = Projection(C._specialise(size, dtype), jnp.zeros(size, dtype), None, None)
            return projection, projection.failures()
        if not isinstance(C, Sparse):
            C = jnp.zeros((size, 0), dtype) if C is None else C.astype(dtype).reshape(size, -1)
        elif self.keeps_sparse:
            C = C._specialise(size, dtype)
        else:
            C = C._product(jnp.eye(C.shape[1], dtype=dtype))
        b = jnp.broadcast_to(jnp.array(0 if self.b is None else self.b, dtype), C.shape[1:])
        kind: Callable[..., Constraints] = SparseConstraints if self.keeps_sparse else Constraints
        present, mismatches = self.present()
        if fixed is None:
            return kind(C, b, None, present), mismatches
        free, failures = free_entries(fixed, size)
        free, failures = free if present is None else free & present, failures + mismatches
        if self.fixed_values is None:
            return kind(C, b, None, free), failures

        values = self.fixed_values.astype(dtype)
        if fixed.dtype == bool:
            held = fixed if present is None else fixed & present
            return kind(C, b, jnp.where(held, values, 0), free), failures
        if values.ndim == 1 and len(values) != len(fixed):
            values = values[fixed]
        placed = jnp.zeros(size, dtype).at[fixed].set(values)
        inconsistent = Failure(
            jnp.any((placed[fixed] != values) & ~jnp.isnan(placed[fixed])),
            Status.infeasible,
            "The constraints are inconsistent: `fixed` repeats an index with different values.",
        )
        return kind(C, b, placed, free), [*failures, inconsistent]

    def padded(self) -> "Arguments | None":
        if isinstance(self.C, Function) or (padded := super().padded()) is None:
            return None
        own, size = self.space.size, padded.space.size

        def longer(x: Array | None) -> Array | None:
            return None if x is None else resized(x, size)

        C, fixed, values = self.C, self.fixed, self.fixed_values
        if not isinstance(C, Sparse):
            C = longer(C)
        elif (C := C._padded(size, C.shape[1])) is None:
            return None
        if fixed is not None and fixed.dtype != bool:
            fixed, values = _padded_indices(fixed, values, own, size)
        elif fixed is not None:
            fixed = resized(fixed, size)
            values = longer(values) if values is not None and values.ndim else values
        start, g = longer(self.start), longer(self.g)
        return dataclasses.replace(padded, start=start, g=g, C=C, fixed=fixed, fixed_values=values)

    def reordering(self) -> Reordering | None:
        """An order of the unknowns that makes products faster, where A alone has to follow it."""
        alone = (
            self.B is None
            and self.preconditioner is None
            and not isinstance(self.C, Sparse | Function)
        )
        return self.A._reordering() if alone and self.space.is_flat else None

    def reordered(self, new: Reordering | None) -> "Arguments":
        """Those of an eigenproblem, but for the start, in the order of its `reordering`."""
        if new is None:
            return self
        fixed = None if self.fixed is None else jnp.asarray(self.fixed)
        C = jax.tree.map(lambda x: take(x, new.order), self.C)
        if fixed is not None and fixed.dtype == bool:
            fixed = take(fixed, new.order)
        elif fixed is not None:
            # An index that is out of range stays so, and is reported.
            fixed = load(new.rank).at[fixed].get(mode="fill", fill_value=self.space.size)
        return dataclasses.replace(self, A=self.A._reordered(new), C=C, fixed=fixed)


def _padded_indices(
    fixed: Selection, values: Array | None, own: int, size: int
) -> tuple[Selection, Array | None]:
    """As many as there are unknowns, or a multiple, by repeating them and their values."""
    if not len(fixed):
        return np.zeros(size, bool), None if values is None else resized(values.reshape(-1), size)
    xp, places = jnp if is_traced(fixed) else np, np.arange(len(fixed) + -len(fixed) % size)
    places = np.minimum(places, len(fixed) - 1)
    if values is not None and values.ndim:
        chosen = places if len(values) == len(fixed) else fixed[places]
        values = without_compiling(
            lambda _, x: (jnp.asarray(x) if is_traced(chosen) else x)[chosen], values
        )
    # An index that is out of range stays so, and is reported.
    fixed = xp.where((fixed < -own) | (fixed >= own), size, fixed % own)
    return fixed[places], values
