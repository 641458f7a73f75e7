import contextlib
import logging
import signal
import threading
import warnings

import pytest

from sweep.background import in_background, shared_by_threads, stopping_on_signals
from sweep.logs import ignoring_warnings, log, logging_to_stderr


@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP", "SIGXCPU", "SIGUSR1", "SIGUSR2"])
def test_a_signal_interrupts_once_and_its_repeats_spare_the_clean_up(name):
    number = getattr(signal, name)
    before = signal.signal(number, signal.SIG_DFL)
    try:
        with stopping_on_signals():
            assert callable(signal.getsignal(number))
            with pytest.raises(KeyboardInterrupt):
                signal.raise_signal(number)
            signal.raise_signal(number)
        assert signal.getsignal(number) == signal.SIG_DFL
    finally:
        signal.signal(number, before)


def test_a_programs_own_handler_is_left_alone():
    caught = []
    before = signal.signal(signal.SIGUSR1, lambda *_: caught.append(1))
    try:
        with stopping_on_signals():
            signal.raise_signal(signal.SIGUSR1)
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert caught == [1]


def test_a_shared_setting_lasts_until_its_last_user_leaves():
    events = []

    @shared_by_threads
    @contextlib.contextmanager
    def setting():
        events.append("set")
        yield
        events.append("restored")

    first = setting()
    first.__enter__()
    with setting():
        first.__exit__(None, None, None)
        assert events == ["set"]
    assert events == ["set", "restored"]


def test_a_run_keeps_its_lines_when_an_earlier_one_ends(capsys):
    first = logging_to_stderr()
    first.__enter__()
    with logging_to_stderr():
        first.__exit__(None, None, None)
        log.info("still here")
    assert "still here" in capsys.readouterr().err
    assert (log.handlers, log.level, log.propagate) == ([], logging.NOTSET, True)


def test_a_terminal_that_has_hung_up_is_no_error(monkeypatch):
    attempts = []

    class HungUp:
        def isatty(self):
            return True

        def write(self, text):
            attempts.append(text)
            raise OSError(5, "Input/output error")

    with monkeypatch.context() as patch:
        patch.setattr("sys.stderr", HungUp())
        with logging_to_stderr():
            log.info("saving")
    assert attempts == ["saving"]


def test_ignoring_warnings_spares_other_threads_and_leaves_no_filter():
    entered, leave = threading.Event(), threading.Event()

    def other():
        with ignoring_warnings():
            entered.set()
            warnings.warn("ignored", stacklevel=1)
            leave.wait(30)

    with warnings.catch_warnings(record=True, action="always") as seen:
        before = list(warnings.filters)
        thread = in_background(other)
        entered.wait(30)
        warnings.warn("heard", stacklevel=1)
        with ignoring_warnings():
            leave.set()
            thread.result()
            warnings.warn("ignored", stacklevel=1)
        assert warnings.filters == before
    assert [str(warning.message) for warning in seen] == ["heard"]
