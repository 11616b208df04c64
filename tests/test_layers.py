"""A package imports only from those before it, and no module imports in a cycle."""

import ast
import graphlib
import importlib.util
import re
from pathlib import Path

import jaxrq

ROOT = Path(jaxrq.__file__).parent
LAYERS = [
    ["_core"],
    ["_operators"],
    ["_linalg"],
    ["_pencil"],
    ["_batches"],
    ["_constrained", "_eigen", "_factorize", "_optimize", "_real", "_sparse_batch"],
    ["quotients", "angles", "bounds", "gallery"],
    ["_cuts"],
    ["_cli"],
    ["__init__", "__main__", "_problems"],
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names}
MODULES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts): path
    for path in ROOT.rglob("*.py")
}


def imports(module):
    """The full name of everything that the module imports."""
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            name = "." * node.level + (node.module or "")
            source = importlib.util.resolve_name(name, module.rpartition(".")[0])
            yield from [source, *(f"{source}.{alias.name}" for alias in node.names)]


def test_no_module_imports_from_a_later_layer_or_from_beside_its_own():
    for module in MODULES:
        own = module.split(".")[1]
        for name in imports(module):
            if name.startswith("jaxrq.") and (other := name.split(".")[1]) in RANK:
                assert other == own or RANK[other] < RANK[own], (module, name)


def test_there_are_no_cycles():
    graph = {module: set(imports(module)) & set(MODULES) for module in MODULES}
    assert "jaxrq._core.vectors" in graph["jaxrq._linalg.cg"]
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)


def test_only_public_interfaces_of_the_dependencies_are_imported():
    private = re.compile(r"(jax|jaxlib|optax|equinox)(\.\w+)*\.(_|internal)")
    assert not [name for module in MODULES for name in imports(module) if private.match(name)]
