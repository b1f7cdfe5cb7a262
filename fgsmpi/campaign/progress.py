"""Who hears of a run as it goes."""

from typing import Any


class Listener:
    """This one only remembers the warnings."""

    def __init__(self) -> None:
        self.warnings: list[str] = []

    def note(self, text: str) -> None:
        pass

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def progress(self, simulation: Any) -> None:
        pass

    def end_progress(self) -> None:
        pass
