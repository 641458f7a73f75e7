"""A whole sweep on two cores, start-up included, and threads within one cell."""

import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import xyzpy
from joblib.externals.loky import get_reusable_executor
from scipy import stats
from threadpoolctl import threadpool_limits

import sweep
from benchmarks import peers
from benchmarks.measure import SWEEP, seconds, side_by_side, write_workflow
from benchmarks.solvers import draw, ours
from sweep.compute.threads import using_cores
from sweep.inference.design import Design
from sweep.inference.measures import overlaps
from sweep.inference.reconstruct import reconstruct
from sweep.methods.method import as_method
from tests import oracles

N, ALPHAS, GAMMAS, SEEDS = 100, (5, 10, 20), (0, 2), 1800
PEER_SEEDS, LOOP_SEEDS = 4, 200


def peer_column(seed, tolerance):
    """All cells of one seed. Like ours, it samples once for every α and method."""
    true, solve = sweep.draw_couplings(N, 0.25, seed), peers.scikit_learn("newton-cg")
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        samples = peers.dwave_samples(true, max(ALPHAS) * N, seed)
        errors = np.empty((len(ALPHAS), len(GAMMAS)))
        for a, g in np.ndindex(errors.shape):
            problems = (peers.problem(samples[: ALPHAS[a] * N], row) for row in range(N))
            found = [
                np.insert(solve("", *p, GAMMAS[g], tolerance), i, 0) for i, p in enumerate(problems)
            ]
            errors[a, g] = overlaps(np.array(found) / N**0.5, true)["epsilon"].mean()
    return errors


def bare_loop(n, seeds, alphas, methods, cores):
    with using_cores(cores):
        for seed in range(seeds):
            true = sweep.draw_couplings(n, 0.25, seed)
            samples = sweep.sample(true, max(alphas) * n, seed=seed)
            for design in (Design(samples[: alpha * n]) for alpha in alphas):
                for method in methods:
                    overlaps(reconstruct(design, as_method(method)).couplings, true)


def peer_tolerance():
    samples, solve, loss = (
        draw(N, 5),
        peers.scikit_learn("newton-cg"),
        oracles.LOSSES["pseudolikelihood"],
    )
    exact = [np.delete(oracles.minimise(samples, row, loss, 0), row) for row in range(12)]
    problems = [peers.problem(samples, row) for row in range(12)]
    return peers.loosest_tolerance(lambda p, t: solve("", *p, 0, t), problems, exact)


def rows():
    yield "work", "ours", "beside", "its time", "ratio"
    methods, found = [{"objective": "pseudolikelihood", "gamma": gamma} for gamma in GAMMAS], {}
    ours(draw(N, 5), objective="pseudolikelihood")()
    with tempfile.TemporaryDirectory() as folder:
        grid = {"n_spins": N, "alpha": ALPHAS, "q_star": 0.25, "seeds": SEEDS, "methods": methods}
        path, store = write_workflow(folder, **grid), Path(folder, "cube.zarr")
        constants, pool = {"tolerance": peer_tolerance()}, get_reusable_executor(2, timeout=900)

        def whole():
            shutil.rmtree(store, ignore_errors=True)
            words = [*SWEEP, "run", path, "--workers", "2", "--profile", "local"]
            subprocess.run(words, capture_output=True, check=True)

        def two_loops(seeds=LOOP_SEEDS // 2):
            for loop in [pool.submit(bare_loop, N, seeds, ALPHAS, methods, 1) for _ in range(2)]:
                loop.result()

        def usual(seeds=PEER_SEEDS):
            combos = {"seed": range(seeds)}
            found["peer"] = xyzpy.combo_runner(
                peer_column, combos, constants=constants, executor=pool, verbosity=0
            )

        usual(2)  # its start-up is left out, as it would be multiplied with the seeds
        two_loops(20)
        runs = {
            "ours": whole,
            "usual": usual,
            "loop": lambda: bare_loop(N, LOOP_SEEDS, ALPHAS, methods, 1),
            "two loops": two_loops,
        }
        times = side_by_side(runs, 3)
        mine = sweep.open_cube(store).epsilon.squeeze().transpose("seed", ...).values
    assert stats.ttest_ind(mine, np.array(found["peer"])).pvalue.min() > 1e-4
    work = f"{SEEDS * len(ALPHAS) * len(GAMMAS):,} cells at N = {N}"
    for name, text, seeds in (
        ("usual", "xyzpy, dwave-samplers and scikit-learn, two cores", PEER_SEEDS),
        ("loop", "our kernels in a loop, one core", LOOP_SEEDS),
    ):
        other = times[name] * SEEDS / seeds
        beside = f"{text} ({seeds} of {SEEDS} seeds)"
        yield work, seconds(times["ours"]), beside, seconds(other), f"{other / times['ours']:.2f}×"
    one, two = times["loop"], times["two loops"]  # the most that a second core can give here
    yield (
        "that loop, split between two cores",
        seconds(two),
        "one core",
        seconds(one),
        f"{one / two:.2f}×",
    )
    cell = {
        cores: lambda c=cores: bare_loop(1000, 1, [5], ["pseudolikelihood"], c) for cores in (1, 2)
    }
    times = side_by_side(cell, 5)
    work = "one cell at N = 1000, two threads"
    yield work, seconds(times[2]), "one thread", seconds(times[1]), f"{times[1] / times[2]:.2f}×"
