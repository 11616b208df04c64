"""A few singular triplets of a matrix or a linear function."""

from collections.abc import Iterator
from typing import ClassVar, Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int, PRNGKeyArray, PyTree

from ..._core.dtypes import RealLike
from ..._core.implicit import substitute
from ..._core.options import Options, check_key, static_count, static_flag
from ..._core.results import Solution, raise_on_failure
from ..._core.stages import as_stage
from ..._core.widening import keeping_double
from ..._operators.convert import OperatorLike
from ..._operators.rectangular import as_rectangular
from ..._pencil.arguments import Arguments, Request
from ..._pencil.driver import solve
from ..._pencil.target import Target
from ..solution import EigenSolution
from .family import SingularFamily

_FROM_SCIPY = {
    "tol": "Pass the tolerance as `rtol`.",
    "maxiter": "Pass the step limit as `max_steps`.",
    "rng": "Pass a JAX random key as `key`.",
    "random_state": "Pass a JAX random key as `key`.",
    "v0": "It starts at random.",
    "return_singular_vectors": "Read the result's `s`.",
}


class SingularSolution(Solution):
    """The result of `svds`, with the fields of `Solution` besides these. It unpacks as `U, s, Vh`.

    `left_basis @ projected @ right_basis'` is `U diag(s) Vh`. Those three hold the same numbers,
    but have the derivatives of the subspaces as wholes, which exist where singular values repeat.

    Attributes:
        U: The left singular vectors, along the last axis.
        s: The singular values, ascending.
        Vh: The right singular vectors, conjugated and along the first axis.
        left_basis, right_basis: Orthonormal bases of their spans, both along the last axis.
        projected: `left_basis' A right_basis`, which is Hermitian. Its trace is the sum of `s`.
        repeated: Which values are too close to another, or to zero, to be told from it. The
            vectors of such a one have no derivative by themselves.
        proved: Whether a full decomposition shows that these are the triplets asked for.
        num_matvecs: The number of products with `A`, each with one with its transpose.
    """

    U: PyTree[Inexact[Array, "..."]]
    s: Float[Array, "*lanes k"]
    Vh: PyTree[Inexact[Array, "..."]]
    left_basis: PyTree[Inexact[Array, "..."]]
    right_basis: PyTree[Inexact[Array, "..."]]
    projected: Inexact[Array, "*lanes k k"]
    repeated: Bool[Array, "*lanes k"]
    num_matvecs: Int[Array, "*lanes"]
    proved: Bool[Array, "*lanes"]

    _long: ClassVar[tuple[str, ...]] = ("U",)
    _shown: ClassVar[tuple[str, ...]] = ("s",)

    def __iter__(self) -> Iterator[PyTree[Array]]:
        return iter((self.U, self.s, self.Vh))

    def __getitem__(self, index: int | slice) -> PyTree[Array]:
        return tuple(self)[index]

    def __len__(self) -> int:
        return 3


@keeping_double
def svds(
    A: OperatorLike,
    k: int = 6,
    *,
    which: Literal["LM", "SM"] = "LM",
    like: PyTree | None = None,
    certify: bool = True,
    key: PRNGKeyArray | None = None,
    rtol: RealLike | None = None,
    atol: RealLike = 0,
    max_steps: int | None = None,
    throw: bool = True,
    progress: bool = False,
    **unknown: object,
) -> SingularSolution:
    """Find k singular triplets `A v = s u`, `A'u = s v`, with every copy of a repeated value.

    The result is differentiable in `A`, in either mode and to any order. Success includes a check
    that no singular value was missed.

    Args:
        A: An array or a sparse matrix of any shape, a SciPy `LinearOperator`, an operator, or a
            linear JAX function, whose transpose JAX finds. A function may take and return pytrees.
        k: How many triplets, from 1 to the lesser of the two sizes.
        which: "LM" for the largest, and "SM" for the smallest.
        like: For a function, an example of what it takes, which gives structure and dtype.
        rtol: Each triplet needs a residual of at most `atol + rtol * s`, or at the rounding of
            the largest singular value. The default is 1e-10 in double precision and 1e-5 in single.
        certify, key, atol, max_steps, throw, progress: As for `eigsh`.

    Example:
        >>> import jax, jax.numpy as jnp, jaxrq
        >>> A = jnp.array([[3.0, 0], [0, 4], [0, 3]])
        >>> U, s, Vh = jaxrq.svds(A, 2)
        >>> print(s.round(4))
        [3. 5.]
        >>> print(f"{jax.grad(lambda t: jaxrq.svds(t * A, 1).s[0])(1.0):.4f}")
        5.0000
    """
    for name in unknown:
        raise TypeError(f"`svds` takes no argument `{name}`. {_FROM_SCIPY.get(name, '')}".strip())
    if not isinstance(which, str) or which not in ("LM", "SM"):
        raise ValueError(f'`which` must be "LM" or "SM", but is {which!r}.')
    given, k = as_rectangular(A, like), static_count(k, "k")
    wide = given.left.size < given.right.size
    tall = given.swapped() if wide else given
    if not 1 <= k <= tall.right.size:
        raise ValueError(
            f"`k` must be between 1 and {tall.right.size}, the lesser size of `A`, but is {k}."
        )
    options = Options(rtol=rtol, atol=atol, max_steps=max_steps, history=False, progress=progress)
    check_key(key)
    throw, certify = static_flag(throw, "throw"), static_flag(certify, "certify")
    request = Request(
        "svds", None, options, key, k, Target("high" if which == "LM" else "low"), certify
    )
    H = tall.augmented()
    assert H.space is not None
    pairs, diagnosis = solve(
        Arguments(H, None, None, H.space, ()), request, SingularFamily(tall.array)
    )
    solution = _as_triplets(pairs, wide)
    return raise_on_failure(solution, diagnosis, "svds") if throw else solution


@as_stage
def _as_triplets(pairs: EigenSolution, wide: bool) -> SingularSolution:
    order = slice(None, None, -1 if wide else 1)
    (U, V), bases = (
        jax.tree.map(lambda x: 2**0.5 * x, X)[order] for X in (pairs.eigenvectors, pairs.basis)
    )
    values = pairs.eigenvalues
    return SingularSolution(
        U=U,
        s=substitute(values < 0, jnp.zeros_like(values), values),
        Vh=jax.tree.map(lambda x: jnp.moveaxis(x.conj(), -1, 0), V),
        left_basis=bases[0],
        right_basis=bases[1],
        projected=pairs.projected,
        repeated=pairs.repeated,
        num_matvecs=pairs.num_matvecs,
        proved=pairs.proved,
        status=pairs.status,
        residual=2**0.5 * pairs.residual,
        num_steps=pairs.num_steps,
        history=None,
    )
