"""The names of docs/python.md exist, cover what the manual and the examples use, and take what they took."""

import ast
import inspect
import re
import tomllib
from importlib.metadata import version
from pkgutil import resolve_name

import pytest

from tests.commands import run
from tests.conftest import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
PACKAGES = PROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RELEASED = (ROOT / "tests/released_names.txt").read_text().splitlines()[1:]

_LIST = (ROOT / "docs/python.md").read_text().partition("## Public names")[2]
PUBLIC = {
    f"{module}.{name}"
    for module, names in re.findall(r"(?m)^\| `([\w.]+)` \| (.*?) \|", _LIST)
    for name in re.findall(r"`(\w+)`", names)
}


def imported(code):
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.ImportFrom | ast.Import):
            module = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (name for each in node.names if (name := module + each.name).split(".")[0] in PACKAGES)


def test_each_public_name_imports():
    assert len(PUBLIC) > 50
    assert all(resolve_name(name) is not None for name in PUBLIC)


@pytest.mark.parametrize("module", ["ied.analyze", "logic.core.element", "testgen.simulator"])
def test_all_that_a_face_exports_is_listed(module):
    assert {f"{module}.{name}" for name in resolve_name(module).__all__} <= PUBLIC


def test_the_manual_and_the_examples_import_only_public_names():
    codes = [code for page in PAGES for code in re.findall(r"(?s)```python\n(.*?)```", page.read_text())]
    codes += [path.read_text() for path in (ROOT / "examples").glob("*.py")]
    used = {name for code in codes for name in imported(code)}
    assert "ied.analyze.play" in used
    assert used - PUBLIC == set()


@pytest.mark.parametrize("entry", RELEASED, ids=lambda entry: entry.partition("(")[0])
def test_a_released_name_is_listed_and_takes_its_released_arguments(entry):
    name, call, listed = entry.removesuffix(")").partition("(")
    owner, found = name.rpartition(".")[0], resolve_name(name)
    assert {name, owner} & PUBLIC
    if not call:
        return
    signature = inspect.signature(found)
    own = ["self"] if "self" in signature.parameters else []
    by_place, _, by_name = ([word for word in part.split(", ") if word] for part in listed.partition("*"))
    places, names = (own + [word.rstrip("=") for word in by_place], [word.rstrip("=") for word in by_name])
    # In the same order, under the same names, and with no more of them required.
    bound = signature.bind(*places, **{key: key for key in names}).arguments
    assert bound == {key: key for key in places + names}
    signature.bind(**{key: key for key in own + by_place + by_name if not key.endswith("=")})


@pytest.mark.parametrize("command", PROJECT["project"]["scripts"])
def test_a_command_tells_its_version(command):
    assert run(command, "--version").stdout == f"{command} {version('hvdc-ied')}\n"


def test_the_changelog_begins_with_this_version():
    assert re.findall(r"(?m)^## (\S+)", (ROOT / "CHANGELOG.md").read_text())[0] == PROJECT["project"]["version"]
