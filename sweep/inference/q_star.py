"""Estimates of q* from samples alone.

Each estimator averages a statistic over the rows, and inverts its expected value as a
function of q*.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial
from scipy import optimize

from sweep.arrays import Floats
from sweep.errors import InputError, unknown
from sweep.inference import closed_form
from sweep.inference.design import Design, RowState
from sweep.methods.method import ESTIMATORS
from sweep.model import sampler
from sweep.model.ensembles import draw_couplings
from sweep.model.streams import Purpose, stream
from sweep.theory import quadratic, spectra

CALIBRATION_Q_STARS = tuple(np.linspace(0.04, 1.0, 13))
CALIBRATION_REPEATS = 10
CALIBRATION_SAMPLES = 1000


@dataclass(frozen=True)
class Estimate:
    """q* with its standard error. Both are NaN if there is none, and `reason` says why."""

    value: float
    error: float
    estimator: str
    reason: str | None = None


def mean_square_correlations(design: Design) -> Floats:
    """The mean of χ_ij² over j ≠ i, for each row i. Their mean is C₂."""
    squares = (design.scatter / design.total) ** 2
    return np.asarray((squares.sum(axis=1) - np.diag(squares)) / (design.n_spins - 1))


def expected_c2(q_star: float, n_spins: int, n_samples: float) -> float:
    """C₂ ≈ 1/M + q*/(N(1 − q*)), for q* < 1."""
    return 1 / n_samples + q_star / (n_spins * (1 - q_star))


@functools.lru_cache(maxsize=256)
def calibration(n_spins: int, n_samples: int) -> tuple[Floats, Polynomial]:
    """Simulated C₂, by CALIBRATION_Q_STARS and repeat, and a quartic in q* fitted to it."""
    shape = len(CALIBRATION_Q_STARS), CALIBRATION_REPEATS
    seeds = stream(0, Purpose.CALIBRATION).integers(2**62, size=shape)
    c2 = np.empty(shape)
    for point, repeat in np.ndindex(shape):
        seed = int(seeds[point, repeat])
        couplings = draw_couplings(n_spins, CALIBRATION_Q_STARS[point], seed)
        samples = sampler.run(couplings, n_samples, seed).samples
        c2[point, repeat] = mean_square_correlations(Design(samples)).mean()
    mean = c2.mean(axis=1)
    return c2, Polynomial.fit(CALIBRATION_Q_STARS, mean, 4, w=1 / mean)


def _statistic(
    design: Design, estimator: str, theory: str
) -> tuple[Floats, Callable[[float], float]] | None:
    n, total = design.n_spins, design.total
    if estimator == "correlations":
        return mean_square_correlations(design), lambda q: expected_c2(q, n, total)
    if estimator == "calibration":
        # More samples change C₂ through its 1/M alone, so they need not be simulated.
        simulated = min(max(round(total), 2), CALIBRATION_SAMPLES)
        _, quartic = calibration(n, simulated)
        offset = 1 / total - 1 / simulated
        return mean_square_correlations(design), lambda q: float(quartic(q)) + offset
    gamma = 0.0 if estimator == "slope" else 4 * design.alpha
    rows = closed_form.solve(design, 1.0, gamma * n, math.nan)
    if (rows.state != RowState.SOLVED).any():
        return None

    def expected(q_star: float) -> float:
        solution = quadratic.solve(1.0, design.alpha, q_star, spectra.width(theory, q_star), gamma)
        return solution.q if solution else math.nan

    return np.square(rows.x[:, :n]).sum(axis=1), expected


def estimate(design: Design, estimator: str = "correlations", theory: str = "cavity") -> Estimate:
    """The smallest q* below 1 at which the statistic is expected to take its measured value."""
    if estimator not in ESTIMATORS:
        raise InputError(unknown("estimator", estimator, ESTIMATORS))

    def none(reason: str) -> Estimate:
        return Estimate(math.nan, math.nan, estimator, reason)

    if (found := _statistic(design, estimator, theory)) is None:
        return none("the slope needs α > 1 and no dependent spins; use overlap or correlations")
    by_row, expected = found
    measured = float(by_row.mean())
    grid = np.array([1e-9, *np.linspace(0.02, 0.98, 49), 0.99, 1 - 1e-6])
    curve = np.array([expected(q) for q in grid])
    if not measured > curve[0]:
        return none("the spins are no more correlated than sampling noise; more samples are needed")
    if not (above := np.flatnonzero(curve >= measured)).size:
        return none(
            f"no q* below 1 explains the measured {measured:.4g}: the expected value peaks at "
            f"{curve.max():.4g}; try the correlations estimator"
        )
    value = optimize.brentq(lambda q: expected(q) - measured, grid[above[0] - 1], grid[above[0]])
    h = 1e-4 * min(value, 1 - value)
    slope = (expected(value + h) - expected(value - h)) / (2 * h)
    # Each pair enters two rows, so the N rows count as N/2 independent values.
    spread = float(by_row.std(ddof=1)) * math.sqrt(2 / len(by_row))
    return Estimate(value, spread / abs(slope), estimator)
