"""The saddle-point equations, for any convex objective, any γ and either spectrum.

With t standard normal, k = prox_v[ρ](R̃ + √q̃ t) and D = γ + V̂c:

    V̂ = α E[ρ''/(1 + vρ'')]    R̂ = −α E[ρ']      q̂ = α E[ρ'²]
    v = ⟨c/D⟩                  R̃ = q* R̂ ⟨c²/D⟩    q̃ = ⟨c (q* R̂² c² + q̂ c)/D²⟩

Each point is solved from scratch, so that its value never depends on a grid.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize
from scipy.special import ndtr

from sweep import checks
from sweep.arrays import Floats
from sweep.methods.objectives import Objective, always_falls
from sweep.theory import spectra
from sweep.theory.prox import gaussian_nodes, moreau_envelope, prox


@dataclass(frozen=True)
class Saddle:
    """A solution. `R_tilde` and `q_tilde` are the mean and variance of the cavity field."""

    objective: Objective
    alpha: float
    q_star: float
    gamma: float
    v: float
    R_tilde: float
    q_tilde: float
    R: float
    q: float

    @property
    def epsilon(self) -> float:
        """ε² = (q − 2R + q*) / sqrt(q q*)."""
        squared = (self.q - 2 * self.R + self.q_star) / math.sqrt(self.q * self.q_star)
        return math.sqrt(max(squared, 0.0))

    @property
    def free_energy(self) -> float:
        """f = α E[ρ(k)] + γq/2: the minimum of a row's objective, divided by N."""
        with np.errstate(all="ignore"):
            _, weights, k = gaussian_nodes(self.objective, self.R_tilde, self.q_tilde**0.5, self.v)
        return self.alpha * float(weights @ self.objective.rho(k)) + self.gamma * self.q / 2

    def prox(self, x: ArrayLike) -> Floats:
        """The proximal map of the objective at this v."""
        return prox(self.objective, x, self.v)

    def moreau_envelope(self, x: ArrayLike) -> Floats:
        """The Moreau envelope of the objective at this v."""
        return moreau_envelope(self.objective, x, self.v)

    def coupling_distribution(self, true: ArrayLike, n_spins: int) -> tuple[Floats, float]:
        """Mean R K*/q* and deviation sqrt((q − R²/q*)/N) of the Gaussian K, given K*."""
        variance = (self.q - self.R**2 / self.q_star) / n_spins
        return np.asarray(true, dtype=float) * (self.R / self.q_star), math.sqrt(variance)

    def field_density(self, k: ArrayLike) -> Floats:
        """The density of the fitted local fields, k = prox_v[ρ](R̃ + √q̃ t)."""
        k = np.asarray(k, dtype=float)
        x = k + self.v * self.objective.drho(k)
        gaussian = np.exp(-((x - self.R_tilde) ** 2) / (2 * self.q_tilde))
        stretch = 1 + self.v * self.objective.d2rho(k)
        return np.asarray(gaussian * stretch / math.sqrt(2 * math.pi * self.q_tilde))


def from_conjugates(
    objective: Objective,
    point: tuple[float, float, float, float],
    v: float,
    r_hat: float,
    q_hat: float,
) -> Saddle:
    """All overlaps, from v, R̂ and q̂ at `point` = (α, q*, w, γ)."""
    alpha, q_star, w, gamma = point
    mean = spectra.averages(w, gamma, v)
    signal = q_star * r_hat**2
    return Saddle(
        objective,
        alpha,
        q_star,
        gamma,
        v,
        R_tilde=q_star * r_hat * mean.c2_d1,
        q_tilde=signal * mean.c3_d2 + q_hat * mean.c2_d2,
        R=q_star * r_hat * v,
        q=signal * mean.c2_d2 + q_hat * mean.c1_d2,
    )


def critical_alpha(q_star: float) -> float:
    """α_c, below which a row's samples are separable: 1/α_c = min_u E[(u(√q* + x) + z)₊²].

    >>> round(critical_alpha(0.25), 5)
    2.34118
    """
    shift = math.sqrt(checks.number(q_star, "q_star"))

    def mean_square(u: float) -> float:
        a = u * shift / math.hypot(u, 1)
        density = math.exp(-a * a / 2) / math.sqrt(2 * math.pi)
        return float((1 + u * u) * ((1 + a * a) * ndtr(a) + a * density))

    least = optimize.minimize_scalar(mean_square, bounds=(-2 * shift - 1, 0), method="bounded")
    return 1 / float(least.fun) if least.fun > 0 else math.inf


def _step(objective: Objective, alpha: float, q_star: float, w: float, x: Floats) -> Saddle:
    """The right-hand sides, at x = ln(v, R̃, q̃, γ)."""
    v, mean, variance, gamma = (math.exp(value) for value in x)
    t, weights, k = gaussian_nodes(objective, mean, math.sqrt(variance), v)
    slope = objective.drho(k)
    # Stein's lemma gives V̂ without ρ'', which may jump in a user's objective.
    v_hat = alpha * float(weights @ (slope * t)) / math.sqrt(variance)
    r_hat, q_hat = -alpha * float(weights @ slope), alpha * float(weights @ slope**2)
    v = spectra.susceptibility(w, gamma, v_hat)
    return from_conjugates(objective, (alpha, q_star, w, gamma), v, r_hat, q_hat)


def _root(residual: Callable[[Floats], list[float]], x: Floats, final: bool) -> Floats | None:
    """Broyden's method, to full precision only if the point is the `final` one.

    MINPACK's steps are not bounded in logarithms, and it cannot stop on the residual.
    """
    try:
        miss, jacobian = np.array(residual(x)), None
        for _ in range(60):
            if np.abs(miss).max() < (1e-12 if final else 1e-3):
                return x
            if fresh := jacobian is None:
                jacobian = (
                    np.array([residual(x + h) - miss for h in 1e-6 * np.eye(len(x))]).T / 1e-6
                )
            assert jacobian is not None
            step = -np.linalg.solve(jacobian, miss)
            step /= max(1.0, np.abs(step).max() / 1.5)
            for _ in range(6 if fresh else 1):
                new = np.array(residual(x + step))
                if new @ new < miss @ miss:
                    jacobian += np.outer(new - miss - jacobian @ step, step) / (step @ step)
                    x, miss = x + step, new
                    break
                step /= 3
            else:
                if fresh:  # stuck, perhaps only on rounding or on a kink in the quadrature
                    return x if np.abs(miss).max() < 1e-8 else None
                jacobian = None
    except (ArithmeticError, ValueError, IndexError):  # far outside the physical range
        pass
    return None


def _follow(solve_at: Callable[[float, Floats], Floats | None], x: Floats) -> Floats | None:
    """Carry a solution x from s = 0 to s = 1, in steps as long as will converge."""
    reached, stride = 0.0, 1.0
    for _ in range(60):
        goal = min(1.0, reached + stride)
        if (found := solve_at(goal, x)) is None:
            stride /= 3
        elif goal == 1:
            return found
        else:
            x, reached, stride = found, goal, 2 * stride
    return None


def _fixed(objective: Objective, alpha: float, q_star: float, w: float, g: float) -> Saddle | None:
    floor = 0.0 if g > 0 else critical_alpha(q_star) if always_falls(objective) else 1.0
    if alpha <= floor:
        return None
    log_gamma = math.log(g) if g > 0 else -math.inf

    def solve_at(s: float, guess: Floats) -> Floats | None:
        here = floor + (alpha - floor) ** s * plenty ** (1 - s)

        def residual(x: Floats) -> list[float]:
            new = _step(objective, here, q_star, w, np.append(x, log_gamma))
            return [_mismatch(a, b) for a, b in zip(_unknowns(new), x, strict=True)]

        return _root(residual, guess, s == 1)

    # With plenty of samples R̃ ≈ q*σ and q̃ ≈ q*σ², where σ is the objective's own scale.
    plenty = max(alpha, 20 * floor, 20.0)
    scale, curvature = _scale(objective, q_star, g / plenty)
    guess = np.log([1 / (g + plenty * curvature), q_star * scale, (q_star + 1 / plenty) * scale**2])
    x = solve_at(1.0, guess)
    if x is None and (start := solve_at(0.0, guess)) is not None:
        x = _follow(solve_at, start)
    return None if x is None else _step(objective, alpha, q_star, w, np.append(x, log_gamma))


def _unknowns(saddle: Saddle) -> tuple[float, float, float]:
    return saddle.v, saddle.R_tilde, saddle.q_tilde


def _mismatch(value: float, logarithm: float) -> float:
    # Not a difference of logarithms: R̂ can be negative on the way to the solution.
    return math.asinh(value / math.exp(logarithm) - 1)


def _scale(objective: Objective, q_star: float, ridge: float) -> tuple[float, float]:
    """The σ that minimises E[ρ(σ(q* + √q* t))] + ridge q* σ²/2, and the mean ρ'' there."""
    t, weights = np.polynomial.hermite_e.hermegauss(40)
    field, weights = q_star + math.sqrt(q_star) * t, weights / weights.sum()

    def rise(log_scale: float) -> float:
        scale = math.exp(log_scale)
        slope = np.nan_to_num(weights @ (field * objective.drho(scale * field)), nan=1e300)
        return math.atan(slope + ridge * q_star * scale)

    bounded = rise(-40) < 0 < rise(12)
    scale = math.exp(optimize.brentq(rise, -40, 12, xtol=1e-3)) if bounded else 1.0
    return scale, max(float(weights @ objective.d2rho(scale * field)), 1e-12)


def _matched(objective: Objective, alpha: float, q_star: float, w: float) -> Saddle | None:
    free = _fixed(objective, alpha, q_star, w, 0.0)
    if free is not None and free.q <= q_star:
        return free
    gamma = -float(objective.drho(np.zeros(1))[0]) * (1 + math.sqrt(alpha / q_star))
    if (start := _fixed(objective, alpha, q_star, w, gamma)) is None:
        return None

    def solve_at(s: float, guess: Floats) -> Floats | None:
        def residual(x: Floats) -> list[float]:
            new = _step(objective, alpha, q_star, w, x)
            miss = math.log(new.q / (start.q ** (1 - s) * q_star**s))
            return [*(_mismatch(a, b) for a, b in zip(_unknowns(new), x, strict=False)), miss]

        return _root(residual, guess, s == 1)

    x = _follow(solve_at, np.log([*_unknowns(start), gamma]))
    return None if x is None else _step(objective, alpha, q_star, w, x)


def solve(
    objective: Objective, alpha: float, q_star: float, w: float, gamma: float | None
) -> Saddle | None:
    """The solution for the spectrum of width `w`, or None if there is none.

    `gamma=None` solves q(γ) = q*, and keeps γ = 0 if q is below q* there.
    """
    with np.errstate(all="ignore"):
        if gamma is None:
            return _matched(objective, alpha, q_star, w)
        return _fixed(objective, alpha, q_star, w, gamma)
