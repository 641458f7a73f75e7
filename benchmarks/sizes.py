"""Large cells and fits on two cores, with the estimates of --dry-run."""

import sys
import tempfile
from pathlib import Path

import numpy as np

import sweep
from benchmarks.measure import SWEEP, megabytes, seconds, watch, write_workflow
from sweep.engine.dry_run import estimates
from sweep.engine.run import Run

ONE = {"q_star": 0.25, "seeds": 1, "methods": ["pseudolikelihood"]}
CASES = {
    "one cell, N = 200, α = 5": ONE | {"n_spins": 200, "alpha": 5},
    "one cell, N = 2000, α = 5": ONE | {"n_spins": 2000, "alpha": 5},
    "one cell, N = 100, α = 100": ONE | {"n_spins": 100, "alpha": 100},
    "one cell, N = 100, α = 1000": ONE | {"n_spins": 100, "alpha": 1000},
    "270 cells, N = 100, α from 1 to 1000": ONE
    | {
        "n_spins": 100,
        "alpha": [1, 3, 10, 30, 100, 1000],
        "seeds": 15,
        "methods": ["optimal", "pseudolikelihood", "interaction_screening_l2"],
    },
}


def rows():
    yield "case", "time", "estimated", "peak memory", "estimated", "cores busy", "files"
    for label, workflow in CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            path = write_workflow(folder, **workflow)
            expected, found = estimates(Run(sweep.Spec.load(path)))[0], watch([*SWEEP, "run", path])
            busy = sum(found.worker_seconds.values()) / found.seconds
            files = sum(path.is_file() for path in Path(folder, "cube.zarr").rglob("*"))
            times = seconds(found.seconds), seconds(expected["seconds"])
            yield (
                label,
                *times,
                megabytes(found.worker),
                megabytes(expected["memory"]),
                f"{busy:.2f}",
                files,
            )
    samples = sweep.sample(sweep.draw_couplings(200, 0.25, 0), 100_000, seed=0, sweeps=20)
    for count in (10_000, 100_000):
        with tempfile.TemporaryDirectory() as folder:
            np.savetxt(path := Path(folder, "samples.csv"), samples[:count], "%d", ",")
            found = watch([sys.executable, "-m", "sweep", "fit", path])
            label = f"`sweep fit`, CSV of {count:,} × 200"
            yield label, seconds(found.seconds), "", megabytes(found.client), "", "", ""
