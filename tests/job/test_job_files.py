"""Jobs as people save and type them, and the messages for their mistakes."""

import contextlib
import tomllib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from driving import run
from fgsmpi import JobError
from fgsmpi.job.defaults import complete
from fgsmpi.job.overrides import parse_setting, sweep_points, with_values
from fgsmpi.job.reader import read_job
from fgsmpi.job.source import parse_document, read_document
from fgsmpi.job.tables import seconds
from fgsmpi.plugin_api.encodings import decode
from support import assert_same, every_observable, small_job, write

CLEAN = """# Schrödinger
[system]
epsilon = 0.02
[potential]
kind = "formula"
formula = "2*x^2 - cos(pi*x)"
[initial]
kind = "gaussian"
position = -0.5
[sampling]
trajectories = 100
sequence = "random"
[time]
stop = 0.3
[[observe]]
kind = "position"
"""


def result_of(data):
    Path("job.toml").write_bytes(data)
    return run(read_document(Path("job.toml")))


@pytest.mark.parametrize(
    "data",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("= 100", "= 1e2").encode(),
        CLEAN.replace('"gaussian"', '"Gaussian"').replace('"random"', '"RANDOM"').encode(),
        CLEAN.replace("2*x^2 - cos(pi*x)", "2×x² − cos(π·x)").encode(),
        CLEAN.replace("2*x^2", "2×x²").encode("cp1252"),
        CLEAN.replace("= -0.5", "=\u00a0−0.5").encode(),
        CLEAN.replace("0.02", '"1/50"').encode(),
    ],
    ids=range(12),
)
def test_variants_give_the_clean_result(data):
    assert_same(result_of(data), result_of(CLEAN.encode()), 0)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2*x^2", "2x^2", r"potential.formula.*write 2\*x"),
        ("0.02", "0,02", "comma marks decimals"),
        ("-0.5", '"-0,5"', "initial.position.*comma marks decimals"),
        ('"gaussian"', "“gaussian”", "Curly quotes"),
        ("[time]", '[output]\nfile = "C:\\Users\\out.h5"\n[time]', "backslash"),
        ("[time]", '[output]\nfile = "runs\\new.h5"\n[time]', "output.file.*backslashes"),
        ("0.02", "1/50", "need quotes"),
        ("# Schr", "```toml\n# Schr", "Take out the ```"),
        ("= 0.3", "= 20 fs", "with a unit needs quotes"),
        ("0.02", "nan", "system.epsilon.*finite"),
        ("= 100", "= 100.5", "whole number"),
        ("= 100", "= true", "expected a number"),
    ],
)
def test_what_is_ambiguous_is_named(old, new, message):
    with pytest.raises(JobError, match=f"(?s){message}"):
        result_of(CLEAN.replace(old, new).encode())


def test_all_mistakes_come_at_once():
    mistakes = {"sampling.trajectorys": 5, "system.epsilon": -1, "initial.kind": "gausian", "tmie": {}}
    with pytest.raises(JobError) as caught:
        run(small_job(mistakes | {"potential.formula": "k*x", "observe[1].evry": 1}))
    for line in (
        "sampling.trajectorys is not a known key. Did you mean trajectories?",
        "system.epsilon: must be positive",
        "initial.kind: 'gausian' is not a known kind. Did you mean gaussian?",
        "tmie is not a known key. Did you mean time?",
        "potential.formula: k is not defined",
        "observe[1].evry is not a known key. Did you mean every?",
    ):
        assert line in str(caught.value)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"time.step": 1e-12}, "time.step.*limit"),
        ({"observe[1].every": 1e-9}, "every.*limit"),
        ({"observe": [{"kind": "density", "grid": [[0, 1, 10**5]] * 2}]}, "limit.*grid points"),
        ({"observe": [{"kind": "density", "grid": [[0, 1, 10**9]], "every": 0.001}]}, "observe.*memory"),
        ({"sampling.trajectories": 10**11, "sampling.batch": "all"}, "memory"),
        ({"system.dimension": 10**6}, "system.dimension"),
        ({"system.epsilon": "9**9**9"}, "limit"),
        ({"observe": [{"kind": "expectation", "formula": "(x + p)^900"}]}, "limits"),
        ({"observe": [{"kind": "expectation", "formula": "cos(x)"}]}, "polynomial"),
        ({"observe": [{"kind": "norm", "times": [2]}]}, "between 0 and time.stop"),
        ({"observe": [{"kind": "norm"}, {"kind": "norm"}]}, "norm is taken"),
        ({"observe": [{"kind": "norm", "name": "a/b"}]}, "cannot name a group"),
        ({"observe": [{"kind": "spectrum", "every": 0.5}]}, "fold peaks"),
        ({"sampling.replicas": 2}, "sampling.replicas"),
    ],
)
def test_limits_and_contradictions(settings, message):
    with pytest.raises(JobError, match=message):
        run(small_job(settings))


def test_limits_on_files_and_sweeps():
    Path("huge.toml").write_bytes(b"#" * 17 * 2**20)
    with pytest.raises(JobError, match="larger than the limit"):
        read_document(Path("huge.toml"))
    with pytest.raises(JobError, match="past the limit"):
        sweep_points({"sweep": {f"key{index}": list(range(100)) for index in range(9)}})


def test_defaults_follow_from_the_rest_of_the_job():
    def filled(settings):
        return tomllib.loads(run(small_job(settings)).job)

    job = filled({"potential.formula": "x^2 + z^2", "sampling.trajectories": 50})
    assert job["system"]["dimension"] == 3
    assert (job["sampling"]["trajectories"], job["sampling"]["frozen_exponent"]) == (64, 1.4)
    observed = [{"kind": "autocorrelation"}, {"kind": "norm"}, {"kind": "density", "grid": [[-2, 2, 99]]}]
    assert [filled({"observe": observed[:count]})["sampling"]["power"] for count in (1, 2, 3)] == [2, 1.3, 1]


def test_set_reaches_any_key():
    texts = ["time.stop=2", "initial.position[2]=-pi", "observe.norm.every=0.25", "sampling.sequence=random"]
    job = with_values(every_observable(), dict(map(parse_setting, texts)))
    assert (job["time"]["stop"], job["initial"]["position"]) == (2, [0.6, "-pi"])
    assert (job["observe"][3]["every"], job["sampling"]["sequence"]) == (0.25, "random")


def test_wall_times():
    assert list(map(seconds, ["30s", "15m", "1h30m", "01:30:00", "2-12:00:00"])) == [
        30,
        900,
        5400,
        5400,
        216000,
    ]
    with pytest.raises(ValueError, match="expected a time"):
        seconds("10:30")


def dotted_keys(value, key=""):
    entries = (
        value.items() if isinstance(value, dict) else enumerate(value, 1) if isinstance(value, list) else ()
    )
    for name, entry in entries:
        inner = f"{key}[{name}]" if isinstance(name, int) else f"{key}.{name}".lstrip(".")
        yield from (inner, *dotted_keys(entry, inner))


MIXTURE = {
    "kind": "mixture",
    "components": [
        {"kind": "gaussian", "position": 0, "exponent": [[1, 0], [0, 1]], "coefficient": [1, 2]},
        {
            "kind": "wkb",
            "amplitude": "a*x",
            "phase": "y",
            "parameters": {"a": 1},
            "support": [[0, 1], [0, 1]],
        },
    ],
}
RICH = every_observable({"initial": MIXTURE, "output.checkpoint_every": "1h", "time.step": 0.1})
VALUES = st.recursive(
    st.one_of(st.booleans(), st.integers(), st.floats(), st.text(max_size=6), st.dates(), st.times())
    | st.sampled_from(["x", "wkb", "gaussian", "norm", "1/0", 0, -1, 10**400]),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["kind", "a", "grid"]), inner)
    ),
    max_leaves=5,
)


@given(st.dictionaries(st.sampled_from(list(dotted_keys(RICH))), VALUES, min_size=1, max_size=2))
def test_any_values_give_a_valid_job_or_a_clean_refusal(settings):
    with contextlib.suppress(JobError):
        job = complete(read_job(with_values(RICH, settings), Path()))
        assert job.system.epsilon > 0
        assert job.sampling.trajectories % job.sampling.replicas == 0
        assert job.fingerprint()["time.stop"] >= 0


@given(st.integers(0, len(CLEAN)), st.integers(0, 4), st.binary(max_size=3))
def test_any_damage_to_a_file_gives_a_valid_job_or_a_clean_refusal(place, length, inserted):
    data = CLEAN.encode()
    with contextlib.suppress(JobError):
        document = parse_document(decode(data[:place] + inserted + data[place + length :]))
        assert complete(read_job(document, Path())).system.dimension >= 1


def test_paths_are_relative_to_the_job(cli):
    Path("jobs").mkdir()
    write(small_job({"output.file": "named.h5"}), "jobs/a.toml")
    write(small_job(), "jobs/b.toml")
    assert cli("jobs/a.toml").returncode == cli("jobs/b.toml").returncode == 0
    assert sorted(map(str, Path().rglob("*.h5"))) == ["b.h5", "jobs/named.h5"]
