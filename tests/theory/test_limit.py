import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import sweep
from sweep import limit
from sweep.theory.limit import limit_table
from tests.theory.reference import LIMIT


@pytest.mark.parametrize(("point", "expected"), LIMIT.items())
def test_limit_matches_an_independent_implementation(point, expected):
    found = limit(*point)
    np.testing.assert_allclose([found.R, found.q, found.epsilon], expected, rtol=5e-5)


@pytest.mark.parametrize(("alpha", "q_star"), [(0.5, 0.5), (1, 0.25), (5, 0.4)])
def test_limit_is_what_the_oracle_reaches_in_simulation(alpha, q_star):
    n, overlaps = 300, []
    for seed in range(4):
        true = sweep.draw_couplings(n, q_star, seed)
        samples = sweep.sample(true, round(alpha * n), seed=seed, sweeps=30).astype(float)
        _, vectors = np.linalg.eigh(samples.T @ samples)
        xi = np.einsum("ij,ij->j", vectors, true @ vectors)
        # The oracle also knows each ξ's own fluctuation, which the product of neighbours lacks.
        overlaps.append(np.mean(xi[1:] * xi[:-1]))
    expected = float(limit(alpha, q_star).q)
    # The ends of the spectrum add an error of a few parts in N.
    assert abs(np.mean(overlaps) - expected) < 3 * stats.sem(overlaps) + 6 / n * expected


@given(st.floats(-3, 4), st.floats(1e-4, 0.9999))
def test_no_quadratic_beats_the_limit_and_more_samples_lower_it(log_alpha, q_star):
    alpha = 10**log_alpha
    here, beyond = limit_table([alpha, 1.1 * alpha], [q_star])[:, 0]
    best = sweep.saddle_point("cavity_optimal", alpha, q_star).epsilon
    assert 0 < beyond < here <= best * (1 + 1e-9) < math.sqrt(2)


@pytest.mark.parametrize("q_star", [1e-3, 0.5, 1 - 1e-9])
def test_limit_has_the_right_ends_and_no_step_where_its_formula_changes(q_star):
    assert limit(1e-12, q_star).q == pytest.approx(1e-12 * q_star**2, rel=2e-4)
    # With many samples no regulariser helps, and the unregularised quadratic is optimal.
    assert limit(1e7, q_star).epsilon == pytest.approx((1 + q_star) / (1e7 * q_star) ** 0.5, 1e-3)
    for alpha in (1, 4, 1e8):
        around = limit_table(alpha * np.array([1 - 1e-9, 1, 1 + 1e-9]), [q_star])
        np.testing.assert_allclose(around, around[1, 0], rtol=1e-6)


def test_limit_labels_lists_and_is_nan_in_the_glassy_phase():
    found = limit([1e-300, 2, 1e300], [1e-300, 0.5, 1, 2])
    assert found.epsilon.dims == ("alpha", "q_star")
    assert (np.isfinite(found.epsilon) == (found.q_star < 1)).all()
    assert "spin glass" in found.attrs["no_theory"]
    assert not limit(2, 0.5).attrs
    for arguments in ((0, 0.25), (5, np.nan), ([], 0.25), ([[1], [2, 3]], 0.25), ("5", 0.25)):
        with pytest.raises(sweep.InputError):
            limit(*arguments)
