"""A bar with the time left on a terminal, and plain log lines elsewhere."""

import contextlib
import logging
import math
import sys
import time

from rich.console import Console
from rich.progress import BarColumn, TextColumn
from rich.progress import Progress as Bar

from sweep.logs import log
from sweep.units import clock

LINE_SECONDS = 10.0
PRIOR_SECONDS = 5.0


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
            with contextlib.suppress(OSError):  # the terminal may have hung up
                self._bar.stop()

    def advance(self, cells: int, seconds: float, seconds_left: float) -> None:
        """Count a task of this cost as done. `seconds_left` is that of all others, or NaN."""
        self._done, self._spent = self._done + cells, self._spent + seconds
        now = time.monotonic()
        # The first results bear the workers' start-up, so the pace starts from the nominal one.
        pace = (now - self._start + PRIOR_SECONDS) / (self._spent + PRIOR_SECONDS * self._slots)
        left = pace * max(seconds_left, 0)
        known = not math.isnan(seconds_left)
        text = (
            f"{self._done:,}/{self._cells:,} cells, {clock(left) if known else 'unknown time'} left"
        )
        if self._bar:
            total = self._spent + seconds_left if known else self._seconds
            self._bar.update(
                self._task,
                completed=self._spent,
                total=total,
                description=text,
            )
        elif cells and now >= self._next_line:
            log.info(text)
            # Lines thin out, so that a run of days leaves a log that can be read.
            self._next_line = now + min(max(LINE_SECONDS, (now - self._start) / 10), 600)
