"""The proximal map of an objective."""

import numpy as np
from numpy.typing import ArrayLike

from sweep.arrays import Floats
from sweep.methods.objectives import Objective

# Knots in k, dense where an objective bends. They bracket the map.
_KNOTS = np.sinh(np.linspace(-40, 40, 801)) / 2


def _images(objective: Objective, v: float) -> tuple[Floats, Floats]:
    """The knots k at which x = k + vρ'(k) is finite, and those x."""
    x = _KNOTS + v * objective.drho(_KNOTS)
    finite = np.isfinite(x)
    return _KNOTS[finite], x[finite]


def _invert(objective: Objective, v: float, x: Floats, knots: Floats, images: Floats) -> Floats:
    above = np.searchsorted(images, x).clip(1, len(knots) - 1)
    low, high = knots[above - 1], knots[above]
    k: Floats = np.interp(x, images, knots)
    for _ in range(100):
        excess = k + v * objective.drho(k) - x
        step = excess / (1 + v * objective.d2rho(k))
        if not (np.abs(step) > 1e-9 * (1 + np.abs(k))).any():
            return np.asarray(k - step)
        low, high = np.where(excess < 0, k, low), np.where(excess > 0, k, high)
        k = k - step
        k = np.where((k >= low) & (k <= high), k, (low + high) / 2)
    return np.where(np.abs(step) > 1e-9 * (1 + np.abs(k)), np.nan, k)


def prox(objective: Objective, x: ArrayLike, v: float) -> Floats:
    """prox_v[ρ](x) = argmin_k (k − x)²/(2v) + ρ(k), which solves k + vρ'(k) = x."""
    points = np.asarray(x, dtype=float)
    with np.errstate(all="ignore"):
        return _invert(objective, v, points.ravel(), *_images(objective, v)).reshape(points.shape)


def moreau_envelope(objective: Objective, x: ArrayLike, v: float) -> Floats:
    """M_v[ρ](x) = min_k (k − x)²/(2v) + ρ(k)."""
    k = prox(objective, x, v)
    return np.asarray((k - np.asarray(x)) ** 2 / (2 * v) + objective.rho(k))
