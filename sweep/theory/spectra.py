"""Averages ⟨·⟩ over the eigenvalues c of the spins' correlation matrix, with D = γ + V̂c.

| spectrum | c | law | w | β |
| replica | 1 | | 0 | 0 |
| cavity | 1/(1 + q* − λ) | λ on the semicircle of radius 2√q* | q* | 0 |
| Hopfield | 1/(1 + βa/(1 − β) − βx) | x Marchenko–Pastur with mean a | q* = β²a | β |

The three are one family. With g = γv and κ = β + w/(1 − β), the law's Stieltjes transform turns
v = ⟨c/D⟩ into V̂v = (1 − g)(1 − κg)/(1 − βg), and the other averages are derivatives of that.
"""

import math
from typing import Any, NamedTuple

from sweep.errors import InputError, unknown

THEORIES = ("replica", "cavity")
# A float, or the complex number with which `newton` differentiates a formula.
Number = Any


class Averages(NamedTuple):
    """`c1_d2` is ⟨c/D²⟩, and so on.

    A `signal` average weights each direction with its share of the true couplings, which is
    x/a for Hopfield couplings and 1 otherwise.
    """

    c1_d2: Number
    c2_d2: Number
    signal_c1_d1: Number
    signal_c2_d1: Number
    signal_c2_d2: Number
    signal_c3_d2: Number


class Spectrum(NamedTuple):
    """One member of the family."""

    w: float
    beta: float = 0.0

    @property
    def kappa(self) -> float:
        return self.beta + self.w / (1 - self.beta)

    @property
    def paramagnetic(self) -> bool:
        """Whether all c are finite: q* < 1, or β(1 + √a) < 1."""
        return self.beta + math.sqrt(self.w) < 1 or (self.beta == 0 and self.w < 1)

    def susceptibility(self, gamma: Number, v_hat: Number) -> Number:
        """v = ⟨c/D⟩, the smaller root of a quadratic equation."""
        beta, kappa = self.beta, self.kappa
        cross = 2 * gamma * (1 + kappa - 2 * beta)
        root = ((gamma * (1 - kappa)) ** 2 + v_hat * (v_hat + cross)) ** 0.5
        return 2 / (gamma * (1 + kappa) + v_hat + root)

    def averages(self, gamma: Number, v: Number) -> Averages:
        """The averages at the V̂ that gives ⟨c/D⟩ = v."""
        w, beta = self
        g = gamma * v
        by_beta, by_kappa = 1 - beta * g, 1 - self.kappa * g
        squared = by_beta * by_beta
        c2_d2 = v * v / (1 - w * g * g / squared)
        return Averages(
            c2_d2 * (1 + w / (1 - beta) - (1 + by_beta) * w * g / squared),
            c2_d2,
            v / by_beta,
            v / ((1 - beta) * by_kappa),
            c2_d2 / squared,
            c2_d2 / ((1 - beta) * by_kappa**2),
        )


REPLICA = Spectrum(0.0)


def check_theory(theory: str) -> None:
    if theory not in THEORIES:
        raise InputError(unknown("theory", theory, THEORIES))


def gaussian(theory: str, q_star: float) -> Spectrum:
    """The spectrum that `theory` gives to Gaussian couplings."""
    check_theory(theory)
    return REPLICA if theory == "replica" else Spectrum(q_star)


def hopfield(q_star: float, load: float) -> Spectrum:
    """The spectrum of `load` × N patterns, at β = sqrt(q*/load)."""
    return Spectrum(q_star, math.sqrt(q_star / load))
