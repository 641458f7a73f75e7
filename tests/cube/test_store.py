import contextlib
import itertools
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

import sweep
from sweep.cube import audit, cells, curves, store
from sweep.cube.location import Location
from sweep.cube.lock import Lease
from sweep.engine import simulate
from sweep.planning import plan, theory_pieces
from sweep.planning.blocks import Schedule
from sweep.workflow import spec as spec_module
from tests.support import ROOT, SMALL, assert_same_cube, snapshot, workflow

FULL = SMALL | {"keep": ["rows", "couplings", "samples"]}


@pytest.fixture(scope="module")
def original(client, tmp_path_factory):
    path = tmp_path_factory.mktemp("original") / "o.zarr"
    sweep.run(FULL, store=path, client=client)
    return path


@pytest.fixture
def copy(original):
    return shutil.copytree(original, Path("c.zarr"))


class Killed(BaseException):
    pass


def after(calls):
    """A function that passes `calls` times and then raises."""
    counter = itertools.count()

    def fence():
        if next(counter) >= calls:
            raise Killed

    return fence


def test_status_is_written_after_every_value_that_it_vouches_for():
    spec = sweep.Spec.load(SMALL | {"keep": ["rows"]})
    now = plan.make(spec, spec.experiments[0], None)
    (block,) = Schedule(now.layout, now.experiment, spec.methods, now.todo, 1)
    results = simulate.simulate(now.experiment, block, lambda *_: None)
    ((tile, results),) = results.by_tile(now.layout.chunks)
    with Lease(Location.of("c.zarr")) as lease:
        cube = store.publish(lease.ticket, now.layout, None)
        for writes in range(len(results.values) - 1):
            with pytest.raises(Killed):
                cells.save(lease.ticket, cube.arrays, tile, results, after(writes))
            assert not cells.read(cube, "status").any()
        cells.save(lease.ticket, cube.arrays, tile, results, lambda: None)
    assert cells.read(cube, "status").all()
    assert audit.audit(cube, extras=True).findings == []


def test_a_growth_that_is_cut_short_at_any_write_leaves_the_old_cube(copy, original, monkeypatch):
    spec = sweep.Spec.load(FULL | {"alpha": [3, 9], "methods": "mean_field", "seeds": [5]})
    write = Location.write
    with Lease(Location.of(copy)) as lease:
        old = store.require(lease.ticket.location)
        grown = plan.make(spec, spec.experiments[0], old).layout
        for attempt in itertools.count():
            fence = after(4)  # unchanged files are skipped, so each attempt gets further
            monkeypatch.setattr(Location, "write", lambda *a, f=fence, **k: f() or write(*a, **k))
            with contextlib.suppress(Killed):
                store.publish(lease.ticket, grown, old)
                break
            assert_same_cube(copy, original)
            assert attempt < 100
        monkeypatch.undo()
    assert attempt > 5


def test_curves_never_stand_against_another_axis(copy):
    with Lease(Location.of(copy)) as lease:
        cube = store.require(lease.ticket.location)
        old = curves.stored(cube)
        new = {name: values + 1 for name, values in old.items()}
        for writes in range(10):
            with pytest.raises(Killed):
                curves.save(lease.ticket, cube.arrays, new, after(writes))
            now = curves.stored(cube)
            fitting = old if now["alpha_curve"][0] == old["alpha_curve"][0] else new
            for name in ("R_curve", "q_curve", "epsilon_curve"):
                shown = np.isfinite(now[name])
                np.testing.assert_array_equal(now[name][shown], fitting[name][shown])
    assert len(theory_pieces.stale_methods(cube, cube.layout, [])) == 2


CHUNKS = [
    "epsilon/c/0/0/0/0",
    "status/c/0/0/0/0",
    "seconds/c/0/0/0/0",
    "energy_drift/c/0/0/0",
    "rows_without_solution/c/0/0/0/0",
    "q_row/c/0/0/0/0/0",
    "couplings/c/1/0/0/1/0/0",
    "true_couplings/c/0/1/0/0",
    "samples/c/1/0/0/0/0",
    "epsilon_curve/c/0/0/0/0",
    "alpha/c/0",
]


@pytest.mark.parametrize("harm", ["missing", "flipped"])
@pytest.mark.parametrize("key", CHUNKS)
def test_verify_finds_a_bad_chunk_and_repair_has_it_redone(key, harm, copy, original, cli, client):
    data = bytearray((copy / key).read_bytes())
    data[len(data) // 2] ^= 1
    (copy / key).unlink() if harm == "missing" else (copy / key).write_bytes(data)
    before = snapshot(copy)
    status, out, _ = cli("verify", copy, "--cells", 0)
    assert (status, snapshot(copy)) == (1, before)
    assert "damage: " in out
    assert cli("verify", copy, "--repair", "--cells", 0)[0] == 0
    assert cli("verify", copy, "--cells", 0)[0] == 0
    sweep.run(FULL, store=copy, client=client)
    assert_same_cube(copy, original)


def test_a_changed_value_is_found_and_blocks_runs_and_exports(copy, cli):
    zarr.open_array(copy / "epsilon")[1, 0, 0, 1] *= 1 + 1e-15
    for words in (("run", workflow(**FULL), "--store", copy), ("export", copy, "--out", "a.csv")):
        status, _, err = cli(*words)
        assert status == 1
        assert "--repair" in err
    cli("verify", copy, "--repair")
    assert sweep.status(copy)["pending"] == 1


def test_verify_allows_rounding_and_reports_drift(copy, cli, monkeypatch):
    overlaps = simulate.measures.overlaps
    for change, expected in ((1e-6, 0), (1e-3, 1)):
        monkeypatch.setattr(
            simulate.measures, "overlaps", lambda k, true, c=change: overlaps(k * (1 + c), true)
        )
        status, out, _ = cli("verify", copy)
        assert (status, "drift: " in out) == (expected, bool(expected))


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"n_spins": 17}, "n_spins 16 → 17"),
        ({"sampler": {"sweeps": 31}}, "sampler.sweeps 30 → 31"),
        ({"ensemble": "lattice"}, "ensemble.kind gaussian → lattice"),
        ({"methods": [{"name": "optimal_l2", "delta": 10}]}, "'optimal_l2': delta 20.0 → 10.0"),
        ({"measures": {"lp": 4}}, "stored without epsilon_l4"),
        ({}, "numerical_scheme 1 → 2"),
    ],
)
def test_a_conflicting_setting_is_named_and_changes_nothing(changes, named, copy, cli, monkeypatch):
    monkeypatch.setattr(spec_module, "NUMERICAL_SCHEME", 1 if changes else 2)
    before = snapshot(copy)
    status, _, err = cli("run", workflow(**changes), "--store", copy)
    assert (status, snapshot(copy)) == (2, before)
    assert named in err
    assert cli("status", copy)[0] == 0


@pytest.mark.parametrize("kind", ["folder", "file", "zarr"])
def test_a_store_that_is_something_else_is_left_alone(kind, cli):
    if kind == "zarr":
        zarr.create_group("other").create_array("x", shape=1, dtype=int)
    else:
        (path := Path("other/thesis.tex" if kind == "folder" else "other")).parent.mkdir(
            exist_ok=True
        )
        path.write_text("mine")
    path, before = workflow(), snapshot(".")
    status, _, err = cli("run", path, "--store", "other")
    assert (status, snapshot(".")) == (2, before)
    assert "not an ising-sweep cube" in err


def test_a_cube_that_has_lost_its_root_is_not_taken_for_a_new_one(copy, cli):
    (copy / "zarr.json").unlink()
    before = snapshot(copy)
    status, _, err = cli("run", workflow(), "--store", copy)
    assert (status, snapshot(copy)) == (1, before)
    assert "restore" in err


def test_a_newer_format_is_refused(copy, cli):
    root = json.loads((copy / "zarr.json").read_text())
    root["attributes"] = {"format_version": 2}
    (copy / "zarr.json").write_text(json.dumps(root))
    for words in (("status", copy), ("plot", copy), ("run", workflow(), "--store", copy)):
        status, _, err = cli(*words)
        assert status == 2
        assert "upgrade ising-sweep" in err


@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Object at lock")
@pytest.mark.parametrize("edit", ["drop", "reconsolidate"])
def test_users_edits_of_the_metadata_are_survived_and_their_attributes_kept(edit, copy, client):
    group = zarr.open_group(copy, use_consolidated=False)
    group.attrs["note"] = "mine"
    if edit == "reconsolidate":
        zarr.consolidate_metadata(copy)
    assert sweep.open_cube(copy).note == "mine"
    sweep.run(FULL | {"seeds": 3}, store=copy, client=client)
    for consolidated in (True, False):
        plain = xr.open_zarr(copy, consolidated=consolidated)
        assert (plain.note, plain.sizes["seed"], bool(plain.status.all())) == ("mine", 3, True)


def test_the_first_format_opens_whole_and_can_be_extended(client, cli):
    fixtures = ROOT / "tests/fixtures"
    shutil.unpack_archive(fixtures / "format-1.zip", "c.zarr")
    expected = json.loads((fixtures / "format-1.json").read_text())
    cube = sweep.open_cube("c.zarr")
    assert set(cube.variables) == set(expected["sums"]) | set(expected["texts"])
    for name, total in expected["sums"].items():
        assert np.nansum(cube[name].values.astype(float)) == pytest.approx(total, rel=1e-12)
    for name, texts in expected["texts"].items():
        assert cube[name].values.tolist() == texts
    assert cli("verify", "c.zarr")[0] == 0
    larger = expected["workflow"] | {"seeds": 3, "alpha": [0.5, 8, 12]}
    grown = sweep.run(larger, store="c.zarr", client=client)
    fresh = sweep.run(larger, store="fresh.zarr", client=client)
    assert sweep.status("c.zarr")["history"][-1]["computed"] == grown.status.size - cube.status.size
    unstable = ["seconds", "checksum", "iterations"]
    xr.testing.assert_allclose(*(c.drop_vars(unstable).load() for c in (grown, fresh)), atol=1e-5)
