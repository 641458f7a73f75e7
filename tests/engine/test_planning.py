import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sweep
from sweep.engine import machine, managers, plan, sizing
from sweep.engine.blocks import Schedule
from sweep.workflow import profiles
from sweep.workflow.keys import SeedTarget
from tests.support import ROOT, SMALL, workflow


def schedule(slots, keep=1.0, **changes):
    spec = sweep.Spec.load(SMALL | changes)
    now = plan.make(spec, spec.experiments[0], None)
    todo = np.random.default_rng(0).random(now.layout.shape) < keep
    return Schedule(now.layout, now.experiment, spec.methods, todo, slots), todo


@given(st.integers(1, 1000), st.floats(0, 1), st.sampled_from([10, 100, 1000]))
def test_blocks_hold_each_cell_to_do_once(slots, keep, n_spins):
    blocks, todo = schedule(slots, keep, n_spins=n_spins, alpha=[1, 3, 90], q_star=[1, 2], seeds=9)
    seen = np.zeros(todo.shape, int)
    for block in blocks:
        np.add.at(seen, tuple(block.index().T), 1)
    np.testing.assert_array_equal(seen, todo)


def test_a_mixed_grid_starts_with_its_costly_blocks_and_ends_together():
    methods = ["optimal", "pseudolikelihood", "interaction_screening_l2"]
    blocks, _ = schedule(8, n_spins=200, alpha=[1, 2, 5, 20, 100, 300], seeds=21, methods=methods)
    assert next(iter(blocks)).jobs[0].alpha == 300
    finish = np.zeros(8)
    for block in blocks:
        finish[finish.argmin()] += block.seconds
    assert finish.mean() > 0.85 * finish.max()


def test_a_thousand_workers_get_enough_blocks_at_a_bounded_rate():
    blocks, _ = schedule(
        1000, n_spins=300, alpha=[2, 5, 10, 20], seeds=200_000, methods="pseudolikelihood"
    )
    assert blocks.seconds > 1000 * 60  # in a shorter run, blocks shrink from the start
    assert blocks.n_blocks > 4000
    assert all(5 < block.seconds <= 10 for block in itertools.islice(blocks, 100))


def test_seeds_needed_grows_by_the_shortfall_and_waits_for_gaps():
    target = SeedTarget(target_sem=0.5, max=20)
    epsilon = np.array([[0, 2, 0, 2.0], [1, 1, 1, 1], [0, 9, 0, 9], [0, 9, 0, 9], [0, 9, 0, 9]])
    status = np.array([[1, 1, 1, 1], [1, 1, 1, 1], [1, 1, 1, 1], [1, 1, 1, 0], [2, 2, 2, 1]])
    # The first has a squared error of 1/3, which is 4/3 of the target's.
    assert plan.seeds_needed(target, status, epsilon)[0].tolist() == [6, 4, 8, 4, 4]
    assert plan.seeds_needed(target, status, epsilon)[1].tolist() == [1, 0, 1, 1, 1]


def test_few_large_cells_get_threads_and_many_get_processes(monkeypatch):
    monkeypatch.setattr(machine, "cores", lambda: 8)
    monkeypatch.setattr(machine, "memory", lambda: 10**10)
    local = profiles.load()
    assert sizing.local_shape(local, 2, 9, 60, 10**8) == (2, 4)
    assert sizing.local_shape(local, 500, 9, 0.1, 10**8) == (8, 1)
    assert sizing.local_shape(local, 500, 9, 60, 3 * 10**9) == (2, 4)
    assert sizing.local_shape(profiles.load(workers=99), 500, 9, 0.1, 10**8) == (8, 1)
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
        ("sge", "never", None),
    ],
)
def test_wall_times_are_read_as_each_batch_system_does(kind, text, seconds):
    assert managers.walltime_seconds(kind, text) == seconds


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
