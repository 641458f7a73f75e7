"""`sweep.fit` beside ConIII on one thread, with fields, at q* = 0.25 and α = 20.

CONIII_PYTHON names the Python that has it: see benchmarks/coniii_peer.py. Errors are ‖K − K*‖/‖K*‖.
"""

import math
import os
import signal
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np

import sweep
from benchmarks.measure import seconds, side_by_side
from sweep.compute.threads import using_cores

SOLVERS = {
    "Pseudo": {"objective": "pseudolikelihood", "symmetrize": True},
    "MPF": "probability_flow",
    "MCH": "max_likelihood",
}
# ConIII is stopped after this many seconds, or 25 times our time if that is longer.
LIMITS = {"Pseudo": 20, "MPF": 6, "MCH": 6}


def peer(solver, samples, limit):
    """Its couplings and its time, or None if it does not finish."""
    one_thread = dict.fromkeys(["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"], "1")
    script = Path(__file__).with_name("coniii_peer.py")
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "samples.npy"), samples)
        words = [os.environ["CONIII_PYTHON"], "-W", "ignore", script, solver, folder, str(limit)]
        # Its own workers complain when it is stopped.
        done = subprocess.run(words, env=os.environ | one_thread, stderr=subprocess.PIPE, text=True)
        if done.returncode == -signal.SIGALRM:
            return None
        assert done.returncode == 0, done.stderr
        return dict(np.load(Path(folder, "result.npz")))


def compare(solver, n):
    true, fields = sweep.draw_couplings(n, 0.25, 0), np.linspace(-0.3, 0.3, n)
    samples = sweep.sample(true, 20 * n, seed=0, fields=fields)

    def error(couplings):
        return f"{np.linalg.norm(couplings - true) / np.linalg.norm(true):.4f}"

    def run():
        with using_cores(1), warnings.catch_warnings(action="ignore"):
            return sweep.fit(samples, SOLVERS[solver])

    fit, ours = run(), side_by_side({"ours": run}, 3)["ours"]
    limit = max(LIMITS[solver], math.ceil(25 * ours))
    start = fit.attrs["method"], solver, n, seconds(ours), error(fit.couplings.values)
    if (found := peer(solver, samples, limit)) is None:
        return *start, f"over {limit} s", "", f"over {limit / ours:,.0f}×"
    took = float(found["seconds"])
    return *start, seconds(took), error(found["couplings"]), f"{took / ours:,.0f}×"


def rows():
    yield "method", "ConIII's", "N", "ours", "error", "its time", "its error", "ratio"
    if "CONIII_PYTHON" in os.environ:
        yield compare("MPF", 6)  # small enough for it to finish
        yield from (compare(solver, n) for solver in SOLVERS for n in (20, 100))
