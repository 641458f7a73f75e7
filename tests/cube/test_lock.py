import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import sweep
from sweep.cube.location import Location
from sweep.cube.lock import Lease, holder
from tests.support import wait_for

HOLD = """
import os, signal
from sweep.cube.lock import Lease, Location
Lease(Location.of("c.zarr")).__enter__()
os.kill(os.getpid(), signal.SIGKILL)
"""


def test_of_many_rivals_exactly_one_wins():
    def attempt(_):
        try:
            return Lease(Location.of("c.zarr")).__enter__()
        except sweep.TryAgain:
            return None

    for _ in range(20):
        with ThreadPoolExecutor(8) as pool:
            (winner,) = filter(None, pool.map(attempt, range(8)))
        assert str(os.getpid()) in holder(Location.of("c.zarr"))
        winner.__exit__()
    assert len(os.listdir("c.zarr/_sweep/lock")) <= 2


def test_a_dead_writers_lock_clears_at_once_here_and_with_its_lease_elsewhere():
    location = Location.of("c.zarr")
    subprocess.run([sys.executable, "-c", HOLD], check=False)
    path = Path("c.zarr/_sweep/lock/1")
    record = json.loads(path.read_text())
    assert record["expires"] > time.time()
    assert holder(location) is None
    path.write_text(
        json.dumps(record | {"machine": "x", "host": "far", "expires": time.time() + 2})
    )
    with pytest.raises(sweep.TryAgain, match="on far"), Lease(location):
        pass
    wait_for(lambda: holder(location) is None)
    with Lease(location) as lease:
        assert lease.ticket.number == 2


def test_a_lease_is_renewed_and_its_ticket_ends_with_it(monkeypatch):
    monkeypatch.setenv("SWEEP_LEASE_SECONDS", "2")
    with Lease(Location.of("c.zarr")) as lease:
        time.sleep(2.5)
        lease.check()
        lease.ticket.check()
    with pytest.raises(sweep.TryAgain):
        lease.ticket.check()


def test_a_store_without_conditional_writes_is_refused(monkeypatch):
    write = Location.write
    monkeypatch.setattr(Location, "write", lambda self, key, data, **_: write(self, key, data))
    with pytest.raises(sweep.StoreError, match="no conditional writes"), Lease(Location.of("c")):
        pass
