"""A local run within whatever starts it: a terminal, a batch job, threads, a pool, Windows."""

import json
import os
import re
import signal
import subprocess
import sys
import urllib.request
from pathlib import Path

import psutil
import pytest

import sweep
from sweep.clusters import local_workers, machine
from sweep.clusters.capacity import Demand
from sweep.clusters.connection import Cluster
from sweep.workflow import profiles
from tests import support
from tests.parts.support import GRID
from tests.support import SMALL, command, finished, wait_for, workflow

LONG = GRID | {"seeds": 5000, "methods": ["optimal"]}


def script(text, **options):
    Path("script.py").write_text(f"import sweep\nSMALL = {SMALL!r}\n{text}")
    words = [sys.executable, "script.py"]
    done = subprocess.run(words, capture_output=True, text=True, timeout=200, **options)
    assert done.returncode == 0, done.stderr
    return done


def under_way():
    process = support.start("run", workflow(**LONG), "--store", "c.zarr", "--workers", 1)
    wait_for(lambda: finished("c.zarr"))
    return process, psutil.Process(process.pid).children(recursive=True)


@pytest.mark.parametrize("name", ["SIGXCPU", "SIGHUP"])
def test_a_warning_signal_to_the_whole_group_stops_the_run_cleanly(name):
    process, family = under_way()
    for member in family:  # the workers outlive all four, and leave them to the client
        for other in (signal.SIGXCPU, signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2):
            member.send_signal(other)
    before = finished("c.zarr")
    wait_for(lambda: finished("c.zarr") > before)
    assert not any(support.gone([member]) for member in family)
    os.killpg(process.pid, getattr(signal, name))
    assert process.wait(30) == 130
    assert support.gone(family)
    log, state = Path("log").read_text(), sweep.status("c.zarr")
    assert "To resume" in log
    assert "Traceback" not in log
    assert "died" not in log
    assert (state["history"][-1]["outcome"], state["writer"]) == ("interrupted", None)
    assert state["history"][-1]["computed"] == state["done"]


def test_a_killed_host_is_replaced_and_a_killed_client_leaves_no_process():
    process, (host, worker) = under_way()
    host.kill()
    wait_for(lambda: support.gone([worker]), 20)
    client = psutil.Process(process.pid)
    wait_for(lambda: len(client.children(recursive=True)) == 2)
    before = finished("c.zarr")
    wait_for(lambda: finished("c.zarr") > before)
    family = client.children(recursive=True)
    process.kill()
    wait_for(lambda: support.gone(family), 20)


def test_a_run_that_lasts_gets_a_dashboard():
    under_way()
    link = wait_for(
        lambda: re.search(r"dashboard: (http://127.0.0.1:\S+)", Path("log").read_text())
    )
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(link[1]) as page:
        assert b"Bokeh.embed" in page.read()


def test_a_head_start_is_used_if_there_is_work_and_ended_if_there_is_none(monkeypatch):
    monkeypatch.setattr(machine, "cores", lambda: 2)
    children, profile = psutil.Process().children, profiles.load()
    before = set(children())
    with local_workers.head_start(profile, ()):
        (host,) = set(children()) - before
    assert support.gone([host])
    with local_workers.head_start(profile, ()):
        cluster = Cluster(profile, None, lambda: None)
        (host,) = set(children()) - before
    assert not support.gone([host])
    cluster.close()
    assert support.gone([host])


def test_two_threads_leave_the_process_as_they_found_it():
    script("""
import copy, logging, os, sys, threading, time, warnings
import dask, distributed, distributed.dashboard.scheduler, sweep.engine.compute_cells

def settings():
    loggers = [l for l in logging.root.manager.loggerDict.values() if hasattr(l, "level")]
    return {
        "configuration": copy.deepcopy(dask.config.get("distributed")),
        "environment": dict(os.environ),
        "main": sys.modules["__main__"].__spec__,
        "path": list(sys.path),
        "filters": [f for f in warnings.filters if f[2] is Warning and f[1] is None],
    } | {l.name: (l.level, l.propagate, [(h, h.level) for h in l.handlers]) for l in loggers}

def run(store, seeds):
    sweep.run(SMALL | {"seeds": seeds}, store=store, workers=1)

before = settings()
first = threading.Thread(target=run, args=("a.zarr", 2))
first.start()
while logging.getLogger("distributed").level <= logging.CRITICAL and first.is_alive():
    time.sleep(0.01)
run("b.zarr", 400)  # the first to start is the first to end
first.join()
after = settings()
assert not (changed := {k: after[k] for k in before if after[k] != before[k]}), changed
""")
    assert (finished("a.zarr"), finished("b.zarr")) == (8, 1600)


def test_a_run_works_in_a_pool_that_was_forked_after_another_run():
    script("""
import multiprocessing

def run(store):
    return float(sweep.run(SMALL, store=store, workers=1).epsilon.sum())

own = run("a.zarr")
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.apply(run, ["b.zarr"]) == own > 0
""")


# Loaded by every process of the run, to take away what Windows lacks.
WITHOUT_POSIX = """
import os, signal, sys
if "worker_host" in " ".join(sys.orig_argv):
    import asyncio, multiprocessing, psutil, sweep.clusters.local_workers
    sys.platform = "other"
    open("host started", "w").close()
for name in ("SIGHUP", "SIGXCPU", "SIGUSR1", "SIGUSR2", "pthread_sigmask"):
    delattr(signal, name)
for name in ("fork", "killpg", "setsid", "sched_getaffinity", "sched_setaffinity"):
    delattr(os, name)
if "script.py" in sys.orig_argv:
    import multiprocessing.resource_tracker
    del multiprocessing.resource_tracker.ensure_running
"""


def test_a_run_needs_no_fork_no_resource_tracker_and_no_posix_signal(tmp_path):
    (site := tmp_path / "site").mkdir()
    (site / "sitecustomize.py").write_text(WITHOUT_POSIX)
    path = os.pathsep.join([str(site), str(support.ROOT)])
    script("sweep.run(SMALL, store='c.zarr', workers=1)", env=os.environ | {"PYTHONPATH": path})
    assert finished("c.zarr") == 8
    assert Path("host started").exists()


def use(**options):
    Path("cluster.yaml").write_text(json.dumps({"profiles": {"local": {"options": options}}}))


def test_a_worker_that_cannot_start_is_an_error_and_not_a_wait():
    use(preload=["no_such_module_at_all"])
    done = command("run", workflow(), "--workers", 1, timeout=100)
    assert done.returncode == 1
    assert "no_such_module_at_all" in done.stderr
    assert "the local workers cannot start" in done.stderr


def test_a_worker_gets_its_variables_and_is_replaced_if_it_outgrows_its_memory():
    def hoard():
        import builtins

        builtins.hoard = b"x" * 700_000_000

    use(memory_limit="600MB", env={"COLOUR": "green"})
    cluster = Cluster(profiles.load(workers=1), None, lambda: None)
    try:
        cluster.provide(Demand(1, 0, 1, 1))
        assert [*cluster.client.run(os.getenv, "COLOUR").values()] == ["green"]
        (first,) = cluster.workers
        cluster.client.run(hoard, on_error="ignore")
        wait_for(lambda: cluster.watch() or cluster.workers.keys() - {first})
    finally:
        cluster.close()
