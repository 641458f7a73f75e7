"""One point of the cavity theory, beside a plain solver of the same equations."""

import itertools
import math

import numpy as np
from scipy import optimize

import sweep
from benchmarks.measure import seconds, side_by_side
from sweep.compute.threads import using_cores
from sweep.methods.method import as_method

POINTS = list(itertools.product((4, 5, 10, 30, 100), (0.05, 0.25, 0.6)))
METHODS = (
    "pseudolikelihood",
    {"objective": "pseudolikelihood", "gamma": 2},
    "pseudolikelihood_l2",
    "interaction_screening",
)
_T = np.linspace(-12, 12, 601)
_WEIGHTS = np.exp(-(_T**2) / 2) / np.exp(-(_T**2) / 2).sum()
_ANGLES = np.linspace(0, np.pi, 200)


def plain_prox(objective, x, v):
    """Interpolation in a table, and then SciPy's Newton method."""
    k = np.linspace(-60, 60, 2001)
    return optimize.newton(
        lambda k: k + v * objective.drho(k) - x,
        np.interp(x, k + v * objective.drho(k), k),
        lambda k: 1 + v * objective.d2rho(k),
        tol=1e-11,
    )


def plain(method, alpha, q_star):
    """R and q by SciPy's root finder, with the trapezium rule over t and over the semicircle."""
    objective, match = method.rho(math.nan), method.gamma == "match"
    c = 1 / (1 + q_star - 2 * math.sqrt(q_star) * np.cos(_ANGLES))
    density = np.sin(_ANGLES) ** 2 / np.sum(np.sin(_ANGLES) ** 2)

    def update(logs):
        v, mean, variance = np.exp(logs[:3])
        k = plain_prox(objective, mean + math.sqrt(variance) * _T, v)
        slope, bend = objective.drho(k), objective.d2rho(k)
        v_hat, r_hat, q_hat = alpha * np.array([bend / (1 + v * bend), -slope, slope**2]) @ _WEIGHTS
        d = (math.exp(logs[3]) if match else method.gamma) + v_hat * c
        signal, spread = q_star * r_hat * c / d, (q_star * r_hat**2 * c**2 + q_hat * c) / d**2
        return np.array([c / d, c * signal, c * spread, signal, spread]) @ density

    def residual(logs):
        new = update(logs)
        return [*(new[:3] / np.exp(logs[:3]) - 1), new[4] / q_star - 1][: len(logs)]

    start = np.log([1.5 / alpha, q_star, q_star + 1 / alpha, 0.5 / q_star][: 3 + match])
    root = optimize.root(residual, start, options={"xtol": 1e-11, "factor": 0.3})
    assert np.abs(root.fun).max() < 1e-8, (method.name, alpha, q_star)
    return update(root.x)[3:]


def compare(entry):
    method = as_method(entry)

    def ours():
        return [(s.R, s.q) for s in (sweep.saddle_point(method, *point) for point in POINTS)]

    def theirs():
        return [plain(method, *point) for point in POINTS]

    difference = np.abs(np.divide(ours(), theirs()) - 1).max()
    times = side_by_side({"ours": ours, "plain": theirs})
    each = [seconds(times[name] / len(POINTS)) for name in ("ours", "plain")]
    return method.name, *each, f"{times['plain'] / times['ours']:.1f}×", f"{difference:.0e}"


def rows():
    yield "method", "ours", "plain solver", "ratio", "largest relative difference in R and q"
    with using_cores(1):
        yield from map(compare, METHODS)
