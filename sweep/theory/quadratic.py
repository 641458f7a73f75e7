"""The quadratic objective, for which the Gaussian averages are closed forms."""

import functools
import math
from collections.abc import Callable

from scipy import optimize

from sweep.methods.objectives import Quadratic
from sweep.theory import spectra
from sweep.theory.saddle import Saddle, from_conjugates

# Beyond this, γ and δ grow in proportion and the reconstruction no longer changes.
MAX_GAMMA = 1e6


def _conjugates(alpha: float, q_star: float, w: float, gamma: float) -> tuple[float, float, float]:
    """v, R̂ and q̂ at δ = 1, from V̂ = 2α/(1 + 2v), R̂ = V̂(1 − R̃), q̂ = V̂²((1 − R̃)² + q̃)/α."""

    def excess(log_v: float) -> float:
        v = math.exp(log_v)
        return (1 - gamma * v) * (1 - w * gamma * v) - 2 * alpha * v / (1 + 2 * v)

    if gamma == 0:
        v = 1 / (2 * (alpha - 1))
    else:
        low = -math.log(4 * (gamma + alpha))
        v = math.exp(optimize.brentq(excess, low, -math.log(gamma), xtol=1e-15))
    v_hat, mean = 2 * alpha / (1 + 2 * v), spectra.averages(w, gamma, v)
    r_hat = v_hat / (1 + v_hat * q_star * mean.c2_d1)
    q_hat = r_hat**2 * (1 + v_hat**2 * q_star * mean.c3_d2) / (alpha - v_hat**2 * mean.c2_d2)
    return v, r_hat, q_hat


def _fixed(delta: float | None, alpha: float, q_star: float, w: float, gamma: float) -> Saddle:
    v, r_hat, q_hat = _conjugates(alpha, q_star, w, gamma)
    if delta is None:
        delta = 2 * alpha / (gamma + r_hat)
    point = (alpha, q_star, w, gamma)
    return from_conjugates(Quadratic(delta), point, v, r_hat * delta, q_hat * delta**2)


def solve(
    delta: float | None, alpha: float, q_star: float, w: float, gamma: float | None
) -> Saddle | None:
    """As `saddle.solve`, for ρ = k² − 2δk.

    `delta=None` is mean field: δ = 2α P_ii, which is (1 + q*) α/(α − 1) at γ = 0.
    """
    at: Callable[[float], Saddle] = functools.partial(_fixed, delta, alpha, q_star, w)
    if gamma is not None:
        return at(gamma) if gamma > 0 or alpha > 1 else None
    low, high = math.log(1e-12), math.log(1e30)
    if at(math.exp(low)).q <= q_star:
        return at(0.0) if alpha > 1 else None
    root = optimize.brentq(lambda x: math.log(at(math.exp(x)).q / q_star), low, high, xtol=1e-13)
    return at(math.exp(root))


def best_delta(alpha: float, q_star: float, w: float, gamma: float = 0.0) -> float:
    """The δ that minimises ε at this γ, which is the one that makes q = q*.

    In the replica theory at γ = 0 it is (1 + q*) sqrt(q*(α − 1)/(αq* + 1)).
    """
    unit = solve(1.0, alpha, q_star, w, gamma)
    return math.sqrt(q_star / unit.q) if unit else math.nan


@functools.lru_cache(maxsize=4096)
def cavity_optimum(alpha: float, q_star: float) -> tuple[float, float]:
    """The γ that maximises R/√q in the cavity theory, and its δ; NaN for q* ≥ 1."""
    if q_star >= 1:
        return math.nan, math.nan

    def rise(log_gamma: float) -> float:
        below, above = (
            _fixed(1.0, alpha, q_star, q_star, math.exp(log_gamma + h)) for h in (-1e-3, 1e-3)
        )
        return above.R / math.sqrt(above.q) - below.R / math.sqrt(below.q)

    low, high = math.log(1e-3), math.log(MAX_GAMMA)
    gamma = MAX_GAMMA if rise(high) >= 0 else math.exp(optimize.brentq(rise, low, high, xtol=1e-9))
    return gamma, best_delta(alpha, q_star, q_star, gamma)
