"""Opens and lays out a cube's Zarr store.

The root `zarr.json` holds the layout and the consolidated metadata of all arrays. It is
replaced atomically and last, so it is the one point at which a creation or a growth takes
effect. The coordinates and the arrays' own metadata are derived from it.
"""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import MemoryStore

from sweep import provenance
from sweep.cube import schema
from sweep.cube.layout import Layout
from sweep.cube.location import Location
from sweep.cube.lock import Ticket
from sweep.cube.schema import FORMAT_VERSION, Variable
from sweep.errors import InputError, StoreError

ROOT = "zarr.json"
PRIVATE = "_sweep"


@dataclass
class Cube:
    """A store with its root document."""

    location: Location
    layout: Layout
    root: dict[str, Any]

    def attribute(self, name: str, default: Any = None) -> Any:
        """Attributes are JSON text, which netCDF can hold too."""
        text = self.root["attributes"].get(name)
        return default if text is None else json.loads(text)

    def commit(self, ticket: Ticket, **attributes: Any) -> None:
        """Replace the root, with these attributes changed."""
        self.root["attributes"] |= {name: json.dumps(v) for name, v in attributes.items()}
        with self.location.errors("write to"):
            ticket.check()
            self.location.write(ROOT, json.dumps(self.root).encode())

    @property
    def arrays(self) -> "Arrays":
        return Arrays(self.location, self.root["consolidated_metadata"]["metadata"])


@dataclass(frozen=True)
class Arrays:
    """The arrays as the root describes them. Small enough to send to a worker."""

    location: Location
    metadata: dict[str, Any]

    def __getitem__(self, name: str) -> Any:
        # `write_empty_chunks`: a status chunk of zeros must exist, to be missed if it is lost.
        config: Any = {"write_empty_chunks": name == "status"}
        path = zarr.storage.StorePath(self.location.zarr_store(read_only=False), name)
        return zarr.Array(zarr.AsyncArray(self.metadata[name], path, config))

    def only(self, variables: Iterable[Variable]) -> "Arrays":
        return Arrays(self.location, {v.name: self.metadata[v.name] for v in variables})


def find(location: Location) -> Cube | None:
    """The cube at `location`, or None if a new one may be made there."""
    other = InputError(
        f"{location} exists and is not an ising-sweep cube; check the path (a new cube needs a "
        "new or empty folder)"
    )
    with location.errors("read"):
        try:
            if (raw := location.read(ROOT)) is None:
                names = location.names()
                if PRIVATE not in names and any(names):
                    raise other
                if not location.names("status/c"):
                    return None
                raw = location.read(ROOT) or b""  # a writer may have made both since the first look
        except (NotADirectoryError, IsADirectoryError):
            raise other from None
        try:
            root = json.loads(raw)
            version = root["attributes"]["format_version"]
            if version > FORMAT_VERSION:
                raise InputError(
                    f"{location} has format_version {version}, and this release reads up to "
                    f"{FORMAT_VERSION}; upgrade ising-sweep to open it"
                )
            cube = Cube(location, Layout.from_json(root["attributes"]["layout"]), root)
        except InputError:
            raise
        except (KeyError, TypeError, ValueError):
            if PRIVATE not in location.names():
                raise other from None
            raise StoreError(
                f"{location}/{ROOT} is missing or damaged, so the cube's axes are unknown; "
                "restore that file from a copy"
            ) from None
    if not root.get("consolidated_metadata"):  # a tool that edits attributes may drop it
        root["consolidated_metadata"] = _documents(cube.layout)[1]["consolidated_metadata"]
    return cube


def require(location: Location) -> Cube:
    if (cube := find(location)) is None:
        raise InputError(f"there is no cube at {location}; check the path, or `sweep run` first")
    return cube


def publish(ticket: Ticket, layout: Layout, old: Cube | None) -> Cube:
    """Create the cube, or grow it to `layout`. A kill at any point leaves the old one whole."""
    files, root = _documents(layout)
    created = {"created": provenance.now(), "versions": provenance.versions()}
    before = old.root["attributes"] if old else {"provenance": json.dumps(created)}
    root["attributes"] = before | root["attributes"]
    cube = Cube(ticket.location, layout, root)
    with ticket.location.errors("write to"):
        ticket.check()
        for key, data in files.items():
            if old is None or ticket.location.read(key) != data:
                ticket.location.write(key, data)
    cube.commit(ticket)
    return cube


def _documents(layout: Layout) -> tuple[dict[str, bytes], dict[str, Any]]:
    """The files of an empty cube, and apart from them its root."""
    memory: dict[str, Any] = {}
    coordinates = layout.coordinates()
    group = zarr.create_group(
        MemoryStore(memory),
        attributes={
            "format_version": FORMAT_VERSION,
            "layout": layout.to_json(),
            "coordinates": " ".join(v.name for v in schema.COORDINATES if v.dims != (v.name,)),
        },
    )
    for variable in layout.variables():
        attributes: dict[str, Any] = {"long_name": variable.meaning}
        if variable.name == "status":
            attributes |= schema.flags(spare=layout.targeted)
        array = group.create_array(
            variable.name,
            shape=layout.shape_of(variable),
            chunks=layout.chunks_of(variable),
            dtype=str if variable.dtype == "str" else variable.dtype,
            fill_value=variable.fill,
            compressors=[ZstdCodec(level=1), Crc32cCodec()],
            dimension_names=variable.dims,
            attributes=attributes,
            config={"write_empty_chunks": True},
        )
        if variable.name in coordinates:
            array[...] = coordinates[variable.name]
    # A group, so that a reader that lists the store does not stumble on the lock.
    group.create_group(PRIVATE)
    files = {key: buffer.to_bytes() for key, buffer in memory.items()}
    root = json.loads(files.pop(ROOT))
    arrays = {v.name: json.loads(files[f"{v.name}/{ROOT}"]) for v in layout.variables()}
    root["consolidated_metadata"] = {"kind": "inline", "must_understand": False, "metadata": arrays}
    # Chunks come first, so that no array's metadata ever reaches past its coordinates.
    return dict(sorted(files.items(), key=lambda item: item[0].endswith(ROOT))), root
