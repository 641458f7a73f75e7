"""A bar with the time left on a terminal, and plain log lines elsewhere."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, TextColumn
from rich.progress import Progress as Bar

log = logging.getLogger("sweep")
LINE_SECONDS = 10.0
PRIOR_SECONDS = 5.0


def clock(seconds: float) -> str:
    """A time, to the precision that a person wants."""
    for limit, unit, name in ((100, 1, "s"), (6000, 60, "min"), (172_800, 3600, "h")):
        if seconds < limit:
            return f"{seconds / unit:.{int(seconds < 10 * unit)}f} {name}"
    return f"{seconds / 86_400:,.1f} days"


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Looked up each time, since a bar redirects the stream to keep lines above itself.
        print(self.format(record), file=sys.stderr, flush=True)  # noqa: T201


@contextmanager
def logging_to_stderr() -> Iterator[None]:
    """Show the `sweep` logger's lines, unless the user has configured that logger."""
    if log.handlers or log.level != logging.NOTSET:
        yield
        return
    handler = _Lines()
    stamp = "" if sys.stderr.isatty() else "%(asctime)s "
    handler.setFormatter(logging.Formatter(f"{stamp}%(message)s", "%Y-%m-%d %H:%M:%S"))
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(logging.NOTSET)
        log.propagate = True


class Progress:
    """The time left goes by estimated cost, not by cells, since costly cells come first."""

    def __init__(self, cells: int, seconds: float, slots: int) -> None:
        self._slots = slots
        self._cells, self._seconds = cells, max(seconds, 1e-9)
        self._done, self._spent = 0, 0.0
        self._start = time.monotonic()
        self._next_line = self._start
        shown = sys.stderr.isatty() and log.isEnabledFor(logging.INFO)
        columns = BarColumn(), TextColumn("{task.description}")
        self._bar = Bar(*columns, console=Console(stderr=True), transient=True) if shown else None

    def __enter__(self) -> "Progress":
        if self._bar:
            self._task = self._bar.add_task(f"0/{self._cells:,} cells", total=self._seconds)
            self._bar.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar:
            self._bar.stop()

    def advance(self, cells: int, seconds: float) -> None:
        self._done, self._spent = self._done + cells, self._spent + seconds
        now = time.monotonic()
        # The first results bear the workers' start-up, so the pace starts from the nominal one.
        pace = (now - self._start + PRIOR_SECONDS) / (self._spent + PRIOR_SECONDS * self._slots)
        left = pace * max(self._seconds - self._spent, 0)
        text = f"{self._done:,}/{self._cells:,} cells, {clock(left)} left"
        if self._bar:
            self._bar.update(self._task, completed=self._spent, description=text)
        elif cells and now >= self._next_line:
            log.info(text)
            # Lines thin out, so that a run of days leaves a log that can be read.
            self._next_line = now + min(max(LINE_SECONDS, (now - self._start) / 10), 600)
