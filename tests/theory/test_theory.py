import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import sweep
from sweep.methods.objectives import InteractionScreening, Pseudolikelihood, Quadratic
from sweep.theory import quadratic, saddle
from sweep.theory.prox import moreau_envelope, prox
from sweep.theory.spectra import REPLICA, Spectrum
from tests import objectives
from tests.theory.reference import REFERENCE, ROW_WISE_PRESETS


@pytest.mark.parametrize(("method", "theory"), REFERENCE)
def test_predictions_match_an_independent_implementation(method, theory):
    for point, expected in REFERENCE[method, theory].items():
        found = sweep.predict(method, *point, theory)
        values = [float(found[name]) for name in ("R", "q", "epsilon", "gamma", "delta")]
        np.testing.assert_allclose(values, expected, rtol=2e-5)


@given(st.floats(1.02, 1000), st.floats(0.01, 0.95), st.floats(0.1, 20))
def test_general_solver_gives_the_published_closed_forms(alpha, q_star, delta):
    slopes = {
        REPLICA: (alpha * q_star + 1) / ((1 + q_star) ** 2 * (alpha - 1)),
        Spectrum(q_star): 1 / (alpha - 1) + q_star / (1 + q_star) ** 2,
    }
    for (model, slope), solve in itertools.product(slopes.items(), (saddle.solve, quadratic.solve)):
        found = solve(Quadratic(delta) if solve is saddle.solve else delta, alpha, q_star, model, 0)
        expected = q_star * delta / (1 + q_star), slope * delta**2, 1 / (2 * (alpha - 1))
        np.testing.assert_allclose((found.R, found.q, found.v), expected, rtol=1e-9)


@given(st.floats(0.1, 1000), st.floats(0.01, 0.95), st.floats(0.01, 300) | st.none(), st.booleans())
def test_general_solver_agrees_with_the_regularised_closed_form(alpha, q_star, gamma, cavity):
    point = alpha, q_star, Spectrum(q_star * cavity), gamma
    general, closed = saddle.solve(Quadratic(3.0), *point), quadratic.solve(3.0, *point)
    for name in ("R", "q", "v"):
        assert getattr(general, name) == pytest.approx(getattr(closed, name), rel=1e-9)


@pytest.mark.parametrize("method", ROW_WISE_PRESETS)
@pytest.mark.parametrize("theory", ["replica", "cavity"])
def test_solver_converges_wherever_there_is_a_solution_and_only_there(method, theory):
    for q_star in (0.01, 0.25, 0.95, 1.0, 3.0):
        critical = sweep.critical_alpha(q_star)
        alphas = np.array([0.1, 0.7, 1, 1.02, 2, 0.999 * critical, 1.02 * critical, 30, 1000])
        floor = {"optimal": 1, "mean_field": 1, "pseudolikelihood": critical}
        floor["interaction_screening"] = critical
        holds = q_star < 1 or (theory == "replica" and method != "cavity_optimal")
        found = sweep.predict(method, alphas, q_star, theory).epsilon
        np.testing.assert_array_equal(np.isfinite(found), (alphas > floor.get(method, 0)) & holds)


@pytest.mark.parametrize("objective", [Pseudolikelihood(), InteractionScreening()])
def test_solution_near_the_threshold_satisfies_the_equations_by_adaptive_quadrature(objective):
    alpha = 1.02 * sweep.critical_alpha(0.6)
    s = saddle.solve(objective, alpha, 0.6, REPLICA, 0.0)

    def mean(function):
        def integrand(k):
            return float(function(np.array(k)) * s.field_density(k))

        ends = s.prox(s.R + np.array([-10, 10]) * math.sqrt(s.q))
        return integrate.quad(integrand, *ends, points=[-1, 0, 2, 5, 10], limit=300)[0]

    assert mean(np.ones_like) == pytest.approx(1, rel=1e-7)
    assert alpha * mean(lambda k: 1 - 1 / (1 + s.v * objective.d2rho(k))) == pytest.approx(1)
    assert -alpha * 0.6 * s.v * mean(objective.drho) == pytest.approx(s.R)
    assert alpha * s.v**2 * mean(lambda k: objective.drho(k) ** 2) == pytest.approx(
        s.q - s.R**2 / 0.6
    )


def test_critical_alpha_has_its_known_values():
    found = [sweep.critical_alpha(q) for q in (1e-12, 0.01, 0.25, 0.6, 0.9)]
    np.testing.assert_allclose(found, [2, 2.01277, 2.34118, 2.90542, 3.48451], rtol=3e-6)


@given(st.floats(-50, 50), st.floats(1e-3, 1e3))
def test_prox_and_envelope_are_the_minimum_that_defines_them(x, v):
    for objective in (Pseudolikelihood(), InteractionScreening(), Quadratic(0.8)):
        best = optimize.minimize_scalar(
            lambda k, rho=objective.rho: (k - x) ** 2 / (2 * v) + rho(np.array(k)),
            bounds=(-60, 60),
            options={"xatol": 1e-9},
        )
        assert prox(objective, x, v) == pytest.approx(best.x, abs=1e-4)
        assert moreau_envelope(objective, x, v) == pytest.approx(best.fun, rel=1e-6, abs=1e-7)


def test_free_energy_is_the_papers_extremum():
    s = sweep.saddle_point({"objective": "pseudolikelihood", "gamma": 1.5}, 4, 0.3, "replica")
    t, weights = np.polynomial.hermite_e.hermegauss(80)
    envelope = np.average(s.moreau_envelope(s.R + math.sqrt(s.q) * t), weights=weights)
    assert -s.free_energy == pytest.approx(
        (s.q - s.R**2 / 0.3) / (2 * s.v) - 0.75 * s.q - 4 * envelope
    )


@pytest.mark.parametrize("theory", ["replica", "cavity"])
@pytest.mark.parametrize("gamma", [0, 5])
def test_optimal_delta_minimises_epsilon(theory, gamma):
    def epsilon(delta):
        method = {"objective": "quadratic", "delta": delta, "gamma": gamma}
        return sweep.saddle_point(method, 5, 0.25, theory).epsilon

    best = optimize.minimize_scalar(epsilon, bounds=(0.1, 5), options={"xatol": 1e-7})
    assert sweep.optimal_delta(5, 0.25, theory, gamma) == pytest.approx(best.x, rel=1e-5)


def test_match_keeps_gamma_zero_if_q_is_already_below_q_star():
    for objective in (
        {"objective": "quadratic", "delta": 0.3},
        {"objective": objectives.LogCosh(0.3)},
    ):
        found = sweep.predict(objective | {"gamma": "match"}, [0.2, 5], 0.25)
        assert np.isnan(found.gamma[0])
        assert found.gamma[1] == 0
        assert found.q[1] < 0.25


@pytest.mark.parametrize(("alpha", "q_star"), [(3.5, 0.1), (5, 0.25), (20, 0.8)])
def test_no_objective_beats_the_quadratic_in_the_replica_theory(alpha, q_star):
    def at_best_scale(method):
        # Scaling k by c scales R by c and q by c², and ε is least at q = q*.
        s = sweep.saddle_point(method, alpha, q_star, "replica")
        return math.sqrt(2 - 2 * s.R / math.sqrt(s.q * q_star))

    best = float(sweep.predict("optimal", alpha, q_star, "replica").epsilon)
    assert at_best_scale(objectives.Parabola) == pytest.approx(best, rel=1e-9)
    rivals = [
        objectives.Huber,
        objectives.SquaredHinge,
        objectives.Quartic,
        objectives.LogCosh(0.5),
    ]
    for rival in (*rivals, "pseudolikelihood", "interaction_screening"):
        assert at_best_scale(rival) > best * (1 + 1e-5)
    unit = sweep.saddle_point(objectives.LogCosh(), alpha, q_star, "replica")
    scaled = objectives.LogCosh(scale=math.sqrt(q_star / unit.q))
    found = sweep.saddle_point(scaled, alpha, q_star, "replica").epsilon
    assert found == pytest.approx(at_best_scale(objectives.LogCosh()), rel=1e-8)


@pytest.mark.parametrize(
    "method",
    [
        {"objective": "pseudolikelihood", "gamma": 1.0},
        {"objective": "mean_field", "gamma": 4.0},
        {"objective": objectives.Huber, "gamma": 0.5},
    ],
)
def test_predicted_distributions_and_free_energy_hold_in_simulation(method):
    n, alpha, q_star, s = 250, 4, 0.3, sweep.saddle_point(method, 4, 0.3)
    true = sweep.draw_couplings(n, q_star, 0)
    samples = sweep.sample(true, alpha * n, seed=0, sweeps=30).astype(float)
    found = sweep.fit(samples, method, fields=False).couplings.values
    mean, deviation = s.coupling_distribution(true, n)
    z = ((found - mean) / deviation)[np.triu_indices(n, 1)]
    # 31,000 pairs give 0.006 on the deviation; the rest is for corrections of order 1/N.
    assert abs(z.std() - 1) < 0.025
    assert stats.kstest(z, "norm").statistic < 0.012
    fields = (samples * (samples @ found.T)).ravel()
    grid = np.linspace(-8, 8, 4001)
    cumulative = integrate.cumulative_trapezoid(s.field_density(grid), grid, initial=0)
    assert stats.kstest(fields, lambda k: np.interp(k, grid, cumulative)).statistic < 0.012
    energy = alpha * s.objective.rho(fields).mean() + method["gamma"] * np.sum(found**2) / n / 2
    assert energy == pytest.approx(s.free_energy, rel=0.02)


def test_predict_labels_lists_and_says_why_it_has_no_value():
    assert sweep.predict("optimal", [2, 3], [0.1, 0.2, 0.3]).epsilon.dims == ("alpha", "q_star")
    assert sweep.predict("optimal", 2, 0.1).epsilon.dims == ()
    for setting, reason in (({"l1": 0.1}, "L1"), ({"gamma": "cv"}, "cross-validation")):
        found = sweep.predict({"objective": "pseudolikelihood"} | setting, 5, 0.25)
        assert np.isnan(found.epsilon)
        assert reason in found.attrs["no_theory"]
    for arguments in ((0, 0.25), (5, np.nan), ([], 0.25), (5, 0.25, "cavty")):
        with pytest.raises(sweep.InputError):
            sweep.predict("optimal", *arguments)
