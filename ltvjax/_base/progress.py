"""The progress bar, which appears by itself once a call has run for a while."""

import contextvars
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# In seconds: how long a call runs before it shows, and how often the bar is redrawn.
PATIENCE, _TICK = 3.0, 0.25


class _Bar:
    """One line on standard error, whose clock runs from the start of the call.

    A thread draws it, so that it also moves while one long product is being worked out.
    """

    def __init__(self, title: str, delay: float):
        self.title, self.note, self.done, self.steps = title, "", 0, 0
        self.started, self.finished = time.time(), threading.Event()
        self.thread = threading.Thread(target=self._run, args=(delay,), daemon=True)
        self.thread.start()

    def _run(self, delay: float) -> None:
        if delay and self.finished.wait(delay):
            return
        from tqdm import tqdm

        class Line(tqdm):
            """With its own lock: tqdm's would fix multiprocessing's start method."""

        Line.set_lock(threading.RLock())
        layout = "{desc} |{bar:24}| {elapsed}{postfix}"
        with Line(
            desc=self.title, total=1, file=sys.stderr, leave=False, bar_format=layout
        ) as line:
            line.start_t = self.started
            while True:
                last = self.finished.is_set()
                line.desc, line.postfix = self.title, self.note
                line.total = max(self.steps, 1)
                line.n = min(self.done, line.total)
                line.refresh()
                if last:
                    return
                self.finished.wait(_TICK)

    def close(self) -> None:
        self.finished.set()
        self.thread.join()


# False stands for a call that shows nothing, and None for being outside any call.
_BAR: contextvars.ContextVar[Any] = contextvars.ContextVar("bar", default=None)


def _is_watched() -> bool:
    """Whether standard error is a terminal or a notebook's cell, and no pipe or log."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or bool(getattr(sys.stderr, "isatty", bool)())


@contextmanager
def showing(title: str, progress: bool | None) -> Iterator[None]:
    """A call within another leaves the bar to the outer one."""
    if _BAR.get() is not None:
        yield
        return
    is_open = sys.stderr is not None and not getattr(sys.stderr, "closed", False)
    wanted = is_open and (_is_watched() if progress is None else progress)
    token = _BAR.set(bar := wanted and _Bar(title, 0 if progress else PATIENCE))
    try:
        yield
    finally:
        _BAR.reset(token)
        if bar:
            bar.close()


def begin(title: str, steps: int = 0) -> None:
    """Say what is being done now, and in how many steps if that is known."""
    if bar := _BAR.get():
        bar.title, bar.note, bar.done, bar.steps = title, "", 0, steps


def advance(note: str, steps: int = 1) -> None:
    if bar := _BAR.get():
        bar.note, bar.done = note, bar.done + steps
