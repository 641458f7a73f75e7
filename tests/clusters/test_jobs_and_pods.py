"""What the managers hand to batch systems and to Kubernetes."""

import asyncio
import json
import os
from pathlib import Path

import pytest

import sweep
from sweep.clusters import batch_jobs, capacity, managers, queues
from sweep.workflow import profiles
from tests.support import workflow

JOB = {"cores": 4, "memory": "8GiB"}


def profile(kind, options, **settings):
    pytest.importorskip("dask_kubernetes" if kind == "kubernetes" else "dask_jobqueue")
    chosen = {"kind": kind, "options": options} | settings
    Path("cluster.yaml").write_text(json.dumps({"default": "p", "profiles": {"p": chosen}}))
    return profiles.load()


@pytest.fixture
def fake(tmp_path, monkeypatch):
    """Puts a shell script on the PATH, for what no batch system here can be made to say."""
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)

    def install(name, body):
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)

    return install


@pytest.mark.parametrize(
    ("kind", "text"),
    [("slurm", "4h"), ("slurm", "1:2:3:4"), ("pbs", "2-00:00:00"), ("lsf", "04:00:00")],
)
def test_a_malformed_walltime_does_not_pass_a_dry_run(cli, kind, text):
    profile(kind, JOB | {"walltime": text})
    status, _, err = cli("run", workflow(), "--dry-run")
    assert status == 2
    assert f"does not read '{text}' as a walltime" in err


def test_grid_engine_is_asked_for_cores_and_memory_unless_the_user_has_asked():
    script = managers.check(profile("sge", JOB))
    assert {"#$ -pe smp 4", "#$ -l mem_free=2048M"} <= set(script.splitlines())
    own = {"resource_spec": "h_vmem=3G", "job_extra_directives": ["-pe openmp 4"]}
    for options in (own, {"job_directives_skip": ["-pe", "mem_free"]}):
        script = managers.check(profile("sge", JOB | options))
        assert "smp" not in script
        assert "mem_free" not in script


def test_workers_serve_http_on_loopback_unless_the_user_says_where():
    assert "--dashboard-address 127.0.0.1:0" in managers.check(profile("pbs", JOB, tls=True))
    own = {"worker_extra_args": ["--dashboard-address", "localhost:9000"]}
    assert managers.check(profile("pbs", JOB | own)).count("dashboard") == 1


def test_lsf_keeps_the_reason_for_a_refusal_and_the_output_of_a_job(fake):
    fake("bsub", "grep -q BSUB && echo 'No such queue. Job not submitted.' >&2; exit 255")
    job = managers.model_job(profile("lsf", JOB | {"use_stdin": True}))
    assert "#BSUB -o lsf-%J.out" in job.job_script()
    with pytest.raises(RuntimeError, match="No such queue"):
        asyncio.run(job.start())


def test_a_job_on_another_slurm_cluster_is_watched_and_cancelled_there(fake, monkeypatch):
    fake("sbatch", "echo Submitted batch job 71 on cluster west2")
    listing = "echo CLUSTER: west2; echo 71 N/A PENDING dask-worker"
    fake("squeue", f'case "$SQUEUE_STATES $*" in " "*--clusters=west2*) {listing};; esac')
    fake("scancel", 'echo "$@" > cancelled')
    monkeypatch.setenv("SQUEUE_STATES", "RUNNING")
    job = managers.model_job(profile("slurm", JOB | {"job_extra_directives": ["-M west2"]}))
    asyncio.run(job.start())
    assert batch_jobs._left_the_queue("slurm", {"a": job}) == set()
    fake("squeue", "echo CLUSTER: west2")
    assert batch_jobs._left_the_queue("slurm", {"a": job}) == {"a"}
    fake("squeue", "echo 'Socket timed out' >&2; exit 1")
    assert batch_jobs._left_the_queue("slurm", {"a": job}) == set()
    with pytest.raises(queues.QueueError, match="Socket timed out"):
        queues.Slurm().jobs()
    asyncio.run(job.close())
    assert Path("cancelled").read_text() == "--clusters=west2 71\n"


def test_each_run_has_a_kubernetes_cluster_of_its_own_with_at_least_one_worker():
    chosen = profile("kubernetes", {"name": "mine", "image": "ours", "env": {"KEY": 123456}})
    one, other = (managers.arguments(chosen)["custom_cluster_spec"] for _ in range(2))
    assert one["metadata"]["name"].startswith("mine-")
    assert one["metadata"]["name"] != other["metadata"]["name"]
    selector = one["spec"]["scheduler"]["service"]["selector"]
    assert selector["dask.org/cluster-name"] == one["metadata"]["name"]
    assert one["spec"]["worker"]["replicas"] == 1
    assert one["spec"]["worker"]["spec"]["containers"][0]["env"][0]["value"] == "123456"
    assert "123456" not in managers.check(chosen)


def test_a_kubernetes_cluster_that_exists_keeps_its_name():
    options = managers.arguments(
        profile("kubernetes", {"name": "a", "create_mode": "CONNECT_ONLY"})
    )
    assert options["custom_cluster_spec"]["metadata"]["name"] == "a"
    assert options["create_mode"].name == "CONNECT_ONLY"
    with pytest.raises(sweep.InputError, match="refuses the options"):
        managers.check(profile("kubernetes", {"name": "Not Valid"}))


def test_an_allocation_puts_as_many_workers_on_each_node_as_fit(monkeypatch):
    monkeypatch.setenv("SLURM_JOB_CPUS_PER_NODE", "72(x2),10,3")
    assert capacity.workers(profile("allocation", {})) == 157
    assert capacity.workers(profile("allocation", {}, workers=9)) == 9
    chosen = profile("allocation", {"cores": 4})
    assert chosen.tls is True
    assert "--ntasks=38 --cpus-per-task=4" in managers.check(chosen)
    for options, message in (({"core": 4}, "did you mean 'cores'"), ({"cores": 0}, "at least 1")):
        with pytest.raises(sweep.InputError, match=message):
            managers.check(profile("allocation", options))
