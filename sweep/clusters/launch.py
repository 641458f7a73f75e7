"""Starts a profile's cluster, and releases it however the run ends."""

import concurrent.futures
import contextlib
import copy
import importlib
import logging
import math
import os
import sys
from collections.abc import Collection, Iterator
from typing import Any, Protocol

import dask
import distributed
from distributed.worker_memory import parse_memory_limit

from sweep.background import in_background, shared_by_threads
from sweep.clusters import machine, managers
from sweep.clusters.allocation import WorkerStep
from sweep.clusters.batch_jobs import JobKeeper, whole_jobs
from sweep.clusters.local_workers import LocalWorkers, Orders
from sweep.logs import ignoring_warnings, log
from sweep.workflow.profiles import BATCH_SYSTEMS, Profile

_Client: Any = distributed.Client
# Dask's watch on itself takes a tenth of a core at its default rates.
_RESTFUL = {
    "distributed.admin.tick.interval": "500ms",
    "distributed.worker.profile.enabled": False,
}


class Keeper(Protocol):
    """Keeps the workers coming. `waiting` is what to tell the user while there is none."""

    waiting: str

    def tend(self, worker_names: Collection[str]) -> None:
        """Replace what has ended, given the workers that the scheduler now has."""


@shared_by_threads
@contextlib.contextmanager
def _dask_silenced() -> Iterator[None]:
    """Lost workers and closed connections are reported by the run, in its own words."""
    names = [
        name for name in list(logging.root.manager.loggerDict) if name.startswith("distributed")
    ]
    others = "tornado.application", "asyncio", "bokeh"
    loggers = [logging.getLogger(name) for name in (*names, *others)]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@shared_by_threads
def _restful() -> Any:
    """A scheduler takes these settings from nowhere but the configuration, as it is made."""
    return dask.config.set(_RESTFUL)


@contextlib.contextmanager
def launch(
    profile: Profile, local: LocalWorkers | None, n_local: int
) -> Iterator[concurrent.futures.Future[tuple[Any, Keeper | None]]]:
    """The client and the workers' keeper, as a future: a start can take minutes.

    A local cluster gets `n_local` workers from `local`.
    """
    to_close: list[Any] = []
    with _dask_silenced():
        opening = in_background(lambda: _open(profile, local, n_local, to_close))
        try:
            yield opening
        finally:
            if profile.kind != "scheduler":  # what is still starting must be stopped too
                concurrent.futures.wait([opening], timeout=600)
            if local:
                local.close()
            for part in to_close:
                _close(part)


def _open(
    profile: Profile, local: LocalWorkers | None, n_local: int, to_close: list[Any]
) -> tuple[Any, Keeper | None]:
    options = managers.arguments(profile)
    _revive_after_fork()
    if profile.scheduler_file and not os.path.exists(profile.scheduler_file):
        raise FileNotFoundError(f"there is no scheduler file {profile.scheduler_file}")
    with ignoring_warnings("distributed|dask|bokeh"):
        with _restful() if local else contextlib.nullcontext():
            to_close.append(manager := managers.manager_class(profile)(**options))
        if profile.kind == "scheduler":
            return manager, None
        keeper: Keeper | None = local
        if local and manager.processes:
            local.start(_orders(profile, manager, n_local))
        elif local:  # `processes: false` puts the workers into this process, for a debugger
            manager.scale(n_local)
        elif profile.kind == "allocation":
            to_close.insert(0, keeper := WorkerStep(profile, manager))
        else:
            keeper = _scale(profile, manager, options)
        to_close.insert(0, client := _Client(manager, set_as_default=False))
    return client, keeper


def _revive_after_fork() -> None:
    """In a forked process, such as a `Pool`'s, Dask would wait for a thread of the parent."""
    if any(not thread.is_alive() for thread in distributed.utils._offload_executor._threads):
        distributed.utils._offload_executor = concurrent.futures.ThreadPoolExecutor(1)


def _orders(profile: Profile, manager: Any, workers: int) -> Orders:
    """Workers as `LocalCluster` would have its nannies make them."""
    given = manager.new_spec["options"]
    known = set(managers.parameters(distributed.Worker)) - {"name", "silence_logs"}
    options = {key: value for key, value in given.items() if key in known}
    limit = parse_memory_limit(
        given.get("memory_limit", machine.memory() // workers), 1, logger=logging.getLogger("dask")
    )
    config = dask.config.merge(copy.deepcopy(dask.config.config), given.get("config") or {})
    config.pop("scheduler", None)  # a default client of this process means nothing there
    dask.config.set(_RESTFUL | {"distributed.worker.memory.pause": False}, config=config)
    share = dask.config.get("distributed.worker.memory.terminate", config=config)
    level = profile.options.get("silence_logs", logging.CRITICAL) or logging.INFO
    return Orders(
        scheduler=manager.scheduler_address,
        workers=workers,
        options=options | {"memory_limit": limit or 0},
        most_bytes=limit * share if limit and share else math.inf,
        dask_config=config,
        log_level=level.upper() if isinstance(level, str) else level,
    )


def add_dashboard(profile: Profile, client: Any) -> bool:
    """Give a running local scheduler its pages, unless they are unwanted or not installed."""
    if profile.options.get("dashboard_address", "") is None:
        return False
    try:
        connect = importlib.import_module("distributed.dashboard.scheduler").connect
    except ImportError:
        return False

    async def add() -> None:
        scheduler = client.cluster.scheduler
        connect(scheduler.http_application, scheduler.http_server, scheduler)

    client.cluster.sync(add)
    return True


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
    # A scheduler leaves its log handler until then, and its folder if another came after it.
    if isinstance(scheduler := getattr(part, "scheduler", None), distributed.Scheduler):
        logging.getLogger("distributed.scheduler").removeHandler(scheduler._deque_handler)
        with contextlib.suppress(ValueError):
            sys.path.remove(scheduler.local_directory)
