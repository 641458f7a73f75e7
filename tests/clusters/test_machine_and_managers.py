import pytest

import sweep
from sweep.clusters import capacity, machine, managers, walltime
from sweep.workflow import profiles
from tests.support import ROOT, SMALL, workflow


def test_few_large_cells_get_threads_and_many_get_processes(monkeypatch):
    monkeypatch.setattr(machine, "cores", lambda: 8)
    monkeypatch.setattr(machine, "memory", lambda: 10**10)

    def shape(*demand, workers=None):
        found = capacity.shape(profiles.load(workers=workers), capacity.Demand(*demand))
        return found.workers, found.threads

    assert shape(2, 9, 60, 10**8) == (2, 4)
    assert shape(500, 9, 0.1, 10**8) == (8, 1)
    assert shape(500, 9, 60, 3 * 10**9) == (2, 4)
    assert shape(500, 9, 0.1, 10**8, workers=99) == (8, 1)
    with pytest.raises(sweep.InputError, match="this machine allows"):
        sweep.run(SMALL | {"n_spins": 20_000})


def test_limits_of_a_batch_job_and_of_a_container_are_respected(tmp_path, monkeypatch):
    (group := tmp_path / "slurm/job/step").mkdir(parents=True)
    (tmp_path / "member").write_text("0::/slurm/job/step\n")
    (group / "memory.max").write_text("max\n")
    (group.parent / "memory.max").write_text(f"{2**30}\n")
    (group.parent / "cpu.max").write_text("300000 100000\n")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "member")
    monkeypatch.setattr(machine, "cpu_count", lambda: 64)
    assert (machine.cores(), machine.memory()) == (3, 2**30)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "2")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "100")
    assert (machine.cores(), machine.memory()) == (2, 200 * 2**20)


@pytest.mark.parametrize(
    ("kind", "text", "seconds"),
    [
        ("slurm", "04:00:00", 14400),
        ("slurm", "30", 1800),
        ("slurm", "5:30", 330),
        ("slurm", "2-1", 176400),
        ("slurm", "1-0:30", 88200),
        ("lsf", "04:00", 14400),
        ("pbs", "600", 600),
        ("sge", "1::", 3600),
        ("slurm", "UNLIMITED", None),
        ("slurm", 0, None),
    ],
)
def test_wall_times_are_read_as_each_batch_system_does(kind, text, seconds):
    assert walltime.seconds(kind, text) == seconds


@pytest.mark.parametrize(
    ("profile", "directive"),
    [
        ("slurm", "#SBATCH -t 04:00:00"),
        ("pbs", "#PBS"),
        ("sge", "#$ -l h_rt"),
        ("lsf", "#BSUB -W 04:00"),
        ("htcondor", "RequestDisk"),
    ],
)
def test_example_profiles_make_job_scripts_with_their_real_classes(cli, profile, directive):
    pytest.importorskip("dask_jobqueue")
    where = "--cluster", ROOT / "cluster.yaml", "--profile", profile
    status, out, _ = cli("run", workflow(), "--dry-run", *where)
    assert status == 0
    assert directive in out
    assert "--tls-ca-file" in out
    assert ("--lifetime 13980s" in out) == (profile != "htcondor")


@pytest.mark.parametrize(
    ("name", "package"), [("kubernetes", "dask_kubernetes"), ("gateway", "dask_gateway")]
)
def test_cloud_examples_fit_the_signatures_of_their_real_classes(name, package):
    import inspect

    pytest.importorskip(package)
    profile = profiles.load(ROOT / "cluster.yaml", name)
    manager = managers.manager_class(profile)
    managers.check(profile)
    assert managers.arguments(profile).keys() <= inspect.signature(manager).parameters.keys()
    assert {"minimum", "maximum"} <= inspect.signature(manager.adapt).parameters.keys()


def test_a_job_script_shows_no_secret_and_no_text_of_the_workflow(cli, tmp_path):
    pytest.importorskip("dask_jobqueue")
    options = (
        "{cores: 1, memory: 1GB, job_script_prologue: ['export AWS_SECRET_ACCESS_KEY=hunter2']}"
    )
    (tmp_path / "cluster.yaml").write_text(f"profiles: {{s: {{kind: slurm, options: {options}}}}}")
    out = cli("run", workflow(name="$(reboot)"), "--dry-run", "--profile", "s")[1]
    script = out.partition("job script:")[2]
    assert "AWS_SECRET_ACCESS_KEY=***" in script
    assert "hunter2" not in out
    assert "reboot" not in script
