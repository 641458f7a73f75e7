"""Threads within a task.

Work is cut into blocks whose size never depends on the number of threads, and BLAS runs on
one thread within each. So results are the same, bit for bit, however many threads run.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller sees it)
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")

_cores: ContextVar[int | None] = ContextVar("cores", default=None)
_lock = threading.Lock()
_blas_users, _blas_holder = 0, contextlib.ExitStack()


@functools.cache
def _controller() -> Any:
    return ThreadpoolController()


@functools.cache
def _budget(cores: int) -> threading.Semaphore:
    return threading.Semaphore(cores)


def _one_blas_thread() -> Any:
    return _controller().limit(limits=1, user_api="blas")


@contextlib.contextmanager
def _serial_blas() -> Iterator[None]:
    """One BLAS thread, whether the library's limit is each thread's or the whole process's.

    threadpoolctl lets only the thread that set a process's limit lift it. So a thread of its
    own holds that limit, from the first caller in to the last one out.
    """
    global _blas_users
    with _lock:
        if not _blas_users:
            holder = _blas_holder.enter_context(ThreadPoolExecutor(1))
            limit = contextlib.ExitStack()
            _blas_holder.callback(lambda: holder.submit(limit.close).result())
            holder.submit(lambda: limit.enter_context(_one_blas_thread())).result()
        _blas_users += 1
    try:
        with _one_blas_thread():
            yield
    finally:
        with _lock:
            _blas_users -= 1
            if not _blas_users:
                _blas_holder.close()


def available_cores() -> int:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def allowed_cores() -> int:
    """The most threads that `parallel_map` could use here."""
    return _cores.get() or available_cores()


@contextlib.contextmanager
def using_cores(cores: int | None = None) -> Iterator[None]:
    """Take one of `cores` for this thread, and let `parallel_map` borrow the idle ones.

    Tasks on one worker name the same number, so they share one budget. In nested calls the
    outermost holds.
    """
    if _cores.get() is not None:
        yield
        return
    cores = cores or available_cores()
    with _lock:
        budget = _budget(cores)
    with budget, _serial_blas():
        token = _cores.set(cores)
        try:
            yield
        finally:
            _cores.reset(token)


def parallel_map(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """`map`, on this thread and on as many more as there are idle cores."""
    results: dict[int, R] = {}
    waiting = list(enumerate(items))[::-1]

    def work() -> None:
        try:
            while True:
                with _lock:
                    if not waiting:
                        return
                    index, item = waiting.pop()
                with _one_blas_thread():
                    results[index] = function(item)
        finally:
            with _lock:  # after an error or Ctrl-C, the other threads stop too
                waiting.clear()

    with using_cores():
        budget, borrowed = _budget(allowed_cores()), 0
        while borrowed < len(items) - 1 and budget.acquire(blocking=False):
            borrowed += 1
        if not borrowed:
            return [function(item) for item in items]
        with ThreadPoolExecutor(borrowed) as pool:
            # With this context, a nested call on a helper knows that it holds a core already.
            helpers = [pool.submit(copy_context().run, work) for _ in range(borrowed)]
            for helper in helpers:
                helper.add_done_callback(lambda _: budget.release())
            work()
            for helper in helpers:
                helper.result()
    return [results[index] for index in range(len(items))]
