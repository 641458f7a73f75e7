"""The saddle-point equations of dense couplings, for any convex objective, γ and spectrum.

With t standard normal, k = prox_v[ρ](R̃ + √q̃ t) and D = γ + V̂c:

    V̂ = α E[ρ''/(1 + vρ'')]    R̂ = −α E[ρ']      q̂ = α E[ρ'²]
    v = ⟨c/D⟩                  R̃ = q* R̂ ⟨c²/D⟩    q̃ = ⟨c (q* R̂² c² + q̂ c)/D²⟩

For Hopfield couplings, q* stands for β²x inside the averages. Each point is solved from
scratch, so that its value never depends on a grid.
"""

import cmath
import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy import optimize
from scipy.special import erfcx

from sweep.methods.objectives import Objective
from sweep.theory import quadratic
from sweep.theory.newton import Equations, Root, find_root, follow_ridge
from sweep.theory.quadrature import CONSTANT, outline
from sweep.theory.solution import NOT_CONVERGED, NoValue, Saddle, check_samples, overlaps
from sweep.theory.spectra import Number, Spectrum


@functools.lru_cache(maxsize=1024)
def critical_alpha(variance: float) -> float:
    """α_c, below which a row's samples are separable, for a true field of this variance.

    1/α_c = min_u E[(u(√variance + x) + z)₊²], with x and z standard normal. The minimum is Φ(−a),
    where a(1 + variance) Φ(−a) = variance φ(a).
    """
    if variance > 1_400:  # α_c is beyond the largest float
        return math.inf

    def excess(a: float) -> float:
        mills_ratio = math.sqrt(math.pi / 2) * float(erfcx(a / math.sqrt(2)))
        return a * (1 + variance) * mills_ratio - variance

    a = optimize.brentq(excess, 0, math.sqrt(variance), xtol=1e-15)
    return 2 / math.erfc(a / math.sqrt(2))


def _equations(alpha: float, q_star: float, spectrum: Spectrum, gamma: float | None) -> Equations:
    """With `gamma=None`, γ is a fourth unknown and q = q* a fourth equation."""

    def residuals(unknowns: Sequence[Number], averages: Sequence[Number]) -> list[complex]:
        response, slope, squared_slope = averages
        ridge = unknowns[3] if gamma is None else gamma
        v = spectrum.susceptibility(ridge, alpha * response)
        mean = spectrum.averages(ridge, v)
        r_tilde, q_tilde, _, q = overlaps(mean, q_star, -alpha * slope, alpha * squared_slope)
        found = [
            cmath.log(v / unknowns[0]),
            cmath.asinh(r_tilde / unknowns[1] - 1),  # R̂ can be negative on the way to the root
            cmath.log(q_tilde / unknowns[2] ** 2),
        ]
        return [*found, cmath.log(q / q_star)] if gamma is None else found

    return residuals


def _solution(
    objective: Objective, alpha: float, q_star: float, spectrum: Spectrum, gamma: float, root: Root
) -> Saddle:
    v, (_, slope, squared_slope) = root.unknowns[0], root.averages
    found = overlaps(spectrum.averages(gamma, v), q_star, -alpha * slope, alpha * squared_slope)
    return Saddle(objective, alpha, q_star, gamma, v, *found)


def _fixed(
    objective: Objective, alpha: float, q_star: float, spectrum: Spectrum, gamma: float
) -> Saddle:
    shape, variance = outline(objective), q_star / (1 - spectrum.beta)
    critical = critical_alpha(variance) if shape.always_falls and gamma == 0 else 1.0
    if gamma == 0:
        check_samples(alpha, critical)

    def guess_at(ridge: float) -> list[float]:
        """From the quadratic that resembles the objective, scaled up as α nears α_c."""
        delta = shape.reach * (1 + variance * shape.always_falls)
        growth = (alpha - 1) / (alpha - critical) if ridge == 0 else 1.0
        delta *= growth**0.5 * (1.25 - 0.25 / growth)
        factor = shape.pull / (2 * delta)
        like = quadratic.roughly(delta, alpha, q_star, spectrum, ridge / factor)
        return [like.v / factor, like.R_tilde, like.q_tilde**0.5]

    def solve_at(ridge: float, guess: Sequence[float]) -> Root | None:
        return find_root(objective, CONSTANT, _equations(alpha, q_star, spectrum, ridge), guess)

    strong = 100 * (1 + alpha) * (1 + variance) * shape.pull / shape.reach
    if (root := follow_ridge(solve_at, guess_at, gamma, strong)) is None:
        raise NoValue(NOT_CONVERGED)
    return _solution(objective, alpha, q_star, spectrum, gamma, root)


def _matched(objective: Objective, alpha: float, q_star: float, spectrum: Spectrum) -> Saddle:
    # q falls as γ grows, so a root with γ > 0 is the only one. The guess is for weak couplings.
    pull, excess = outline(objective).pull, math.sqrt(1 + 1 / (alpha * q_star))
    spread = 1 + spectrum.w / excess
    gamma = pull / (q_star * (1 + excess))
    v = (1 + q_star / excess) / (alpha * pull * excess)
    guess = [v, q_star * spread / excess, math.sqrt(q_star * spread), gamma]
    if root := find_root(objective, CONSTANT, _equations(alpha, q_star, spectrum, None), guess):
        return _solution(objective, alpha, q_star, spectrum, root.unknowns[3], root)

    def at(log_gamma: float) -> Saddle:
        return _fixed(objective, alpha, q_star, spectrum, math.exp(log_gamma))

    low = high = math.log(gamma)
    while at(high).q > q_star:
        high += 2
    while at(low).q <= q_star:
        if (low := low - 4) < math.log(quadratic.LEAST_GAMMA * pull):
            return at(-math.inf)
    return at(optimize.brentq(lambda x: math.log(at(x).q / q_star), low, high, xtol=1e-12))


def solve(
    objective: Objective, alpha: float, q_star: float, spectrum: Spectrum, gamma: float | None
) -> Saddle:
    """The solution; raises NoValue if there is none.

    `gamma=None` solves q(γ) = q*, and keeps γ = 0 if q is below q* there.
    """
    with np.errstate(all="ignore"):
        if gamma is None:
            return _matched(objective, alpha, q_star, spectrum)
        return _fixed(objective, alpha, q_star, spectrum, gamma)
