"""Whether B is positive definite, which a graded diagonal must not put in doubt."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from .._core import blocks, vectors
from .._core.dtypes import epsilon
from .._core.results import Failure
from .._linalg.cg import probe_curvature
from .._linalg.definite import MARGIN, is_definite, mass_failures
from .._operators.dense import HermitianMatrix
from .eigenproblem import DENSE_UP_TO, Eigenproblem, Scaled, on_free


def definiteness_of_B(
    problem: Eigenproblem, key: PRNGKeyArray, active: Bool[Array, ""]
) -> list[Failure]:
    B = problem.B
    assert B is not None
    if isinstance(B.operator, HermitianMatrix) or problem.space.size <= DENSE_UP_TO:
        definite = is_definite(problem.matrix(B), B.free)
        refuted = ~definite
    else:
        definite, refuted = _by_probing(problem, B, jax.random.fold_in(key, 1), active)
    return mass_failures(definite, refuted)


def _by_probing(
    problem: Eigenproblem, B: Scaled, key: PRNGKeyArray, active: Bool[Array, ""]
) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    probes = problem.random(key, 4)
    start = blocks.columns(probes, slice(1))
    # The row sums of a mass matrix stand in for its diagonal. Random signs serve any other.
    ones = on_free(B.free, jax.tree.map(jnp.ones_like, start))
    images = B(blocks.join(ones, blocks.columns(probes, slice(1, None))))

    def row_sizes(image: Array) -> Array:
        sizes = jnp.sum(jnp.abs(image), axis=-1, keepdims=True) / 2
        return jnp.where(sizes > 0, sizes, problem.norm_of_B).astype(image.dtype)

    rows = jax.tree.map(row_sizes, images)
    test = probe_curvature(
        lambda x: vectors.add_scaled(
            B(x), -MARGIN * epsilon(problem.dtype), jax.tree.map(jnp.multiply, rows, x)
        ),
        start,
        inner=vectors.inner,
        precondition=lambda r: jax.tree.map(jnp.divide, r, rows),
        active=active,
        max_steps=problem.krylov_steps,
    )
    return test.definite, test.refuted
