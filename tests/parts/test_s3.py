import os
import sys
import uuid
from pathlib import Path

import psutil
import pytest
import xarray as xr

import sweep
from sweep.cube.location import Location
from sweep.cube.lock import Lease
from tests import support
from tests.parts.support import GRID, daemon, free_port, listening
from tests.support import assert_same_cube, command, finished, wait_for, workflow


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    port, log = free_port(), tmp_path_factory.mktemp("moto") / "log"
    words = sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port
    with daemon(*words, log=log) as process, pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{port}")
        wait_for(lambda: listening(port))
        yield process


@pytest.fixture
def bucket(server):
    import s3fs

    filesystem, name = s3fs.S3FileSystem(use_listings_cache=False), uuid.uuid4().hex
    filesystem.mkdir(name)
    return filesystem, f"s3://{name}/c.zarr"


def test_run_extend_kill_resume_status_and_open(bucket, reference, cli):
    filesystem, store = bucket
    first = command("run", workflow(**GRID | {"seeds": 2, "alpha": 10}), "--store", store)
    assert (first.returncode, finished(store)) == (0, 4)
    process = support.start("run", workflow(**GRID), "--store", store)
    wait_for(lambda: finished(store) > 4)
    status, _, busy = cli("run", "w.yaml", "--store", store)
    assert (status, f"process {process.pid}" in busy) == (75, True)
    family = psutil.Process(process.pid).children(recursive=True)
    process.kill()
    process.wait()
    wait_for(lambda: support.gone(family))
    support.assert_finished_cells_agree(store, reference)
    last = command("run", "w.yaml", "--store", store)
    assert last.returncode == 0
    assert_same_cube(store, reference)
    assert xr.open_zarr(store).status.all()
    assert [run["outcome"] for run in sweep.status(store)["history"]] == [
        "complete",
        "killed",
        "complete",
    ]
    filesystem.rm(f"{store}/q/c/0/0/0/0")
    assert cli("verify", store, "--cells", 1)[0] == 1
    assert cli("verify", store, "--repair", "--cells", 0)[0] == 0
    logs = first.stderr + Path("log").read_text() + last.stderr
    assert "warning" not in (first.stderr + last.stderr).lower()
    assert "Unclosed" not in logs
    everything = logs.encode() + b"".join(filesystem.cat(filesystem.find(store)).values())
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        assert os.environ[name].encode() not in everything


def test_the_lock_is_a_conditional_write(bucket):
    location = Location.of(bucket[1])
    with Lease(location), pytest.raises(FileExistsError):
        location.write("_sweep/lock/1", b"a rival", exclusive=True)


def test_a_missing_bucket_and_a_foreign_prefix_are_clear_errors(bucket, cli):
    filesystem, store = bucket
    status, _, err = cli("run", workflow(), "--store", "s3://no-such-bucket/c.zarr")
    assert (status, "bucket does not exist" in err) == (1, True)
    filesystem.pipe(f"{store}/thesis.tex", b"mine")
    assert cli("run", "w.yaml", "--store", store)[0] == 2
    assert len(filesystem.find(store)) == 1


def test_a_store_that_goes_away_is_a_clear_error():
    """The server is one of this test's own, since it is ended."""
    import s3fs

    port = free_port()
    endpoint = f"http://127.0.0.1:{port}"
    with daemon(sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port, log="moto"):
        wait_for(lambda: listening(port))
        s3fs.S3FileSystem(endpoint_url=endpoint).mkdir("doomed")
        environment = os.environ | {"AWS_ENDPOINT_URL": endpoint, "AWS_MAX_ATTEMPTS": "1"}
        process = support.start(
            "run", workflow(**GRID), "--store", "s3://doomed/c", env=environment
        )
        wait_for(lambda: " left" in Path("log").read_text())
    assert process.wait(120) == 1
    log = Path("log").read_text()
    assert "error: cannot write to the store s3://doomed/c" in log
    assert "Traceback" not in log
