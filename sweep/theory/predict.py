"""Predictions for a method, on labelled axes."""

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from sweep import checks
from sweep.arrays import Floats
from sweep.errors import InputError
from sweep.methods.method import Method, MethodLike, as_method
from sweep.methods.objectives import Quadratic
from sweep.theory import quadratic, saddle, spectra
from sweep.theory.saddle import Saddle

# Raise this when a change alters predictions: cubes are then annotated again.
THEORY_VERSION = 1
QUANTITIES = ("R", "q", "epsilon", "gamma", "delta", "v", "free_energy")
MAX_POINTS = 1_000_000


def why_no_theory(method: Method, ensemble: str = "gaussian") -> str | None:
    """The reason why neither theory covers this method and ensemble, if there is one."""
    if ensemble != "gaussian":
        return f"the theory is for dense Gaussian couplings, not the {ensemble} ensemble"
    if method.l1:
        return "the theory has no L1 penalty"
    if method.symmetrize:
        return "the theory describes rows before they are symmetrised"
    if method.gamma == "cv":
        return "the theory does not predict the γ that cross-validation chooses"
    return None


def tuned(method: Method, alpha: float, q_star: float) -> tuple[float | None, float | None]:
    """The method's (γ, δ) as numbers, NaN where its rule has no answer.

    γ is None for `match`, and δ is None for all objectives but the quadratic.
    """
    if method.delta == "cavity":
        return quadratic.cavity_optimum(alpha, q_star)
    gamma = None if method.gamma == "match" else float(method.gamma)
    if method.delta == "optimal":
        return gamma, quadratic.best_delta(alpha, q_star, 0.0)
    return gamma, None if method.delta is None else float(method.delta)


def saddle_point(
    method: MethodLike, alpha: float, q_star: float, theory: str = "cavity"
) -> Saddle | None:
    """The whole solution at one point, or None where there is none.

    >>> round(saddle_point("optimal", 5, 0.25, "replica").v, 6)
    0.125
    """
    method = as_method(method)
    alpha, q_star = checks.number(alpha, "alpha"), checks.number(q_star, "q_star")
    w = spectra.width(theory, q_star)
    if math.isnan(w) or why_no_theory(method):
        return None
    gamma, delta = tuned(method, alpha, q_star)
    if delta is not None and math.isnan(delta):
        return None
    if method.closed_form:
        return quadratic.solve(delta, alpha, q_star, w, gamma)
    return saddle.solve(method.rho(math.nan), alpha, q_star, w, gamma)


def tabulate(
    method: Method, alphas: Sequence[float], q_stars: Sequence[float], theory: str
) -> Floats:
    """QUANTITIES, with the shape (quantity, alpha, q_star)."""
    table = np.full((len(QUANTITIES), len(alphas), len(q_stars)), np.nan)
    for i, j in np.ndindex(table.shape[1:]):
        if s := saddle_point(method, alphas[i], q_stars[j], theory):
            delta = s.objective.delta if isinstance(s.objective, Quadratic) else np.nan
            table[:, i, j] = s.R, s.q, s.epsilon, s.gamma, delta, s.v, s.free_energy
    return table


def predict(
    method: MethodLike, alpha: ArrayLike, q_star: ArrayLike, theory: str = "cavity"
) -> xr.Dataset:
    """R, q, epsilon, gamma, delta, v and free_energy for N → ∞; NaN where there is no solution.

    `alpha` and `q_star` are numbers or lists; each list becomes a dimension.

    >>> predict("pseudolikelihood", [2, 5], 0.25).epsilon.round(4).values.tolist()
    [nan, 1.172]
    """
    method = as_method(method)
    axes = {}
    for name, given in (("alpha", alpha), ("q_star", q_star)):
        if np.ndim(given) > 1 or not np.size(given):
            raise InputError(f"{name} must be a number or a flat list of numbers")
        axes[name] = [checks.rounded(checks.number(x, name)) for x in np.ravel(given).tolist()]
    if len(axes["alpha"]) * len(axes["q_star"]) > MAX_POINTS:
        raise InputError(f"ask for at most {MAX_POINTS:,} points at once")
    table = tabulate(method, axes["alpha"], axes["q_star"], theory)
    result = xr.Dataset(
        {name: (tuple(axes), values) for name, values in zip(QUANTITIES, table, strict=True)},
        coords={**axes, "method": method.name, "theory": theory},
        attrs={"no_theory": reason} if (reason := why_no_theory(method)) else {},
    )
    return result.squeeze([n for n, x in zip(axes, (alpha, q_star), strict=True) if not np.ndim(x)])


def optimal_delta(alpha: float, q_star: float, theory: str = "cavity", gamma: float = 0.0) -> float:
    """The δ of the quadratic objective that minimises ε at this γ; NaN if there is none.

    >>> round(optimal_delta(5, 0.25, "replica"), 4)
    0.8333
    """
    w = spectra.width(theory, checks.number(q_star, "q_star"))
    alpha, gamma = checks.number(alpha, "alpha"), checks.number(gamma, "gamma", zero=True)
    return math.nan if math.isnan(w) else quadratic.best_delta(alpha, q_star, w, gamma)
