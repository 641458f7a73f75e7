import contextlib
import os
import socket
import sys
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from distributed import Client, LocalCluster, Security

import sweep
from sweep.clusters import remote_scheduler
from tests import support
from tests.parts.batch_systems import use_profile as use
from tests.parts.support import GRID, daemon, free_port, listening
from tests.support import SMALL, assert_same_cube, command, finished, wait_for, workflow

DASK = sys.executable, "-m", "dask"
LOOPBACK = "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"


def certificates(prefix):
    made = Security.temporary()
    Path(f"{prefix}.pem").write_text(made.tls_client_cert)
    Path(f"{prefix}.key").write_text(made.tls_client_key)
    return {"ca_file": f"{prefix}.pem", "cert": f"{prefix}.pem", "key": f"{prefix}.key"}


@contextlib.contextmanager
def tls_cluster(tls, scheduler_env=None, worker_env=None):
    port = free_port()
    files = [
        word for name, path in tls.items() for word in (f"--tls-{name.replace('_', '-')}", path)
    ]
    scheduler = *DASK, "scheduler", "--port", port, "--scheduler-file", "scheduler.json"
    worker = *DASK, "worker", f"tls://127.0.0.1:{port}", "--nthreads", 2, "--no-nanny"
    with (
        daemon(*scheduler, *LOOPBACK, *files, log="daemons", env=scheduler_env) as process,
        daemon(*worker, *LOOPBACK, *files, log="daemons", env=worker_env),
    ):
        wait_for(lambda: listening(port) and Path("scheduler.json").exists())
        yield process, f"tls://127.0.0.1:{port}"


def test_a_lost_scheduler_stops_the_run_and_another_finishes_it(reference):
    tls = certificates("good")
    with tls_cluster(tls) as (scheduler, address):
        use(kind="scheduler", address=address, tls=certificates("bad"), options={"timeout": 2})
        refused = command("run", workflow(**GRID), "--store", "c.zarr")
        assert (refused.returncode, finished("c.zarr")) == (75, 0)
        assert "cannot reach" in refused.stderr
        use(kind="scheduler", address=address, tls=tls)
        process = support.start("run", "w.yaml", "--store", "c.zarr")
        wait_for(lambda: finished("c.zarr"))
        scheduler.kill()
        assert process.wait(60) == 75
    assert "scheduler was lost" in Path("log").read_text()
    assert "Traceback" not in Path("log").read_text() + refused.stderr
    support.assert_finished_cells_agree("c.zarr", reference)
    Path("scheduler.json").unlink()
    with tls_cluster(tls) as (scheduler, _):
        use(kind="scheduler", scheduler_file="scheduler.json", tls=tls)
        assert command("run", "w.yaml", "--store", "c.zarr").returncode == 0
        assert scheduler.poll() is None
    assert_same_cube("c.zarr", reference)


@pytest.mark.parametrize("role", ["worker", "scheduler"])
def test_a_worker_or_a_scheduler_without_the_package_is_an_error(tmp_path, role):
    (shadow := tmp_path / "shadow").mkdir()
    (shadow / "sweep.py").write_text("raise ImportError('No module named sweep')")
    tls = certificates("good")
    without = {f"{role}_env": os.environ | {"PYTHONPATH": str(shadow)}}
    with tls_cluster(tls, **without) as (_, address):
        use(kind="scheduler", address=address, tls=tls)
        with pytest.raises(sweep.InputError, match=f"{role} cannot import ising-sweep"):
            sweep.run(SMALL)


def test_any_cluster_class_runs_by_its_import_path():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "n_workers": 0,
        "threads_per_worker": 1,
    }
    use(
        kind="class",
        manager="distributed.LocalCluster",
        adapt={"maximum": 2},
        tls=True,
        options=options,
    )
    done = command("run", workflow(), "--store", "c.zarr")
    assert (done.returncode, finished("c.zarr")) == (0, 8)


def test_the_dashboard_is_announced_where_it_listens():
    with LocalCluster(
        n_workers=0, host="127.0.0.2", dashboard_address="127.0.0.1:0", silence_logs=50
    ) as cluster:
        client = Client(cluster, set_as_default=False)
        announced = remote_scheduler.dashboard(client)
        client.close()
        link, _, host = announced.partition(" on ")
        assert host == socket.gethostname()
        assert listening(urlsplit(link).port)
        assert urlsplit(link).hostname == "127.0.0.1"
