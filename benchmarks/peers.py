"""Other packages, through their public APIs. Each solver returns one row of J = √N K."""

import warnings

import dimod
import nlopt
import numpy as np
import sklearn
from dwave.samplers import SimulatedAnnealingSampler
from glum import GeneralizedLinearRegressor
from scipy import optimize
from sklearn.linear_model import LogisticRegression

ACCURACY = 1e-5
TOLERANCES = [10 ** (-k / 2) for k in range(4, 33)]


def dwave_samples(couplings, n_samples, seed, rule="Gibbs"):
    model = dimod.BinaryQuadraticModel(-np.triu(couplings, 1), "SPIN")
    schedule = {"beta_schedule_type": "custom", "beta_schedule": np.ones(100)}
    result = SimulatedAnnealingSampler().sample(
        model, num_reads=n_samples, seed=seed, proposal_acceptance_criteria=rule, **schedule
    )
    return result.record.sample[:, np.argsort(list(result.variables))]


def problem(samples, row):
    """The other spins over √N, this spin, and their product, so that k = signed @ J."""
    x = np.delete(samples, row, axis=1) / np.sqrt(samples.shape[1])
    return x, samples[:, row].astype(float), x * samples[:, [row]]


def _loss(objective, signed, gamma):
    def value_and_gradient(j):
        k = signed @ j
        if objective == "pseudolikelihood":
            decay = np.exp(-2 * k)
            value, slope = np.log1p(decay).sum(), -2 * decay / (1 + decay)
        else:
            slope = -np.exp(-k)
            value = -slope.sum()
        return value + gamma / 2 * (j @ j), slope @ signed + gamma * j

    return value_and_gradient


def scikit_learn(solver):
    def solve(objective, x, y, signed, gamma, tolerance, l1=0.0):
        # Its coefficients are 2J, and its C multiplies the summed loss.
        strength = 2 / l1 if l1 else 4 / gamma if gamma else np.inf
        options = {"tol": tolerance, "max_iter": 10_000, "fit_intercept": False, "random_state": 0}
        model = LogisticRegression(C=strength, l1_ratio=float(l1 > 0), solver=solver, **options)
        with sklearn.config_context(assume_finite=True, skip_parameter_validation=True):
            return model.fit(x, y).coef_[0] / 2

    return solve


def glum(objective, x, y, signed, gamma, tolerance):
    options = {"l1_ratio": 0, "fit_intercept": False, "gradient_tol": tolerance}
    model = GeneralizedLinearRegressor(family="binomial", alpha=gamma / 4 / len(y), **options)
    return model.fit(x, (y + 1) / 2).coef_ / 2


def nlopt_solver(algorithm):
    def solve(objective, x, y, signed, gamma, tolerance):
        loss, best = _loss(objective, signed, gamma), []

        def function(j, gradient):
            value, gradient[:] = loss(j)
            best[:] = [j.copy()]
            return value

        solver = nlopt.opt(getattr(nlopt, algorithm), x.shape[1])
        solver.set_min_objective(function)
        solver.set_ftol_rel(tolerance)
        try:
            return solver.optimize(np.zeros(x.shape[1]))
        except (nlopt.RoundoffLimited, nlopt.runtime_error):
            return best[0]

    return solve


def scipy_lbfgs(objective, x, y, signed, gamma, tolerance):
    options = {"gtol": tolerance, "ftol": 0}
    loss, start = _loss(objective, signed, gamma), np.zeros(x.shape[1])
    return optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x


def solvers(objective, gamma):
    found = {f"NLopt {a}": nlopt_solver(f"LD_{a}") for a in ("TNEWTON", "TNEWTON_PRECOND_RESTART")}
    if objective == "interaction_screening":
        return found | {"NLopt LBFGS": nlopt_solver("LD_LBFGS"), "SciPy L-BFGS-B": scipy_lbfgs}
    kinds = ["lbfgs", "newton-cg", "newton-cholesky"] + ["liblinear"] * bool(gamma)
    return found | {f"scikit-learn {kind}": scikit_learn(kind) for kind in kinds} | {"glum": glum}


def error(found, exact):
    return np.abs(found - exact).max() / max(1, np.sqrt(np.mean(exact**2)))


def loosest_tolerance(solve, problems, exact):
    """The peer's best setting: the loosest at which all rows are accurate. None if none is."""
    with warnings.catch_warnings(action="ignore"):
        for tolerance in TOLERANCES:
            if all(
                error(solve(p, tolerance), e) < ACCURACY
                for p, e in zip(problems, exact, strict=True)
            ):
                return tolerance
    return None
