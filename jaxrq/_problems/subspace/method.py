"""What an iterative method of `eigsh` must do."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from ..._ground.blocks import Block
from .eigenproblem import Eigenproblem
from .resolvent import Resolvent
from .ritz import Ritz
from .target import Target


class Task(NamedTuple):
    """The first `k` Ritz pairs are wanted. The others are guards, which speed them up."""

    problem: Eigenproblem
    target: Target
    k: int
    resolvent: Resolvent | None


class Proposal(NamedTuple):
    block: Block
    memory: Any
    num_matvecs: Int[Array, ""]


class Method(eqx.Module):
    """A way to improve a block of Ritz pairs, which come sorted by rank."""

    @abc.abstractmethod
    def begin(self, task: Task, block: Block, key: PRNGKeyArray) -> Proposal:
        """The first block, and what the method remembers from step to step."""

    @abc.abstractmethod
    def propose(self, task: Task, ritz: Ritz, memory: Any, active: Bool[Array, ""]) -> Proposal:
        """A better block of the same width. Where not `active`, inner loops must end at once."""
