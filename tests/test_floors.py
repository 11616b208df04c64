"""A module imports only from the floors below it, and from its own without cycles."""

import ast
import graphlib
import importlib.util
import re
from pathlib import Path

import jaxrq

ROOT = Path(jaxrq.__file__).parent
FLOORS = ["_ground", "_kernels", "_problems", "_applications"]
MODULES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts): path
    for floor in FLOORS
    for path in (ROOT / floor).rglob("*.py")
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


def test_no_module_imports_from_above():
    for module in MODULES:
        allowed = FLOORS[: FLOORS.index(module.split(".")[1]) + 1]
        for name in imports(module):
            if name.split(".")[0] == "jaxrq":
                assert name.partition(".")[2].split(".")[0] in allowed, (module, name)


def test_there_are_no_cycles():
    graph = {module: set(imports(module)) & set(MODULES) for module in MODULES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES) > 100


def test_only_public_interfaces_of_the_dependencies_are_imported():
    private = re.compile(r"(jax|jaxlib|optax|equinox)(\.\w+)*\.(_|internal)")
    assert not [name for module in MODULES for name in imports(module) if private.match(name)]
