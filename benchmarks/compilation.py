"""Compilation, which all other timings leave out: the first calls of `sample` and `fit`."""

import os
import subprocess
import sys
import tempfile

from benchmarks.measure import SWEEP, seconds, side_by_side, write_workflow

FIRST_CALLS = """
import time
from sweep import draw_couplings, fit, sample
start = time.process_time()
fit(sample(draw_couplings(9, 0.2, 0), 200, seed=0), "pseudolikelihood")
print(time.process_time() - start)
"""
RACERS = 4


def processor_seconds(cache, processes=1):
    """The sum over processes that start at once."""
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": cache}, "stdout": subprocess.PIPE}
    command = [sys.executable, "-c", FIRST_CALLS]
    started = [subprocess.Popen(command, **options) for _ in range(processes)]
    return seconds(sum(float(process.communicate()[0]) for process in started))


def one_small_cell():
    with tempfile.TemporaryDirectory() as folder:
        grid = {"n_spins": 20, "alpha": 10, "q_star": 0.25, "methods": ["pseudolikelihood"]}
        words = [*SWEEP, "run", write_workflow(folder, **grid), "--profile", "local"]
        subprocess.run(words, capture_output=True, check=True)


def rows():
    yield "first calls", "processor time"
    with tempfile.TemporaryDirectory() as cache:
        yield "once for each user and processor", processor_seconds(cache)
        yield "in each later process", processor_seconds(cache)
    with tempfile.TemporaryDirectory() as cache:
        yield f"{RACERS} workers that start at once, in all", processor_seconds(cache, RACERS)
    elapsed = side_by_side({"run": one_small_cell})["run"]
    yield "`sweep run` of one small cell, kernels cached (elapsed)", seconds(elapsed)
