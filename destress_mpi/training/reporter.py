"""How a job tells the user what it is doing. This one stays silent; the command line prints."""

from ..storage.metrics import Progress


class Reporter:
    """Keeps the remarks for the summary. A subclass also shows what it is told."""

    def __init__(self) -> None:
        self.remarks: list[str] = []

    def remark(self, text: str) -> None:
        """Something that was guessed or looks wrong. It also goes into the summary."""
        self.remarks.append(text)
        self.note(f"note      {text}")

    def note(self, text: str) -> None:
        """A line of information."""

    def converting(self, stage: str, rows: int, total: int | None) -> None:
        """Progress through a raw file."""

    def advance(self, progress: Progress, planned_loops: int) -> None:
        """An outer loop has ended."""
