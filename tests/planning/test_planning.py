import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import sweep
from sweep.planning import cost, plan
from sweep.planning.blocks import Schedule
from sweep.workflow.keys import SeedTarget
from tests.support import SMALL


def schedule(slots, keep=1.0, **changes):
    spec = sweep.Spec.load(SMALL | changes)
    now = plan.make(spec, spec.experiments[0], None)
    todo = np.random.default_rng(0).random(now.layout.shape) < keep
    return Schedule(now.layout, cost.Costs(now.experiment), spec.methods, todo, slots), todo


@given(st.integers(1, 1000), st.floats(0, 1), st.sampled_from([10, 100, 1000]))
def test_blocks_hold_each_cell_to_do_once(slots, keep, n_spins):
    blocks, todo = schedule(slots, keep, n_spins=n_spins, alpha=[1, 3, 90], q_star=[1, 2], seeds=9)
    seen = np.zeros(todo.shape, int)
    for block in blocks:
        np.add.at(seen, tuple(block.index().T), 1)
    np.testing.assert_array_equal(seen, todo)


def test_a_mixed_grid_starts_with_its_costly_blocks_and_ends_together():
    methods = ["optimal", "pseudolikelihood", "interaction_screening_l2"]
    blocks, _ = schedule(8, n_spins=200, alpha=[1, 2, 5, 20, 100, 300], seeds=21, methods=methods)
    assert next(iter(blocks)).jobs[0].alpha == 300
    finish = np.zeros(8)
    for block in blocks:
        finish[finish.argmin()] += block.seconds
    assert finish.mean() > 0.85 * finish.max()


def test_a_thousand_workers_get_enough_blocks_at_a_bounded_rate():
    blocks, _ = schedule(
        1000, n_spins=300, alpha=[2, 5, 10, 20], seeds=200_000, methods="pseudolikelihood"
    )
    assert blocks.seconds > 1000 * 60  # in a shorter run, blocks shrink from the start
    assert blocks.n_blocks > 4000
    assert all(5 < block.seconds <= 10 for block in itertools.islice(blocks, 100))


def test_seeds_needed_grows_by_the_shortfall_and_waits_for_gaps():
    target = SeedTarget(target_sem=0.5, max=20)
    epsilon = np.array([[0, 2, 0, 2.0], [1, 1, 1, 1], [0, 9, 0, 9], [0, 9, 0, 9], [0, 9, 0, 9]])
    status = np.array([[1, 1, 1, 1], [1, 1, 1, 1], [1, 1, 1, 1], [1, 1, 1, 0], [2, 2, 2, 1]])
    # The first has a squared error of 1/3, which is 4/3 of the target's.
    assert plan.seeds_needed(target, status, epsilon)[0].tolist() == [6, 4, 8, 4, 4]
    assert plan.seeds_needed(target, status, epsilon)[1].tolist() == [1, 0, 1, 1, 1]
