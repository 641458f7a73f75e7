"""Cold samples are right, or flagged."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats
from scipy.linalg import block_diag

import sweep
from sweep import Ensemble
from sweep.model.ensembles import draw_model
from sweep.model.equilibration import connected_parts, drift_limit, start_dependence_limit
from sweep.model.sampler import Settings
from tests.model.test_sampler import goodness_of_fit

PLAIN, CLUSTERS = Settings(), Settings(cluster_moves=True)
LIMIT = start_dependence_limit()


def ferromagnet(side, beta):
    return Ensemble("lattice", weights="ferromagnetic").draw(side**2, 4 * beta**2, 0)


def lattice_energy(side, beta):
    """The mean of Σ s_i s_j over the edges of a torus, from Kaufman's partition function (1949)."""

    def log_partition(k):
        angles = np.pi * np.arange(2 * side) / side
        gamma = np.arccosh(np.cosh(2 * k) / np.tanh(2 * k) - np.cos(angles))
        gamma[0] = 2 * k + np.log(np.tanh(k))
        halves = side * gamma[1::2] / 2, side * gamma[::2] / 2
        total = sum(np.prod(2 * f(half)) for half in halves for f in (np.cosh, np.sinh))
        return side**2 / 2 * np.log(2 * np.sinh(2 * k)) + np.log(total / 2)

    return (log_partition(beta + 1e-5) - log_partition(beta - 1e-5)) / 2e-5


def energy_error(chains, side, beta):
    """In standard errors."""
    spins = chains.samples.astype(float)
    sums = np.sum(spins @ ferromagnet(side, 1) * spins, axis=1) / 2
    return (sums.mean() - lattice_energy(side, beta)) / stats.sem(sums)


@pytest.mark.parametrize("beta", [0.35, 0.4407, 0.55, 0.8])
def test_cluster_moves_give_the_exact_energy_of_a_16_by_16_lattice(beta):
    chains = CLUSTERS.run(ferromagnet(16, beta), None, 2000, seed=0)
    assert abs(energy_error(chains, 16, beta)) < 3.5
    assert chains.start_dependence() < LIMIT
    assert abs(chains.drift()) < drift_limit(2000)


def test_stripes_that_freeze_into_a_lattice_are_flagged_where_the_energy_is_steady():
    chains = Settings(sweeps=400).run(ferromagnet(12, 2.0), None, 400, seed=0)
    aligned = np.abs(chains.samples.mean(axis=1)) > 0.9
    assert aligned.mean() < 0.9  # in equilibrium, all but 1e-19 of them are
    assert abs(chains.drift()) < drift_limit(400)
    assert chains.start_dependence() > LIMIT


FIELDS = np.random.default_rng(0).normal(0.03, 0.2, 16)


@pytest.mark.parametrize(
    ("couplings", "settings"),
    [
        (ferromagnet(4, 0.3), CLUSTERS),
        (ferromagnet(4, 0.9), CLUSTERS),
        (-ferromagnet(4, 0.9), CLUSTERS),
        (ferromagnet(4, 0.9), Settings(40, replicas=3, cluster_moves=True)),
        (Ensemble(mean=6).draw(16, 0.5, 0), CLUSTERS),
        (Ensemble("diluted", 1.5).draw(16, 4.0, 0), CLUSTERS),
        (Ensemble().draw(16, 9.0, 0), Settings(300, replicas=5)),
    ],
)
def test_cold_states_in_fields_follow_exact_enumeration_and_are_not_flagged(couplings, settings):
    chains = settings.run(couplings, FIELDS, 10_000, seed=1)
    assert goodness_of_fit(chains.samples, couplings, FIELDS) > 1e-3
    assert chains.start_dependence() < LIMIT


@pytest.mark.parametrize(
    ("couplings", "fields"),
    [(ferromagnet(4, 0.9), FIELDS), (Ensemble("regular", 5, "binary").draw(16, 400.0, 1), None)],
)
def test_wrong_weights_of_valleys_are_flagged_where_the_energy_is_steady(couplings, fields):
    chains = Settings(sweeps=300).run(couplings, fields, 3000, seed=1)
    assert goodness_of_fit(chains.samples, couplings, fields) < 1e-9
    assert abs(chains.drift()) < drift_limit(3000)
    with pytest.warns(sweep.SweepWarning, match="stuck.*cluster_moves"):
        sweep.sample(couplings, 3000, seed=1, sweeps=300, fields=fields)


def test_parts_that_never_flip_as_a_whole_raise_no_alarm():
    frozen = 0.8 * (1 - np.eye(6))
    couplings = block_diag(frozen, frozen, [[0, 0.2], [0.2, 0]], 0)
    fields = np.zeros(15)
    fields[12] = 0.5
    chains = PLAIN.run(couplings, fields, 20_000, seed=0)
    assert goodness_of_fit(chains.samples, couplings, fields) > 1e-3
    assert chains.start_dependence() < LIMIT


def test_start_dependence_is_standard_normal_where_chains_mix():
    found = [
        PLAIN.run(*draw_model(30, 0.6, seed, ensemble=ensemble), 200, seed).start_dependence()
        for seed in range(100)
        for ensemble in (Ensemble(), Ensemble(fields={"std": 0.3}))
    ]
    assert stats.kstest(found, "norm").pvalue > 1e-3


@given(st.integers(2, 40), st.integers(1, 300), st.integers(1, 9), st.integers(1, 2), st.booleans())
def test_samples_and_checks_do_not_depend_on_later_chains(n, count, sweeps, replicas, moves):
    model = draw_model(n, 2.0, count, ensemble=Ensemble("diluted", 1, fields=0.1 * (n % 2)))
    few, many = (Settings(sweeps, replicas, moves).run(*model, m, seed=n) for m in (count, 2100))
    np.testing.assert_array_equal(few.samples, many.samples[:count])
    assert few.start_dependence() == many.start_dependence(count)
    assert few.drift() == many.drift(count)


@given(st.integers(3, 40), st.floats(0.1, 2), st.integers(0, 1000))
def test_parts_are_the_connected_components_with_those_in_fields_first(n, degree, seed):
    couplings, fields = Ensemble("diluted", degree).draw(n, 1, seed), np.arange(n) % 7 == 3
    sites, ends, n_signed = connected_parts(couplings, fields.astype(float))
    count, labels = sparse.csgraph.connected_components(couplings != 0)
    parts = np.split(sites, ends[1:-1])
    assert len(parts) == count
    assert sorted(sites) == list(range(n))
    assert all(len(set(labels[part])) == 1 for part in parts)
    assert [fields[part].any() for part in parts] == [p < n_signed for p in range(count)]
