import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import sweep
from sweep import Ensemble

SPARSE = [
    Ensemble(kind, degree, weights)
    for kind, degree in (("diluted", 3.5), ("regular", 3), ("regular", 33), ("lattice", None))
    for weights in ("gaussian", "binary")
]


def test_gaussian_couplings_have_variance_q_star_over_n():
    couplings = sweep.draw_couplings(300, 0.6, 0)
    pairs = couplings[np.triu_indices(300, 1)]
    assert stats.kstest(pairs, stats.norm(0, np.sqrt(0.6 / 300)).cdf).pvalue > 1e-3
    assert abs(pairs.var() * 300 / 0.6 - 1) < 4 * np.sqrt(2 / len(pairs))


@given(st.sampled_from([Ensemble(), *SPARSE]), st.floats(0.01, 9), st.integers(0, 2**40))
def test_couplings_are_root_q_star_times_one_symmetric_matrix(ensemble, q_star, seed):
    unit, scaled = (sweep.draw_couplings(36, q, seed, ensemble=ensemble) for q in (1, q_star))
    np.testing.assert_array_equal(scaled, np.sqrt(q_star) * unit)
    np.testing.assert_array_equal(unit, unit.T)
    assert not unit.diagonal().any()


@pytest.mark.parametrize("ensemble", SPARSE, ids=str)
def test_sparse_ensembles_have_their_degree_and_q_star(ensemble):
    draws = np.array([sweep.draw_couplings(36, 0.7, s, ensemble=ensemble) for s in range(200)])
    degrees, norms = (draws != 0).sum(axis=2), (draws**2).sum(axis=2).mean(axis=1)
    assert abs(norms.mean() - 0.7) < 4 * stats.sem(norms) + 1e-12
    if ensemble.kind == "diluted":
        assert abs(degrees.mean() - 3.5) < 4 * stats.sem(degrees.mean(axis=1))
    else:
        assert (degrees == (ensemble.degree or 4)).all()
    assert (len(np.unique(np.abs(draws))) == 2) == (ensemble.weights == "binary")


def test_lattice_is_a_periodic_square():
    row = sweep.draw_couplings(25, 1, 0, ensemble=Ensemble("lattice"))[0]
    assert np.flatnonzero(row).tolist() == [1, 4, 5, 20]


def test_a_given_matrix_is_scaled_to_q_star():
    matrix = np.array([[0, 2.0, 0], [2, 0, -1], [0, -1, 0]])
    couplings = sweep.draw_couplings(3, 0.5, 0, ensemble=Ensemble("matrix", matrix=matrix))
    np.testing.assert_allclose(couplings, matrix * np.sqrt(0.5 * 3 / 10))
