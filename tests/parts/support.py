"""Real Slurm, S3 and schedulers, each on loopback and ended by the fixture that starts it."""

import contextlib
import os
import shutil
import socket
import subprocess

import pytest

from tests.support import SMALL

# Long enough, on two cores, for a fault to strike partway.
GRID = SMALL | {
    "n_spins": 60,
    "alpha": [5, 10],
    "seeds": 60,
    "methods": ["optimal", "pseudolikelihood_l2"],
    "sampler": {"sweeps": 600},
}


def need(*programs):
    """Skip on a machine without them, but never in CI."""
    if missing := [program for program in programs if not shutil.which(program)]:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{missing[0]} is not installed")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextlib.contextmanager
def daemon(*words, log, **options):
    with open(log, "a") as file:
        process = subprocess.Popen(list(map(str, words)), stdout=file, stderr=file, **options)
    try:
        yield process
    finally:
        process.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(10)
        process.kill()
        process.wait()
