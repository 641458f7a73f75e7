"""Means over seeds, which show the seeds that they leave out."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from sweep.cube.reading import layout_of
from sweep.cube.schema import CELL, Status
from sweep.errors import InputError, unknown
from sweep.inference.measures import OVERLAPS


def quantities(cube: xr.Dataset) -> list[str]:
    """The variables that can be averaged over seeds."""
    records = ("gamma", "delta_used", "q_star_used", "iterations", "seconds", "energy_drift")
    return [*OVERLAPS, *layout_of(cube).measures, *records, "rows_without_solution"]


def _known(cube: xr.Dataset, name: str) -> str:
    if name not in quantities(cube):
        raise InputError(unknown("quantity", name, quantities(cube)))
    return name


def _over_seeds(values: xr.DataArray, counted: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """Mean and standard error. A NaN in a counted cell spreads; it is never skipped."""
    values, count = values.compute(scheduler="synchronous"), counted.sum("seed")
    with np.errstate(all="ignore"):
        mean = values.where(counted, 0).sum("seed", skipna=False) / count
        squares = ((values - mean) ** 2).where(counted, 0).sum("seed", skipna=False)
        return mean, (squares / (count * (count - 1)).where(count > 1)) ** 0.5


def _with_seeds(cube: xr.Dataset) -> xr.Dataset:
    if not isinstance(cube, xr.Dataset) or "layout" not in cube.attrs:
        raise InputError("give a cube, as returned by sweep.run or sweep.open_cube")
    return cube if "seed" in cube.dims else cube.expand_dims("seed")


def summary(cube: xr.Dataset, names: str | Sequence[str] | None = None) -> xr.Dataset:
    """Each quantity's mean over the done seeds, with `_sem`, and the counts of seeds by status.

    R, q and epsilon also have `_theory` and `_deviation` = simulated / predicted − 1. Where
    `no_solution` is above zero, the mean is of the luckier seeds only. `names` picks quantities.
    """
    cube = _with_seeds(cube)
    done = cube.status == Status.DONE
    result = {"count": done.sum("seed")}
    for flag in (Status.NO_SOLUTION, Status.FAILED, Status.PENDING):
        result[flag.name.lower()] = (cube.status == flag).sum("seed")
    names = [names] if isinstance(names, str) else names
    names = quantities(cube) if names is None else [_known(cube, name) for name in names]
    for name in names:
        counted = done | (cube.status == Status.NO_SOLUTION) if name.startswith("rows") else done
        result[name], result[f"{name}_sem"] = _over_seeds(cube[name], counted)
    for name in (name for name in OVERLAPS if name in names):
        theory = cube[f"{name}_theory"]
        theory = theory.isel(seed=0, drop=True) if "seed" in theory.dims else theory
        result[f"{name}_theory"], result[f"{name}_deviation"] = theory, result[name] / theory - 1
    return xr.Dataset(result).transpose(..., *CELL[:3], missing_dims="ignore").drop_attrs(deep=True)


def paired_difference(
    cube: xr.Dataset, first: str, second: str, quantity: str = "epsilon"
) -> xr.Dataset:
    """The mean over seeds of `first` − `second`, which see the same samples in each seed.

    Gives `difference`, `difference_sem`, the `count` of seeds where both are done, and the
    counts of seeds left out because either has `no_solution`, or is `unfinished`.
    """
    cube = _with_seeds(cube)
    for name in (first, second):
        if name not in (methods := cube.method.values.tolist()):
            raise InputError(unknown("method", name, methods))
    _known(cube, quantity)
    a, b = (cube[["status", quantity]].sel({"method": name}, drop=True) for name in (first, second))
    both = (a.status == Status.DONE) & (b.status == Status.DONE)
    unsolved = (a.status == Status.NO_SOLUTION) | (b.status == Status.NO_SOLUTION)
    mean, error = _over_seeds(a[quantity] - b[quantity], both)
    counts = {"count": both, "no_solution": unsolved, "unfinished": ~both & ~unsolved}
    totals = {name: mask.sum("seed") for name, mask in counts.items()}
    return xr.Dataset({"difference": mean, "difference_sem": error} | totals).drop_attrs(deep=True)
