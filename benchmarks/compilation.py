"""Compilation, which all other timings leave out."""

import os
import subprocess
import sys
import tempfile

from benchmarks.measure import seconds

FIRST_CALLS = """
import time, sweep, sweep.fitting.fit, sweep.inference.iterative, sweep.model.sampler_kernels
start = time.perf_counter()
sweep.fit(sweep.sample(sweep.draw_couplings(9, 0.2, 0), 200, seed=0), "pseudolikelihood")
print(time.perf_counter() - start)
"""


def rows():
    yield "first calls of the sampler and the solver", "time"
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        for label in ("once for each user and processor", "in each later process"):
            output = subprocess.check_output([sys.executable, "-c", FIRST_CALLS], env=environment)
            yield label, seconds(float(output))
