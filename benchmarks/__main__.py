"""Runs all benchmarks, or those named on the command line."""

import argparse
import importlib
from pathlib import Path

import jax

from .harness import describe_machine

NAMES = (
    "dense",
    "grid",
    "batch",
    "tiny",
    "sparse_product",
    "first_call",
    "trust_region",
    "sweep",
    "multilevel",
    "megapixel",
    "scribbles",
    "folder",
    "step_counts",
    "lbfgs",
    "cutest",
    "training",
    "stability",
    "everyday",
    "minima",
    "datasets",
    "svds",
    "eigsh_sparse",
    "eigsh_constrained",
    "eigsh_dense",
    "refine",
    "eigenvector_steps",
    "stiff",
    "accelerator",
    "soundness",
)
# Parts that can run alone. `stiff_factor` is `run_factor` in `stiff`.
PARTS = (
    "tiny_memory",
    "megapixel_default",
    "everyday_second",
    "datasets_meshes",
    "datasets_graphs",
    "datasets_compile",
    "datasets_batch",
    "stiff_factor",
    "stiff_modes",
    "stiff_sweep",
    "stiff_refine",
    "stiff_trust_region",
    "stiff_compile",
    "stiff_million",
    "training_time",
    "accelerator_counts",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", help=", ".join(NAMES + PARTS))
    parser.add_argument("--photographs", type=Path, metavar="FOLDER", help="for scribbles")
    parser.add_argument("--baseline", type=Path, metavar="FOLDER", help="for first_call")
    options = parser.parse_args()
    names = options.names or NAMES
    if unknown := set(names) - set(NAMES + PARTS):
        parser.error(f"there is no benchmark {', '.join(sorted(unknown))}")
    jax.config.update("jax_enable_x64", True)
    print(describe_machine())
    for name in names:
        source, _, part = name.partition("_") if name in PARTS else (name, "", "")
        module = importlib.import_module(f"{__package__}.{source}")
        print(f"\n== {name}: {module.__doc__.splitlines()[0]}")
        getattr(module, f"run_{part}" if part else "run")(
            *{"scribbles": [options.photographs], "first_call": [options.baseline]}.get(name, [])
        )
        jax.clear_caches()


if __name__ == "__main__":
    main()
