"""The rules of the layout, beside those on imports that pyproject.toml gives to import-linter."""

import ast
import re

import fgsmpi
from fgsmpi.methods import METHODS
from support import ROOT


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_plugins_use_only_public_names():
    for path in ROOT.glob("plugins/*/fgsmpi_*/**/*.py"):
        for package, *inner in imports(path):
            assert package != "fgsmpi" or not inner or inner[0] in fgsmpi.__all__, path
    assert all(hasattr(fgsmpi, name) for name in fgsmpi.__all__)


def test_no_two_files_share_a_name_and_only_public_ones_are_at_the_top():
    names = [path.name for path in ROOT.glob("fgsmpi/**/[!_]*.py")]
    assert sorted(names) == sorted(set(names))
    assert {path.stem for path in ROOT.glob("fgsmpi/[!_]*.py")} == {"api", "errors", "result", "version"}


def code_words(path):
    """Its names, attributes and whole strings. A message that mentions a method asks nothing."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        for field in ("id", "attr", "arg", "name", "value"):
            word = getattr(node, field, None)
            is_declaration = isinstance(getattr(node, "ctx", None), ast.Store)
            if isinstance(word, str) and not is_declaration:
                yield word


def test_only_the_methods_know_which_one_is_running():
    names = {*METHODS, *(method.__name__ for method in METHODS.values()), "estimator", "METHODS"}
    # A plot's contours have levels too.
    allowed = {"maps.py": {"levels"}, "reader.py": {"METHODS"}}
    for path in ROOT.glob("fgsmpi/**/*.py"):
        if path.relative_to(ROOT).parts[1] not in (
            "methods",
            "compat",
            "potentials",
            "states",
            "observables",
        ):
            assert names & set(code_words(path)) <= allowed.get(path.name, set()), path
            assert not re.search(r"fgsmpi\.methods\.", path.read_text(encoding="utf-8")), path


def test_the_tests_import_nothing_from_the_benchmarks():
    for path in [*ROOT.glob("tests/**/*.py"), *ROOT.glob("plugins/*/tests/*.py")]:
        assert "benchmarks" not in {package for package, *_ in imports(path)}, path
