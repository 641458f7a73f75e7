"""Opens and lays out a cube's Zarr store.

The root `zarr.json` holds the layout and the consolidated metadata of all arrays. It is
replaced atomically and last, so it is the one point at which a creation or a growth takes
effect. The coordinates and the arrays' own metadata are derived from it.
"""

import functools
import json
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import MemoryStore

from sweep import provenance
from sweep.arrays import Array
from sweep.cube import checksums, coordinates, copies
from sweep.cube.layout import Layout
from sweep.cube.location import Location
from sweep.cube.lock import Ticket
from sweep.cube.schema import CELL, Variable
from sweep.cube.source import Places, Source, as_slice
from sweep.errors import InputError, StoreError

ROOT = "zarr.json"
PRIVATE = "_sweep"
# The root as it was after the latest growth, from which a lost one is restored.
SPARE_ROOT = f"{PRIVATE}/spare-root.json"


def _opened(where: Any, folder: str, metadata: Any, *, write_empty: bool) -> Any:
    config: Any = {"write_empty_chunks": write_empty}
    return zarr.Array(zarr.AsyncArray(metadata, zarr.storage.StorePath(where, folder), config))


@dataclass(frozen=True)
class Arrays:
    """The arrays as the root describes them. Small enough to send to a worker."""

    location: Location
    metadata: dict[str, Any]

    def _array(self, folder: str, like: str) -> Any:
        # A status chunk of zeros must exist, to be missed if it is lost. Zarr deletes the empty
        # chunks that it does not write, which a bucket may not permit.
        write_empty = folder == "status" or self.location.remote
        where = self.location.zarr_store(read_only=False)
        return _opened(where, folder, self.metadata[like], write_empty=write_empty)

    def __getitem__(self, name: str) -> Any:
        return self._array(name, name)

    def checksums(self, name: str) -> Any:
        """A variable's checksums, which are laid out like the variable `checksum`."""
        return self._array(f"{checksums.FOLDER}/{name}", "checksum")

    def only(self, variables: Iterable[Variable]) -> "Arrays":
        return Arrays(self.location, {v.name: self.metadata[v.name] for v in variables})


@dataclass
class Cube(Source):
    """A store with its root document."""

    location: Location
    layout: Layout
    root: dict[str, Any]

    @property
    def attributes(self) -> dict[str, Any]:
        return dict(self.root["attributes"])

    @property
    def arrays(self) -> Arrays:
        return Arrays(self.location, self.root["consolidated_metadata"]["metadata"])

    @property
    def has_checksums(self) -> bool:
        return self.layout.labelled

    def read(self, variable: Variable, places: Places) -> Array:
        index = [as_slice(p) for dim, p in zip(CELL, places, strict=True) if dim in variable.dims]
        return np.asarray(self.arrays[variable.name].oindex[tuple(index)])

    def read_checksums(self, variable: Variable, places: Places) -> Array:
        return np.asarray(self.arrays.checksums(variable.name).oindex[tuple(map(as_slice, places))])

    def remedy(self) -> str:
        return f"run `sweep verify {self.location} --repair`, and then the workflow"

    def commit(self, ticket: Ticket, **attributes: Any) -> None:
        """Replace the root, with these attributes changed."""
        self.root["attributes"] |= {name: json.dumps(v) for name, v in attributes.items()}
        with self.location.errors("write to"):
            ticket.check()
            self.location.write(ROOT, json.dumps(self.root).encode())


class LostRoot(StoreError):
    """The root of a cube cannot be read."""


def _parsed(location: Location, raw: bytes | None) -> Cube | None:
    try:
        root = json.loads(raw or b"")
        return Cube(location, copies.layout_in(root["attributes"], location), root)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError):
        return None


def spare(location: Location) -> Cube | None:
    """The cube as its spare root describes it."""
    with location.errors("read"):
        return _parsed(location, location.read(SPARE_ROOT))


def _is_ours(cube: Cube) -> bool:
    """Whether the store can be checked and written as its layout says, unlike a copy."""
    location, layout = cube.location, cube.layout
    listed = (cube.root.get("consolidated_metadata") or {}).get("metadata") or {}
    if "status" in listed:
        described = listed["status"]
    elif not location.names(PRIVATE):
        return False
    else:  # a tool that edits attributes may drop the consolidated metadata
        cube.root["consolidated_metadata"] = documents(layout)[1]["consolidated_metadata"]
        return True
    shaped = tuple(described["shape"]) == layout.shape
    chunked = tuple(described["chunk_grid"]["configuration"]["chunk_shape"]) == layout.chunks
    if not (shaped and chunked and all(v.name in listed for v in layout.variables())):
        return False
    # xarray marks each array of numbers that it writes.
    if "_FillValue" in listed["R"]["attributes"] and not location.names(PRIVATE):
        return False
    if layout.labelled:
        # Without that folder the results can still be read as a copy's are, so none is given up.
        return bool(location.names(checksums.FOLDER) or not location.names("status/c"))
    return True


def find_source(location: Location) -> Source | None:
    """The cube or the copy of one at `location`; None if a new cube may be made there."""
    with location.errors("read"):
        try:
            raw = location.read(ROOT)
            names = [] if raw is not None else location.names()
        except (NotADirectoryError, IsADirectoryError):
            raw, names = None, ["a file"]
        if raw is None and (PRIVATE in names or not any(names)):
            if not location.names("status/c"):
                return None
            raw = location.read(ROOT)  # a writer may have made both since the first look
        cube = _parsed(location, raw)
        if cube and _is_ours(cube):
            return cube
        if cube is None and names != ["a file"] and PRIVATE in location.names():
            remedy = "restore that file from a copy"
            if spare(location):
                remedy = f"run `sweep verify {location} --repair` to restore it"
            raise LostRoot(
                f"{location}/{ROOT} is missing or damaged, so the cube's axes are unknown; {remedy}"
            )
        if copy := copies.find(location):
            return copy
    raise InputError(
        f"{location} exists and is not an ising-sweep cube; check the path (a new cube needs a "
        "new or empty folder)"
    )


def require_source(location: Location) -> Source:
    if (source := find_source(location)) is None:
        raise InputError(f"there is no cube at {location}; check the path, or `sweep run` first")
    return source


def _writable(source: Source) -> Cube:
    if not isinstance(source, Cube):
        raise InputError(
            f"{source.location} is a copy of a cube, which can be read but not written; use the "
            f"original, or make a cube of it with `sweep merge {source.location} --into NEW.zarr`"
        )
    return source


def find(location: Location) -> Cube | None:
    """The cube to write to at `location`, or None if a new one may be made there."""
    source = find_source(location)
    return None if source is None else _writable(source)


def require(location: Location) -> Cube:
    return _writable(require_source(location))


def publish(ticket: Ticket, layout: Layout, old: Cube | None, **attributes: Any) -> Cube:
    """Create the cube, or change it to `layout`. A kill at any point leaves the old one whole.

    To add cells to an existing cube, call `repair.grow`, which first clears their place.
    """
    files, root = documents(layout)
    created = {"created": provenance.now(), "versions": provenance.versions()}
    before = old.root["attributes"] if old else {"provenance": json.dumps(created)}
    root["attributes"] = before | root["attributes"]
    cube = Cube(ticket.location, layout, root)
    with ticket.location.errors("write to"):
        ticket.check()
        for key, data in files.items():
            if old is None or ticket.location.read(key) != data:
                ticket.location.write(key, data)
        cube.commit(ticket, **attributes)
        if layout.labelled:
            ticket.location.write(SPARE_ROOT, json.dumps(root).encode())
    return cube


def documents(layout: Layout) -> tuple[dict[str, bytes], dict[str, Any]]:
    """The files of an empty cube, and apart from them its root."""
    values, files = layout.coordinates(), {}
    for variable in layout.variables():
        files |= _array_files(layout, variable, values.get(variable.name))
    group: dict[str, Any] = {"attributes": {}, "zarr_format": 3, "node_type": "group"}
    # Groups, so that a reader that lists the store does not stumble on these folders.
    for folder in (PRIVATE, checksums.FOLDER) if layout.version > 1 else (PRIVATE,):
        files[f"{folder}/{ROOT}"] = json.dumps(group).encode()
    arrays = {v.name: json.loads(files[f"{v.name}/{ROOT}"]) for v in layout.variables()}
    names = [v.name for v in layout.coordinate_variables() if v.dims != (v.name,)]
    root = group | {
        "attributes": {
            "format_version": layout.version,
            "layout": layout.to_json(),
            "coordinates": " ".join(names),
        },
        "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": arrays},
    }
    # Chunks come first, so that no array's metadata ever reaches past its coordinates.
    return dict(sorted(files.items(), key=lambda item: item[0].endswith(ROOT))), root


def _array_files(layout: Layout, variable: Variable, labels: Array | None) -> dict[str, bytes]:
    """An array's metadata, and the chunks of a coordinate's `labels`."""
    described = _described(variable.dtype) | {
        "shape": list(layout.shape_of(variable)),
        "chunk_grid": {
            "name": "regular",
            "configuration": {"chunk_shape": list(layout.chunks_of(variable))},
        },
        "attributes": coordinates.attributes(variable, targeted=layout.targeted),
    }
    if variable.dims:
        described["dimension_names"] = list(variable.dims)
    memory: dict[str, Any] = {}
    if labels is not None:
        _opened(MemoryStore(memory), variable.name, described, write_empty=True)[...] = labels
    files = {key: buffer.to_bytes() for key, buffer in memory.items()}
    return files | {f"{variable.name}/{ROOT}": json.dumps(described, indent=2).encode()}


@functools.cache
def _described(dtype: str) -> dict[str, Any]:
    """The metadata that Zarr gives to all our arrays of one type. It is slow to make."""
    memory: dict[str, Any] = {}
    zarr.create_array(
        MemoryStore(memory),
        shape=(),
        dtype=str if dtype == "str" else dtype,
        fill_value=Variable("", (), "", dtype).fill,
        compressors=[ZstdCodec(level=1), Crc32cCodec()],
    )
    return dict(json.loads(memory[ROOT].to_bytes()))
