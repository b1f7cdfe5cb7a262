import signal
import subprocess

import pytest
from hypothesis import settings

from fgsmpi.parallel import threads

threads.default_to_one()
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.register_profile("long", deadline=None, database=None, max_examples=5000)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(capsys, monkeypatch):
    """The command, in this process: much quicker than starting one."""
    from fgsmpi.campaign.stopping import SIGNALS
    from fgsmpi.cli import main

    def call(*arguments):
        handlers = {number: signal.getsignal(number) for number in SIGNALS}
        capsys.readouterr()
        try:
            with monkeypatch.context() as patch:
                patch.setenv("FGSMPI_SERIAL", "1")
                status = main([str(argument) for argument in arguments])
        except SystemExit as exit_request:
            status = exit_request.code
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
        return subprocess.CompletedProcess(arguments, status, *capsys.readouterr())

    return call


@pytest.fixture
def stop_after(monkeypatch):
    """stop_after(n) lets the next run pass n chances to stop, and take the one after."""
    from fgsmpi.engine.loop import Simulation

    run = Simulation.run

    def arrange(chances):
        def stopping(simulation):
            monkeypatch.setattr(Simulation, "run", run)
            for chance, (signalled, _, *others) in enumerate(run(simulation)):
                yield signalled, chance == chances, *others

        monkeypatch.setattr(Simulation, "run", stopping)

    return arrange
