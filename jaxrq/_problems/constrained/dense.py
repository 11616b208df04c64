"""The direct solver."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from ..._ground.dtypes import epsilon
from ..._ground.operators.dense import HermitianMatrix, matmul
from ..._ground.vectors import add_scaled, norm, normalise, reciprocal, scale
from ..._kernels.secular import diagonal_moments, solve_secular, step_to_sphere
from .sphere import Apply, Controls, Outcome, Point, Solver, Sphere

MAX_MATERIALISED_SIZE = 2048


class Dense(Solver):
    """Solves through a full eigendecomposition, which proves that the minimum is global.

    It takes O(n^3) time and O(n^2) memory, whatever the conditioning, and is the default up to
    256 unknowns. A sparse or matrix-free `A` is made dense, which is refused past 2,048 unknowns.
    The method is that of Gander, Golub and von Matt.
    """

    def _minimise(self, sphere: Sphere, controls: Controls) -> Outcome:
        size, dtype = len(sphere.linear), sphere.linear.dtype
        if size > MAX_MATERIALISED_SIZE and not isinstance(sphere.operator, HermitianMatrix):
            raise ValueError(
                f"`solver=Dense()` makes a sparse or matrix-free `A` dense only up to "
                f"{MAX_MATERIALISED_SIZE:,} unknowns, but there are {size:,}. Use `Lanczos()`, or "
                "pass `A` as an array."
            )
        eigenvalues, eigenvectors = jnp.linalg.eigh(
            jnp.where(controls.active, _projected_matrix(sphere), 0)
        )
        operator_norm = jnp.maximum(sphere.norm, jnp.max(jnp.abs(eigenvalues)))
        lowest = eigenvalues[0]
        pair = Point(eigenvectors[:, 0], lowest, jnp.zeros_like(lowest), lowest)
        z, coupling = sphere.orient(pair, operator_norm)

        # Measured from the lowest eigenvalue, the root keeps its relative accuracy however close.
        gaps = eigenvalues - lowest
        components = matmul(sphere.linear.conj(), eigenvectors).conj()
        sizes = jnp.abs(components).at[0].set(-coupling)
        root = solve_secular(
            lambda t: diagonal_moments(gaps - t, sizes),
            lower=-norm(sizes),
            upper=jnp.min(gaps - sizes),
            resolution=-epsilon(dtype) * coupling,
            active=controls.active,
        )
        tau = step_to_sphere(*diagonal_moments(gaps - root, sizes)[:3])
        response = -(1 + tau / (gaps - root)) / (gaps - root)
        y = matmul(eigenvectors, response.astype(dtype).at[0].set(0) * components)
        y = add_scaled(y, response[0] * coupling, z)
        point = sphere.evaluate(normalise(sphere.subspace.project(y)))

        steps = jnp.where(controls.active, jnp.int32(min(1, controls.max_steps)), 0)
        if controls.report is not None:
            controls.report(controls.active, steps, point.residual)
        matvecs = jnp.where(controls.active, jnp.int32(size + 1), 0)
        return Outcome(
            point, lowest, lowest, operator_norm, jnp.array(False), steps, matvecs, controls.history
        )

    def _approximate_inverse(self, apply: Apply, like: Inexact[Array, " n"]) -> Apply:
        matrix = jax.vmap(apply, 1, 1)(jnp.eye(len(like), dtype=like.dtype))
        factor = jnp.linalg.cholesky(matrix)
        return lambda x: jax.scipy.linalg.cho_solve((factor, True), x)


def _projected_matrix(sphere: Sphere) -> Inexact[Array, "n n"]:
    """`PHP + s (I - P)`, with s safely above the lowest eigenvalue on the subspace."""
    identity = jnp.eye(len(sphere.linear), dtype=sphere.linear.dtype)
    project = jax.vmap(sphere.subspace.project, 1, 1)
    projector = project(identity)
    projected = project(sphere.apply(projector))
    mean = jnp.trace(projected).real * reciprocal(jnp.trace(projector).real)
    return projected + scale(mean + sphere.norm / 2, identity - projector)
