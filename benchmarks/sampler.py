"""The sampler on one thread: α = 5, q* = 0.25, 100 sweeps. dwave-samplers runs 200 chains."""

import numpy as np
from scipy import stats

import sweep
from benchmarks.measure import seconds, side_by_side
from benchmarks.peers import dwave_samples
from sweep.compute.threads import using_cores

PEER_CHAINS = 200


def compare(n):
    true, m = sweep.draw_couplings(n, 0.25, 0), 5 * n
    left, right, out = true.astype("f4"), np.ones((n, m), "f4"), np.empty((n, m), "f4")
    runs = {
        "ours": lambda: sweep.sample(true, m, seed=0),
        "product": lambda: [np.matmul(left, right, out=out) for _ in range(20)],
    }
    rules = ("Gibbs", "Metropolis") if n <= 400 else ()
    runs |= {rule: lambda rule=rule: dwave_samples(true, PEER_CHAINS, 0, rule) for rule in rules}
    for rule in rules:  # equal accuracy: both reach the same mean energy
        energies = [np.einsum("mi,mi->m", s @ true, s) for s in (runs["ours"](), runs[rule]())]
        assert stats.ttest_ind(*energies).pvalue > 1e-4
    times = side_by_side(runs, 5 if n < 400 else 3)
    peer = min((times[rule] for rule in rules), default=0) * m / PEER_CHAINS
    beside = (seconds(peer), f"{peer / times['ours']:.1f}×") if rules else ("", "")
    return n, seconds(times["ours"]), *beside, f"{5 * times['product'] / times['ours']:.0%}"


def rows():
    yield "N", "ours", "dwave-samplers", "ratio", "share of the float32 product's speed"
    with using_cores(1):
        yield from map(compare, (100, 400, 1000))
