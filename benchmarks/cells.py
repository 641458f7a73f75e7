"""Many cheap cells (N = 10, closed forms) on two workers. The client holds the scheduler too."""

import tempfile
from pathlib import Path

import sweep
from benchmarks.measure import SWEEP, megabytes, seconds, watch, write_workflow
from sweep.engine.dry_run import estimates
from sweep.engine.run import Run

GRID = {
    "n_spins": 10,
    "alpha": {"start": 2, "stop": 20, "num": 10},
    "q_star": [0.1, 0.25],
    "methods": [{"objective": "quadratic", "delta": [0.2 * k for k in range(1, 11)]}],
}


def row(label, found, estimate=None):
    first = seconds(found.first_result) if found.first_result else ""
    expected = seconds(estimate["seconds"]) if estimate else ""
    return label, seconds(found.seconds), expected, first, megabytes(found.client)


def rows():
    yield "case", "time", "estimated", "first result", "client"
    for cells in (10_000, 100_000, 1_000_000):
        with tempfile.TemporaryDirectory() as folder:
            path, store = (
                write_workflow(folder, **GRID, seeds=cells // 200),
                Path(folder, "cube.zarr"),
            )
            run, plan = [*SWEEP, "run", path], Run(sweep.Spec.load(path))
            if cells < 1_000_000:
                expected = estimates(plan)[0]
                yield row(f"{cells:,} cells", watch(run, store), expected)
                continue
            yield row("1,000,000 cells: --dry-run", watch([*run, "--dry-run"]))
            yield row("start, with --max-time 20s", watch([*run, "--max-time", "20s"], store, 75))
            expected = estimates(plan)[0]
            yield row("resume to the end", watch(run, store), expected)
            assert sweep.status(store)["pending"] == 0
            yield row("`sweep status`", watch([*SWEEP, "status", store]))
            files = sum(path.is_file() for path in store.rglob("*"))
            yield row(f"re-run with nothing to do ({files:,} files)", watch(run))
