"""Output files: checked before the work, and never left half written."""

import contextlib
import importlib.util
import os
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

import dask
import pandas as pd
import xarray as xr

from sweep.errors import InputError, SweepError, missing_extra


def check(path: Path, suffixes: Sequence[str], *, overwrite: bool = True) -> None:
    if path.suffix.lower() not in suffixes:
        raise InputError(f"cannot tell the format of {path}; end it in {' or '.join(suffixes)}")
    if path.suffix.lower() == ".nc" and not all(
        map(importlib.util.find_spec, ("h5netcdf", "h5py"))
    ):
        raise missing_extra("netCDF", "h5netcdf[h5py]", "netcdf")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; choose another name, or replace it with --force")
    if path.is_dir() and (not (path / "zarr.json").exists() or (path / "_sweep").exists()):
        raise InputError(f"{path} is a folder with other contents; choose another name")
    if not (parent := next(p for p in path.absolute().parents if p.exists())).is_dir():
        raise InputError(f"{parent} is a file, so {path} cannot be written; choose another place")


@contextlib.contextmanager
def replacing(path: Path, suffixes: Sequence[str]) -> Iterator[Path]:
    """A draft beside `path`, which takes its place if the block ends well."""
    check(path, suffixes)
    draft = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        if path.is_dir():
            shutil.rmtree(path)
        draft.replace(path)
    except OSError as error:
        raise SweepError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        with contextlib.suppress(OSError):
            shutil.rmtree(draft) if draft.is_dir() else draft.unlink()


def inert(text: object) -> object:
    """Text that a spreadsheet will not run as a formula."""
    return f"'{text}" if isinstance(text, str) and text.lstrip()[:1] in tuple("=+-@") else text


def write_csv(table: pd.DataFrame, path: Path, *, append: bool = False) -> None:
    table = table.rename(columns=inert)
    for position, dtype in enumerate(table.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            column = table.iloc[:, position]
            table.isetitem(
                position, column.map({text: inert(text) for text in column.unique()}).array
            )
    table.to_csv(path, index=False, mode="a" if append else "w", header=not append)


def write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    # Not on a client of the user's, whose workers may not see this disk.
    with dask.config.set(scheduler="synchronous"):
        dataset.to_netcdf(path, engine="h5netcdf")
