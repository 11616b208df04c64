"""Test problems with a prescribed spectrum, and the judge of an answer to one."""

import os

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.spatial
from jax.experimental.sparse import BCOO, BCSR
from jax.test_util import check_grads

import jaxrq
from benchmarks.soundness.families import beam

from .oracle import double, null_space_method

DTYPES = (np.float32, np.float64, np.complex64, np.complex128)
SOLVERS = {
    "dense": jaxrq.Dense(),
    "factorized": jaxrq.Factorized(),
    "lanczos": jaxrq.Lanczos(),
    "lopcg": jaxrq.LOPCG(),
    "davidson": jaxrq.Davidson(),
    "power": jaxrq.ProjectedPower(),
    "dual": jaxrq.EigenvalueDual(),
}
SPECTRA = ("uniform", "stiff", "clustered", "repeated", "outlier", "flat", "negative")
COUPLINGS = ("easy", "weak", "hard", "nearly hard", "barely easy", "no coupling", "homogeneous")

# min v'Av has v = (0.6, -0.8, 0) here, with the value 1.04 and the multiplier 1.25.
SMALL_A = np.array([[2.0, 1, 0], [1, 2, 0], [0, 0, 5]])
SMALL_C = np.array([1.0, 0, 0])
SMALL_V = np.array([0.6, -0.8, 0])


def as_shipped(function):
    """`function`, compiled with the optimisations that the other tests do without."""
    options = {"xla_backend_optimization_level": 3}
    if "fusion_emitters" in os.environ.get("XLA_FLAGS", ""):
        options["xla_cpu_use_fusion_emitters"] = True
    return jax.jit(function, compiler_options=options)


def check(function, arguments, order=2, modes=("fwd", "rev")):
    """Derivatives against finite differences.

    One program checks forward mode, reverse mode and the one over the other. Each further mode is
    a program of its own, which only `--all` compiles.
    """
    # The checker itself mixes real and complex numbers.
    with jax.numpy_dtype_promotion("standard"):
        if os.environ.get("JAXRQ_TEST_ALL") or order == 1:
            check_grads(function, arguments, order, modes, eps=1e-5)
            return
        rng = np.random.default_rng(0)
        direction, weights = jax.tree.map(
            lambda x: normal(rng, np.shape(x), jnp.result_type(x)),
            (arguments, jax.eval_shape(function, *arguments)),
        )

        def with_slope(t):
            def loss(t):
                moved = jax.tree.map(lambda x, dx: x + t * dx, arguments, direction)
                terms = jax.tree.map(jnp.vdot, weights, function(*moved))
                return sum(jax.tree.leaves(terms)).real

            return jnp.stack(jax.value_and_grad(loss)(t))

        evaluate = jax.jit(lambda t: jax.jvp(with_slope, (t,), (1.0,)))
        (behind, _), (here, derivatives), (ahead, _) = map(evaluate, (-1e-5, 0.0, 1e-5))
        differences = np.asarray(ahead - behind) / 2e-5
        assert np.isfinite(differences).all()
        found = [here[1], *derivatives]
        np.testing.assert_allclose(found, differences[[0, 0, 1]], rtol=1e-5, atol=1e-5)


def normal(rng, shape, dtype=np.float64):
    x = rng.standard_normal(shape)
    if np.issubdtype(dtype, np.complexfloating):
        x = x + 1j * rng.standard_normal(shape)
    return x


def hermitian(rng, n, dtype=np.float64):
    x = normal(rng, (n, n), dtype)
    return (x + x.conj().T) / 2


def generic_problem(rng, n, m, dtype=np.float64):
    C = normal(rng, (n, m), dtype)
    point = C @ normal(rng, m, dtype)
    return hermitian(rng, n, dtype), C, C.conj().T @ point * 0.6 / np.linalg.norm(point)


def grid_laplacian(side):
    path = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return scipy.sparse.kronsum(path, path, format="csr")


def laplacian_with_hubs(rng, n, links, exponent):
    """Each node has so many `links`, which favour the first nodes by a power law."""
    fame = np.arange(1.0, n + 1) ** -exponent
    edges = rng.choice(n, links * n, p=fame / fame.sum()), np.arange(links * n) % n
    W = scipy.sparse.coo_array((np.ones(links * n), edges), (n, n))
    return scipy.sparse.csgraph.laplacian((W + W.T).tocsr())


def grid_adjacency(side, weights):
    """`weights` takes the number of edges."""
    upper = scipy.sparse.triu(grid_laplacian(side), 1, format="csr")
    upper.eliminate_zeros()
    upper.data = weights(upper.nnz)
    return upper + upper.T


def cantilever(elements):
    """The stiffness and the mass of a beam whose lowest eigenvalue is near 12.3624."""
    return tuple(map(scipy.sparse.csr_array, beam(np.ones(elements))))


def spectrum(rng, kind, size):
    d = np.sort(rng.uniform(0, 1, size))
    if kind == "stiff":
        d = np.geomspace(1e-4, 1, size)
    elif kind == "clustered":
        d[:4] = d[0] + np.sort(10 ** rng.uniform(-13, -3, 4))[:size]
    elif kind == "repeated":
        d[:3] = d[0]
    elif kind == "outlier":
        d[0], d[-1] = -3, 50
    elif kind == "flat":
        d[:] = 1
        d[0] -= 10 ** rng.uniform(-6, 0)
    elif kind == "negative":
        d -= 2
    return np.sort(d)


def structured_problem(rng, n, m, dtype, spectrum_kind, coupling_kind):
    """A problem built backwards from its reduced form, as in section 5.1 of Zhou, Bai and Li."""
    d = spectrum(rng, spectrum_kind, n - m)
    length = 0.0 if coupling_kind == "homogeneous" or m == 0 else rng.choice([0.1, 0.6, 0.999])
    radius = np.sqrt(1 - length**2)
    g = normal(rng, n - m, dtype) / np.sqrt(n)
    if coupling_kind == "weak":
        g *= 10 ** rng.uniform(-9, -2)
    elif coupling_kind == "no coupling":
        g *= 0
    elif coupling_kind in ("hard", "nearly hard", "barely easy"):
        x = np.where(d > d[0], g, 0)
        share = 1 + 10 ** rng.uniform(-8, -1) if coupling_kind == "barely easy" else rng.uniform()
        g = (d - d[0]) * x * share * radius / max(np.linalg.norm(x), 1e-300)
        if coupling_kind == "nearly hard":
            g[0] = 10 ** rng.uniform(-14, -4)

    Q, R = np.linalg.qr(normal(rng, (n, n), dtype))
    direction = normal(rng, m, dtype)
    direction /= np.linalg.norm(direction) if m else 1
    block = np.outer(g, direction.conj()) / (length or 1)
    A = np.block([[hermitian(rng, m, dtype), block.conj().T], [block, np.diag(d)]])
    mixing = R[:m, :m] * 10 ** rng.uniform(-6, 6, m)
    A = Q @ A @ Q.conj().T
    return (A + A.conj().T) / 2, Q[:, :m] @ mixing, mixing.conj().T @ (length * direction)


def errors(solution, A, C, b):
    """How far a solution is from the global minimum, as multiples of what success allows."""
    eps = np.finfo(solution.vector.dtype).eps
    rtol = 1e-5 if eps > 1e-10 else 1e-10
    A, C, b, v = double(A), double(C), double(b), double(solution.vector)
    multiplier, mu = float(solution.multiplier), double(solution.constraint_multipliers)
    reference = null_space_method(A, C, b)
    lengths = np.linalg.norm(C, axis=0)
    condition = np.linalg.cond(C / lengths) if len(b) else 1
    size = np.linalg.norm(A, 2) + abs(multiplier)
    rounding = 64 * eps * size
    allowed = rtol * min(reference.width, abs(multiplier)) + rounding
    return {
        "length": abs(np.linalg.norm(v) - 1) / (32 * eps),
        "constraints": np.linalg.norm((C.conj().T @ v - b) / lengths) / (32 * eps),
        "residual": np.linalg.norm(A @ v - multiplier * v - C @ mu[: len(b)])
        / (allowed + rounding * (condition - 1)),
        "value": abs(float(solution.value) - np.vdot(v, A @ v).real) / rounding,
        "minimum": abs(float(solution.value) - reference.value)
        / (4 * allowed + rounding * condition),
        "global": (multiplier - reference.lowest) / (4 * allowed),
    }


def assert_global_minimum(solution, A, C, b):
    assert solution.success, solution.status
    found = errors(solution, A, np.reshape(C, (len(A), -1)), np.atleast_1d(b))
    assert all(error <= 1 for error in found.values()), found


def mass_matrix(rng, n, dtype=np.float64, condition=30.0, grading=0.0):
    """A positive definite matrix, with rows and columns scaled by up to `10^grading` either way."""
    Q = np.linalg.qr(normal(rng, (n, n), dtype))[0]
    factor = 10 ** rng.uniform(-grading, grading, (n, 1)) * Q * np.geomspace(1, condition, n) ** 0.5
    return factor @ factor.conj().T


def forms(A):
    """A in each form that a solver takes, by name."""
    csr = scipy.sparse.csr_array(A)
    entries = csr.tocoo()
    return {
        "numpy": A,
        "jax": jnp.asarray(A),
        "csr": csr,
        "coo_matrix": scipy.sparse.coo_matrix(A),
        "bcoo": BCOO.fromdense(A, nse=csr.nnz + 3),
        "bcsr": BCSR.fromdense(A),
        "sparse": jaxrq.Sparse(entries.data, entries.row, entries.col, A.shape),
        "lineax": lineax.MatrixLinearOperator(jnp.asarray(A)),
        "lineax_sum": lineax.MatrixLinearOperator(jnp.asarray(A) / 2) * 2,
        "closure": lambda v: jnp.asarray(A) @ v,
        "partial": as_function(A),
    }


def as_function(A):
    """`v -> A @ v`, in a form that compiles once for all A of one shape."""
    return jax.tree_util.Partial(jnp.matmul, A)


FORMS = tuple(forms(np.eye(1)))


def surface(size, seed):
    """The cotangent Laplacian and lumped masses of random points on an ellipsoid."""
    points = np.random.default_rng(seed).standard_normal((size, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    faces, points = scipy.spatial.ConvexHull(points).simplices, points * [1.4, 1, 0.8]
    W, areas = 0, 0
    for a, b, c in (np.roll(faces, step, axis=1).T for step in range(3)):
        u, v = points[b] - points[a], points[c] - points[a]
        twice = np.linalg.norm(np.cross(u, v), axis=1)
        W += scipy.sparse.csr_array((np.sum(u * v, 1) / twice / 2, (b, c)), (size, size))
        areas += np.bincount(a, twice / 6, size)
    return scipy.sparse.csgraph.laplacian(W + W.T).tocsr(), scipy.sparse.diags_array(areas).tocsr()
