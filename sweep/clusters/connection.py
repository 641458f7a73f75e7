"""The cluster of a run, as the client sees it: its workers, and whether it can go on."""

import concurrent.futures
import contextlib
import importlib.util
import math
import time
from collections.abc import Callable
from typing import Any, TypeVar

from sweep.background import in_background
from sweep.clusters.batch_jobs import JobKeeper
from sweep.clusters.launch import launch
from sweep.errors import InputError, SweepError, TryAgain, describe, redacted
from sweep.logs import log
from sweep.units import clock, format_bytes
from sweep.workflow.profiles import Profile

T = TypeVar("T")
POLL_SECONDS = 0.5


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
            self._launch(shape[0])
        while not self.workers:
            self.watch()
            time.sleep(0.02)

    def _launch(self, workers: int) -> None:
        opening = self._stack.enter_context(launch(self.profile, workers))
        try:
            self.client, self._keeper = self.result(opening)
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
