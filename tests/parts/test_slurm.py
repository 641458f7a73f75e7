import getpass
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

import sweep
from tests import support
from tests.parts.support import GRID, daemon, free_port, need
from tests.support import assert_same_cube, command, finished, wait_for, workflow

CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/none
CredType=cred/none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
ReturnToService=2
KillWait=5
MailProg=/bin/true
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
JobCompType=jobcomp/filetxt
JobCompLoc={folder}/jobs
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=main Nodes=ALL Default=YES
PartitionName=closed Nodes=ALL State=DOWN
"""


def slurm(*words):
    return subprocess.run(words, capture_output=True, text=True, check=False).stdout.split()


def queue(*options):
    return slurm("squeue", "--noheader", "--format=%A", *options)


@pytest.fixture(scope="module", autouse=True)
def controller(tmp_path_factory):
    need("slurmctld", "slurmd", "sbatch", "unshare", "hostname")
    folder = tmp_path_factory.mktemp("slurm")
    ports = free_port(), free_port()
    text = CONFIGURATION.format(
        host="localhost", ports=ports, user=getpass.getuser(), folder=folder
    )
    (folder / "slurm.conf").write_text(text)
    # The daemons listen on the address of their host's name, so they are given their own name.
    as_localhost = "unshare", "--uts", "sh", "-c", 'hostname localhost && exec "$0" -D'
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        with (
            daemon(*as_localhost, "slurmctld", log=folder / "log") as one,
            daemon(*as_localhost, "slurmd", log=folder / "log") as other,
        ):
            wait_for(lambda: "idle" in slurm("sinfo", "--noheader", "--format=%t"), 30)
            sockets = [c for p in (one, other) for c in psutil.Process(p.pid).net_connections()]
            assert {c.laddr.ip for c in sockets if c.status == "LISTEN"} == {"127.0.0.1"}
            yield folder
            slurm("scancel", "--me")
            wait_for(lambda: not queue(), 30)


def profile(extra=(), options=(), **settings):
    loopback = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", *extra]
    options = {
        "cores": 1,
        "processes": 1,
        "memory": "2GB",
        "walltime": "00:10:00",
        "scheduler_options": {"host": "127.0.0.1"},
        "worker_extra_args": loopback,
    } | dict(options)
    settings = {"kind": "slurm", "tls": True, "options": options} | settings
    Path("cluster.yaml").write_text(json.dumps({"default": "s", "profiles": {"s": settings}}))


def test_a_cancelled_job_is_replaced_and_the_cube_is_that_of_a_local_run(reference):
    profile(workers=2)
    process = support.start("run", workflow(**GRID), "--store", "c.zarr")
    wait_for(lambda: finished("c.zarr"))
    first = queue()
    slurm("scancel", *first)
    wait_for(lambda: set(queue()) - set(first))
    assert process.wait(150) == 0
    assert sweep.status("c.zarr")["history"][-1]["cluster"] == "slurm"
    assert_same_cube("c.zarr", reference)
    wait_for(lambda: not queue(), 20)
    assert not list(Path().glob(".dask-jobqueue*"))


def test_workers_retire_before_their_wall_time_and_no_task_is_blamed(controller):
    # Slurm's shortest wall time. Each job has two workers, the case of dask-jobqueue's #691.
    profile(adapt={"maximum": 2}, options={"walltime": "00:01:00", "cores": 2, "processes": 2})
    process = support.start("run", workflow(**GRID | {"seeds": 50_000}), "--store", "c.zarr")
    (first,) = wait_for(queue)
    wait_for(lambda: set(queue("--states=R")) - {first}, 120)
    before = finished("c.zarr")
    wait_for(lambda: finished("c.zarr") > before)
    process.terminate()
    assert process.wait(30) == 130
    record = next(
        line for line in (controller / "jobs").read_text().splitlines() if f"JobId={first} " in line
    )
    assert "TIMEOUT" not in record
    assert "died" not in Path("log").read_text()
    assert sweep.status("c.zarr")["failed"] == 0
    wait_for(lambda: not queue(), 20)


def test_waiting_jobs_are_reported_and_released_on_a_signal():
    profile(workers=3, options={"queue": "closed"})
    process = support.start("run", workflow(), "--store", "c.zarr")
    wait_for(lambda: "jobs are waiting in the queue" in Path("log").read_text())
    wait_for(lambda: len(queue()) == 3)
    os.killpg(process.pid, signal.SIGTERM)
    assert process.wait(30) == 130
    assert queue() == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"queue": "absent"}, "invalid partition"),
        ({"python": "/bin/false"}, "jobs end before a worker connects"),
    ],
)
def test_jobs_that_cannot_start_are_an_error_and_not_a_wait(options, message):
    profile(workers=1, options=options)
    done = command("run", workflow(), "--store", "c.zarr", timeout=120)
    assert done.returncode == 1
    assert message in done.stderr
    assert "Traceback" not in done.stderr
    assert queue() == []


def test_the_scrontab_example_runs_as_a_batch_job():
    """Debian has no scrontab; its directives are those of sbatch."""
    Path(".venv").symlink_to(Path(sys.executable).parents[1])
    workflow("quickstart.yaml")
    text = (support.ROOT / "workflows/schedules/scrontab").read_text()
    text = text.replace("/path/to/project", os.getcwd())
    *directives, entry = text.replace("#SCRON", "#SBATCH").splitlines()
    Path("job").write_text("\n".join(["#!/bin/sh", *directives, entry.split(maxsplit=5)[5]]))
    subprocess.run(["sbatch", "job"], check=True)
    wait_for(lambda: not queue())
    assert finished("results/small.zarr") == 8
