"""How a local cluster divides the machine between worker processes and their threads."""

import math

from dask.utils import format_bytes

from sweep.engine import machine
from sweep.errors import InputError
from sweep.workflow.profiles import Profile

# Below this size a cell is too short for threads to pay.
THREADED_SPINS = 256


def local_shape(profile: Profile, n_tasks: int, n_spins: int, task_bytes: int) -> tuple[int, int]:
    """(workers, cores for each), whose product never exceeds the cores."""
    cores, memory = machine.cores(), machine.memory()
    if task_bytes > memory:
        raise InputError(
            f"a task needs about {format_bytes(task_bytes)}, and this machine allows "
            f"{format_bytes(memory)}; lower n_spins or alpha, or use a cluster with more memory"
        )
    asked = profile.adapt.maximum if profile.adapt else profile.workers
    most = min(cores, asked or cores, max(1, int(0.8 * memory / task_bytes)))

    def duration(workers: int) -> float:
        speed = (cores // workers) ** 0.85 if n_spins >= THREADED_SPINS else 1
        return float(math.ceil(max(n_tasks, 1) / workers) / speed)

    workers = most if profile.workers else min(range(1, most + 1), key=duration)
    return workers, cores // workers
