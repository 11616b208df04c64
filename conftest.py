"""Settings for the tests and for the examples in docstrings and docs."""

import collections
import gc
import importlib.metadata
import os

# Each pytest worker has a core to itself, where a threaded BLAS only waits.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Most of the time goes into compiling, which these flags shorten. The property tests turn them back
# with `as_shipped`, since rounding depends on the generated code.
# The last halves it again, but later versions abort on it, as on any flag that they do not know.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
    + " --xla_cpu_use_fusion_emitters=false"
    * importlib.metadata.version("jaxlib").startswith("0.10."),
)

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_num_cpu_devices", 4)
# Tracing makes millions of objects, which Python would otherwise scan again and again.
gc.set_threshold(50_000, 20, 50)


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="run the tests marked slow too")


def pytest_configure(config):
    if config.getoption("--all"):
        os.environ["JAXRQ_TEST_ALL"] = "1"


def pytest_collection_modifyitems(config, items):
    """Leave out what is marked `slow`, except for the case of each test whose index is `keep`.

    A test that would be left with no case keeps its first.
    """
    if config.getoption("--all"):
        return
    cases = collections.defaultdict(list)
    for item in items:
        if mark := item.get_closest_marker("slow"):
            cases[item.function, mark.kwargs.get("keep")].append(item)
    kept = {group[keep] for (_, keep), group in cases.items() if keep is not None}
    covered = {
        getattr(item, "function", None)
        for item in items
        if item in kept or not item.get_closest_marker("slow")
    }
    kept |= {group[0] for (function, _), group in cases.items() if function not in covered}
    left_out = {item for group in cases.values() for item in group} - kept
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [item for item in items if item not in left_out]


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Each program holds memory mappings, of which a process has a limited number."""
    yield
    jax.clear_caches()


@pytest.fixture
def compilations():
    """A list that gains an entry whenever JAX compiles."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
