"""Timers, and a watch on a command's memory."""

import contextlib
import json
import statistics
import subprocess
import sys
import time
from dataclasses import dataclass, field
from pathlib import Path

import psutil

SWEEP = [sys.executable, "-m", "sweep"]


def side_by_side(functions, repeats=5):
    """Median seconds by name. Runs alternate, so that a slow spell of the machine hits all."""
    times = {name: [] for name in functions}
    for _ in range(repeats):
        for name, function in functions.items():
            start = time.perf_counter()
            function()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(values) for name, values in times.items()}


def seconds(value):
    return (
        f"{value * 1e3:.3g} ms"
        if value < 0.9995
        else f"{value:.3g} s"
        if value < 999.5
        else f"{value:,.0f} s"
    )


def megabytes(value):
    return f"{value / 1e6:,.0f} MB"


def write_workflow(folder, **workflow):
    path = Path(folder, "workflow.yaml")
    path.write_text(json.dumps(workflow | {"store": str(Path(folder, "cube.zarr"))}))
    return path


@dataclass
class Watched:
    """`client` includes the scheduler, which a local cluster runs in the same process."""

    seconds: float = 0.0
    status: int = 0
    client: int = 0
    worker: int = 0
    first_result: float | None = None
    worker_seconds: dict = field(default_factory=dict)


def watch(words, store=None, expect=0):
    """Run a command. `first_result` is when a chunk of `store` first changes."""

    def stamps():
        return {
            p: p.stat().st_mtime_ns for p in Path(store or "", "checksum").glob("c/*/*/*/*[0-9]")
        }

    before, found, start = stamps(), Watched(), time.perf_counter()
    process = psutil.Popen(
        list(map(str, words)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    while process.poll() is None:
        with contextlib.suppress(psutil.Error, OSError):
            found.client = max(found.client, _peak(process))
            for child in process.children(recursive=True):
                found.worker = max(found.worker, _peak(child))
                found.worker_seconds[child.pid] = sum(child.cpu_times()[:2])
            if store and found.first_result is None and stamps() != before:
                found.first_result = time.perf_counter() - start
        time.sleep(0.1)
    found.seconds, found.status = time.perf_counter() - start, process.returncode
    assert found.status == expect, f"{words} exited with {found.status}"
    return found


def _peak(process):
    with contextlib.suppress(OSError, IndexError):  # Linux keeps the true peak
        return 1024 * int(
            Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0]
        )
    return process.memory_info().rss
