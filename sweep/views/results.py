"""The means of a cube as a table of text, for `sweep run` and the report."""

import xarray as xr

from sweep.analysis import contents, tables
from sweep.views import terminal

MAX_MEASURES = 4


def by_point(cube: xr.Dataset, measure: str | None = None) -> tuple[list[str], list[list[object]]]:
    """The header and one row for each point: the main measure, its theory, and other measures."""
    first = measure or contents.main_measure(cube)
    others = [name for name in contents.errors_and_scores(cube) if name not in (first, "epsilon")]
    names, grid = [first, *others][:MAX_MEASURES], contents.grid_names(cube)
    return terminal.agreement(tables.points(cube, names), names, (grid["q_star"], grid["alpha"]))
