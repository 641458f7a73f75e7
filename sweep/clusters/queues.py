"""The commands of Slurm and Grid Engine: list jobs, submit a script, cancel."""

import os
import re
import subprocess
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

from sweep.errors import SweepError, describe, redacted

COMMAND_SECONDS = 60
# These would filter what squeue lists and scancel cancels, or overrule a script's directives.
_MISLEADING = re.compile(r"SQUEUE_|SCANCEL_|SBATCH_(JOB_NAME|ARRAY_INX|WAIT|OUTPUT|ERROR)$")


class QueueError(SweepError):
    """A command of the batch system failed. The text is its reason."""


@dataclass(frozen=True)
class QueuedJob:
    """A job, or one task of an array, counted from 1. It is waiting, running or stuck."""

    id: str
    name: str
    task: int | None
    state: str


def _call(command: Sequence[str]) -> str:
    environment = {name: value for name, value in os.environ.items() if not _MISLEADING.match(name)}
    try:
        done = subprocess.run(
            command,
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            errors="replace",
            timeout=COMMAND_SECONDS,
            check=False,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise QueueError(f"{command[0]}: {describe(error)}") from None
    if done.returncode:
        reason = " ".join(redacted(done.stderr or done.stdout).split())[:300]
        raise QueueError(reason or f"{command[0]} ended with status {done.returncode}")
    return done.stdout


def _job_id(pattern: str, answer: str) -> str:
    if not (match := re.search(pattern, answer, re.MULTILINE)):
        raise QueueError(f"there is no job number in the answer {answer.strip()!r:.200}")
    return match[1]


class Slurm:
    """`cluster` is the one that `--clusters` sent the jobs to, if it is not the login node's."""

    prefix, task_variable = "#SBATCH", "SLURM_ARRAY_TASK_ID"

    def __init__(self, cluster: str | None = None) -> None:
        self.cluster = cluster

    @staticmethod
    def cluster_in(answer: str) -> str | None:
        match = re.search(r"\d(?: on cluster |;)(\S+)", answer)
        return match[1] if match else None

    def _command(self, *words: str) -> list[str]:
        return [*words, *([f"--clusters={self.cluster}"] if self.cluster else [])]

    def jobs(self, names: Sequence[str] = ()) -> list[QueuedJob]:
        """The jobs with these names, whoever owns them; without names, all of this user's."""
        whose = f"--name={','.join(names)}" if names else "--me"
        options = "--all", "--array", "--noheader", "--format=%F %K %T %j"
        listing = _call(self._command("squeue", whose, *options))
        return [
            QueuedJob(job, name, int(task) if task.isdigit() else None, self._state(state))
            for job, task, state, name in re.findall(r"(?m)^(\d+) (\S+) (\S+) (.*)$", listing)
        ]

    @staticmethod
    def _state(state: str) -> str:
        return "waiting" if state.startswith(("PENDING", "REQUEUE", "RESV")) else "running"

    def directives(self, name: str, tasks: int | None) -> list[str]:
        """Those for an array of `tasks` tasks, or for a single job."""
        log = "task-%a.log" if tasks else "merge.log"
        lines = [f"--job-name={name}", f"--output={log}", f"--error={log}", "--open-mode=append"]
        return lines + ([f"--array=1-{tasks}"] if tasks else [])

    def submit_command(self, script: Path, after: Sequence[str]) -> list[str]:
        """The job starts in its script's folder, when those in `after` have ended in any way."""
        options = ["--parsable", f"--chdir={script.parent}"]
        options += [f"--dependency=afterany:{':'.join(after)}"] if after else []
        return [*self._command("sbatch", *options), str(script)]

    def submit(self, script: Path, after: Sequence[str] = ()) -> str:
        answer = _call(self.submit_command(script, after))
        self.cluster = self.cluster or self.cluster_in(answer)
        return _job_id(r"^(?:Submitted batch job )?(\d+)(?:;| on |$)", answer)

    def cancel_command(self) -> list[str]:
        unset = [f"-u{name}" for name in os.environ if name.startswith("SCANCEL_")]
        return [*(["env", *unset] if unset else []), *self._command("scancel")]

    def cancel(self, jobs: Iterable[QueuedJob]) -> None:
        _call([*self.cancel_command(), *(j.id + f"_{j.task}" * bool(j.task) for j in jobs)])


class GridEngine:
    """The same methods as `Slurm`."""

    prefix, task_variable, cluster = "#$", "SGE_TASK_ID", None

    def jobs(self, names: Sequence[str] = ()) -> list[QueuedJob]:
        listing = _call(["qstat", "-xml", "-g", "d", "-s", "prs", *(["-u", "*"] if names else [])])
        try:
            entries = list(ElementTree.fromstring(listing).iter("job_list"))
        except ElementTree.ParseError as error:
            raise QueueError(f"the answer of qstat is not XML ({error})") from None
        found = []
        for entry in entries:
            job, name, task, letters = (
                entry.findtext(tag, "") for tag in ("JB_job_number", "JB_name", "tasks", "state")
            )
            # A job in the error state stays in the queue, and holds up those that wait for it.
            state = "stuck" if "E" in letters else "waiting" if "q" in letters else "running"
            if not names or name in names:
                found.append(QueuedJob(job, name, int(task) if task.isdigit() else None, state))
        return found

    def directives(self, name: str, tasks: int | None) -> list[str]:
        log = "task-$TASK_ID.log" if tasks else "merge.log"
        # -V hands on the environment, as Slurm does unasked.
        return [f"-N {name}", f"-o {log}", "-j y", "-V", *([f"-t 1-{tasks}"] if tasks else [])]

    def submit_command(self, script: Path, after: Sequence[str]) -> list[str]:
        options = ["-terse", "-wd", str(script.parent)]
        options += ["-hold_jid", ",".join(after)] if after else []
        return ["qsub", *options, str(script)]

    def submit(self, script: Path, after: Sequence[str] = ()) -> str:
        return _job_id(r"^(\d+)(?:\.|$)", _call(self.submit_command(script, after)))

    def cancel_command(self) -> list[str]:
        return ["qdel"]

    def cancel(self, jobs: Iterable[QueuedJob]) -> None:
        _call([*self.cancel_command(), *(j.id + f".{j.task}" * bool(j.task) for j in jobs)])


Queue = Slurm | GridEngine
KINDS = ("slurm", "sge")


def of(kind: str, cluster: str | None = None) -> Queue:
    return Slurm(cluster) if kind == "slurm" else GridEngine()
