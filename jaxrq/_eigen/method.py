"""What an iterative method of `eigsh` must do."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from .._core.blocks import Block
from .eigenproblem import Eigenproblem, Scaled
from .resolvent import Resolvent
from .ritz import Ritz
from .target import Target


class Task(NamedTuple):
    """The first `k` Ritz pairs are wanted. The others are guards, which speed them up.

    `single` is a copy of A in single precision, for the work on A alone that can bear its errors.
    """

    problem: Eigenproblem
    target: Target
    k: int
    resolvent: Resolvent | None
    single: Scaled | None


class Proposal(NamedTuple):
    block: Block
    memory: Any
    num_matvecs: Int[Array, ""]


class Method(eqx.Module):
    """A way to improve a block of Ritz pairs, which come sorted by rank."""

    @abc.abstractmethod
    def begin(self, task: Task, block: Block, key: PRNGKeyArray) -> tuple[Any, Int[Array, ""]]:
        """What the method remembers from step to step, and the products that it took."""

    @abc.abstractmethod
    def propose(self, task: Task, ritz: Ritz, memory: Any, active: Bool[Array, ""]) -> Proposal:
        """A better block of the same width. Where not `active`, inner loops must end at once."""
