"""Under `vmap`, two independent LAPACK calls can wait for each other for ever. Ours must not."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrq
from tests.test_lapack_order import compiled_for_cpu, unordered_calls


def loss_of_angles(A):
    return jnp.sum(jaxrq.principal_angles(A[:, :16], A[:, 16:]) ** 2)


def loss_of_quotient(A):
    return jaxrq.trace_quotient(A, A[:, :30])


def loss_of_eigenpair(A):
    return jaxrq.real_eigenpair(A, np.eye(32, dtype=A.dtype)[0], throw=False).eigenvector[1]


@pytest.mark.slow
def test_a_large_batch_returns_with_its_gradient():
    environment = os.environ | {
        "PYTHONPATH": str(Path(__file__).parents[1]),
        "JAX_PLATFORMS": "cpu",
    }
    subprocess.run([sys.executable, "-P", __file__], check=True, timeout=240, env=environment)


if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):  # With more threads than calls, none would wait.
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    noise = np.random.default_rng(0).normal(size=(300, 32, 32))
    matrices = np.float32(np.diag(np.r_[1, np.linspace(2, 3, 31)]) + noise / 50)
    for loss in (loss_of_angles, loss_of_quotient, loss_of_eigenpair):
        batch = compiled_for_cpu(jax.vmap(jax.value_and_grad(loss)), matrices)
        assert not unordered_calls(batch.as_text())
        for _ in range(3):
            assert all(np.isfinite(part).all() for part in batch(matrices))
