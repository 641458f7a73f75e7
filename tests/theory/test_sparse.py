import itertools
import math

import numpy as np
import pytest
from scipy import optimize, stats

import sweep
from sweep import Ensemble
from sweep.methods.objectives import Pseudolikelihood
from sweep.theory.predict import critical_alpha
from sweep.theory.prox import prox
from tests import objectives
from tests.theory.reference import REGULAR
from tests.theory.support import assert_near, simulated


@pytest.mark.parametrize(("point", "expected"), REGULAR.items())
def test_regular_graphs_match_an_independent_implementation(point, expected):
    degree, objective, _, alpha, q_star = point
    found = sweep.predict(objective, alpha, q_star, ensemble=Ensemble("regular", degree, "binary"))
    np.testing.assert_allclose([found.R, found.q, found.epsilon], expected, rtol=1e-5)


def test_general_solver_gives_the_closed_form_of_the_quadratic():
    ensemble = Ensemble("diluted", 1.5, "binary")
    general, closed = (
        sweep.predict(method, [1.01, 7, 1e4], [1e-6, 0.4], ensemble=ensemble)
        for method in (objectives.Parabola, {"objective": "quadratic", "delta": 1})
    )
    for name in ("R", "q", "epsilon", "v", "free_energy"):
        np.testing.assert_allclose(general[name], closed[name], rtol=1e-7)
        assert np.isfinite(closed[name]).all()


def row_of_unequal_couplings(objective, alpha, couplings):
    """Σ K̄K*, Σ K̄² and Q, with a K̄ for each edge and a sum over all states of the neighbours."""
    states = np.array(list(itertools.product([-1, 1], repeat=len(couplings))))
    t, gaussian = np.polynomial.hermite_e.hermegauss(24)
    weights = np.exp(states @ couplings)[:, None] * gaussian
    weights /= weights.sum()

    def residual(unknowns):
        (v, noise), fitted = np.exp(unknowns[:2]), unknowns[2:]
        k = prox(objective, (states @ fitted)[:, None] + math.sqrt(noise) * t, v)
        slope, bend = objective.drho(k), v * objective.d2rho(k)
        return [
            alpha * np.sum(weights * bend / (1 + bend)) - 1,
            alpha * v**2 * np.sum(weights * slope**2) / noise - 1,
            *(weights * slope).sum(axis=1) @ states,
        ]

    start = -math.log(alpha * np.sum(weights * objective.d2rho(states @ couplings)[:, None]))
    root = optimize.root(residual, [start, start, *couplings], options={"factor": 0.1})
    assert np.abs(root.fun).max() < 1e-7
    return root.x[2:] @ couplings, root.x[2:] @ root.x[2:], math.exp(root.x[1])


def test_equal_rows_stand_for_gaussian_weights():
    alpha, q_star = 30, 0.3
    z, weights = np.polynomial.hermite_e.hermegauss(10)
    z, weights = z[5:] * math.sqrt(q_star / 3), weights[5:] / weights[5:].sum()
    picks = np.sort(list(itertools.product(range(5), repeat=3)))
    picks, counts = np.unique(picks[weights[picks].prod(axis=1) > 1e-6], axis=0, return_counts=True)
    shares = counts * weights[picks].prod(axis=1)
    rows = [row_of_unequal_couplings(Pseudolikelihood(), alpha, z[pick]) for pick in picks]
    overlap, on_edges, noise = shares @ rows
    q = on_edges + noise * (1 + 3 * weights @ np.sinh(z) ** 2)
    found = sweep.saddle_point("pseudolikelihood", alpha, q_star, ensemble=Ensemble("regular", 3))
    np.testing.assert_allclose([found.R, found.q], [overlap, q], rtol=1e-3)


@pytest.mark.parametrize(
    ("kind", "degree"), [("regular", 1), ("regular", 3), ("diluted", 2), ("diluted", 8)]
)
def test_mean_over_rows_is_that_of_a_quasi_random_sample_of_them(kind, degree):
    alpha, q_star, most = 20, 0.5, 2 * degree + 8
    uniform = stats.qmc.Sobol(most + 1, seed=0).random_base2(15)
    degrees = stats.poisson.ppf(uniform[:, :1], degree) if kind == "diluted" else degree
    true = stats.norm.ppf(uniform[:, 1:]) * math.sqrt(q_star / degree) * (np.arange(most) < degrees)
    # Mean field finds the inverse correlations, which on a tree are known edge by edge.
    precision, inflation = 1 + np.sum(np.sinh(true) ** 2, axis=1), alpha / (alpha - 1)
    fitted = inflation * np.sinh(2 * true) / 2
    noise = inflation**2 * precision * precision.mean() / (alpha - 1)
    overlap, q = np.sum(fitted * true, axis=1), np.sum(fitted**2, axis=1) + noise
    strength, coupled = np.sum(true**2, axis=1), true.any(axis=1)
    epsilon = np.sqrt((q - 2 * overlap + strength)[coupled] / np.sqrt(q * strength)[coupled])
    found = sweep.saddle_point("mean_field", alpha, q_star, ensemble=Ensemble(kind, degree))
    np.testing.assert_allclose([found.R, found.epsilon], [overlap.mean(), epsilon.mean()], 5e-3)


@pytest.mark.parametrize("kind", ["regular", "diluted"])
def test_strong_gaussian_weights_have_a_value_for_closed_forms_only(kind):
    ensemble, variance = Ensemble(kind, 3), 1.5 / 3
    found = sweep.saddle_point("mean_field", 1e12, 1.5, ensemble=ensemble)
    # The means of K sinh(2K)/2 and of sinh²(2K)/4 on each of three edges, which rare rows dominate.
    expected = 3 * variance * math.exp(2 * variance), 3 * math.expm1(8 * variance) / 8
    np.testing.assert_allclose([found.R, found.q], expected, rtol=3e-3)
    general = sweep.predict("pseudolikelihood", 1e4, 1.5, ensemble=ensemble)
    assert "only the quadratic" in general.attrs["no_theory"]


@pytest.mark.parametrize("kind", ["regular", "diluted"])
def test_a_large_degree_gives_the_dense_theory(kind):
    ensemble = Ensemble(kind, 2000, "binary")
    for method in ("optimal", "mean_field", "interaction_screening"):
        found = sweep.saddle_point(method, 6, 0.3, ensemble=ensemble)
        assert found.epsilon == pytest.approx(sweep.saddle_point(method, 6, 0.3).epsilon, rel=1e-3)


@pytest.mark.parametrize("objective", ["pseudolikelihood", "interaction_screening"])
def test_couplings_diverge_at_the_critical_alpha(objective):
    ensemble = Ensemble("regular", 3, "binary")
    critical = critical_alpha(0.48, ensemble=ensemble)
    alphas = critical * np.array([1 - 1e-4, 1 + 1e-4, 1 + 1e-3])
    found = sweep.predict(objective, alphas, 0.48, ensemble=ensemble)
    assert np.isnan(found.q[0])
    assert "separable" in found.attrs["no_theory"]
    assert found.q[1] > 9 * found.q[2] > 9000


def gaussian_width_at(mean_square):
    """The σ at which E[tanh²(σz)] has this value."""
    z = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)
    return optimize.brentq(lambda s: np.mean(np.tanh(s * z) ** 2) - mean_square, 0.1, 10)


@pytest.mark.parametrize(
    ("ensemble", "edge", "phase"),
    [
        (Ensemble("regular", 3, "ferromagnetic"), 3 * math.atanh(1 / 2) ** 2, "ferromagnet"),
        (Ensemble("regular", 3, "binary"), 3 * math.atanh(2**-0.5) ** 2, "spin glass"),
        (Ensemble("diluted", 4, "ferromagnetic"), 4 * math.atanh(1 / 4) ** 2, "ferromagnet"),
        (Ensemble("diluted", 4, "binary"), 4 * math.atanh(1 / 2) ** 2, "spin glass"),
        (Ensemble("regular", 3), 3 * gaussian_width_at(0.5) ** 2, "spin glass"),
    ],
)
def test_theory_ends_with_the_paramagnetic_phase(ensemble, edge, phase):
    found = sweep.predict("mean_field", 10, [0.99 * edge, 1.01 * edge], ensemble=ensemble)
    assert np.isnan(found.epsilon).values.tolist() == [False, True]
    assert phase in found.attrs["no_theory"]
    assert math.isnan(critical_alpha(1.01 * edge, ensemble=ensemble))


@pytest.mark.parametrize(
    ("ensemble", "method", "q_star"),
    [
        (Ensemble("regular", 3, "ferromagnetic"), "pseudolikelihood", 0.3),
        (Ensemble("regular", 3, "binary"), objectives.Huber, 0.8),
    ],
)
def test_sparse_theory_holds_in_simulation(ensemble, method, q_star):
    expected = sweep.saddle_point(method, 8, q_star, ensemble=ensemble)
    assert_near(simulated(method, 8, q_star, ensemble), expected)
