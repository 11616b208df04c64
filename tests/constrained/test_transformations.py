"""`crqopt` as a citizen of JAX: compilation, batching, memory, sharding and precision."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jaxrq
from tests.matrices import (
    SMALL_A,
    SMALL_C,
    as_function,
    generic_problem,
    normal,
    structured_problem,
)


@pytest.mark.slow(keep=-1)
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, as_function])
def test_a_second_call_compiles_nothing(form, compilations):
    def solve(seed, rtol):
        A, C, b = generic_problem(np.random.default_rng(seed), 11, 2)
        return jaxrq.crqopt(form(A), C, b, solver=jaxrq.Lanczos(), rtol=rtol, atol=rtol / 100)

    assert solve(0, 1e-9).success
    assert compilations
    compilations.clear()
    assert solve(1, 1e-8).success
    assert not compilations


def test_a_second_gradient_compiles_nothing(compilations):
    gradient = jax.grad(lambda b: jaxrq.crqopt(SMALL_A, SMALL_C, b).vector[1])
    gradient(0.5)
    compilations.clear()
    assert float(gradient(0.6)) == pytest.approx(0.75)
    assert not compilations


def test_scan_with_a_traced_mask():
    def step(_, mask):
        return None, jaxrq.crqopt(np.diag([1.0, 2, 3]), fixed=mask).value

    masks = np.array([[False, False, False], [True, False, False], [True, True, False]])
    assert_allclose(jax.lax.scan(step, None, masks)[1], [1, 2, 3], rtol=1e-14)


def test_equal_calls_give_equal_results():
    first, second = (jaxrq.crqopt(np.eye(5), solver=jaxrq.Lanczos()).vector for _ in range(2))
    assert np.array_equal(first, second)


@pytest.mark.slow
def test_history_follows_each_lane():
    A, C, b = generic_problem(np.random.default_rng(0), 40, 3)

    def solve(rtol):
        return jaxrq.crqopt(A, C, b, solver=jaxrq.Lanczos(), rtol=rtol, max_steps=90, history=True)

    batch = jax.vmap(solve)(np.array([1e-3, 1e-10]))
    assert batch.history.value.shape == batch.history.residual.shape == (2, 91)
    assert batch.num_steps[0] < batch.num_steps[1]
    for lane, steps in enumerate(np.asarray(batch.num_steps)):
        value, residual = batch.history.value[lane], batch.history.residual[lane]
        assert np.array_equal(np.isnan(value), np.arange(91) > steps)
        assert np.array_equal(np.isnan(residual), np.arange(91) > steps)
        assert (value[steps], residual[steps]) == (batch.value[lane], batch.residual[lane])
        assert np.all(np.diff(value[: steps + 1]) <= 1e-13)

    short = jaxrq.crqopt(A, C, b, solver=jaxrq.Lanczos(), max_steps=3, throw=False)
    assert short.history is None
    assert_allclose(batch.history.value[1, 3], short.value, rtol=1e-12)
    assert_allclose(batch.history.residual[1, 3], short.residual, rtol=1e-10)


@pytest.mark.slow(keep=-1)
def test_progress_goes_to_standard_error(solver, capsys):
    jax.block_until_ready(jaxrq.crqopt(SMALL_A, SMALL_C, 0.6, solver=solver, progress=True))
    jax.effects_barrier()
    printed = capsys.readouterr()
    assert "crqopt: step 1, residual" in printed.err
    assert printed.out == ""


@pytest.mark.slow(keep=-1)
@pytest.mark.parametrize("basis_size", [0, 5])
def test_num_matvecs_counts_the_products(basis_size):
    A, C, b = structured_problem(np.random.default_rng(0), 30, 2, np.float64, "uniform", "hard")
    products = []

    def product(v):
        jax.debug.callback(lambda: products.append(1))
        return A @ v

    solution = jaxrq.crqopt(product, C, b, solver=jaxrq.Lanczos(basis_size=basis_size))
    jax.block_until_ready(solution)
    jax.effects_barrier()
    assert solution.num_matvecs == len(products)


def path_laplacian(potential):
    return lambda v: (2 + potential) * v - jnp.pad(v[1:], (0, 1)) - jnp.pad(v[:-1], (1, 0))


def test_memory_does_not_grow_with_the_steps():
    n = 1_000_000

    def loss(potential, C):
        return jaxrq.crqopt(path_laplacian(potential), C, 0.5, max_steps=10_000).vector[0]

    vector = jax.ShapeDtypeStruct((n,), np.float64)
    memory = jax.jit(jax.grad(loss)).lower(vector, vector).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 50 * 8 * n


@pytest.mark.slow
@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
def test_sharded_vectors_stay_sharded(axis_type):
    n, rng = 4096, np.random.default_rng(0)
    d, C = rng.uniform(1, 2, n), normal(rng, (n, 2))
    b, mask = np.array([20.0, -10.0]), np.arange(n) % 100 == 0

    @jax.jit
    def solve(d, C, mask):
        A = jax.tree_util.Partial(jnp.multiply, d)
        return jaxrq.crqopt(A, C, b, fixed=mask, fixed_values=0.01, throw=False)

    mesh = jax.make_mesh((4,), ("rows",), axis_types=(axis_type,), devices=jax.devices("cpu"))
    rows = NamedSharding(mesh, PartitionSpec("rows"))
    with jax.set_mesh(mesh):
        sharded = jax.device_put((d, C, mask), rows)
        program = solve.lower(*sharded).compile()
        solution = program(*sharded)
    assert solution.success
    assert solution.vector.sharding.is_equivalent_to(rows, 1)
    assert not re.search(r"\d{3}\]\S* all-gather", program.as_text())
    assert_allclose(solution.vector, solve(d, C, mask).vector, atol=1e-8)


def test_default_precision_without_x64():
    with jax.enable_x64(False):
        solution = jaxrq.crqopt(SMALL_A, SMALL_C, 0.6, solver=jaxrq.Lanczos())
    assert solution.vector.dtype == np.float32
    assert float(solution.value) == pytest.approx(1.04, rel=1e-6)


@pytest.mark.slow
def test_a_long_vector_in_single_precision():
    n = 200_000
    d = np.random.default_rng(0).uniform(1, 2, n).astype(np.float32)
    solution = jaxrq.crqopt(scipy.sparse.diags_array(d), np.ones(n, np.float32), 0.999 * n**0.5)
    v = np.asarray(solution.vector, np.float64)
    force = (d - float(solution.multiplier)) * v
    assert np.linalg.norm(force - force.mean()) < 1e-5
    assert_allclose([v @ v, v.sum() / n**0.5], [1, 0.999], atol=1e-6)
    assert solution.multiplier < 1
