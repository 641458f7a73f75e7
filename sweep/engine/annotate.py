"""The theory tasks: predictions at the grid's points and along smooth curves."""

from collections.abc import Sequence

import numpy as np

from sweep.arrays import Array, Floats
from sweep.compute.threads import using_cores
from sweep.cube import curves
from sweep.cube.store import Cube
from sweep.inference.measures import OVERLAPS
from sweep.methods.method import Method
from sweep.planning.theory_pieces import Piece, pieces, reasons
from sweep.theory.predict import tabulate
from sweep.theory.spectra import THEORIES


def run_piece(piece: Piece) -> Floats:
    """R, q and ε, with the shape (quantity, theory, alpha, q_star)."""
    with using_cores(1):
        tables = [tabulate(piece.method, piece.alphas, piece.q_stars, t) for t in THEORIES]
    return np.stack(tables, axis=1)[: len(OVERLAPS)]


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
