"""SIGKILL of a whole run: at chosen writes, and at moments of the clock."""

import os
import random
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

import sweep
from tests import support
from tests.parts.support import GRID, need
from tests.support import SMALL, assert_same_cube, command, finished, wait_for, workflow

SMALLER = SMALL | {"keep": ["rows"]}
LARGER = SMALLER | {
    "alpha": [0.5, 3, 8, 20],
    "seeds": 3,
    "methods": ["mean_field", "optimal", "optimal_l2"],
}
# Loaded by every process of the run. It kills them all as the n-th matching file is put in place.
TRIPWIRE = """
import os, re, signal, sys
pattern, left = os.environ["KILL_AT"], int(os.environ["KILL_AFTER"])
def watch(event, arguments):
    global left
    if event in ("os.rename", "os.link") and re.search("c.zarr/" + pattern, str(arguments[1])):
        left -= 1
        if left < 0:
            os.killpg(0, signal.SIGKILL)
sys.addaudithook(watch)
"""
# (phase, whether the smaller cube exists, the files that count, how many of them there are)
PHASES = [
    ("creation", False, "", 55),
    ("growth", True, r"(?!_sweep)", 35),
    ("cells", True, r"(?!alpha|n_sam|seed)\w+(?<!_curve)(?<!_theory)/c/0/0/0", 19),
    ("theory", True, r"\w+_(curve|theory)/c/", 7),
]
chance = random.Random(0)
MOMENTS = [(*phase[:3], n) for phase in PHASES for n in sorted(chance.sample(range(phase[3]), 5))]


@pytest.fixture(scope="module")
def cubes(client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cubes")
    for name, spec in (("smaller", SMALLER), ("larger", LARGER)):
        sweep.run(spec, store=folder / name, client=client)
    (folder / "sitecustomize.py").write_text(TRIPWIRE)
    return folder


@pytest.mark.parametrize(
    ("phase", "exists", "pattern", "count"), MOMENTS, ids=[f"{m[0]}-{m[3]}" for m in MOMENTS]
)
def test_a_kill_at_a_write_loses_nothing(phase, exists, pattern, count, cubes, client, cli):
    if exists:
        shutil.copytree(cubes / "smaller", "c.zarr")
    wire = {"PYTHONPATH": str(cubes), "KILL_AT": pattern, "KILL_AFTER": str(count)}
    process = support.start(
        "run", workflow(**LARGER), "--store", "c.zarr", "--workers", 1, env=os.environ | wire
    )
    assert process.wait(60) == -signal.SIGKILL
    if exists:
        assert finished("c.zarr") >= 8
        support.assert_finished_cells_agree("c.zarr", cubes / "larger")
        assert cli("verify", "c.zarr", "--cells", 0)[0] == 0
    sweep.run(LARGER, store="c.zarr", client=client)
    assert_same_cube("c.zarr", cubes / "larger")


def test_kills_of_the_client_at_seeded_times_lose_nothing_and_leave_no_worker(reference):
    moments, before = random.Random(1), 0
    for _ in range(3):
        process = support.start("run", workflow(**GRID), "--store", "c.zarr")
        time.sleep(moments.uniform(5, 9))
        family = (
            psutil.Process(process.pid).children(recursive=True) if process.poll() is None else []
        )
        process.kill()
        assert process.wait() in (0, -signal.SIGKILL)
        wait_for(lambda family=family: support.gone(family), 15)
        assert finished("c.zarr") >= before
        if before := finished("c.zarr"):
            support.assert_finished_cells_agree("c.zarr", reference)
    assert command("run", "w.yaml", "--store", "c.zarr").returncode == 0
    assert_same_cube("c.zarr", reference)


def test_a_full_disk_is_a_clear_error_and_the_run_resumes(client):
    """A small tmpfs, in a mount namespace that ends with the command."""
    need("unshare")
    spec = SMALL | {"n_spins": 100, "alpha": 3, "seeds": 40, "keep": ["couplings"]}
    Path("disk").mkdir()
    script = f"""
        mount -t tmpfs -o size=3m tmpfs disk || exit 9
        {sys.executable} -m sweep run {workflow(**spec)} --store disk/c.zarr
        status=$?; cp -r disk/c.zarr .; exit $status
    """
    done = subprocess.run(
        ["unshare", "--mount", "sh", "-c", script], capture_output=True, text=True
    )
    assert done.returncode == 1
    assert "No space left on device" in done.stderr
    assert "free some space" in done.stderr
    assert "Traceback" not in done.stderr
    for store in ("c.zarr", "once.zarr"):
        sweep.run(spec, store=store, client=client)
    assert_same_cube("c.zarr", "once.zarr")
