"""One matrix of a batch of different patterns, and the analysis that travels with it."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, Shaped

from ..._core.results import Failure, Status
from ..._core.stages import as_stage
from ..._core.tables import HostOnly, Indices, load
from ..._operators.base import LinearMap
from ..._operators.layouts import Layout
from ..._operators.patterns import ABSENT
from ..._operators.sparse import Sparse
from .analysis import EFFORTS, Analysis
from .entries import Entries, Extent, stack_entries


class Summary(eqx.Module):
    """What the analyses of a batch have in common, in the terms of an `Analysis`.

    `efforts` are those that factorising beats in every lane.
    """

    entries: Entries
    efforts: tuple[int, ...] = eqx.field(static=True)
    products: int = eqx.field(static=True)
    lacks_diagonal: bool = eqx.field(static=True)
    is_small_world: bool = eqx.field(static=True)

    @staticmethod
    def of(analyses: Sequence[Analysis], extent: Extent) -> "Summary | None":
        """It is `None` if a factor would be too large."""
        if not all(x.fits for x in analyses):
            return None
        return Summary(
            stack_entries([x.triangle for x in analyses], extent),
            tuple(effort for effort in EFFORTS if all(x.pays(effort) for x in analyses)),
            max(x.products for x in analyses),
            any(x.lacks_diagonal for x in analyses),
            any(x.is_small_world for x in analyses),
        )

    def pays(self, effort: int) -> bool:
        return effort in self.efforts


class Lane(Sparse):
    """One matrix of a batch. Its indices are traced, and so it brings their analysis."""

    slots: Int[Array, " entries"]
    summary: Summary | None

    def __init__(
        self,
        data: Shaped[Array, "..."],
        layout: Layout,
        count: Int[Array, ""],
        slots: Int[Array, " entries"],
        summary: Summary | None,
    ):
        self.data, self.layout, self.pattern, self.count = data, layout, HostOnly(), count
        self.is_triangle, self.slots, self.summary = False, slots, summary

    def beside(self, B: LinearMap | None) -> Summary | None:
        """Another lane has the same pattern, and any diagonal lies in it."""
        if self.summary is None or B is None:
            return self.summary
        entries = self.summary.entries
        if B._bandwidth == 0:
            of_B = _diagonal_slots(entries.rows, entries.columns)
        elif isinstance(B, Lane):
            of_B = entries.of_A
        else:
            return None
        return dataclasses.replace(self.summary, entries=entries._replace(of_B=of_B))

    def _mismatches(self, B: LinearMap) -> list[Failure]:
        if not isinstance(B, Lane):
            return []
        message = (
            "`A` and `B` are from different batches. Give `sparse_batch` a pair `(A, B)` for each "
            "sample, so that they share a pattern."
        )
        if B._bandwidth == 0:
            return [Failure(self.count != B.count, Status.invalid_input, message)]
        own, other = (jax.tree.leaves((x.layout, x.count, x.slots)) for x in (self, B))
        if [x.shape for x in own] != [x.shape for x in other]:
            raise ValueError(message)
        differ = jnp.array([jnp.any(x != y) for x, y in zip(own, other, strict=True)])
        return [Failure(jnp.any(differ), Status.invalid_input, message)]


@as_stage
def _diagonal_slots(rows: Indices, columns: Indices) -> Indices:
    return jnp.where(load(rows) == load(columns), load(rows), ABSENT)
