"""One cube of ten million cells, on two workers. Filling it takes about a quarter of an hour."""

import sys
import tempfile
from pathlib import Path

from benchmarks.cells import GRID
from benchmarks.measure import SWEEP, megabytes, seconds, watch, write_workflow


def uses(workflow, store):
    """What users do with the cube once it is filled."""
    opening = f"import sweep; cube = sweep.open_cube({str(store)!r})"
    commands = {
        "`sweep status`": [*SWEEP, "status", store],
        "`open_cube`, in a new process": [sys.executable, "-c", opening],
        "`summary` of all quantities": [sys.executable, "-c", f"{opening}; sweep.summary(cube)"],
        "`sweep report`": [*SWEEP, "report", store],
        "re-run with nothing to do": [*SWEEP, "run", workflow],
        "resumption: 2,000 more cells": [*SWEEP, "run", workflow, "--add-seeds", 10],
    }
    for label, words in commands.items():
        found = watch(words)
        yield label, seconds(found.seconds), megabytes(found.client)


def rows():
    yield "work", "time", "memory"
    with tempfile.TemporaryDirectory() as folder:
        workflow = write_workflow(folder, **GRID, seeds=50_000)
        found = watch([*SWEEP, "run", workflow])
        yield "filling it", seconds(found.seconds), megabytes(found.client)
        yield from uses(workflow, Path(folder, "cube.zarr"))
