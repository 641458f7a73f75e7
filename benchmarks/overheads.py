"""What one task costs the client and the scheduler, and what one write costs a worker."""

import json
import tempfile
import time
from pathlib import Path
from unittest import mock

import sweep
from benchmarks.measure import seconds, side_by_side
from sweep.cube import cells, store
from sweep.cube.location import Location
from sweep.cube.lock import Lease
from sweep.engine import simulate
from sweep.planning import blocks, plan

GRID = {"n_spins": 10, "alpha": 5, "q_star": 0.25, "methods": ["optimal"]}


def client_seconds(tasks):
    """Processor time of this process, with blocks forced down to one cell."""
    tiny = mock.patch.multiple(blocks, LONGEST_SECONDS=0, TASKS_PER_SECOND=1e12)
    with tempfile.TemporaryDirectory() as folder, tiny:
        assert schedule(tasks)[1].n_blocks == tasks
        start = time.process_time()
        cube = sweep.run(GRID | {"seeds": tasks}, store=Path(folder, "cube.zarr"), workers=2)
        assert json.loads(cube.history)[0]["computed"] == tasks
        return time.process_time() - start


def schedule(seeds):
    spec = sweep.Spec.load(GRID | {"seeds": seeds})
    now = plan.make(spec, spec.experiments[0], None)
    return now, blocks.Schedule(now.layout, now.experiment, spec.methods, now.todo, 2)


def write_seconds():
    now, work = schedule(8192)
    whole = cells.Cells.joined(
        [simulate.simulate(now.experiment, b, lambda *_: None) for b in work]
    )
    ((tile, whole),) = whole.by_tile(now.layout.chunks)
    with tempfile.TemporaryDirectory() as folder, Lease(Location.of(folder)) as lease:
        arrays = store.publish(lease.ticket, now.layout, None).arrays
        times = side_by_side(
            {"save": lambda: cells.save(lease.ticket, arrays, tile, whole, lambda: None)}
        )
    return times["save"], len(whole.values) - 1


def rows():
    yield "work", "time"
    client_seconds(10)
    yield (
        "client and scheduler, for each task",
        seconds((client_seconds(2200) - client_seconds(200)) / 2000),
    )
    duration, chunks = write_seconds()
    yield f"writing a tile of 8,192 cells ({chunks} chunks) to a local disk", seconds(duration)
