"""The code that only a GPU or a TPU is given, run on a CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxrq
from benchmarks import accelerator_jobs as jobs
from benchmarks.host_returns import host_returns
from jaxrq._core.loops import repeat
from jaxrq._core.vectors import power_of_two
from jaxrq._linalg import bands
from tests.matrices import (
    COUPLINGS,
    SPECTRA,
    assert_global_minimum,
    hermitian,
    normal,
    structured_problem,
)
from tests.spectra import KINDS, assert_eigenpairs, pencil


@pytest.fixture
def platform(request, monkeypatch):
    name = getattr(request, "param", "cuda")

    def choose(*arguments, default, **branches):
        return branches.get(name, default)(*arguments)

    monkeypatch.setattr(jax.lax, "platform_dependent", choose)
    monkeypatch.setattr(jax, "default_backend", lambda: name)
    jax.clear_caches()
    yield name
    jax.clear_caches()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_lanczos_finds_the_global_minimum(platform, dtype):
    rng = np.random.default_rng(0)
    for kind in SPECTRA:
        for coupling in COUPLINGS:
            A, C, b = (
                x.astype(dtype) for x in structured_problem(rng, 40, 3, dtype, kind, coupling)
            )
            assert_global_minimum(jaxrq.crqopt(A, C, b, solver=jaxrq.Lanczos()), A, C, b)


@pytest.mark.usefixtures("platform")
@pytest.mark.parametrize("steps", [0, 1, 16, 21])
def test_a_loop_drops_the_steps_past_its_end(steps):
    total = jax.jit(lambda end: repeat(jnp.int32(0), end, lambda i, x: 2 * x + i, jnp.int32(0)))
    assert total(np.int32(steps)) == 2**steps - steps - 1


@pytest.mark.slow(keep=1)
@pytest.mark.parametrize(
    ("job", "sizes", "most"),
    [
        (jobs.crqopt_grid, (50,), 100),
        (jobs.hubs, (1000,), 110),
        (jobs.grid, (30,), 80),
        (jobs.kernel, (300,), 60),
        (jobs.crqopt_batch, (300, 4), 12),
    ],
)
def test_a_solve_seldom_returns_to_the_host(job, sizes, most):
    job = job(*sizes)
    counts, found = host_returns(job.solve, *job.inputs)
    assert job.error(found) < job.tolerance
    assert 0 < counts.total() <= most


@pytest.mark.slow
@pytest.mark.parametrize(("lanes", "n"), [(300, 15), (5000, 3)])
def test_a_batch_returns_to_the_host_twice_whatever_its_size(lanes, n):
    job = jobs.eigsh_batch(lanes, n)
    counts, found = host_returns(job.solve, *job.inputs)
    assert job.error(found) < job.tolerance
    assert counts.total() == 2


@pytest.mark.slow
@pytest.mark.usefixtures("platform")
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_eigsh_finds_every_spectrum_of_an_array(dtype):
    for seed, kind in enumerate(KINDS):
        A = pencil(np.random.default_rng(seed), kind, 260, dtype).astype(dtype)
        if (kind, dtype) != ("spike", np.float32):  # Rounding has drowned all but one.
            assert_eigenpairs(jaxrq.eigsh(A, 3), A, which="LM")


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_the_dense_solver_needs_no_eigendecomposition_in_the_easy_case(
    platform, dtype, monkeypatch
):
    monkeypatch.setattr(jax.lax.linalg, "eigh", lambda A, **_: (np.nan * A, np.nan * A[0].real))
    A, C, b = structured_problem(np.random.default_rng(0), 260, 1, dtype, "uniform", "easy")
    assert_global_minimum(jaxrq.crqopt(A, C, b, solver=jaxrq.Dense()), A, C, b)


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"], indirect=True)
def test_grqi_refines_eigenvectors_of_an_array(platform):
    rng = np.random.default_rng(0)
    A = hermitian(rng, 20, np.complex128)
    values, vectors = np.linalg.eigh(A)
    solution = jaxrq.grqi(A, vectors[:, 5:7] + 1e-3 * normal(rng, (20, 2)))
    assert_allclose(solution.eigenvalues, values[5:7], atol=1e-13)


def test_a_tridiagonal_solve_pivots_and_passes_a_singular_matrix(monkeypatch):
    # The path with 5 nodes has no diagonal, and the null vector (1, 0, -1, 0, 1).
    A, B = np.array([[0.0] * 5, [1, 1, 1, 1, 0]]), np.array([[1.0] * 5, [0] * 5])
    matrix, rhs = scipy.linalg.toeplitz([0.0, 1, 0, 0, 0]), normal(np.random.default_rng(0), (5, 2))

    def solve(*shifts):
        return np.asarray(bands._solve_on_gpu(*map(jnp.asarray, (A, B, shifts, rhs))))

    x = solve(0.3, 0.0)
    assert_allclose(matrix @ x[:, 0] - 0.3 * x[:, 0], rhs[:, 0])
    assert_allclose(x[:, 1] / x[0, 1], [1, 0, -1, 0, 1], atol=1e-14)

    monkeypatch.setattr(bands, "_solve_banded", lambda *arguments: np.nan * arguments[-1])
    x = solve(0.3, -1.4)
    assert_allclose(matrix @ x - x * np.array([[0.3, -1.4]]), rhs)


@pytest.mark.parametrize("platform", ["tpu"], indirect=True)
def test_powers_of_two_without_the_bits_of_a_float64(platform):
    sizes = jnp.array([0, np.inf, np.nan, 1, 4 - 1e-15, 4, 5, 3e-30])
    assert power_of_two(sizes).tolist() == [1, 1, 1, 1, 2, 4, 4, 2.0**-99]


@pytest.mark.slow
@pytest.mark.usefixtures("platform")
def test_few_or_many_declined_lanes_of_nested_maps():
    solve = jax.jit(jax.vmap(jax.vmap(lambda A, t: jaxrq.eigsh(t * A, 2), (None, 0)), (0, None)))
    A, t = (
        np.stack([hermitian(np.random.default_rng(i), 3) for i in range(150)]),
        np.array([1.0, 2]),
    )
    for count in (1, 100):
        A[-count:] = np.diag([3.0, 1, 3])
        found, values = solve(A, t), np.linalg.eigvalsh(A)
        largest = np.sort(np.take_along_axis(values, np.argsort(abs(values))[:, 1:], 1))
        assert_allclose(found.eigenvalues, largest[:, None] * t[:, None], rtol=1e-13)
        assert found.repeated.sum() == 4 * count
