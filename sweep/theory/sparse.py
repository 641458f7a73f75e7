"""Sparse random graphs at γ = 0, after Abbara, Kabashima, Obuchi and Xu (arXiv:1912.11591).

A row has d true couplings of size K₀. Its fit has K̄ on those edges, and noise of total variance
Q on all other pairs. With S the sum of d independent ±1 of mean tanh K₀, t standard normal and
k = prox_v[ρ](K̄S + √Q t):

    α E[vρ''/(1 + vρ'')] = 1      Q = α v² E[ρ'²]      E[ρ'S] = 0
    R = d K̄ K₀                    q = d K̄² + Q (1 + mean over all rows of d sinh²K₀)

The last factor is the mean eigenvalue of the inverse correlation matrix.
"""

import cmath
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import optimize
from scipy.special import gammaln, ndtr

from sweep.arrays import Floats
from sweep.methods.objectives import Objective, Quadratic
from sweep.theory.newton import Root, find_root, follow_ridge
from sweep.theory.quadrature import Signal, mean_objective, outline
from sweep.theory.rows import Graph, kinds_of_row
from sweep.theory.solution import NOT_CONVERGED, NoValue, check_samples, row_error
from sweep.theory.spectra import Number


@dataclass(frozen=True)
class RowSolution:
    """One kind of row: its share, d and K₀, and the solution K̄, Q and v."""

    objective: Objective
    share: float
    degree: int
    coupling: float
    fitted: float
    noise: float
    v: float


@dataclass(frozen=True)
class SparseSaddle:
    """Means over the `rows` of a sparse graph.

    A spin without neighbours has an infinite ε, so `epsilon` is the mean over the others.
    """

    alpha: float
    q_star: float
    v: float
    R: float
    q: float
    epsilon: float
    rows: tuple[RowSolution, ...] = field(repr=False)
    gamma: float = 0.0

    @property
    def free_energy(self) -> float:
        """f = α E[ρ(k)]: the minimum of a row's objective, divided by N."""
        return self.alpha * sum(row.share * _loss(row, self.alpha) for row in self.rows)


def _loss(row: RowSolution, alpha: float) -> float:
    if isinstance(row.objective, Quadratic):
        return row.noise * (alpha - 1) ** 2 / alpha - row.objective.delta**2
    signal = _signal(row.degree, row.coupling)
    return mean_objective(row.objective, row.v, row.fitted, row.noise**0.5, signal)


@functools.lru_cache(maxsize=1024)
def _signal(degree: int, coupling: float) -> Signal:
    """The law of S."""
    agreeing = np.arange(degree + 1.0)
    near = np.abs(agreeing - degree * (1 + math.tanh(coupling)) / 2) <= 5 * math.sqrt(degree)
    agreeing = agreeing[near]
    logs = 2 * coupling * agreeing - gammaln(agreeing + 1) - gammaln(degree - agreeing + 1)
    weights = np.exp(logs - logs.max())
    return Signal.of(2 * agreeing - degree, weights / weights.sum())


def _kinds(graph: Graph, q_star: float) -> list[tuple[float, int, float]]:
    """The share, d and K₀ of each kind of row."""
    return [
        (float(share), int(degree), math.sqrt(q_star * strength / max(degree, 1)))
        for share, degree, strength in zip(*kinds_of_row(graph), strict=True)
    ]


@functools.lru_cache(maxsize=1024)
def _row_critical_alpha(degree: int, coupling: float) -> float:
    """1/α_c = min_u E[(z − uS)₊²], with z standard normal."""
    values, (weights, _, _) = _signal(degree, coupling)

    def excess(u: float) -> float:
        a = -u * values
        return float(weights @ (values * (a * ndtr(a) + np.exp(-a * a / 2) / (2 * math.pi) ** 0.5)))

    if excess(0.0) <= 0:  # no signal, or too little to survive rounding
        return 2.0
    if excess(40.0) >= 0:  # no sample ever opposes its neighbours
        return math.inf
    # At the minimum, the mean square equals the probability that z > uS.
    return 1 / float(weights @ ndtr(-optimize.brentq(excess, 0, 40, xtol=1e-15) * values))


def critical_alpha(graph: Graph, q_star: float) -> float:
    """α_c of the kind of row that is the first to be separable, as α falls."""
    return max(_row_critical_alpha(degree, k0) for _, degree, k0 in _kinds(graph, q_star))


def _quadratic_row(
    delta: float, alpha: float, degree: int, coupling: float
) -> tuple[float, float, float]:
    """v, K̄ and √Q for ρ = k² − 2δk."""
    precision = 1 + degree * math.sinh(coupling) ** 2
    fitted = delta * math.sinh(2 * coupling) / (2 * precision)
    return 1 / (2 * (alpha - 1)), fitted, delta / math.sqrt(precision * (alpha - 1))


def _general_row(objective: Objective, alpha: float, degree: int, coupling: float) -> list[float]:
    """v, K̄ and √Q for any ρ. A ridge enters only as a path to the solution."""
    shape, signal = outline(objective), _signal(degree, coupling)
    mean, mean_square = signal.weights[1:].sum(axis=1).tolist()
    critical = _row_critical_alpha(degree, coupling) if shape.always_falls else 1.0

    def solve_at(ridge: float, guess: Sequence[float]) -> Root | None:
        def residuals(unknowns: Sequence[Number], averages: Sequence[Number]) -> list[complex]:
            (v, fitted, sigma), (response, slope, squared_slope) = unknowns, averages
            stiffness = ridge + alpha * response
            # Without neighbours K̄ multiplies nothing, and is held at 1.
            force = alpha * slope / fitted + ridge * degree if degree else stiffness * (fitted - 1)
            return [
                cmath.log(v * stiffness),
                cmath.asinh(force / (stiffness * max(mean_square, 1))),
                cmath.log(alpha * squared_slope / (sigma * stiffness) ** 2),
            ]

        return find_root(objective, signal, residuals, guess)

    def guess_at(ridge: float) -> list[float]:
        if ridge:
            v, pull = 1 / ridge, shape.pull / ridge
            return [v, alpha * pull * mean / degree if degree else 1.0, alpha**0.5 * pull]
        delta = shape.reach * (1 + degree * math.tanh(coupling) ** 2 * shape.always_falls)
        delta *= math.sqrt((alpha - 1) / (alpha - critical))
        v, fitted, sigma = _quadratic_row(delta, alpha, degree, coupling)
        return [v * 2 * delta / shape.pull, fitted if degree else 1.0, sigma]

    strong = 100 * alpha * (1 + mean_square / max(degree, 1)) * shape.pull / shape.reach
    if (root := follow_ridge(solve_at, guess_at, 0.0, strong)) is None:
        raise NoValue(NOT_CONVERGED)
    return root.unknowns


def solve(objective: Objective | None, alpha: float, q_star: float, graph: Graph) -> SparseSaddle:
    """The means over rows; raises NoValue if a kind of row has no solution.

    `objective=None` is mean field: the quadratic with δ = (1 + d sinh²K₀) α/(α − 1) in each row.
    """
    falls = not isinstance(objective, Quadratic | None) and outline(objective).always_falls
    check_samples(alpha, critical_alpha(graph, q_star) if falls else 1.0)
    rows = []
    for share, degree, coupling in _kinds(graph, q_star):
        rho = objective or Quadratic((1 + degree * math.sinh(coupling) ** 2) * alpha / (alpha - 1))
        if isinstance(rho, Quadratic):
            v, fitted, sigma = _quadratic_row(rho.delta, alpha, degree, coupling)
        else:
            with np.errstate(all="ignore"):
                v, fitted, sigma = _general_row(rho, alpha, degree, coupling)
        rows.append(RowSolution(rho, share, degree, coupling, fitted * (degree > 0), sigma**2, v))
    return _average(tuple(rows), alpha, q_star)


def _average(rows: tuple[RowSolution, ...], alpha: float, q_star: float) -> SparseSaddle:
    table: Floats = np.array(
        [(r.share, r.degree, r.coupling, r.fitted, r.noise, r.v) for r in rows]
    )
    share, degree, coupling, fitted, noise, v = table.T
    overlap = degree * fitted * coupling
    q = degree * fitted**2 + noise * (1 + share @ (degree * np.sinh(coupling) ** 2))
    coupled = degree > 0
    errors = row_error(overlap[coupled], q[coupled], (degree * coupling**2)[coupled])
    epsilon = float(np.average(errors, weights=share[coupled]))
    return SparseSaddle(
        alpha, q_star, float(share @ v), float(share @ overlap), float(share @ q), epsilon, rows
    )
