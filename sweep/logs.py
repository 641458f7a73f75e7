"""The logger through which a run says what it is doing."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

log = logging.getLogger("sweep")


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
