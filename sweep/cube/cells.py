"""Writes cells, and reads back why some failed.

A tile is one chunk's extent in alpha, q* and seed, with all methods. Chunks are rewritten
whole, so the caller must not have two writes to one tile under way.
"""

import json
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from sweep.arrays import Array
from sweep.cube.lock import Ticket
from sweep.cube.schema import CELL, Status
from sweep.cube.store import PRIVATE, Arrays, Cube

Tile = tuple[int, ...]
_FAILURES = f"{PRIVATE}/failures"


@dataclass(frozen=True)
class Cells:
    """Results, a row for each cell. `index` holds positions along CELL; `reason` is text."""

    index: Array
    values: dict[str, Array]

    def __len__(self) -> int:
        return len(self.index)

    @classmethod
    def joined(cls, parts: Sequence["Cells"]) -> "Cells":
        values = {n: np.concatenate([p.values[n] for p in parts]) for n in parts[0].values}
        return cls(np.concatenate([part.index for part in parts]), values)

    def by_tile(self, chunks: Sequence[int]) -> Iterator[tuple[Tile, "Cells"]]:
        tiles = (self.index // chunks)[:, [0, 1, 3]]
        for tile in np.unique(tiles, axis=0):
            mine = (tiles == tile).all(axis=1)
            values = {name: value[mine] for name, value in self.values.items()}
            yield tuple(tile.tolist()), Cells(self.index[mine], values)


def _assign(arrays: Arrays, name: str, index: Array, values: Array) -> None:
    dims = arrays.metadata[name]["dimension_names"]
    if name == "energy_drift":  # a cell that failed unsampled must not blank its neighbours'
        index, values = index[~np.isnan(values)], values[~np.isnan(values)]
    selection = [index[:, CELL.index(dim)] for dim in dims if dim in CELL]
    if "row" in dims:
        selection = [*(axis[:, None] for axis in selection), np.arange(values.shape[1])]
    if len(index):
        arrays[name].vindex[tuple(selection)] = values


def save(
    ticket: Ticket, arrays: Arrays, tile: Tile, cells: Cells, fence: Callable[[], None]
) -> None:
    """Write the cells of one tile: the values, then the status that vouches for them.

    `fence` is called before each variable, and raises if the tile may have a new owner.
    """
    location, status = ticket.location, cells.values["status"]

    def assign(name: str) -> None:
        fence()
        _assign(arrays, name, cells.index, cells.values[name])

    with location.errors("write to"):
        ticket.check()
        flags = arrays["status"]
        for chunk in np.unique(cells.index // flags.chunks, axis=0):
            if location.read("/".join(["status/c", *map(str, chunk)])) is None:
                flags.blocks[tuple(chunk)] = Status.PENDING.value
        if (failed := status == Status.FAILED).any():
            key = f"{_FAILURES}/{'.'.join(map(str, tile))}.json"
            places = (",".join(map(str, place)) for place in cells.index[failed])
            new = dict(zip(places, cells.values["reason"][failed], strict=True))
            location.write(key, json.dumps(_reasons(location.read(key)) | new).encode())
        names = [name for name in cells.values if name not in ("status", "reason")]
        with ThreadPoolExecutor(8 if location.remote else 1) as pool:
            list(pool.map(assign, names))
        ticket.check()
        assign("status")


def mark(ticket: Ticket, cube: Cube, which: Array, status: Status) -> None:
    """Set the status of the cells in the mask `which`, and leave their values alone."""
    flags = cube.arrays["status"]
    with ticket.location.errors("write to"):
        ticket.check()
        if which.any():
            flags.vindex[np.nonzero(which)] = status.value


def _reasons(raw: bytes | None) -> dict[str, str]:
    try:
        return dict(json.loads(raw or b"{}"))
    except ValueError:
        return {}


def failures(cube: Cube, status: Array, most: int) -> list[dict[str, object]]:
    """The coordinates of the first `most` failed cells, with the reasons."""
    places, layout = np.argwhere(status == Status.FAILED)[:most].tolist(), cube.layout
    reasons: dict[str, str] = {}
    with cube.location.errors("read"):
        for name in cube.location.names(_FAILURES) if places else ():
            reasons |= _reasons(cube.location.read(f"{_FAILURES}/{name}"))
    axes = layout.alpha, layout.q_star, list(layout.methods), layout.seeds
    return [
        {dim: axis[i] for dim, axis, i in zip(CELL, axes, place, strict=True)}
        | {"reason": reasons.get(",".join(map(str, place)), "the reason was not recorded")}
        for place in places
    ]


def read(cube: Cube, name: str) -> Array:
    """A whole variable, in the order of the layout."""
    with cube.location.errors("read"):
        return np.asarray(cube.arrays[name][...])
