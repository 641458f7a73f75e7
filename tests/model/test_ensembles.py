import hashlib
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import sweep
from sweep import Ensemble
from sweep.model.ensembles import beta_from_q_star, draw_model, q_star_from_beta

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


@pytest.mark.parametrize("kind", ["diluted", "regular", "lattice"])
def test_a_ferromagnet_has_the_coupling_beta_on_the_edges_of_the_glass(kind):
    degree = None if kind == "lattice" else 3
    ensemble = Ensemble(kind, degree, "ferromagnetic")
    q_star = q_star_from_beta(ensemble.definition(), 0.7)
    edges = sweep.draw_couplings(36, 1, 5, ensemble=Ensemble(kind, degree)) != 0
    np.testing.assert_allclose(ensemble.draw(36, q_star, 5), 0.7 * edges, rtol=1e-15)
    assert beta_from_q_star(ensemble.definition(), q_star) == pytest.approx(0.7)


def test_a_mean_adds_beta_times_mean_over_n_to_each_pair():
    shift = Ensemble(mean=-1.5).draw(30, 0.64, 2) - Ensemble().draw(30, 0.64, 2)
    np.testing.assert_allclose(shift, -0.8 * 1.5 / 30 * (1 - np.eye(30)), atol=1e-15)


@pytest.mark.parametrize("load", [0.25, 2])
def test_hopfield_couplings_are_beta_over_n_times_the_overlaps_of_patterns(load):
    ensemble, n, beta = Ensemble("hopfield", load=load), 200, 0.3
    q_star = q_star_from_beta(ensemble.definition(), beta)
    couplings = ensemble.draw(n, q_star, 0)
    overlaps = couplings * n / beta + load * n * np.eye(n)
    np.testing.assert_allclose(overlaps / 2, np.round(overlaps / 2), atol=1e-9)
    assert np.linalg.matrix_rank(overlaps, tol=1e-6) == min(load, 1) * n
    assert np.linalg.eigvalsh(overlaps)[0] > -1e-9
    assert np.sum(couplings**2) / n == pytest.approx(beta**2 * load, rel=0.04)


def test_fields_have_their_mean_and_spread_at_every_q_star_and_leave_the_couplings_alone():
    ensemble = Ensemble(fields={"mean": -0.3, "std": 0.2})
    couplings, fields = draw_model(400, 0.5, 1, ensemble=ensemble)
    assert stats.kstest(fields, stats.norm(-0.3, 0.2).cdf).pvalue > 1e-3
    np.testing.assert_array_equal(couplings, sweep.draw_couplings(400, 0.5, 1))
    np.testing.assert_array_equal(fields, ensemble.model(400, 3.0, 1)[1])
    assert abs(np.corrcoef(fields, ensemble.model(400, 0.5, 2)[1])[0, 1]) < 4 / 20
    assert Ensemble().model(4, 1, 0)[1] is None
    assert not draw_model(4, 1, 0)[1].any()


def test_a_matrix_that_is_not_rescaled_is_the_truth_exactly_and_only_at_its_own_q_star():
    matrix, fields = sweep.draw_couplings(7, 0.3, 0), np.linspace(-1, 1, 7)
    ensemble = Ensemble("matrix", matrix=matrix, fields=fields, rescale=False)
    np.testing.assert_equal(ensemble.model(7, ensemble.own_q_star, 3), (matrix, fields))
    with pytest.raises(sweep.InputError, match=f"matrix's own, {ensemble.own_q_star}"):
        ensemble.model(7, 2.0, 0)


@pytest.mark.parametrize(
    "ensemble",
    [*SPARSE[:3], Ensemble(mean=2, fields=0.1), Ensemble("hopfield", load=2, fields={"std": 1})],
    ids=str,
)
def test_a_definition_brings_back_its_ensemble(ensemble):
    assert Ensemble.from_definition(json.loads(json.dumps(ensemble.definition()))) == ensemble


def test_given_arrays_are_known_by_their_digests_alone():
    for ensemble in (Ensemble("matrix", matrix=[[0, 1], [1, 0]]), Ensemble(fields=[1, 2])):
        assert Ensemble.from_definition(ensemble.definition()) is None
    assert Ensemble(fields=[1, 2]).definition() != Ensemble(fields=[2, 1]).definition()


@pytest.mark.parametrize(
    ("ensemble", "definition", "digest"),
    [
        (Ensemble(), {}, "7142112c7914"),
        (Ensemble("diluted", 3.5), {"degree": 3.5, "weights": "gaussian"}, "04428c3d5ec9"),
        (Ensemble("regular", 3, "binary"), {"degree": 3, "weights": "binary"}, "2ca26fa541e5"),
        (Ensemble("lattice"), {"degree": None, "weights": "gaussian"}, "459fb23c1ec3"),
    ],
)
def test_the_models_of_stored_cubes_keep_their_definitions_and_bits(ensemble, definition, digest):
    assert ensemble.definition() == {"kind": ensemble.kind} | definition
    assert hashlib.sha256(ensemble.draw(36, 0.7, 3).tobytes()).hexdigest()[:12] == digest


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"kind": "hopfield"}, "needs a load"),
        ({"kind": "hopfield", "load": 0.01}, "number of patterns"),
        ({"kind": "hopfield", "load": 1e300}, "number of patterns"),
        ({"kind": "lattice", "mean": 1}, "takes no mean; only these do: gaussian"),
        ({"weights": "ferromagnetic"}, "takes no weights"),
        ({"rescale": False}, "takes no rescale"),
        ({"kind": "custom"}, "needs a draw"),
        ({"mean": float("nan")}, "mean must lie"),
        ({"fields": {"sd": 1}}, "did you mean 'std'"),
        ({"fields": {"std": -1}}, "0 or more"),
        ({"fields": True}, "fields are"),
        ({"fields": [1, 2]}, "16 finite numbers"),
        ({"fields": [1j] * 16}, "finite numbers"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(sweep.InputError, match=message):
        Ensemble(**settings).check_size(16)


def test_a_mapping_stands_for_an_ensemble():
    settings = {"kind": "lattice", "weights": "binary", "fields": {"std": 0.2}}
    by_class, by_mapping = (
        sweep.draw_model(16, 0.5, 1, ensemble=given) for given in (Ensemble(**settings), settings)
    )
    np.testing.assert_equal(by_mapping, by_class)
    with pytest.raises(sweep.InputError, match="did you mean 'weights'"):
        sweep.draw_couplings(16, 0.5, 1, ensemble={"kind": "lattice", "weigths": "binary"})
