"""Which of a cube's theory is missing or out of date, and how it is cut into tasks."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from sweep.cube import curves
from sweep.cube.layout import Layout
from sweep.cube.store import Cube
from sweep.methods.method import Method
from sweep.planning import cost
from sweep.theory.predict import why_no_theory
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
