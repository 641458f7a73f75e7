import os
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import sweep
from sweep.compute.threads import available_cores, parallel_map, using_cores


def test_cores_are_counted_on_a_system_without_affinity(monkeypatch):
    monkeypatch.delattr(os, "sched_getaffinity", raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 7)
    assert available_cores() == 7


def test_tasks_on_one_worker_never_use_more_than_its_cores():
    running, peak, lock = 0, 0, threading.Lock()

    def item(x):
        nonlocal running, peak
        with lock:
            running += 1
            peak = max(peak, running)
        time.sleep(0.01)
        with lock:
            running -= 1
        return x * x

    def task():
        with using_cores(3):
            results.append(parallel_map(item, range(20)))

    results, threads = [], [threading.Thread(target=task) for _ in range(2)]
    for step in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            step(thread)
    assert peak == 3
    assert results == [[x * x for x in range(20)]] * 2


def test_blas_has_one_thread_within_and_its_own_number_after():
    def blas():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2):
        with using_cores(2):
            assert blas() == {1}
        assert blas() == {2}


OVERLAPPING = """
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info
from sweep.compute.threads import using_cores

def show():
    print(*{pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"})

show()
one, other = ThreadPoolExecutor(1), ThreadPoolExecutor(1)
for first, last in ((one, other), (other, one)):
    early, late = using_cores(2), using_cores(2)
    first.submit(early.__enter__).result()
    last.submit(late.__enter__).result()
    first.submit(early.__exit__, None, None, None).result()
    last.submit(show).result()
    last.submit(late.__exit__, None, None, None).result()
    show()
"""


def test_the_blas_limit_lasts_until_the_last_thread_leaves_whichever_came_first():
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    shown = subprocess.check_output([sys.executable, "-c", OVERLAPPING], env=environment)
    own, *later = map(int, shown.split())
    assert later == [1, own, 1, own]


def test_an_error_in_any_thread_is_raised():
    with using_cores(2), pytest.raises(ZeroDivisionError):
        parallel_map(lambda x: 1 / (x - 7), range(20))


def test_results_do_not_depend_on_the_number_of_threads():
    found = []
    for cores in (1, 3):
        with using_cores(cores):
            samples = sweep.sample(sweep.draw_couplings(270, 0.25, 0), 1200, seed=0, sweeps=20)
            found.append(sweep.fit(samples, "pseudolikelihood_l2", q_star=0.25).couplings)
    np.testing.assert_array_equal(*found)


def test_a_map_within_a_map_does_not_wait_for_the_core_that_it_holds():
    both_running = threading.Barrier(2)

    def outer(x):
        both_running.wait(60)
        inner = parallel_map(lambda y: x + y, [10, 20])
        both_running.wait(60)
        return inner

    with using_cores(2):
        assert parallel_map(outer, [1, 2]) == [[11, 21], [12, 22]]
