"""Notes and warnings say the same in the log, in a result and in `show`, in any units."""

import pickle
import re
from pathlib import Path

import numpy as np
import pytest

import fgsmpi
from driving import run
from fgsmpi.units.messages import in_units
from support import small_job, write

FEMTOSECOND = 41.341373335
PLUGIN = """
import fgsmpi
class Well(fgsmpi.Options):
    def build(self, setup):
        setup.warnings.append("the pulse peaks at t = 50 fs, near 1600 cm⁻¹ {sic}")
        setup.notes.append(fgsmpi.Message("echo", "an echo at t = {t:.4g time}", t=413.41373335))
        return fgsmpi.Formula("0.1*x^2 + 0.2*x^4", 1, 1)
@fgsmpi.hookimpl
def fgsmpi_potentials(): return {"well": Well}
"""


def test_the_log_and_show_agree_and_a_plugins_text_is_left_alone(cli):
    Path("well.py").write_text(PLUGIN, encoding="utf-8")
    settings = {
        "system": {"units": "atomic", "mass": 1700},
        "potential": {"kind": "well"},
        "plugins": ["well.py"],
    }
    settings |= {"time": {"stop": "6 fs", "step": "2 fs"}, "output.units": {"time": "fs", "energy": "eV"}}
    log = cli(write(small_job(settings | {"initial.exponent": 20, "observe": [{"kind": "norm"}]}))).stderr
    shown, stored = cli("show", "job.h5").stdout, fgsmpi.load("job.h5")
    for text in (log, shown, "\n".join(stored.warnings + stored.notes)):
        assert "the pulse peaks at t = 50 fs, near 1600 cm⁻¹ {sic}" in text
        assert "an echo at t = 10 fs" in text
        assert re.search(r'the time step 2 fs is too long.*Try time.step = "[\d.]+ fs"', text)
    assert "3 steps of up to 2 fs" in log
    assert log.count("the time step 2 fs") == 1
    other = cli("show", "job.h5", "--units", "time=ps").stdout
    assert ("an echo at t = 0.01 ps" in other, "the time step 0.002 ps" in other) == (True, True)


def test_a_message_keeps_its_data_and_may_hold_another():
    inner = fgsmpi.Message("", "{t:.3g time}", t=2 * FEMTOSECOND)
    message = pickle.loads(
        pickle.dumps(fgsmpi.Message("topic", "'{name}' at {when}", name="{a}", when=inner))
    )
    assert (message, message.topic) == ("'{a}' at 82.7", "topic")
    assert in_units(in_units(message, {"time": "ps"}), {"time": "fs"}) == "'{a}' at 2 fs"


class Damped(fgsmpi.SeriesObservable):
    """∫ C(t) exp(−2t) dt"""

    is_autocorrelation, shorter_run = True, "a faster decay"

    def __init__(self, setup):
        self._initial = setup.initial

    def fading(self, times):
        return np.exp(-2 * times)

    def values(self, packets):
        return np.exp(self._initial.log_overlap(packets.position, packets.momentum)).conj()

    def transform(self, times, series):
        return np.trapezoid(series * self.fading(times), times)[:, None]


class DampedPlugin:
    class Options(fgsmpi.ObservableOptions):
        def build(self, setup):
            return Damped(setup)

    @fgsmpi.hookimpl
    def fgsmpi_observables(self):
        return {"damped": self.Options}


def test_a_damped_observable_works_under_a_drive_and_gives_its_own_advice():
    settings = {"potential.formula": "0.6*x^2 + 0.2*x^4 + 0.1*x*sin(3*t)", "time.step": 0.01}
    job = small_job(settings | {"observe": [{"kind": "damped"}, {"kind": "autocorrelation"}]})
    result = run(job, plugins=[DampedPlugin()])
    history = result["autocorrelation"]
    expected = np.trapezoid(history.value * np.exp(-2 * history.time), history.time)
    assert (result["damped"].value[0], result.warnings) == (pytest.approx(expected), ())
    barrier = {
        "potential.formula": "-3*x^2 + x^4",
        "initial.position": 0,
        "time.stop": 6,
        "system.epsilon": 0.1,
        "observe[2]": {"kind": "norm"},
    }
    advice = " ".join(run(job, barrier, plugins=[DampedPlugin()]).warnings)
    assert ("a faster decay" in advice, "earlier time.stop" in advice) == (True, False)
