"""Plain, slow solutions that share no code with the package."""

import itertools

import numpy as np
from scipy import optimize
from scipy.special import expit

LOSSES = {
    "pseudolikelihood": (
        lambda k: np.logaddexp(0, -2 * k),
        lambda k: -2 * expit(-2 * k),
        lambda k: 4 * expit(2 * k) * expit(-2 * k),
    ),
    "interaction_screening": (lambda k: np.exp(-k), lambda k: -np.exp(-k), lambda k: np.exp(-k)),
}


def quadratic(delta):
    return lambda k: k**2 - 2 * delta * k, lambda k: 2 * (k - delta), lambda k: 2 + 0 * k


def boltzmann(couplings, fields=None):
    """All states, with their exact probabilities."""
    states = np.array(list(itertools.product([-1, 1], repeat=len(couplings))), float)
    exponent = np.einsum("si,ij,sj->s", states, np.triu(couplings, 1), states)
    exponent += 0 if fields is None else states @ fields
    weights = np.exp(exponent - exponent.max())
    return states, weights / weights.sum()


def patterns(samples, row, fields=False):
    """s_i s_j / √N for j ≠ i, and s_i for the field: k = patterns · (J, h)."""
    samples = samples.astype(float)
    x = np.delete(samples, row, axis=1) / np.sqrt(samples.shape[1])
    return (np.column_stack([x, np.ones(len(x))]) if fields else x) * samples[:, [row]]


def minimise(samples, row, loss, gamma, weights=None, fields=False):
    """One row of J = √N K with its own zero in place, then any field."""
    x, (rho, slope, curvature) = patterns(samples, row, fields), loss
    w = np.ones(len(x)) if weights is None else weights
    ridge = gamma * (np.arange(x.shape[1]) < samples.shape[1] - 1)

    def gradient(j):
        return x.T @ (w * slope(x @ j)) + ridge * j

    def hessian(j):
        return x.T @ (x * (w * curvature(x @ j))[:, None]) + np.diag(ridge)

    def value(j):
        return w @ rho(x @ j) + ridge @ j**2 / 2

    with np.errstate(over="ignore"):
        j = optimize.minimize(
            value, np.zeros(x.shape[1]), jac=gradient, hess=hessian, method="trust-exact"
        ).x
    for _ in range(30):
        j = j - (step := np.linalg.solve(hessian(j), gradient(j)))
    assert np.abs(step).max() < 1e-7 * max(1, np.abs(j).max())
    return np.insert(j, row, 0.0)


def separable(samples, row, fields=False):
    """Whether some direction makes no field negative and one positive: a linear programme."""
    x = patterns(samples, row, fields)
    return optimize.linprog(-x.sum(axis=0), -x, np.zeros(len(x)), bounds=(-1, 1)).fun < -1e-7


def match(samples, row, loss, q_star):
    """The row and its γ at q = q*, or at γ = 0 if q is below q* there."""

    def excess(log_gamma):
        return np.mean(minimise(samples, row, loss, np.exp(log_gamma)) ** 2) - q_star

    gamma = 0 if excess(-7) < 0 else np.exp(optimize.brentq(excess, -7, 12, xtol=1e-10))
    return minimise(samples, row, loss, gamma), gamma
