"""`sweep.sample` on one thread: α = 5, q* = 0.25, 100 sweeps; dwave-samplers runs fewer chains."""

import functools

import numpy as np
from scipy import stats

import sweep
from benchmarks.measure import seconds, side_by_side
from benchmarks.peers import dwave_samples
from sweep.compute.threads import using_cores

# For each N, the peer's chains, and how often each time is taken.
EFFORT = {100: (200, 7), 400: (24, 3), 1000: (8, 3)}
RULES = ("Gibbs", "Metropolis")


def compare(n):
    true, m, (chains, repeats) = sweep.draw_couplings(n, 0.25, 0), 5 * n, EFFORT[n]
    samples = {"ours": sweep.sample(true, 256, seed=0)}

    def peer(rule, count):
        samples[rule] = dwave_samples(true, count, 0, rule)

    # The peer's time for one chain holds its set-up, which must not be scaled with the chains.
    runs = {(r, c): functools.partial(peer, r, c) for r in RULES for c in (1, 1 + chains)}
    times = side_by_side(runs | {"ours": lambda: sweep.sample(true, m, seed=0)}, repeats)
    energies = {name: np.einsum("mi,mi->m", s @ true, s) for name, s in samples.items()}
    for rule in RULES:  # equal accuracy: both reach the same mean energy
        assert stats.ttest_ind(energies["ours"], energies[rule]).pvalue > 1e-4
    theirs = min(
        times[rule, 1] + (times[rule, 1 + chains] - times[rule, 1]) * (m - 1) / chains
        for rule in RULES
    )
    return n, seconds(times["ours"]), seconds(theirs), f"{theirs / times['ours']:.1f}×"


def rows():
    yield "N", "ours", "dwave-samplers", "ratio"
    with using_cores(1):
        yield from map(compare, EFFORT)
