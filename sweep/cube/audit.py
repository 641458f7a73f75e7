"""Finds damaged and missing chunks, and marks their cells to be redone."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from sweep.arrays import Array, Mask
from sweep.cube import cells, schema, store
from sweep.cube.location import is_damage
from sweep.cube.lock import Ticket
from sweep.cube.schema import CELL, Status, Variable
from sweep.cube.store import Cube
from sweep.errors import StoreError

Region = tuple[slice, ...]


@dataclass
class Damage:
    """`status` as read, the `cells` that cannot be trusted, and what was found."""

    status: Array
    cells: Mask
    findings: list[str] = field(default_factory=list)
    unreadable: list[str] = field(default_factory=list)
    lost_status: list[Region] = field(default_factory=list)


def _chunks(cube: Cube, variable: Variable, within: Region = ()) -> Iterator[tuple[str, Region]]:
    """The key and the extent of each chunk, or of those that meet `within` (on leading axes)."""
    shape, chunks = cube.layout.shape_of(variable), cube.layout.chunks_of(variable)
    bounds = [*((s.start, s.stop) for s in within), *((0, n) for n in shape[len(within) :])]
    ranges = (range(a // c, -(-b // c)) for (a, b), c in zip(bounds, chunks, strict=True))
    for position in itertools.product(*ranges):
        extent = zip(position, chunks, shape, strict=True)
        region = tuple(slice(i * c, min((i + 1) * c, n)) for i, c, n in extent)
        yield "/".join([variable.name, "c", *map(str, position)]), region


class _Auditor:
    def __init__(self, cube: Cube) -> None:
        self.cube, shape = cube, cube.layout.shape
        self.variables = {variable.name: variable for variable in cube.layout.variables()}
        self.arrays = {name: cube.arrays[name] for name in self.variables}
        self.damage = Damage(np.zeros(shape, np.int8), np.zeros(shape, bool))

    def read(self, name: str, within: Region) -> Array:
        """Values, with the fill value in place of any chunk that cannot be decoded."""
        variable = self.variables[name]
        try:
            return np.asarray(self.arrays[name][within or ...])
        except Exception as error:
            if not is_damage(error):
                raise
        for key, region in _chunks(self.cube, variable, within):
            try:
                self.arrays[name][region or ...]
            except Exception as error:
                if is_damage(error) and key not in self.damage.unreadable:
                    self.damage.unreadable.append(key)
                    self.damage.findings.append(f"{key} is damaged")
                    if variable not in schema.COORDINATES:
                        spans = dict(zip(variable.dims, region, strict=True))
                        self.damage.cells[tuple(spans.get(d, slice(None)) for d in CELL)] = True
        shape = self.cube.layout.shape_of(variable)
        return np.full([*(s.stop - s.start for s in within), *shape[len(within) :]], variable.fill)

    def blame(self, region: Region, wrong: Mask, text: str) -> None:
        wrong = wrong & schema.is_final(self.damage.status[region]) & ~self.damage.cells[region]
        if wrong.any():
            self.damage.cells[region] |= wrong
            self.damage.findings.append(f"{text} ({wrong.sum():,} cells)")

    def coordinates(self) -> None:
        for name, expected in self.cube.layout.coordinates().items():
            if str(self.read(name, ()).tolist()) != str(expected.tolist()):
                self.damage.findings.append(f"the coordinate {name} differs from the cube's layout")

    def results(self, key: str, region: Region) -> None:
        location, measures = self.cube.location, self.cube.layout.measures
        suffix = key.removeprefix("status")
        # A writer makes the status chunk first, so the order of these two reads matters.
        begun = location.read(f"checksum{suffix}") is not None
        if location.read(key) is None:
            if begun:
                self.damage.findings.append(f"{key} is missing")
                self.damage.lost_status.append(region)
            return
        status = self.damage.status[region] = self.read("status", region)
        if key in self.damage.unreadable:
            self.damage.lost_status.append(region)
        names = [variable.name for variable in schema.results(measures)]
        values = {name: self.read(name, region) for name in (*names, "checksum", "seconds")}
        wrong = schema.checksum(values | {"status": status}, measures) != values["checksum"]
        text = f"a chunk at {suffix.removeprefix('/')} is missing or holds wrong values"
        self.blame(region, wrong | np.isnan(values["seconds"]), text)
        drift = self.read("energy_drift", (region[0], region[1], region[3]))
        self.blame(region, np.isnan(drift)[:, :, None], "a chunk of energy_drift is missing")

    def extra(self, variable: Variable) -> None:
        """Rows and matrices have no checksum; a lost chunk shows as too many empty rows."""
        layout, lead = self.cube.layout, sum(dim in CELL for dim in variable.dims)
        lacking = self.read("rows_without_solution", ())
        spreads = np.array([m["symmetrize"] for m in layout.methods.values()])[:, None]
        allowed = np.where(spreads & (lacking > 0), layout.n_spins, lacking)
        for key, extent in _chunks(self.cube, variable):
            spans = dict(zip(variable.dims, extent, strict=True))
            region = tuple(spans.get(dim, slice(None)) for dim in CELL)
            if any(s.start for s in extent[lead:]) or not self.damage.status[region].any():
                continue
            values = self.read(variable.name, extent[:lead])
            if variable.name == "samples":
                wrong = ~values[..., : layout.n_samples[extent[0].start], :].all()
            elif variable.name == "true_couplings":
                wrong = np.isnan(values).any()
            else:
                empty = np.isnan(values) if values.ndim == lead + 1 else np.isnan(values).all(-1)
                wrong = empty.sum(axis=-1) > allowed[region]
            self.blame(region, np.asarray(wrong), f"{key} is missing")


def audit(cube: Cube, *, extras: bool = False) -> Damage:
    """Check the coordinates and every finished cell, and with `extras` what `keep` stored."""
    with cube.location.errors("read"):
        auditor = _Auditor(cube)
        auditor.coordinates()
        for key, region in _chunks(cube, auditor.variables["status"]):
            auditor.results(key, region)
        for variable in auditor.variables.values():
            if extras and variable.keep:
                auditor.extra(variable)
    auditor.damage.cells &= schema.is_final(auditor.damage.status)
    return auditor.damage


def refuse_damage(cube: Cube) -> None:
    if findings := audit(cube).findings:
        raise StoreError(
            f"{cube.location} is damaged: {findings[0]}; run `sweep verify {cube.location} "
            "--repair`, and then the workflow"
        )


def repair(ticket: Ticket, cube: Cube, damage: Damage) -> None:
    """Set the damaged cells to pending, and only then remove what cannot be decoded."""
    with cube.location.errors("write to"):
        ticket.check()
        for region in damage.lost_status:
            cube.arrays["status"][region] = Status.PENDING.value
        cells.mark(ticket, cube, damage.cells, Status.PENDING)
        for key in damage.unreadable:
            if not key.startswith("status/"):
                cube.location.delete(key)
    store.publish(ticket, cube.layout, cube)
