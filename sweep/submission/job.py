"""What the batch jobs run: `python -m sweep.submission.job FOLDER TASK`, or `FOLDER merge`."""

import pickle
import shutil
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import psutil

from sweep import provenance
from sweep.background import stopping_on_signals
from sweep.cube import store
from sweep.cube.location import Location
from sweep.engine.merge import merge_cubes
from sweep.engine.run import Run
from sweep.errors import SweepError, TryAgain, redacted
from sweep.logs import log, logging_to_stderr
from sweep.planning.shards import Shard
from sweep.submission import records
from sweep.submission.progress import finished_cells
from sweep.submission.records import Submission
from sweep.workflow.spec import Spec

T = TypeVar("T")
# Longer than the lease of a job that was killed on another node.
PATIENCE_SECONDS = 300.0


class _Job:
    def __init__(self, submission: Submission) -> None:
        self._submission = submission
        # Imports count against the wall time, and can take long on a shared file system.
        self._start = time.monotonic() - max(time.time() - psutil.Process().create_time(), 0)
        everything = records.submissions(submission.folder.parent)
        self._earlier = [other for other in everything if other.number < submission.number]

    @property
    def seconds_left(self) -> float | None:
        limit = self._submission.seconds
        return limit and max(limit - (time.monotonic() - self._start), 0.001)

    @property
    def out_of_time(self) -> bool:
        return self.seconds_left is not None and self.seconds_left < 1

    def _workflow(self) -> Spec:
        if provenance.build() != self._submission.build:
            raise SweepError(
                f"this job was submitted with ising-sweep {self._submission.build}, and finds "
                f"{provenance.build()}; check the profile's python, and submit again"
            )
        spec: Spec = pickle.loads((self._submission.folder / records.WORKFLOW).read_bytes())
        return spec

    def _patiently(self, action: Callable[[], T]) -> T:
        """Wait for a store that is locked, as it is for a while after its writer was killed."""
        give_up = time.monotonic() + PATIENCE_SECONDS
        while True:
            try:
                return action()
            except TryAgain as error:
                if self.out_of_time or time.monotonic() > give_up:
                    raise
                log.info("%s", error)
                time.sleep(5)

    def run_shard(self, task: int) -> None:
        submission, spec = self._submission, self._workflow()
        index = submission.shards[task - 1]
        log.info("shard %d/%d of %s", index, submission.n_shards, submission.store)
        skip = (*map(str, records.unmerged(self._earlier)), submission.store)

        def run() -> int:
            (outcome,) = Run(
                spec,
                store=submission.cube(index),
                shard=Shard(index, submission.n_shards, skip),
                cluster=submission.folder / records.NODE_PROFILE,
                max_time=self.seconds_left,
            ).execute()
            return outcome.failed

        if failed := self._patiently(run):
            raise SweepError(f"{failed:,} cells failed; after the merge, `sweep status` says why")

    def run_merge(self) -> None:
        """Merges the cubes of earlier submissions too, whose merge this one may have replaced."""
        spec, into = self._workflow(), self._submission.store
        due = [*self._earlier, self._submission]
        cubes = [str(cube) for cube in records.unmerged(due) if store.find(Location.of(cube))]
        if not cubes and store.find(Location.of(into)) is None:
            raise SweepError("no shard has made a cube; read their logs")
        merged = self._patiently(lambda: merge_cubes(cubes, into, methods=spec.methods))
        for submission in due:
            _put_cubes_away(submission, keep=merged.disagreeing > 0)
        if merged.disagreeing:
            kept = self._submission.folder.parent / "*" / "disagreeing"
            raise SweepError(f"{merged.disagreement()}\nThe shards' cubes are kept in {kept}")


def _put_cubes_away(submission: Submission, keep: bool) -> None:
    folder = submission.folder / ("disagreeing" if keep else "merged")
    for task, shard in enumerate(submission.shards, 1):
        if (cube := submission.cube(shard)).exists():
            submission.note(f"task-{task}", finished_cells=finished_cells(cube))
            folder.mkdir(exist_ok=True)
            cube.rename(folder / cube.name)  # first, so that a kill leaves no half of a cube
    shutil.rmtree(submission.folder / "merged", ignore_errors=True)


def main(folder: str, task: str) -> int:
    """Returns the exit status that `sweep run` would."""
    submission = Submission.read(Path(folder))
    job, outcome, status = _Job(submission), "failed", 1
    try:
        with logging_to_stderr(), stopping_on_signals(until_exit=True):
            if task == "merge":
                job.run_merge()
            else:
                job.run_shard(int(task))
        outcome, status = "complete", 0
    except KeyboardInterrupt:
        outcome, status = "interrupted", 130
    except SweepError as error:
        sys.stderr.write(f"stopped: {redacted(str(error))}\n")
        status = error.exit_status
        if isinstance(error, TryAgain) and job.out_of_time:
            outcome = "out of time"
    finally:
        submission.note(task if task == "merge" else f"task-{task}", outcome=outcome)
    return status


if __name__ == "__main__":
    raise SystemExit(main(*sys.argv[1:]))
