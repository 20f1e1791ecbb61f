"""The progress bar."""

import sys

from tqdm import tqdm


class Progress:
    """One bar on standard error, restarted for each order and grid tried.

    Under a trace there is no bar, and the loop prints its steps as it runs.
    """

    def __init__(self, enabled: bool, traced: bool):
        self.enabled = enabled
        self._bar = tqdm(
            total=1,
            disable=traced or not enabled,
            file=sys.stderr,
            leave=False,
            desc="Preparing",
            bar_format="{desc} |{bar:24}| {elapsed}{postfix}",
        )

    def restart(self, title: str, steps: int) -> None:
        self._bar.set_description_str(title, refresh=False)
        self._bar.reset(steps)

    def advance(self, note: str) -> None:
        self._bar.update()
        self._bar.set_postfix_str(note)

    def close(self) -> None:
        self._bar.close()


SILENT = Progress(enabled=False, traced=False)
