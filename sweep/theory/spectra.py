"""Averages ⟨·⟩ over the eigenvalues c of the spins' correlation matrix, with D = γ + V̂c.

In the cavity theory c = 1/(1 + w − λ), with λ on the semicircle of radius 2√w and w = q*.
The replica theory, c = 1, is the case w = 0. The semicircle's Stieltjes transform turns
v = ⟨c/D⟩ into (1 − γv)(1 − wγv) = V̂v, and the other averages are derivatives of that.
"""

import math
from typing import NamedTuple

from sweep.errors import InputError, unknown

THEORIES = ("replica", "cavity")


def width(theory: str, q_star: float) -> float:
    """The w of `theory`; NaN where the theory does not hold."""
    if theory not in THEORIES:
        raise InputError(unknown("theory", theory, THEORIES))
    if theory == "replica":
        return 0.0
    return q_star if q_star < 1 else math.nan


def susceptibility(w: float, gamma: float, v_hat: float) -> float:
    """v = ⟨c/D⟩."""
    root = math.sqrt((gamma * (1 - w)) ** 2 + v_hat * (v_hat + 2 * gamma * (1 + w)))
    return 2 / (gamma * (1 + w) + v_hat + root)


class Averages(NamedTuple):
    """`c2_d1` is ⟨c²/D⟩, and so on."""

    c2_d1: float
    c1_d2: float
    c2_d2: float
    c3_d2: float


def averages(w: float, gamma: float, v: float) -> Averages:
    """The averages at the V̂ that gives ⟨c/D⟩ = v."""
    g = gamma * v
    c2_d2 = v * v / (1 - w * g * g)
    return Averages(v / (1 - w * g), c2_d2 * (1 + w - 2 * w * g), c2_d2, c2_d2 / (1 - w * g) ** 2)
