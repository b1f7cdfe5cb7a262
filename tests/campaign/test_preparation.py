"""A potential's preparation: shared among the ranks, and kept beside the result."""

import os
import tomllib
import types
from pathlib import Path

import pytest

import fgsmpi
from support import PROGRAM, launch, small_job, write

PLUGIN = """
import os
import fgsmpi

class Series(fgsmpi.Options):
    terms: int = 5
    failing: int | None = None
    offset: int | None = None
    squares: list[int] | None = None
    processes: list[int] | None = None

    def square(self, k):
        if k == self.failing:
            raise ValueError(f"term {k} is bad.")
        return [(k + self.offset) ** 2] * (k + 1), os.getpid()

    def prepare(self, work):
        if self.squares:
            return self
        if saved := work.load("squares.txt"):
            return self.model_copy(update={"squares": [int(word) for word in saved.split()]})
        outcomes = list(work.map(self.model_copy(update={"offset": 1}).square, range(self.terms)))
        squares = [repeated[-1] for repeated, _ in outcomes]
        work.save("squares.txt", " ".join(map(str, squares)))
        return self.model_copy(update={"squares": squares, "processes": [pid for _, pid in outcomes]})

    def build(self, setup):
        return fgsmpi.Formula(f"x^2 / {sum(self.squares)}", 1, setup.epsilon)

class Plain(Series):
    def prepare(self, first=7):
        return self.model_copy(update={"squares": [first]})

@fgsmpi.hookimpl
def fgsmpi_potentials():
    return {"series": Series, "plain": Plain}
"""


def job(**keys):
    Path("series.py").write_text(PLUGIN)
    document = small_job({"sampling.trajectories": 16, "time.stop": 0})
    return document | {"plugins": ["series.py"], "potential": {"kind": "series"} | keys}


def findings(result):
    return tomllib.loads(result.job)["potential"]


@pytest.mark.mpi
def test_ranks_share_the_calls_and_a_failure():
    done = launch(2, PROGRAM, write(job()))
    assert done.returncode == 0, done.stderr
    found = findings(fgsmpi.load("job.h5"))
    assert found["squares"] == [1, 4, 9, 16, 25]
    assert sorted(map(found["processes"].count, set(found["processes"]))) == [2, 3]
    failed = launch(2, PROGRAM, write(job(failing=3), "bad.toml"))
    assert (failed.returncode, failed.stderr.count("potential: term 3 is bad.")) == (2, 1)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_only_jobs_with_the_same_potential_share_a_file(cli):
    assert findings(fgsmpi.run(job()))["processes"] == [os.getpid()] * 5
    assert cli("check", write(job())).returncode == 0
    assert not list(Path().glob("squares*"))
    Path("results").mkdir()
    fgsmpi.run(job(), output="results/a.h5")
    (file,) = Path("results").glob("squares-*.txt")
    assert file.read_text() == "1 4 9 16 25"
    assert "processes" not in findings(
        fgsmpi.run(job(), overrides={"sampling.seed": 2}, output="results/b.h5")
    )
    assert findings(fgsmpi.run(job(terms=2), output="results/c.h5"))["squares"] == [1, 4]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_preparation_that_does_not_ask_for_work_gets_no_argument():
    assert findings(fgsmpi.run(job(kind="plain")))["squares"] == [7]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_plugin_object_finds_its_file_until_its_code_or_its_data_changes():
    def prepared(code):
        notebook = types.ModuleType("notebook")
        exec("SHIFT = 0\n" + code, vars(notebook))
        result = fgsmpi.run(job() | {"plugins": []}, plugins=[notebook], output="a.h5", overwrite=True)
        return findings(result)["squares"][0], "processes" in findings(result)

    code = PLUGIN.replace("(k + self.offset)", "(k + self.offset + SHIFT)")
    changes = code, code, code + "SHIFT = 1", code.replace("** 2]", "* 7]")
    assert list(map(prepared, changes)) == [(1, True), (1, False), (4, True), (7, True)]
