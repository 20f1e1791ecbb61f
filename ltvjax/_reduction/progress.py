"""What a reduction tells the progress bar."""

from typing import NamedTuple

from .._base import progress


class Progress(NamedTuple):
    """Under a trace there is no bar, and a loop prints its steps if that is `enabled`.

    A `silent` one serves an inner iteration, whose steps would only confuse the count.
    """

    enabled: bool = False
    silent: bool = False

    def restart(self, title: str, steps: int) -> None:
        if not self.silent:
            progress.begin(title, steps)

    def advance(self, note: str) -> None:
        if not self.silent:
            progress.advance(note)


SILENT = Progress(silent=True)
