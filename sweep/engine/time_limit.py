"""Calls a function in a helper process, which is killed if the call takes too long.

Python cannot stop a thread, and a worker may be the user's own process. So a workflow with a
`time_limit` has each worker keep a helper, and one without starts none.
"""

import contextlib
import ctypes
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

import psutil

from sweep.background import in_background
from sweep.errors import SweepError, describe
from sweep.units import clock

T = TypeVar("T")
IDLE_SECONDS = 30.0
_PR_SET_PDEATHSIG = 1  # from Linux's prctl.h


class OutOfTime(SweepError):
    """The call was ended at its time limit."""


class _Helper:
    def __init__(self) -> None:
        self.idle_timer: threading.Timer | None = None
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
        )

    def ask(self, function: Callable[[], Any], seconds: float | None) -> tuple[bool, Any]:
        """Whether `function` returned, and then its result, or else its error as text."""
        sending, receiving = self.process.stdin, self.process.stdout
        assert sending is not None
        assert receiving is not None
        pickle.dump(function, sending)
        sending.flush()
        answer: tuple[bool, Any] = in_background(lambda: pickle.load(receiving)).result(seconds)
        return answer

    def close(self) -> None:
        with contextlib.suppress(psutil.Error):  # an estimator may have started programs too
            for child in psutil.Process(self.process.pid).children(recursive=True):
                child.kill()
        self.process.kill()
        with contextlib.suppress(OSError), self.process:
            pass


_idle: list[_Helper] = []
_lock = threading.Lock()


def _take() -> _Helper:
    with _lock:
        helper = _idle.pop() if _idle else None
    if helper and helper.idle_timer:
        helper.idle_timer.cancel()
    return helper if helper and helper.process.poll() is None else _Helper()


def _give_back(helper: _Helper) -> None:
    def retire() -> None:
        with _lock:
            if helper in _idle:
                _idle.remove(helper)
                helper.close()

    helper.idle_timer = threading.Timer(IDLE_SECONDS, retire)
    helper.idle_timer.daemon = True
    helper.idle_timer.start()
    with _lock:
        _idle.append(helper)


def call(function: Callable[[], T], seconds: float | None, prepare: Callable[[], object]) -> T:
    """`function()`, within `seconds` if that is not None. Both functions must be picklable.

    `prepare` comes first in the helper, and is not timed: it loads and compiles what is needed.
    """
    if seconds is None:
        return function()
    helper = _take()
    try:
        helper.ask(prepare, None)
        returned, answer = helper.ask(function, seconds)
    except BaseException as error:
        helper.close()
        if isinstance(error, TimeoutError):
            raise OutOfTime(f"it was ended at the time_limit of {clock(seconds)}") from None
        if isinstance(error, EOFError | OSError | pickle.UnpicklingError):
            raise SweepError(
                "its process died: it may have run out of memory, or crashed"
            ) from None
        raise
    _give_back(helper)
    if not returned:
        raise SweepError(answer)
    result: T = answer
    return result


def _end_with_the_parent() -> None:
    if sys.platform == "linux":  # this also ends compiled code that never lets Python run
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    parent = psutil.Process().parent()

    def watch() -> None:
        while parent and parent.is_running():
            time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def serve() -> None:
    """The helper's whole life. What users' code prints goes to stderr."""
    _end_with_the_parent()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    questions = os.fdopen(sys.stdin.fileno(), "rb")
    while questions.peek(1):
        try:
            answer = pickle.dumps((True, pickle.load(questions)()))
        except (Exception, SystemExit) as error:
            answer = pickle.dumps((False, describe(error)))
        answers.write(answer)
        answers.flush()
