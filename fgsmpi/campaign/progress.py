"""Where a run sends its notes, warnings and progress."""

from fgsmpi.engine.loop import Simulation


class Reporter:
    """This one prints nothing, and only remembers the warnings."""

    def __init__(self) -> None:
        self.warnings: list[str] = []

    def note(self, text: str) -> None:
        pass

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def progress(self, simulation: Simulation) -> None:
        pass

    def end_progress(self) -> None:
        pass
