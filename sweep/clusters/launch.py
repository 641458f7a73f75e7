"""Starts a profile's cluster, and releases it however the run ends."""

import concurrent.futures
import contextlib
import importlib.machinery
import logging
import os
import signal
import sys
import warnings
from collections.abc import Iterator
from multiprocessing import resource_tracker
from typing import Any

import dask
import distributed

from sweep.background import in_background
from sweep.clusters import machine, managers
from sweep.clusters.batch_jobs import JobKeeper, whole_jobs
from sweep.logs import log
from sweep.workflow.profiles import BATCH_SYSTEMS, Profile

_Client: Any = distributed.Client
_LOCAL = {
    # The dispatcher decides what to do about a death, so that it can tell who is to blame.
    "distributed.scheduler.allowed-failures": 0,
    # Else a worker that is restarting when this time is up is taken for lost, and never replaced.
    "distributed.deploy.lost-worker-timeout": "1000d",
    # Dask's watch on itself takes a tenth of a core at its default rates.
    "distributed.admin.tick.interval": "500ms",
    "distributed.worker.profile.enabled": False,
    "distributed.worker.preload": ["import gc; gc.set_threshold(50_000)"],  # for quicker imports
    "distributed.worker.memory.pause": False,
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


@contextlib.contextmanager
def launch(
    profile: Profile, local_workers: int
) -> Iterator[concurrent.futures.Future[tuple[Any, JobKeeper | None]]]:
    """The client, and a keeper of any batch jobs, as a future: a start can take minutes."""
    opened: list[Any] = []
    with contextlib.ExitStack() as stack:
        stack.enter_context(_dask_silenced())
        if profile.kind == "local":
            stack.enter_context(_script_not_rerun())
            stack.enter_context(dask.config.set(_LOCAL))
            resource_tracker.ensure_running()  # it unblocks SIGINT in the thread that starts it
        opening = in_background(lambda: _open(profile, local_workers, opened))
        try:
            yield opening
        finally:
            if profile.kind != "scheduler":  # what is still starting must be stopped too
                concurrent.futures.wait([opening], timeout=600)
            if profile.kind == "local" and opened:
                _stop_workers(opened[0])
            for part in reversed(opened):
                _close(part)


def _open(profile: Profile, workers: int, opened: list[Any]) -> tuple[Any, JobKeeper | None]:
    options = managers.arguments(profile)
    if profile.kind == "local":
        options.setdefault("memory_limit", machine.memory() // workers)
        options |= {"n_workers": workers, "threads_per_worker": 1}
    if profile.scheduler_file and not os.path.exists(profile.scheduler_file):
        raise FileNotFoundError(f"there is no scheduler file {profile.scheduler_file}")
    with warnings.catch_warnings(action="ignore"):
        opened.append(manager := managers.manager_class(profile)(**options))
        if profile.kind == "scheduler":
            return manager, None
        opened.append(client := _Client(manager, set_as_default=False))
    return client, None if profile.kind == "local" else _scale(profile, manager, options)


def _scale(profile: Profile, manager: Any, options: dict[str, Any]) -> JobKeeper | None:
    batch = profile.kind in BATCH_SYSTEMS
    fixed = None if profile.adapt else profile.workers or options.get("n_workers") or 1
    if profile.adapt:
        # At least one: no task is sent before a worker has been checked.
        limits = {"minimum": max(profile.adapt.minimum, 1), "maximum": profile.adapt.maximum}
        if profile.kind not in ("kubernetes", "gateway"):
            # Tasks come in a bounded window, which Dask's default would take for a lack of work.
            limits["target_duration"] = "100ms"
        if batch:
            limits["Adaptive"] = whole_jobs(options["processes"])
        manager.adapt(**limits)
    elif batch or profile.workers or profile.kind == "gateway":
        manager.scale(fixed)
    return JobKeeper(manager, profile.kind, fixed) if batch else None


def _close(part: Any) -> None:
    closing, is_client = in_background(part.close), isinstance(part, _Client)
    concurrent.futures.wait([closing], timeout=3 if is_client else 120)
    if not is_client and (not closing.done() or closing.exception()):
        log.warning("the cluster did not close cleanly; look for jobs that are left")
    # dask-jobqueue leaves the workers' TLS key on disk until the cluster is garbage-collected.
    for name in ("_job_ca_file", "_job_cert", "_job_key"):
        if file := getattr(part, name, None):
            file.close()


def _stop_workers(cluster: Any) -> None:
    """Local workers hold nothing of value, and would finish their cells before they closed."""
    for nanny in list(cluster.workers.values()):
        with contextlib.suppress(Exception):
            nanny.status = distributed.Status.closing_gracefully  # so that it starts no other
            os.kill(nanny.pid, signal.SIGTERM)
