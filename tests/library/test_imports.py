"""Modules depend on each other in one direction only."""

import ast
from graphlib import TopologicalSorter

from tests.data import ROOT

MODULES = {
    ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for package in (ROOT / "auvspde", ROOT / "service" / "auvspde_service")
    for path in package.rglob("*.py")
}


def imported_by(path):
    """Also inside functions and under TYPE_CHECKING, which hide a circle from Python alone."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import, which is not followed"
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                yield submodule if submodule in MODULES else node.module


def test_no_modules_import_each_other_in_a_circle():
    graph = {name: MODULES.keys() & set(imported_by(path)) for name, path in MODULES.items()}
    TopologicalSorter(graph).prepare()  # raises CycleError, which lists the circle
