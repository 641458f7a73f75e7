import hashlib

import numba
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit

import sweep
from sweep.model import sampler
from sweep.model.sampler_kernels import odds, uniform
from sweep.model.streams import Purpose, stream
from tests import oracles


def goodness_of_fit(samples, couplings, fields):
    """The p-value of the counts of all states, with the rare ones pooled."""
    _, exact = oracles.boltzmann(couplings, fields)
    index = (samples > 0) @ (1 << np.arange(len(couplings))[::-1])
    seen, expected = np.bincount(index, minlength=len(exact)), exact * len(samples)
    order = np.argsort(expected)
    rare = max(np.sum(expected < 5), np.searchsorted(np.cumsum(expected[order]), 5) + 1)
    pooled = [np.append(x[order[rare:]], x[order[:rare]].sum()) for x in (seen, expected)]
    return stats.chisquare(*pooled).pvalue


@pytest.mark.parametrize("with_fields", [False, True])
@pytest.mark.parametrize(("n", "q_star"), [(3, 1.0), (8, 0.1), (9, 2.0), (12, 0.25), (12, 1.5)])
def test_states_follow_exact_enumeration(n, q_star, with_fields):
    couplings = sweep.draw_couplings(n, q_star, 1)
    fields = np.random.default_rng(0).normal(0, 0.4, n) if with_fields else None
    samples = sweep.sample(couplings, 60_000, seed=3, sweeps=300, fields=fields)
    assert samples.dtype == np.int8
    assert goodness_of_fit(samples, couplings, fields) > 1e-3
    assert goodness_of_fit(samples, 1.15 * couplings, fields) < 1e-6


def test_tempering_is_exact_where_plain_chains_are_trapped():
    couplings = sweep.draw_couplings(12, 20.0, 2)
    fields = np.random.default_rng(1).normal(0, 0.3, 12)
    plain = sampler.run(couplings, 20_000, 0, sweeps=300, fields=fields).samples
    tempered = sweep.sample(couplings, 20_000, seed=0, sweeps=300, fields=fields, replicas=6)
    assert goodness_of_fit(plain, couplings, fields) < 1e-9
    assert goodness_of_fit(tempered, couplings, fields) > 1e-3


def xoshiro(state):
    """xoshiro128++ in Python integers, from its published description."""
    s, mask = [int(word) for word in state], 2**32 - 1

    def rotate(x, k):
        return (x << k | x >> 32 - k) & mask

    while True:
        yield (rotate((s[0] + s[3]) & mask, 7) + s[0]) & mask
        t = s[1] << 9 & mask
        s[2] ^= s[0]
        s[3] ^= s[1]
        s[1] ^= s[2]
        s[0] ^= s[3]
        s[2] ^= t
        s[3] = rotate(s[3], 11)


def test_kernel_agrees_with_a_plain_heat_bath_on_the_same_random_numbers():
    n, sweeps, couplings = 19, 4, sweep.draw_couplings(19, 0.8, 0)
    fields = np.linspace(-0.5, 0.5, n)
    chains = sampler.run(couplings, 70, 5, sweeps, fields=fields)
    states = stream(5, Purpose.CHAINS).bit_generator.random_raw(140).view("<u4").reshape(70, 4)
    early = []
    for state, found, change in zip(states, chains.samples, chains.energy_change, strict=True):
        numbers = (((bits >> 1) + 0.5) / 2**31 for bits in xoshiro(state))
        spins, energies = np.array([1.0 if next(numbers) < 0.5 else -1.0 for _ in range(n)]), []
        early.append(spins.copy())  # a fifth of four sweeps is none
        for _ in range(sweeps):
            for i in range(n):
                h = couplings[i] @ spins + fields[i]
                spins[i] = np.sign(h) * (-1 if next(numbers) < expit(-2 * abs(h)) else 1)
            energies.append(-spins @ couplings @ spins / 2 - fields @ spins)
        np.testing.assert_array_equal(found, spins)
        assert change == pytest.approx(energies[3] - energies[1], abs=1e-4)
    final, early = chains.samples, np.array(early)
    excess = np.sum((final[::2] - final[1::2]) * (early[::2] - early[1::2]), axis=1)
    np.testing.assert_array_equal(chains.overlap_excess, excess)


@pytest.mark.parametrize(
    ("sweeps", "replicas", "digest"),
    [(100, 1, "b44f698ed054"), (1, 1, "02852d85e7f5"), (7, 3, "c8456efae6c4")],
)
def test_the_seeds_of_stored_cubes_keep_their_samples(sweeps, replicas, digest):
    chains = sampler.run(sweep.draw_couplings(37, 2.0, 1), 2000, 2, sweeps, replicas)
    found = hashlib.sha256(chains.samples.tobytes() + chains.energy_change.tobytes())
    assert found.hexdigest()[:12] == digest


def test_chains_go_on_from_given_states_and_reach_the_new_model():
    couplings, fields = sweep.draw_couplings(9, 0.5, 0), np.linspace(-0.4, 0.4, 9)
    rng = np.random.default_rng(0)
    states = rng.choice(np.array([-1, 1], np.int8), (20_001, 9), p=[0.1, 0.9])
    np.testing.assert_array_equal(sampler.advance(states, couplings, fields, 0, rng), states)
    for _ in range(10):
        states = sampler.advance(states, couplings, fields, 2, rng)
    assert goodness_of_fit(states, couplings, fields) > 1e-3


def test_a_fit_is_sampled_with_symmetric_couplings_and_its_mean_local_fields():
    fit = xr.Dataset(
        {
            "couplings": (("row", "column"), [[0, 0.75], [0.25, 0]]),
            "fields": ("row", [0.125, -0.25]),
            "data_means": ("row", [0.25, 0.5]),
        }
    )
    expected = sweep.sample([[0, 0.5], [0.5, 0]], 500, seed=0, fields=[0.25, -0.3125])
    np.testing.assert_array_equal(sweep.sample(fit, 500, seed=0), expected)
    with pytest.raises(sweep.InputError, match="without a solution"):
        sweep.sample(fit * np.nan, 5, seed=0)
    with pytest.raises(sweep.InputError, match="one fit"):
        sweep.sample(fit.drop_vars("couplings"), 5, seed=0)


def test_generator_gives_the_known_first_outputs():
    state = np.repeat(np.array([1, 2, 3, 4], np.uint32), 64)
    # By hand: rotl(1 + 4, 7) + 1 = 641.
    assert uniform(state, 0) == np.float32((641 >> 1) + 0.5) / 2**31
    assert uniform(state, 0) == np.float32((1573767 >> 1) + 0.5) / 2**31


def test_flip_probability_is_within_its_bound_for_all_fields():
    fields = np.concatenate([np.linspace(-20, 20, 2_000_001), np.geomspace(1e-38, 3e38, 10_000)])
    fields = fields.astype(np.float32)
    with np.errstate(over="ignore"):
        found = numba.njit(lambda h: np.array([odds(x) for x in h]))(fields).astype(float)
    assert np.abs(1 / (1 + found) - expit(-2 * np.abs(fields.astype(float)))).max() < 2e-7


@pytest.mark.parametrize("lag", [1, 2, 16, 63, 64, 256])
def test_chains_are_independent(lag):
    samples = sweep.sample(sweep.draw_couplings(40, 0.25, 0), 8000, seed=0, sweeps=20).astype(float)
    overlap = (samples[lag:] * samples[:-lag]).mean(axis=1)
    assert abs(overlap.mean()) < 4 * overlap.std() / np.sqrt(len(overlap))
    assert len(np.unique(samples, axis=0)) == len(samples)


def test_seeds_and_purposes_share_no_numbers():
    one, other = (sweep.sample(np.zeros((50, 50)), 500, seed=s, sweeps=1) for s in (0, 1))
    assert len(np.unique(np.concatenate([one, other]), axis=0)) == 1000
    assert len({stream(0, purpose).integers(2**62) for purpose in Purpose}) == len(Purpose)


@given(st.integers(2, 30), st.integers(1, 200), st.integers(0, 2**63 - 1), st.integers(1, 3))
def test_fewer_samples_are_a_prefix_of_more(n, count, seed, replicas):
    couplings = sweep.draw_couplings(n, 0.5, seed)
    few, many = (sampler.run(couplings, m, seed, 5, replicas).samples for m in (count, 333))
    np.testing.assert_array_equal(few, many[:count])


def test_drift_fires_for_too_few_sweeps_at_large_q_star():
    with pytest.warns(sweep.SweepWarning, match="not equilibrated"):
        sweep.sample(sweep.draw_couplings(100, 4.0, 0), 500, seed=0, sweeps=6)


def test_drift_is_standard_normal_at_the_papers_settings():
    drifts = [sampler.run(sweep.draw_couplings(100, 0.25, s), 500, s).drift() for s in range(60)]
    assert np.abs(drifts).max() < 4
    assert abs(np.mean(drifts)) < 4 / np.sqrt(60)
    assert abs(np.std(drifts) - 1) < 4 / np.sqrt(2 * 60)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"couplings": [[0, 1], [2, 0]]}, "symmetric"),
        ({"couplings": [[1, 0], [0, 0]]}, "diagonal"),
        ({"couplings": [[0, np.nan], [np.nan, 0]]}, "finite"),
        ({"couplings": [0, 1]}, "square"),
        ({"n_samples": 0}, "n_samples"),
        ({"seed": -1}, "seed"),
        ({"sweeps": 0}, "sweeps"),
        ({"cluster_moves": "no"}, "cluster_moves"),
        ({"fields": [1, 2, 3]}, "fields"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(sweep.InputError, match=message):
        sweep.sample(**{"couplings": np.zeros((2, 2)), "n_samples": 5, "seed": 0} | changes)
