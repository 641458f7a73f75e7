"""Runs one of ConIII's solvers: `python coniii_peer.py SOLVER FOLDER SECONDS`.

ConIII 3.0.1 needs SciPy below 1.11, so this file is run by the Python of another environment:

    python -m venv peer && peer/bin/pip install "numpy<1.24" "scipy<1.11" numba matplotlib \\
        multiprocess mpmath dill threadpoolctl wheel
    CONDA_PREFIX=peer peer/bin/pip install --no-deps --no-build-isolation coniii
"""

import signal
import sys
import time
from pathlib import Path

import coniii
import numpy as np
from scipy.spatial.distance import squareform


def solve(solver, samples):
    if solver == "Pseudo":
        options = {"method": "L-BFGS-B", "options": {"ftol": 1e-13}}  # faster than its default
        return coniii.Pseudo(samples, iprint=False).solve(solver_kwargs=options)
    if solver == "MPF":
        return coniii.MPF(samples, iprint=False).solve()
    steps = 10 * samples.shape[1]  # the fewest that it accepts without a warning
    approximation = coniii.utils.define_ising_helper_functions()[-1]
    peer = coniii.MCH(
        samples,
        sample_size=10 * len(samples),
        # Without Boost, its sampler gives int8, which its own reweighting refuses.
        mch_approximation=lambda states, step: approximation(states.astype(int), step),
        iprint=False,
    )
    return peer.solve(solve("Pseudo", samples), n_iters=steps, burn_in=steps, maxiter=3)


if __name__ == "__main__":
    solver, folder, limit = sys.argv[1], Path(sys.argv[2]), int(sys.argv[3])
    samples = np.load(folder / "samples.npy").astype(int)
    solve("MPF" if solver == "MPF" else "Pseudo", samples[:60, :3])  # compiles
    signal.alarm(limit)
    start = time.perf_counter()
    found = solve(solver, samples)
    took = time.perf_counter() - start
    np.savez(folder / "result.npz", couplings=squareform(found[samples.shape[1] :]), seconds=took)
