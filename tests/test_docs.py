"""The example jobs and the docs' snippets run, and the job reference matches the option models."""

import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from decimal import Decimal
from pathlib import Path

import pytest
from pydantic_core import PydanticUndefined

import fgsmpi
from fgsmpi.job.tables import Output, Sampling, System, Time
from fgsmpi.methods.levels.level_tables import Levels
from fgsmpi.plugin_api.registry import BUILT_IN, Registry
from support import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("plugins/*/README.md"))]
SLOW = ("levels", "bands", "bath", "campaigns", "coupled", "library")
REFERENCE = (ROOT / "docs/jobs.md").read_text(encoding="utf-8")


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def is_same_line(shown, printed):
    """Word by word. Processors differ in rounding, so a number may be off by 2 in its last digit."""

    def is_same(first, second):
        if not all(re.fullmatch(r"-?\d+\.\d+(e[-+]\d+)?", word) for word in (first, second)):
            return first == second
        return abs(Decimal(first) - Decimal(second)) <= 2 * Decimal(10) ** Decimal(first).as_tuple().exponent

    return len(shown) == len(printed) and all(map(is_same, shown, printed))


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[pytest.mark.trial] * (page.stem in SLOW)) for page in filter(blocks, PAGES)],
    ids=lambda page: str(page.relative_to(ROOT)),
)
def test_every_snippet_runs(cli, capsys, monkeypatch, page):
    """In order. One that opens with a file's name is added to that file. `bash` ones need a cluster or an
    installation, and are only parsed. `text` ones are output, which the commands before them must print.
    A command may warn only of what the page announces."""
    monkeypatch.setattr(sys, "path", [str(Path.cwd()), *sys.path])
    for folder in ("jobs", "plugins"):
        Path(folder).symlink_to(ROOT / folder)
    for geometry in ROOT.glob("plugins/*/jobs/*.xyz"):
        shutil.copy(geometry, ".")
    announced = re.findall(r"warns that ([\w ]+)", page.read_text(encoding="utf-8"))
    names, printed = {}, ""
    for language, text in blocks(page):
        if named := re.match(r"# (\w+\.(?:py|toml))", text):
            with Path(named[1]).open("a", encoding="utf-8") as file:
                file.write(text)
        elif language == "python":
            exec(text, names)
            printed += capsys.readouterr().out
        elif language == "sh":
            for line in text.splitlines():
                program, *arguments = shlex.split(line.removeprefix("mpirun -n 2 "))
                done = cli(*arguments)
                assert (program, done.returncode) == ("fgs-mpi", 0), done
                for warning in re.findall(r"^warning: .*", done.stderr, re.M):
                    assert any(words in warning for words in announced), warning
                printed += done.stderr + done.stdout
        elif language == "text":
            lines = list(map(str.split, printed.splitlines()))
            for line in text.splitlines():
                assert any(is_same_line(line.split(), other) for other in lines), f"{line}\nnot in\n{printed}"
        elif language == "toml":
            tomllib.loads(text)
        else:
            assert language == "bash"
            subprocess.run(["bash", "-n"], input=text, text=True, check=True)


def test_the_readme_shows_the_job_that_make_runs():
    (text,) = (text for language, text in blocks(ROOT / "README.md") if language == "toml")
    job = tomllib.loads((ROOT / "jobs/quickstart.toml").read_text(encoding="utf-8"))
    assert tomllib.loads(text) | {"sampling": {"trajectories": Sampling().trajectories}} == job


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings], anchor


def test_the_reference_has_every_key_of_the_tables():
    documented = dict(re.findall(r"^\| `(\w+\.\w+)` \| (.*?) \|", REFERENCE, re.M))
    fields = {"sampling.quantum_axes": None} | {
        f"{table.__name__.lower()}.{name}": field.default
        for table in (System, Sampling, Time, Levels, Output)
        for name, field in table.model_fields.items()
    }
    assert documented.keys() == fields.keys()
    for key, default in fields.items():
        if default not in (None, PydanticUndefined):
            assert tomllib.loads(f"default = {documented[key].strip('`')}") == {"default": default}


@pytest.mark.parametrize(
    "entry", [entry for entry in Registry().entries if entry.source == BUILT_IN], ids=lambda entry: entry.kind
)
def test_the_reference_has_every_key_of_each_kind(entry):
    (cell,) = re.findall(rf"^\| `{entry.kind}` \|(.*?)\|", REFERENCE, re.M)
    documented = {
        name: tomllib.loads(f"default = {default}")["default"] if default else None
        for name, default in re.findall(r"`(\w+)`(?: \((.*?)\))?", cell)
    }
    common = fgsmpi.ObservableOptions.model_fields if entry.family == "observables" else {}
    assert documented == {
        name: field.default if isinstance(field.default, float | str) else None
        for name, field in entry.options.model_fields.items()
        if name not in common
    }
