"""`sweep.fit` with fields on one thread, at q* = 0.25: time, and the peak of its arrays."""

import functools
import time
import tracemalloc
import warnings

import numpy as np

import sweep
from benchmarks.measure import megabytes, seconds
from sweep.compute.threads import using_cores

SIZES = ((64, 2_000), (64, 20_000), (640, 20_000))
METHODS = (
    *("independent_pair", "tap", "sessak_monasson", "bethe", "log_screening", "probability_flow"),
    {"objective": "pseudolikelihood", "joint": True},
    "max_likelihood",
)


@functools.cache
def draw(n, m):
    true = sweep.draw_couplings(n, 0.25, 0)
    return sweep.sample(true, m, seed=0, sweeps=30, fields=np.linspace(-0.3, 0.3, n))


def measure(method, samples):
    with using_cores(1), warnings.catch_warnings(action="ignore"):
        tracemalloc.start()
        start = time.perf_counter()
        fit = sweep.fit(samples, method)
        took, peak = time.perf_counter() - start, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert fit.converged.all()
    return fit.attrs["method"], f"{seconds(took)}, {megabytes(peak)}"


def rows():
    yield "method", *(f"N = {n}, M = {m:,}" for n, m in SIZES)
    for method in METHODS:
        name, _ = measure(method, draw(24, 500))  # loads its kernels
        yield name, *(measure(method, draw(n, m))[1] for n, m in SIZES)
