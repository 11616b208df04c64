"""The result of `eigsh` and `grqi`."""

from collections.abc import Iterator
from typing import ClassVar

from jaxtyping import Array, Bool, Float, Inexact, Int

from .._core.blocks import Block
from .._core.results import Solution
from .matrix_function import Elementwise, matrix_function


class EigenSolution(Solution):
    """The result of `eigsh` and `grqi`, with the fields of `Solution` besides these.

    It unpacks as `eigenvalues, eigenvectors`. `basis` and `projected` hold the same numbers as
    those two, but have the derivative of the subspace as a whole.

    Attributes:
        eigenvalues: Ascending.
        eigenvectors: Along the last axis, with `V'BV = I` and each largest entry real and positive.
            With an indefinite `B`, the vector of a negative eigenvalue has `v'Bv = -1`.
        basis: A basis X of their span, for a loss that does not depend on which basis it is.
        projected: The H of `A X = B X H`, which is `X'AX` where `X'BX = I`.
        constraint_multipliers: The M of `A V = B V diag(w) + C M` on the entries that are not
            fixed. It has a row for each column of `C`, and none without it.
        repeated: Which eigenvalues are too close to another to be told from it. For `eigsh`
            that other may lie outside the k. The vector of such a one has no derivative by itself.
        proved: Whether a full decomposition or inertia shows that these are the pairs asked for.
            Otherwise that was checked from a random start, or by `grqi` not at all.
        num_matvecs: The number of products with `A`, one for each column of a block.
    """

    eigenvalues: Float[Array, "*lanes k"]
    eigenvectors: Block
    basis: Block
    projected: Inexact[Array, "*lanes k k"]
    constraint_multipliers: Inexact[Array, "*lanes m k"]
    repeated: Bool[Array, "*lanes k"]
    num_matvecs: Int[Array, "*lanes"]
    proved: Bool[Array, "*lanes"]

    _long: ClassVar[tuple[str, ...]] = "eigenvectors", "basis"
    _shown: ClassVar[tuple[str, ...]] = ("eigenvalues",)

    def __iter__(self) -> Iterator[Array | Block]:
        return iter((self.eigenvalues, self.eigenvectors))

    def __getitem__(self, index: int | slice) -> Array | Block:
        return tuple(self)[index]

    def __len__(self) -> int:
        return 2

    def function(self, f: Elementwise) -> Inexact[Array, "*lanes k k"]:
        """`f` of `projected`, so that `basis @ sol.function(f) @ basis'` is `V f(w) V'`.

        Its first and second derivatives are exact where eigenvalues repeat. Higher ones are NaN.

        Args:
            f: A JAX function that acts on each entry of an array. It may close over traced values.

        Example:
            >>> import jax, jax.numpy as jnp, jaxrq
            >>> def heat(t):
            ...     sol = jaxrq.eigsh(jnp.array([[0, t, 0], [t, 0, 0], [0, 0, 9]]), 2, which="SA")
            ...     return (sol.basis @ sol.function(lambda w: jnp.exp(-w)) @ sol.basis.T)[0, 1]
            >>> print(f"{jax.grad(heat)(0.0):.4f}")
            -1.0000
        """
        return matrix_function(f, self.projected)
