"""The cluster of a run: started only when there is work, watched, and always released."""

import concurrent.futures
import contextlib
import importlib.machinery
import importlib.util
import logging
import math
import os
import signal
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from multiprocessing import resource_tracker
from typing import Any, TypeVar

import dask
import distributed
from dask.utils import format_bytes

from sweep.engine import machine, managers
from sweep.engine.background import in_background
from sweep.engine.jobs import JobKeeper, whole_jobs
from sweep.engine.progress import clock, log
from sweep.errors import InputError, SweepError, TryAgain, describe, redacted
from sweep.workflow.profiles import BATCH_SYSTEMS, Profile

T = TypeVar("T")
POLL_SECONDS = 0.5
_Client: Any = distributed.Client
_LOCAL = {
    # The dispatcher decides what to do about a death, so that it can tell who is to blame.
    "distributed.scheduler.allowed-failures": 0,
    "distributed.worker.profile.enabled": False,
    "distributed.worker.preload": ["import gc; gc.set_threshold(50_000)"],  # for quicker imports
    "distributed.worker.memory.pause": False,
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**27,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
}


@contextlib.contextmanager
def _script_not_rerun() -> Iterator[None]:
    """Let a script without `if __name__ == "__main__"` start workers.

    A spawned process runs its parent's main module again, unless that is named `__main__`.
    """
    main = sys.modules["__main__"]
    before = getattr(main, "__spec__", None)
    main.__spec__ = importlib.machinery.ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = before


@contextlib.contextmanager
def _dask_silenced() -> Iterator[None]:
    """Lost workers and closed connections are reported by the run, in its own words."""
    names = [name for name in logging.root.manager.loggerDict if name.startswith("distributed")]
    loggers = [logging.getLogger(name) for name in (*names, "tornado.application", "asyncio")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


class Cluster:
    """`check` raises when the run must stop; it is called during every wait."""

    def __init__(self, profile: Profile, client: Any, check: Callable[[], None]) -> None:
        self.profile, self.client, self.check = profile, client, check
        self.local = client is None and profile.kind == "local"
        self.cores: int | None = None
        self.workers: dict[str, dict[str, Any]] = {}
        self._stack = contextlib.ExitStack()
        self._keeper: JobKeeper | None = None
        self._shape: tuple[int, int] | None = None
        self._survey: concurrent.futures.Future[None] | None = None
        self._next_survey = self._next_notice = 0.0
        self._empty_since: float | None = None

    def close(self) -> None:
        self._stack.close()

    def wait(self, function: Callable[[], T]) -> T:
        """A blocking call, during which the run can still stop."""
        return self.result(in_background(function))

    def result(self, future: concurrent.futures.Future[T]) -> T:
        while not concurrent.futures.wait([future], timeout=0.1).done:
            self.check()
        return future.result()

    @property
    def slots(self) -> int:
        """The tasks that can run at once, when the workers that are asked for have come."""
        threads = [worker["nthreads"] for worker in self.workers.values()]
        asked = self.profile.adapt.maximum if self.profile.adapt else self.profile.workers
        return max(sum(threads), 0 if self.local else (asked or 1) * max(threads, default=1), 1)

    def start(self, shape: tuple[int, int]) -> None:
        """Return once a worker is there. A local cluster gets `shape` = (workers, cores each)."""
        if self.local and self._shape and shape != self._shape:
            self.close()
            self.client, self.workers, self._survey = None, {}, None
        if self.client is None:
            self._shape, self.cores = shape, shape[1] if self.local else None
            self._launch()
        while not self.workers:
            self.watch()
            time.sleep(0.02)

    def _launch(self) -> None:
        self._stack.enter_context(_dask_silenced())
        if self.local:
            self._stack.enter_context(_script_not_rerun())
            self._stack.enter_context(dask.config.set(_LOCAL))
            resource_tracker.ensure_running()  # it unblocks SIGINT in the thread that starts it
        opened: list[Any] = []
        opening = in_background(lambda: self._open(opened))
        self._stack.callback(self._release, opening, opened)
        try:
            self.client = self.result(opening)
        except SweepError:
            raise
        except Exception as error:
            kind = TryAgain if self.profile.kind == "scheduler" else SweepError
            raise kind(
                f"cannot reach or start the {self.profile.kind} cluster ({describe(error)}); "
                "check its profile, and that it is up"
            ) from None
        if self.local and self._shape:
            log.info("started %d local worker(s), with %d core(s) each", *self._shape)
        link = self.client.dashboard_link
        if link and (not self.local or importlib.util.find_spec("bokeh")):
            log.info("dashboard: %s", redacted(link))

    def _open(self, opened: list[Any]) -> Any:
        profile, options = self.profile, managers.arguments(self.profile)
        if self.local and self._shape:
            workers, limit = self._shape[0], machine.memory() // self._shape[0]
            options = {
                "n_workers": workers,
                "threads_per_worker": 1,
                "memory_limit": limit,
            } | options
        if profile.scheduler_file and not os.path.exists(profile.scheduler_file):
            raise FileNotFoundError(f"there is no scheduler file {profile.scheduler_file}")
        with warnings.catch_warnings(action="ignore"):
            opened.append(manager := managers.manager_class(profile)(**options))
            if profile.kind == "scheduler":
                return manager
            opened.append(client := _Client(manager, set_as_default=False))
        if not self.local:
            self._scale(manager, options)
        return client

    def _scale(self, manager: Any, options: dict[str, Any]) -> None:
        profile, batch = self.profile, self.profile.kind in BATCH_SYSTEMS
        fixed = None if profile.adapt else profile.workers or options.get("n_workers") or 1
        if profile.adapt:
            # Tasks come in a bounded window, which Dask's default would take for a lack of work.
            more: dict[str, Any] = {"target_duration": "100ms"}
            more = {} if profile.kind in ("kubernetes", "gateway") else more
            more |= {"Adaptive": whole_jobs(options["processes"])} if batch else {}
            # At least one: no task is sent before a worker has been checked.
            manager.adapt(
                minimum=max(profile.adapt.minimum, 1), maximum=profile.adapt.maximum, **more
            )
        elif batch or profile.workers or profile.kind == "gateway":
            manager.scale(fixed)
        if batch:
            self._keeper = JobKeeper(manager, profile.kind, fixed)

    def _release(self, opening: concurrent.futures.Future[Any], opened: list[Any]) -> None:
        if self.profile.kind != "scheduler":  # what is still starting must be stopped too
            concurrent.futures.wait([opening], timeout=600)
        if self.local and opened:
            _stop_workers(opened[0])
        for part in reversed(opened):
            closing = in_background(part.close)
            concurrent.futures.wait([closing], timeout=3 if isinstance(part, _Client) else 120)
            if not isinstance(part, _Client) and (not closing.done() or closing.exception()):
                log.warning("the cluster did not close cleanly; look for jobs that are left")

    def watch(self) -> None:
        """Never blocks. Keeps `workers` current, and raises if the run cannot go on."""
        self.check()
        now = time.monotonic()
        if self.client.status != "running":
            raise TryAgain("the connection to the Dask scheduler was lost")
        if self._survey and self._survey.done():
            survey, self._survey = self._survey, None
            if isinstance(error := survey.exception(), SweepError):
                raise error
        if self._survey is None and now >= self._next_survey:
            self._survey = in_background(self._count_workers)
            self._next_survey = now + POLL_SECONDS * max(1, math.sqrt(len(self.workers) / 10))
        if self.workers:
            self._empty_since = None
            return
        if self._empty_since is None:
            self._empty_since, self._next_notice = now, now + (30 if self.local else 1)
        waited = now - self._empty_since
        if waited > (min(self.profile.wait, 120) if self.local else self.profile.wait):
            raise TryAgain(f"no worker came within {clock(waited)} (the profile's `wait`)")
        if now >= self._next_notice:
            queue = "jobs are waiting in the queue" if self._keeper else "waiting for workers"
            log.info("%s (%s so far)", queue, clock(waited))
            self._next_notice = now + min(max(waited, 30), 1800)

    def _count_workers(self) -> None:
        found = self.client.sync(self.client.scheduler.identity)["workers"]
        self.workers = {a: w for a, w in found.items() if w["status"] in ("running", "paused")}
        if self._keeper:
            self._keeper.tend([str(worker["name"]) for worker in found.values()])

    def retired(self, worker: str) -> bool:
        """Whether a worker that Dask reports as dead closed of its own accord.

        One that retires before its wall time counts as dead if no other could take its results.
        """
        try:
            events = self.wait(lambda: self.client.get_events(worker))
        except (OSError, concurrent.futures.CancelledError):
            return False
        orderly = ("retired", "could-not-retire", "closing-worker")
        return any(isinstance(e, dict) and e.get("action") in orderly for _, e in events)

    def check_memory(self, needed: int) -> None:
        limits = [worker["memory_limit"] or math.inf for worker in self.workers.values()]
        if limits and needed > 2 * max(limits):
            raise InputError(
                f"a task needs about {format_bytes(needed)}, and the workers have "
                f"{format_bytes(int(max(limits)))}; give them more, or lower n_spins or alpha"
            )


def _stop_workers(cluster: Any) -> None:
    """Local workers hold nothing of value, and would finish their cells before they closed."""
    for nanny in list(cluster.workers.values()):
        with contextlib.suppress(Exception):
            nanny.status = distributed.Status.closing_gracefully  # so that it starts no other
            os.kill(nanny.pid, signal.SIGTERM)
