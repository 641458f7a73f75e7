"""`sweep export`: a cube as tidy CSV, or whole as netCDF."""

from pathlib import Path

import xarray as xr

from sweep.analysis import tables
from sweep.analysis.seeds import summary
from sweep.cube import schema
from sweep.cube.reading import layout_of
from sweep.views import output

FORMATS = (".csv", ".nc")


def _finished(cube: xr.Dataset) -> xr.Dataset:
    """Without the values that cells which wait to be redone may still hold."""
    final = cube.status.copy(data=schema.is_final(cube.status.to_numpy()))
    fills = {v.name: v.fill for v in layout_of(cube).variables() if {*schema.CELL} <= {*v.dims}}
    names = fills.keys() & cube.data_vars.keys() - {"status"}
    return cube.assign({name: cube[name].where(final, fills[name]) for name in names})


def export(cube: xr.Dataset, path: Path, *, over_seeds: bool = False) -> None:
    """One CSV row for each cell; with `over_seeds`, the summary in place of the cells."""
    with output.replacing(path, FORMATS) as draft:
        if path.suffix.lower() == ".nc":
            output.write_netcdf(summary(cube) if over_seeds else _finished(cube), draft)
            return
        for number, table in enumerate([tables.points(cube)] if over_seeds else tables.cells(cube)):
            output.write_csv(table, draft, append=number > 0)
