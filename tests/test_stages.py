"""An eager solve compiles only the stages that it runs, and others reuse them."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxrq
from jaxrq._core.stages import Stages
from jaxrq._pencil.choice import TABLE
from tests.matrices import grid_laplacian

N = 18 * 18
GRID = scipy.sparse.coo_array(grid_laplacian(18) + scipy.sparse.diags_array(np.linspace(0, 1, N)))


@pytest.fixture
def operator():
    jax.clear_caches()
    return jaxrq.as_operator(GRID)


def test_a_second_solver_compiles_its_iteration_alone(operator, compilations):
    first = jaxrq.crqopt(operator, np.ones(N), 3.0)
    compilations.clear()
    second = jaxrq.crqopt(operator, np.ones(N), 3.0, solver=jaxrq.LOPCG())
    assert len(compilations) == 1
    assert_allclose(second.value, first.value, rtol=1e-10)


def test_a_gradient_reuses_the_solve(operator, monkeypatch):
    from jaxrq._eigen import eigsh as module

    w, V = jaxrq.eigsh(operator, 1, which="SA")
    monkeypatch.setattr(module, "search", None)  # Tracing the iteration again would now fail.
    slope = jax.grad(lambda A: jaxrq.eigsh(A, 1, which="SA").eigenvalues[0])(operator)
    assert_allclose(np.vdot(slope.data, operator.data), w[0], rtol=1e-10)
    assert_allclose(GRID @ V, w[0] * V, atol=1e-9)


def test_a_small_array_takes_one_program(compilations):
    jax.clear_caches()
    A = jax.device_put(np.diag(np.arange(1.0, 9)) + 0.1)
    compilations.clear()
    w, _ = jaxrq.eigsh(A, 2, which="SA")
    assert len(compilations) == 1
    assert_allclose(w, np.linalg.eigvalsh(A)[:2], rtol=1e-13)


def test_the_level_of_optimisation_is_ours_only_outside_jit(monkeypatch):
    assert Stages.here().level is None  # The tests set one themselves.
    monkeypatch.setenv("XLA_FLAGS", "")
    assert Stages.here().level == (1 if jax.default_backend() == "cpu" else None)

    def lowest(t):
        return jaxrq.eigsh(t * np.diag(np.arange(1.0, 41)), 1, which="SA").eigenvalues[0]

    value, pull_back = jax.vjp(lowest, 2.0)
    assert_allclose([value, jax.jit(lowest)(2.0), *jax.jit(pull_back)(1.0)], [2, 2, 1])


def test_an_array_that_passes_through_a_stage_is_not_copied():
    x = jax.device_put(np.arange(3.0))
    same, doubled, again, word = Stages.here().run(lambda x: (x, y := 2 * x, y, "word"), x)
    assert (same is x, doubled is again, word) == (True, True, "word")
    assert_allclose(doubled, [0, 2, 4])


def test_the_manual_prints_the_table_of_methods():
    page = (Path(__file__).parent.parent / "docs" / "methods.md").read_text(encoding="utf-8")
    printed = re.findall(r"^\| (`.*?) \| (.*?) \| (.*?) \|$", page.split("## When")[0], re.M)
    assert len(printed) == len(TABLE)
    for (names, condition, method), row in zip(printed, TABLE, strict=True):
        assert (tuple(re.findall(r"\w+", names)), condition) == (row.names, row.condition)
        assert row.method.lower() in method.lower()
