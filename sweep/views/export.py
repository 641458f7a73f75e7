"""`sweep export`: a cube as tidy CSV, or whole as netCDF."""

from pathlib import Path

import xarray as xr

from sweep.analysis import tables
from sweep.analysis.seeds import summary
from sweep.views import output

FORMATS = (".csv", ".nc")


def export(cube: xr.Dataset, path: Path, *, over_seeds: bool = False) -> None:
    """One CSV row for each cell; with `over_seeds`, the summary in place of the cells."""
    with output.replacing(path, FORMATS) as draft:
        if path.suffix.lower() == ".nc":
            output.write_netcdf(summary(cube) if over_seeds else cube, draft)
            return
        for number, table in enumerate([tables.points(cube)] if over_seeds else tables.cells(cube)):
            output.write_csv(table, draft, append=number > 0)
