"""Opens cubes as xarray Datasets."""

import itertools
import os
import uuid
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from sweep.cube import curves, schema, store
from sweep.cube.layout import Layout
from sweep.cube.location import Location, StoreLike
from sweep.cube.schema import Status
from sweep.errors import InputError, StoreError


def open_cube(store: StoreLike | Sequence[StoreLike]) -> xr.Dataset:
    """The cube, with its axes sorted. A list of stores is joined along `n_spins`.

    Results are lazy. `status` and the theory are read at once, so that while a run is
    writing, every cell that they show as done has its values.
    """
    if isinstance(store, str | os.PathLike) or not isinstance(store, Sequence):
        return _open(Location.of(store))
    cubes = sorted((_open(Location.of(one)) for one in store), key=lambda c: int(c.n_spins))
    if not cubes or len({int(cube.n_spins) for cube in cubes}) < len(cubes):
        raise InputError("give one store for each n_spins, and at least one")
    return _joined(cubes)


def _joined(cubes: list[xr.Dataset]) -> xr.Dataset:
    layouts = [*map(layout_of, cubes)]
    for first, second in itertools.combinations(layouts, 2):
        if unlike := [d for d in first.differences(second) if not d.startswith("n_spins")]:
            raise InputError(f"these cubes differ in more than size: {'; '.join(unlike)}")
    whole = replace(
        layouts[0],
        methods=dict(sorted({k: v for one in layouts for k, v in one.methods.items()}.items())),
        measures=tuple(dict.fromkeys(name for one in layouts for name in one.measures)),
    )
    settings = [v.name for v in schema.COORDINATES if v.dims == ("method",) != (v.name,)]
    extras = ("row", "column", "sample", "spin")  # labelled, so that unlike lengths are padded
    cubes = [
        c.assign_coords({d: np.arange(c.sizes[d]) for d in extras if d in c.dims}) for c in cubes
    ]
    fills = {v.name: v.fill for one in layouts for v in one.variables()}
    joined = xr.concat(
        [cube.drop_vars(settings) for cube in cubes],
        "n_spins",
        data_vars="all",
        coords=["n_samples"],
        compat="equals",
        join="outer",
        fill_value=fills | {"status": Status.NOT_NEEDED.value},  # outside that size's grid
    ).sortby(list(schema.CELL))
    joined.status.attrs |= schema.flags(spare=True)
    values = whole.coordinates()
    labels = {name: ("method", values[name], cubes[0][name].attrs) for name in settings}
    return joined.assign_coords(labels).assign_attrs(layout=whole.to_json())


def layout_of(cube: xr.Dataset) -> Layout:
    return Layout.from_json(cube.attrs["layout"])


def _open(location: Location) -> xr.Dataset:
    for _ in range(5):
        cube = store.require(location)
        consolidated = b'"consolidated_metadata": {' in (location.read(store.ROOT) or b"")
        with location.errors("read"):
            source = location.zarr_store(read_only=True)
            dataset: xr.Dataset = xr.open_zarr(
                source, chunks=None, consolidated=consolidated, zarr_format=3
            )
            for name in ("status", *curves.NAMES):
                dataset.variables[name].load()
            # A run may have moved the curves' axis between those reads.
            if np.array_equal(cube.arrays["alpha_curve"][...], dataset.alpha_curve, equal_nan=True):
                break
    layout = layout_of(dataset)
    coordinates = layout.coordinates()
    for name in schema.CELL:
        if dataset[name].values.tolist() != coordinates[name].tolist():
            raise StoreError(f"the axis {name} is damaged; run `sweep verify {location} --repair`")
    # Python strings, which index, sort and export alike in all releases of NumPy and Zarr.
    dataset = dataset.assign_coords(
        {n: (dataset[n].dims, values, dataset[n].attrs) for n, values in coordinates.items()}
    )
    if np.isnan(dataset.alpha_curve).any():  # not annotated yet
        dataset = dataset.isel(alpha_curve=slice(0))
    unsorted = [d for d in schema.CELL if not dataset.indexes[d].is_monotonic_increasing]
    # Sorting first leaves it to Zarr, where Dask would shuffle every chunk.
    dataset = dataset.sortby(unsorted) if unsorted else dataset
    for variable in layout.variables():
        if "seed" in variable.dims and variable.name in dataset.data_vars.keys() - {"status"}:
            chunks = dict(zip(variable.dims, layout.chunks_of(variable), strict=True))
            token = uuid.uuid4().hex  # the store may change, so no two openings share tasks
            dataset[variable.name] = dataset[variable.name].chunk(chunks, token=token)
    return dataset.drop_encoding()
