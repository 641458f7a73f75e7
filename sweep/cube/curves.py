"""Writes the theory into a cube, and tells when it is out of date.

Each method has a stamp in the cube's attributes: a hash of what its theory was computed for,
and a hash of the values. Stamps are committed after the values.
"""

import hashlib
from collections.abc import Callable, Mapping

import numpy as np

from sweep.arrays import Array, Floats
from sweep.cube import schema
from sweep.cube.layout import Layout
from sweep.cube.location import is_damage
from sweep.cube.lock import Ticket
from sweep.cube.store import Arrays, Cube
from sweep.theory.predict import THEORY_VERSION

NAMES = [variable.name for variable in schema.THEORY if variable.name != "alpha_curve"]


def curve_axis(layout: Layout) -> Floats:
    """Log-spaced α over the grid's range; a factor of two either side of a single α."""
    low, high = min(layout.alpha), max(layout.alpha)
    if high < 1.001 * low:
        low, high = low / 2, high * 2
    return np.array([float(f"{a:.12g}") for a in np.geomspace(low, high, schema.CURVE_POINTS)])


def _digest(*arrays: Array) -> str:
    data = b"".join(np.nan_to_num(array, nan=-1.0).astype("<f8").tobytes() for array in arrays)
    return hashlib.sha256(data).hexdigest()[:16]


def _question(layout: Layout) -> str:
    return _digest(np.array([THEORY_VERSION, len(layout.alpha), *layout.alpha, *layout.q_star]))


def _answer(values: Mapping[str, Array], method: int) -> str:
    return _digest(values["alpha_curve"], *(values[name][..., method] for name in NAMES))


def stored(cube: Cube) -> dict[str, Array]:
    """The theory's variables; one that cannot be decoded reads as NaN."""
    values = {}
    with cube.location.errors("read"):
        for variable in schema.THEORY:
            try:
                values[variable.name] = cube.arrays[variable.name][...]
            except Exception as error:
                if not is_damage(error):
                    raise
                values[variable.name] = np.full(cube.layout.shape_of(variable), np.nan)
    return values


def stamps(layout: Layout, values: Mapping[str, Array]) -> dict[str, list[str]]:
    """The stamps that up-to-date `values` have."""
    question = _question(layout)
    return {name: [question, _answer(values, i)] for i, name in enumerate(layout.methods)}


def out_of_date(cube: Cube) -> tuple[list[str], list[str]]:
    """The methods whose theory must be computed, and those of them whose values are damaged."""
    recorded, actual = cube.attribute("theory_stamps", {}), stamps(cube.layout, stored(cube))
    stale = [name for name in actual if recorded.get(name) != actual[name]]
    return stale, [name for name in stale if recorded.get(name, [""])[0] == actual[name][0]]


def save(
    ticket: Ticket, arrays: Arrays, values: Mapping[str, Array], fence: Callable[[], None]
) -> None:
    """Replace the theory. At no moment do curves stand against another axis than their own."""
    with ticket.location.errors("write to"):
        ticket.check()
        blanks = [(name, np.nan) for name in NAMES if name.endswith("_curve")]
        for name, value in (*blanks, *((n, values[n]) for n in ("alpha_curve", *NAMES))):
            fence()
            arrays[name][...] = value
