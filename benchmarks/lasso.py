"""Pseudolikelihood with `l1: auto` on one thread, to 1e-5 in J. The peer solves 8 of the rows."""

import numpy as np

import sweep
from benchmarks import peers
from benchmarks.solvers import PEER_ROWS, ours, race
from sweep.compute.threads import using_cores


def compare(n, m, ensemble):
    samples = sweep.sample(sweep.draw_couplings(n, 0.6, 0, ensemble=ensemble), m, seed=0)
    l1 = 0.2 * np.sqrt(np.log(n**2 / 0.05) / m)
    chosen = np.linspace(0, n - 1, PEER_ROWS).astype(int)

    def peer(kind):
        solve = peers.scikit_learn(kind)
        return lambda problem, tolerance: solve("", *problem, 0, tolerance, l1 * m / np.sqrt(n))

    exact = [peer("saga")(peers.problem(samples, row), 1e-9) for row in chosen]
    candidates = {f"scikit-learn {kind}": peer(kind) for kind in ("liblinear", "saga")}
    run = ours(samples, objective="pseudolikelihood", l1=l1)
    return ensemble.kind, n, m, *race(samples, run, chosen, exact, candidates)


def rows():
    yield "ensemble", "N", "M", "ours", "fastest peer", "its time", "ratio"
    regular = sweep.Ensemble("regular", 3, "binary")
    with using_cores(1):
        yield compare(100, 2000, regular)
        yield compare(100, 2000, sweep.Ensemble())
        yield compare(400, 2000, regular)
