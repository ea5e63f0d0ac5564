"""What is promised to programs: the public names, and the packages that they need."""

import ast
import json
import re
import sys
import tomllib
from importlib.metadata import packages_distributions

import pytest

from auvspde_service.commands.app import app
from tests import surface
from tests.data import ROOT

PACKAGES = ROOT / "auvspde", ROOT / "service" / "auvspde_service"
SOURCES = {path: path.read_text() for package in PACKAGES for path in package.rglob("*.py")}


@pytest.fixture(params=["v1", "v2", "v3"])
def release(request):
    return json.loads((ROOT / "tests" / "fixtures" / request.param / "surface.json").read_text())


def test_every_call_that_a_release_took_is_still_taken(release):
    present = surface.names()
    assert release["names"].keys() - present.keys() == set()
    for name, released in release["names"].items():
        old, new = released.split(), present[name].split()
        old_order, new_order = (
            [each.rstrip("?") for each in listed if each[0] != "*"] for listed in (old, new)
        )
        assert new_order[: len(old_order)] == old_order, name
        assert {each.strip("*?") for each in old} <= {each.strip("*?") for each in new}, name
        assert {each for each in new if each[-1] != "?"} <= set(old), name


def test_every_released_flag_is_still_taken(release):
    present = surface.flags(app)
    for command, released in release["flags"].items():
        assert set(released.split()) <= set(present[command].split()), command


def test_the_reference_page_lists_exactly_the_public_names():
    listed = {}
    for section in (ROOT / "docs" / "library.md").read_text().split("\n### ")[1:]:
        first_columns = " ".join(re.findall(r"^\| (`.*?) \|", section, re.MULTILINE))
        listed[section.split()[0]] = set(re.findall(r"`(\w+)`", first_columns))
    public = {module.__name__: set(module.__all__) for module in surface.public_modules()}
    for repeat in ("auvspde.emulator", "auvspde.posterior"):
        assert public.pop(repeat) <= public["auvspde"]
    assert listed == public


def test_every_package_that_the_source_imports_is_declared():
    def plain(requirement):
        return re.match(r"[\w-]+", requirement)[0].lower().replace("_", "-")

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [group for name, group in project["optional-dependencies"].items() if name != "dev"]
    declared = {plain(each) for group in (project["dependencies"], *extras) for each in group}
    imported = set()
    for node in (node for text in SOURCES.values() for node in ast.walk(ast.parse(text))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            names = (
                [node.module] if isinstance(node, ast.ImportFrom) else [a.name for a in node.names]
            )
            imported |= {name.partition(".")[0] for name in names}
    imported -= {*sys.stdlib_module_names, *(package.name for package in PACKAGES)}
    providers = packages_distributions()
    assert {name for name in imported if not declared & {*map(plain, providers[name])}} == set()
