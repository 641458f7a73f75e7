"""The convex functions ρ(k) that a row's reconstruction minimises."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from sweep.arrays import Floats


class Objective(ABC):
    """A convex function of the local field k = s_i Σ_j K_ij s_j, with two derivatives.

    Each method maps an array to a new array of the same shape. Write a class like this one,
    with or without inheriting from it, to get the solver and both theories for your own ρ.
    """

    @abstractmethod
    def rho(self, k: Floats) -> Floats:
        """ρ(k)."""

    @abstractmethod
    def drho(self, k: Floats) -> Floats:
        """ρ'(k)."""

    @abstractmethod
    def d2rho(self, k: Floats) -> Floats:
        """ρ''(k)."""


@dataclass(frozen=True)
class Quadratic(Objective):
    """ρ(k) = k² − 2δk."""

    delta: float

    def rho(self, k: Floats) -> Floats:
        return k * (k - 2 * self.delta)

    def drho(self, k: Floats) -> Floats:
        return 2 * (k - self.delta)

    def d2rho(self, k: Floats) -> Floats:
        return np.full_like(k, 2)


@dataclass(frozen=True)
class Pseudolikelihood(Objective):
    """ρ(k) = ln(1 + e^(−2k))."""

    def rho(self, k: Floats) -> Floats:
        return np.asarray(np.logaddexp(0, -2 * k))

    def drho(self, k: Floats) -> Floats:
        highest = 80 if k.dtype == np.float32 else 700
        return np.asarray(-2 / (1 + np.exp(np.minimum(2 * k, highest))))

    def d2rho(self, k: Floats) -> Floats:
        decay = np.exp(-2 * np.abs(k))
        return np.asarray(4 * decay / (1 + decay) ** 2)


@dataclass(frozen=True)
class InteractionScreening(Objective):
    """ρ(k) = e^(−k)."""

    def rho(self, k: Floats) -> Floats:
        return np.asarray(np.exp(-k))

    def drho(self, k: Floats) -> Floats:
        return -self.rho(k)

    def d2rho(self, k: Floats) -> Floats:
        return self.rho(k)


def always_falls(objective: Objective) -> bool:
    """Whether ρ never turns upwards, so that separable samples leave a row no solution."""
    with np.errstate(all="ignore"):
        return not (objective.drho(10.0 ** np.arange(-1, 7)) > 0).any()
