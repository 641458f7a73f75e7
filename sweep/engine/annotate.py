"""The theory tasks: predictions at the grid's points and along smooth curves."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sweep.arrays import Array, Floats
from sweep.compute.threads import using_cores
from sweep.cube import curves
from sweep.cube.layout import Layout
from sweep.cube.store import Cube
from sweep.engine import cost
from sweep.inference.measures import OVERLAPS
from sweep.methods.method import Method
from sweep.theory.predict import tabulate, why_no_theory
from sweep.theory.spectra import THEORIES

PIECE_SECONDS = 1.0


@dataclass(frozen=True)
class Piece:
    """One method's theory, for the values of q* from position `first` on."""

    method: Method
    alphas: tuple[float, ...]
    first: int
    q_stars: tuple[float, ...]
    seconds: float


def run_piece(piece: Piece) -> Floats:
    """R, q and ε, with the shape (quantity, theory, alpha, q_star)."""
    with using_cores(1):
        tables = [tabulate(piece.method, piece.alphas, piece.q_stars, t) for t in THEORIES]
    return np.stack(tables, axis=1)[: len(OVERLAPS)]


def stored_method(name: str, layout: Layout) -> Method | None:
    """A method from its definition in the cube. A user's own objective is never imported."""
    definition = layout.methods[name]
    return None if definition["objective"] == "custom" else Method(name, **definition)


def reasons(layout: Layout) -> dict[str, str]:
    """Why the theory is NaN throughout, for the methods where it is."""
    found = {}
    for name, definition in layout.methods.items():
        settings = {key: value for key, value in definition.items() if key != "fingerprint"}
        if reason := why_no_theory(Method(name, **settings), layout.settings["ensemble"]["kind"]):
            found[name] = reason
    return found


def pieces(layout: Layout, methods: Sequence[Method]) -> Iterator[Piece]:
    alphas, without = (*layout.alpha, *curves.curve_axis(layout).tolist()), reasons(layout)
    for method in methods:
        if method.name not in without:
            each = len(THEORIES) * len(alphas) * cost.theory_seconds(method)
            step = math.ceil(PIECE_SECONDS / each)
            for first in range(0, len(layout.q_star), step):
                q_stars = layout.q_star[first : first + step]
                yield Piece(method, alphas, first, q_stars, each * len(q_stars))


def stale_methods(cube: Cube | None, layout: Layout, given: Sequence[Method]) -> list[Method]:
    """The methods whose theory is missing or out of date, and can be computed."""
    same_points = cube and (cube.layout.alpha, cube.layout.q_star) == (layout.alpha, layout.q_star)
    fresh = (
        set(cube.layout.methods) - set(curves.out_of_date(cube)[0]) if cube and same_points else ()
    )
    at_hand = {method.name: method for method in given}
    found = (at_hand.get(n) or stored_method(n, layout) for n in layout.methods if n not in fresh)
    return [method for method in found if method]


class Annotation:
    """Gathers the pieces. Methods that are not computed again keep their values."""

    def __init__(self, cube: Cube, methods: Sequence[Method]) -> None:
        self._cube, self._layout = cube, cube.layout
        self._names = [method.name for method in methods]
        self.pieces = list(pieces(cube.layout, methods))
        self.values: dict[str, Array] = curves.stored(cube)
        axis = curves.curve_axis(cube.layout)
        if not np.array_equal(axis, self.values["alpha_curve"]):
            for name in OVERLAPS:
                self.values[f"{name}_curve"][:] = np.nan
        self.values["alpha_curve"] = axis

    def add(self, piece: Piece, table: Floats) -> None:
        column = list(self._layout.methods).index(piece.method.name)
        span, points = slice(piece.first, piece.first + len(piece.q_stars)), len(self._layout.alpha)
        for name, values in zip(OVERLAPS, table, strict=True):
            self.values[f"{name}_theory"][:, :, span, column] = values[:, :points]
            self.values[f"{name}_curve"][:, :, span, column] = values[:, points:]

    def attributes(self) -> dict[str, object]:
        stamps = curves.stamps(self._layout, self.values)
        new = {name: stamps[name] for name in self._names}
        old = self._cube.attribute("theory_stamps", {})
        return {"theory_stamps": old | new, "no_theory": reasons(self._layout)}
