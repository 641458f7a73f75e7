"""How far a cube has come: counts, failures, warnings and the history of its runs."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sweep.arrays import Array, Mask
from sweep.cube import cells, lock, schema
from sweep.cube.checked import CheckedCells
from sweep.cube.layout import Layout
from sweep.cube.location import Location, StoreLike
from sweep.cube.reading import steadily, unfilled_warning
from sweep.cube.schema import Status
from sweep.cube.source import Source
from sweep.cube.store import Cube
from sweep.model import equilibration

MAX_LISTED_FAILURES = 1000


def counts(status: Array) -> dict[str, int]:
    found = {flag.name.lower(): int(np.count_nonzero(status == flag)) for flag in Status}
    return {"total": status.size} | found


def _of_sample_sets(checked: CheckedCells, name: str) -> Array:
    """A check of the chains, with NaN throughout if the cube does not hold it."""
    source = checked.source
    for variable in source.layout.filled_variables():
        if variable.name == name and source.has(variable):
            return checked.read(variable)
    return np.full(np.delete(source.layout.shape, schema.CELL.index("method")), np.nan)


def _sample_sets(layout: Layout, values: Array, bad: Mask) -> str:
    """Says how many of the sample sets are `bad`, and at which values of q*."""
    q_stars = sorted(np.array(layout.q_star)[bad.any(axis=(0, 2))])
    shown = ", ".join(f"{q:g}" for q in q_stars[:6]) + ", ..." * (len(q_stars) > 6)
    total = np.isfinite(values).sum()
    return f"{bad.sum():,} of {total:,} sample sets have not equilibrated, at q* = {shown}"


def _equilibration_warnings(checked: CheckedCells) -> Iterator[str]:
    """Names the sample sets whose chains fail a check by more than chance explains."""
    layout, remedy = checked.source.layout, f"in a new store, {equilibration.REMEDY}"
    drift = _of_sample_sets(checked, "energy_drift")
    limit = equilibration.drift_limit(layout.n_samples, int(np.isfinite(drift).sum()))
    if (bad := np.abs(drift) > limit[:, None, None]).any():
        worst = f"energy_drift up to {np.abs(drift[bad]).max():.1f} standard errors"
        yield f"{_sample_sets(layout, drift, bad)} ({worst}); {remedy}"
    memory = _of_sample_sets(checked, "start_dependence")
    if (bad := memory > equilibration.start_dependence_limit(int(np.isfinite(memory).sum()))).any():
        worst = f"start_dependence up to {memory[bad].max():.1f}"
        yield f"{_sample_sets(layout, memory, bad)} ({worst}): {equilibration.STUCK}; {remedy}"


def warnings(checked: CheckedCells) -> list[str]:
    """What users should know before they use these cells."""
    source = checked.source
    found = list(_equilibration_warnings(checked))
    if source.layout.unfilled:
        found.append(unfilled_warning(source))
    history = source.attribute("history", [])
    if history and (points := history[-1].get("off_target")):
        found.append(
            f"{points:,} points miss the target standard error; raise the seeds' `max`, unless "
            "their epsilon is infinite or few seeds have a solution"
        )
    return found


def status(store: StoreLike) -> dict[str, Any]:
    """What `sweep status --json` prints: counts by status, failures, warnings and history."""
    return steadily(Location.of(store), _status)


def _status(cube: Source) -> dict[str, Any]:
    checked = CheckedCells.open(cube)
    flags = checked.status
    with cube.location.errors("read"):
        writer = lock.holder(cube.location) if isinstance(cube, Cube) else None
    history = cube.attribute("history", [])
    if history and history[-1]["outcome"] == "running" and not writer:
        history[-1]["outcome"] = "killed"
    return counts(flags) | {
        "n_spins": cube.layout.n_spins,
        "shape": dict(zip(("alpha", "q_star", "method", "seed"), cube.layout.shape, strict=True)),
        "writer": writer,
        "failures": cells.failures(cube, flags, MAX_LISTED_FAILURES),
        "warnings": warnings(checked),
        "history": history,
    }
