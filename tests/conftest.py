import os

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from tests.support import STARTED

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# No cloud client may look for real credentials, here or in a subprocess.
os.environ.update(
    AWS_ACCESS_KEY_ID="DUMMYKEYID0123456789",
    AWS_SECRET_ACCESS_KEY="dummy-secret-not-to-be-logged",
    AWS_DEFAULT_REGION="us-east-1",
    AWS_EC2_METADATA_DISABLED="true",
    AWS_CONFIG_FILE=os.devnull,
    AWS_SHARED_CREDENTIALS_FILE=os.devnull,
)


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    while STARTED:
        (process := STARTED.pop()).kill()
        process.wait()


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    """The oracles' small matrices are slowed by threads, above all beside other tests."""
    import scipy.linalg  # noqa: F401

    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def client():
    """A real cluster of two processes, shared so that each test need not start one."""
    import dask
    from distributed import Client, LocalCluster

    # It is idle for most of its life, when Dask's monitors would take a sixth of a core.
    restful = {
        "distributed.admin.tick.interval": "1s",
        "distributed.admin.system-monitor.interval": "10s",
        "distributed.worker.memory.monitor-interval": "2s",
        "distributed.worker.profile.enabled": False,
    }
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with dask.config.set(restful):
        cluster = LocalCluster(n_workers=2, threads_per_worker=1, **options)
    with cluster:
        client = Client(cluster, set_as_default=False)  # entering it would make it the default
        yield client
        client.close()


@pytest.fixture
def cli(capsys):
    """Runs the command in this process: (exit status, stdout, stderr)."""
    from sweep.cli import main

    def call(*words):
        capsys.readouterr()
        status = main([str(word) for word in words])
        return status, *capsys.readouterr()

    return call
