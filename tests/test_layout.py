"""The rules of the layout."""

import ast
from pathlib import Path

import fgsmpi
from support import ROOT

# Each may import only from those before it.
LAYERS = """version common errors kernels formula result parallel store extension job dynamics sampling
measure problem estimators simulation reference campaign plotting api cli __main__""".split()  # noqa: SIM905
ONLY_IMPORTER = {"mpi4py": "parallel", "h5py": "store", "llvmlite": "kernels", "matplotlib": "plotting"}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_point_downward_and_plugins_use_only_public_names():
    for path in [*ROOT.glob("fgsmpi/**/*.py"), *ROOT.glob("plugins/*/fgsmpi_*/*.py")]:
        room = Path(path.relative_to(ROOT).parts[1]).stem
        for package, *inner in imports(path):
            assert ONLY_IMPORTER.get(package, room) == room, path
            if package == "fgsmpi" and room in LAYERS:
                assert room != "kernels", path
                assert LAYERS.index(inner[0]) <= LAYERS.index(room), path
            elif package == "fgsmpi":
                assert inner[0] in fgsmpi.__all__, path
    assert all(hasattr(fgsmpi, name) for name in fgsmpi.__all__)


def test_no_two_files_share_a_name_and_only_public_ones_are_at_the_top():
    names = [path.name for path in ROOT.glob("fgsmpi/**/[!_]*.py")]
    assert sorted(names) == sorted(set(names))
    assert {path.stem for path in ROOT.glob("fgsmpi/[!_]*.py")} == {"api", "errors", "result", "version"}
