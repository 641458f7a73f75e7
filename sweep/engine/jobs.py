"""Replaces batch jobs that have ended.

dask-jobqueue goes on counting a job as running after its wall time or a cancellation, and
so never submits another (its issues 122, 611 and 691).
"""

import subprocess
import time
from collections.abc import Collection
from typing import Any

from sweep.engine.progress import log
from sweep.errors import SweepError

# Long enough for a nanny to restart a worker that has crashed within a live job.
ABSENT_SECONDS = 20.0
QUERY_SECONDS = 10.0
MAX_STILLBORN_ROUNDS = 3


class JobKeeper:
    """Keeps `workers` alive, or with None only clears ended jobs for adaptive scaling."""

    def __init__(self, cluster: Any, kind: str, workers: int | None) -> None:
        self._cluster, self._slurm, self._workers = cluster, kind == "slurm", workers
        self._last_seen: dict[str, float] = {}
        self._next_query, self._stillborn = 0.0, 0

    def tend(self, worker_names: Collection[str]) -> None:
        now, jobs = time.monotonic(), dict(self._cluster.workers)
        # A job of several processes names them JOB-0, JOB-1, ...
        present = {*worker_names, *(name.rpartition("-")[0] for name in worker_names)}
        self._last_seen |= dict.fromkeys(present & jobs.keys(), now)
        absent = {name: job for name, job in jobs.items() if name not in present}
        ended = {name for name in absent if now - self._last_seen.get(name, now) > ABSENT_SECONDS}
        if self._slurm and absent and now >= self._next_query:
            self._next_query = now + QUERY_SECONDS
            ended |= _left_the_queue(absent)
        if worker_names:
            self._stillborn = 0
        elif ended - self._last_seen.keys():
            self._stillborn += 1
            if self._stillborn >= MAX_STILLBORN_ROUNDS:
                raise SweepError(
                    "the jobs end before a worker connects; read their logs (slurm-*.out, or "
                    "log_directory), and the job script that --dry-run shows"
                )
        if ended:
            log.info("%d job(s) ended; submitting others", len(ended))
            self._cluster.sync(self._drop, ended)
        if self._workers and (ended or len(jobs) < len(self._cluster.worker_spec)):
            self._cluster.scale(self._workers)

    async def _drop(self, names: set[str]) -> None:
        for name in names:
            self._cluster.worker_spec.pop(name, None)
            self._last_seen.pop(name, None)
        await self._cluster


def _left_the_queue(jobs: dict[str, Any]) -> set[str]:
    try:
        command = ["squeue", "--me", "--noheader", "--format=%A"]
        listed = subprocess.run(command, capture_output=True, text=True, timeout=20, check=True)
    except (OSError, subprocess.SubprocessError):
        return set()
    queued = set(listed.stdout.split())
    return {name for name, job in jobs.items() if job.job_id and job.job_id not in queued}
