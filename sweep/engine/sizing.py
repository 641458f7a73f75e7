"""How a local cluster divides the machine between worker processes and their threads."""

import math

from dask.utils import format_bytes

from sweep.engine import machine
from sweep.errors import InputError
from sweep.workflow.profiles import Profile

# In a task shorter than this, threads do not pay.
THREADED_SECONDS = 1.0


def thread_gain(threads: int, longest: float) -> float:
    """How much faster a task of `longest` seconds runs on these threads."""
    return float(threads**0.85) if longest >= THREADED_SECONDS else 1.0


def check_memory(task_bytes: int) -> None:
    if task_bytes > (memory := machine.memory()):
        raise InputError(
            f"a task needs about {format_bytes(task_bytes)}, and this machine allows "
            f"{format_bytes(memory)}; lower n_spins or alpha, or use a cluster with more memory"
        )


def local_shape(
    profile: Profile, blocks: int, pieces: int, longest: float, task_bytes: int
) -> tuple[int, int]:
    """(workers, cores for each), whose product never exceeds the cores."""
    cores, asked = machine.cores(), profile.adapt.maximum if profile.adapt else profile.workers
    most = min(cores, asked or cores, max(1, int(0.8 * machine.memory() / task_bytes)))
    # Pieces of theory are short beside long cells, and should not cost those their threads.
    tasks = max(1, blocks + pieces * (longest < THREADED_SECONDS))

    def duration(workers: int) -> float:
        return math.ceil(tasks / workers) / thread_gain(cores // workers, longest)

    workers = most if profile.workers else min(range(1, most + 1), key=duration)
    return workers, cores // workers
