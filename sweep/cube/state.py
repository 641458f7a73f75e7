"""How far a cube has come: counts, failures, warnings and the history of its runs."""

from typing import Any

import numpy as np

from sweep.arrays import Array
from sweep.cube import cells, lock
from sweep.cube.location import Location, StoreLike
from sweep.cube.schema import Status
from sweep.cube.store import Cube, require
from sweep.model.sampler import REMEDY, drift_limit

MAX_LISTED_FAILURES = 1000


def counts(status: Array) -> dict[str, int]:
    found = {flag.name.lower(): int(np.count_nonzero(status == flag)) for flag in Status}
    return {"total": status.size} | found


def _equilibration_warning(cube: Cube) -> str | None:
    """Names the sample sets whose energy drifts by more than chance explains."""
    drift, layout = cells.read(cube, "energy_drift"), cube.layout
    limit = drift_limit(layout.n_samples, int(np.isfinite(drift).sum()))
    if not (bad := np.abs(drift) > limit[:, None, None]).any():
        return None
    q_stars = sorted(np.array(layout.q_star)[bad.any(axis=(0, 2))])
    shown = ", ".join(f"{q:g}" for q in q_stars[:6]) + ", ..." * (len(q_stars) > 6)
    return (
        f"{bad.sum():,} of {np.isfinite(drift).sum():,} sample sets have not equilibrated, at "
        f"q* = {shown} (energy_drift up to {np.abs(drift[bad]).max():.1f} standard errors); "
        f"in a new store, {REMEDY}"
    )


def warnings(cube: Cube) -> list[str]:
    found = [text] if (text := _equilibration_warning(cube)) else []
    history = cube.attribute("history", [])
    if history and (points := history[-1].get("off_target")):
        found.append(
            f"{points:,} points miss the target standard error; raise the seeds' `max`, unless "
            "their epsilon is infinite or few seeds have a solution"
        )
    return found


def status(store: StoreLike) -> dict[str, Any]:
    """What `sweep status --json` prints: counts by status, failures, warnings and history."""
    cube = require(Location.of(store))
    flags = cells.read(cube, "status")
    with cube.location.errors("read"):
        writer = lock.holder(cube.location)
    history = cube.attribute("history", [])
    if history and history[-1]["outcome"] == "running" and not writer:
        history[-1]["outcome"] = "killed"
    return counts(flags) | {
        "n_spins": cube.layout.n_spins,
        "shape": dict(zip(("alpha", "q_star", "method", "seed"), cube.layout.shape, strict=True)),
        "writer": writer,
        "failures": cells.failures(cube, flags, MAX_LISTED_FAILURES),
        "warnings": warnings(cube),
        "history": history,
    }
