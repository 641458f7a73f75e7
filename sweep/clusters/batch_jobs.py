"""Keeps a batch system's jobs coming.

dask-jobqueue goes on counting a job as running after its wall time or a cancellation, and
so never submits another (its issues 122, 611 and 691). It also hides a refused submission.
"""

import math
import time
from collections.abc import Collection
from typing import Any

from distributed import Adaptive

from sweep.clusters import queues
from sweep.errors import SweepError, redacted
from sweep.logs import log

# Long enough for a nanny to restart a worker that has crashed within a live job.
ABSENT_SECONDS = 20.0
QUERY_SECONDS = 10.0
MAX_STILLBORN_ROUNDS = 3


def whole_jobs(processes: int) -> Any:
    """Adaptive scaling that rounds up to whole jobs, as it would else cancel those that wait."""

    class WholeJobs(Adaptive):
        async def safe_target(self) -> int:
            return processes * math.ceil(await super().safe_target() / processes)

    return WholeJobs


class JobKeeper:
    """Keeps `workers` alive, or with None only clears ended jobs for adaptive scaling."""

    waiting = "jobs are waiting in the queue"

    def __init__(self, cluster: Any, kind: str, workers: int | None) -> None:
        self._cluster, self._kind, self._workers = cluster, kind, workers
        self._last_seen: dict[str, float] = {}
        self._next_query, self._stillborn, self._accepted = 0.0, 0, False

    def tend(self, worker_names: Collection[str]) -> None:
        now, jobs = time.monotonic(), dict(self._cluster.workers)
        self._accepted |= any(job.job_id for job in jobs.values())
        # A job of several processes names them JOB-0, JOB-1, ...
        present = {*worker_names, *(name.rpartition("-")[0] for name in worker_names)}
        self._last_seen |= dict.fromkeys(present & jobs.keys(), now)
        absent = {name: job for name, job in jobs.items() if name not in present}
        ended = {name for name in absent if now - self._last_seen.get(name, now) > ABSENT_SECONDS}
        if absent and now >= self._next_query:
            self._next_query = now + QUERY_SECONDS
            ended |= _left_the_queue(self._kind, absent) if self._kind in queues.KINDS else set()
            self._submit_again([job for job in absent.values() if not job.job_id])
        if worker_names:
            self._stillborn = 0
        elif ended - self._last_seen.keys():
            self._stillborn += 1
            if self._stillborn >= MAX_STILLBORN_ROUNDS:
                raise SweepError(
                    "the jobs end before a worker connects; read their logs (in this folder, or "
                    "in log_directory), and the job script that --dry-run shows"
                )
        if ended:
            log.info("%d job(s) ended, and will be replaced as needed", len(ended))
            self._cluster.sync(self._drop, ended)
            if self._workers:
                self._cluster.scale(self._workers)

    def _submit_again(self, refused: list[Any]) -> None:
        """A refusal is final only if no job was ever accepted; else it may be a passing quota."""
        try:
            for job in refused:
                self._cluster.sync(job.start)
        except (RuntimeError, ValueError, OSError) as error:
            reason = " ".join(redacted(str(error)).rpartition("stderr:")[2].split())[:300]
            if not self._accepted:
                raise SweepError(f"the job was refused ({reason}); correct the profile") from None
            log.info("a job was refused (%s), and will be submitted again", reason)
            self._next_query += 10 * QUERY_SECONDS

    async def _drop(self, names: set[str]) -> None:
        for name in names:
            self._cluster.worker_spec.pop(name, None)
            self._last_seen.pop(name, None)
        await self._cluster


def _left_the_queue(kind: str, jobs: dict[str, Any]) -> set[str]:
    """The names of the jobs that were accepted, and will now never run."""
    places = {
        name: (getattr(job, "slurm_cluster", None), job.job_id)
        for name, job in jobs.items()
        if job.job_id
    }
    try:
        queued = {
            (cluster, job.id)
            for cluster in {cluster for cluster, _ in places.values()}
            for job in queues.of(kind, cluster).jobs()
            if job.state != "stuck"
        }
    except queues.QueueError:  # a busy controller says nothing about the jobs
        return set()
    return {name for name, place in places.items() if place not in queued}
