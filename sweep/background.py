"""Threads and signals: how a run stays responsive, and stops in good order."""

import functools
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import TypeVar

T = TypeVar("T")

# What terminals and batch systems send, often to a whole process group, to end a job or to warn
# that they soon will. SIGBREAK is Windows' own, and it has none of the others.
_WARNING_SIGNALS = ("SIGHUP", "SIGXCPU", "SIGUSR1", "SIGUSR2", "SIGBREAK")


def _signals(*names: str) -> list[signal.Signals]:
    return [getattr(signal, name) for name in names if hasattr(signal, name)]


def signals_for_the_client() -> list[signal.Signals]:
    """Those that workers leave to the client, which saves what is finished and then stops them."""
    return _signals("SIGINT", *_WARNING_SIGNALS)


def in_background(function: Callable[[], T]) -> Future[T]:
    """Run in a daemon thread, so that a call that hangs cannot keep the process alive.

    Processes that are started from it are born with `signals_for_the_client` blocked.
    """
    future: Future[T] = Future()

    def work() -> None:
        if hasattr(signal, "pthread_sigmask"):
            signal.pthread_sigmask(signal.SIG_BLOCK, signals_for_the_client())
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, daemon=True, name="sweep-background").start()
    return future


@contextmanager
def stopping_on_signals(*, until_exit: bool = False) -> Iterator[None]:
    """Treat SIGTERM and the warning signals as Ctrl-C, unless the program has a use for them.

    Batch systems repeat their signals, so those after the first are ignored: to the end of the
    block, or with `until_exit` for as long as the process lives.
    """
    numbers = _signals("SIGTERM", *_WARNING_SIGNALS)
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    numbers = [number for number in numbers if signal.getsignal(number) == signal.SIG_DFL]

    def stop(*_: object) -> None:
        for number in numbers:
            # Python would complain of SIG_IGN if a second signal had come in already.
            signal.signal(number, lambda *_: None)
        raise KeyboardInterrupt

    for number in numbers:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_IGN if until_exit else signal.SIG_DFL)


def shared_by_threads(
    setting: Callable[[], AbstractContextManager[object]],
) -> Callable[[], AbstractContextManager[None]]:
    """Make a process-wide setting safe for threads: the first enters it, and the last leaves it.

    Otherwise a second thread would save the first one's change as the value to restore.
    """
    lock, entered, users = threading.Lock(), ExitStack(), 0

    @contextmanager
    @functools.wraps(setting)
    def shared() -> Iterator[None]:
        nonlocal users
        with lock:
            if not users:
                entered.enter_context(setting())
            users += 1
        try:
            yield
        finally:
            with lock:
                users -= 1
                if not users:
                    entered.close()

    return shared
