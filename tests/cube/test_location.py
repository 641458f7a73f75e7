"""Files on a disk, and what other systems than Linux do to them."""

import errno
import os
import pickle
from pathlib import Path

import numpy as np
import pytest
import zarr

import sweep
from sweep.cube import folders
from sweep.cube.location import Location
from tests.support import workflow


def failing(function, error, times):
    """`function`, whose first calls raise."""
    left = [error] * times

    def call(*arguments):
        if left:
            raise left.pop()
        return function(*arguments)

    return call


@pytest.mark.parametrize("store", ["link", "link/c.zarr", "loop"])
def test_a_link_to_nothing_is_bad_input(store, cli):
    Path("link").symlink_to("unmounted/scratch")
    Path("loop").symlink_to("loop")
    status, _, err = cli("run", workflow(), "--store", store)
    assert (status, "is a link to" in err) == (2, True)
    assert sorted(os.listdir()) == ["link", "loop", "w.yaml"]


def test_a_link_to_a_folder_is_followed():
    Path("scratch").mkdir()
    Path("link").symlink_to("scratch")
    Location.of("link/c.zarr").write("a/b", b"1")
    assert Path("scratch/c.zarr/a/b").read_bytes() == b"1"


@pytest.mark.parametrize(
    ("windows", "error"),
    [(True, PermissionError(errno.EACCES, "in use")), (False, OSError(errno.EBUSY, "in use"))],
)
def test_a_file_that_a_reader_has_open_is_replaced_when_it_lets_go(windows, error, monkeypatch):
    monkeypatch.setattr(folders, "_WINDOWS", windows)
    location = Location.of("c.zarr")
    array = zarr.create_array(location.zarr_store(read_only=False), shape=(1,), dtype=int)
    replace = os.replace
    monkeypatch.setattr(os, "replace", failing(replace, error, 3))
    array[0] = 7
    monkeypatch.setattr(os, "replace", failing(replace, error, 3))
    location.write("note", b"1")
    assert (array[0], location.read("note")) == (7, b"1")

    monkeypatch.setattr(folders, "PATIENCE_SECONDS", 0.01)
    monkeypatch.setattr(os, "replace", failing(replace, error, 1000))
    with pytest.raises(sweep.StoreError, match="in use"), location.errors("write to"):
        array[0] = 8
    assert array[0] == 7
    assert not list(Path().rglob("*.partial"))


def test_a_file_that_another_machine_has_just_replaced_is_read_again(monkeypatch):
    location = Location.of("c.zarr")
    location.write("note", b"1")
    stale = OSError(errno.ESTALE, "Stale file handle")
    monkeypatch.setattr(Path, "read_bytes", failing(Path.read_bytes, stale, 2))
    assert location.read("note") == b"1"


def test_a_disk_need_not_have_fsync_but_its_faults_count(monkeypatch):
    location = Location.of("c.zarr")
    monkeypatch.setattr(os, "fsync", failing(os.fsync, OSError(errno.EINVAL, "no such call"), 1))
    location.write("note", b"1")
    monkeypatch.setattr(os, "fsync", failing(os.fsync, OSError(errno.EIO, "bad disk"), 1))
    with pytest.raises(OSError, match="bad disk"):
        location.write("note", b"2")
    assert location.read("note") == b"1"


def test_looking_for_what_is_missing_leaves_no_trace():
    location = Location.of("c.zarr")
    assert (location.read("a/b/c"), location.names("a"), location.keys()) == (None, [], [])
    location.delete("a/b")
    assert not os.listdir()
    Path("link").symlink_to(".")
    assert Location.of("link").read("a") is None
    assert os.listdir() == ["link"]


@pytest.mark.filterwarnings("ignore:Object at _sweep")  # which only a cube makes a group
@pytest.mark.parametrize("store", ["g.zarr", "memory://test_location/g.zarr"])
def test_zarr_lists_the_store_and_reads_parts_of_its_files(store):
    """Zarr reads the shards of a sharded array by ranges of bytes."""
    files = Location.of(store).zarr_store(read_only=False)
    group = zarr.create_group(files)
    group.create_array("x", data=np.arange(8), chunks=(2,), shards=(4,))
    copy = zarr.open_group(pickle.loads(pickle.dumps(files)), mode="r")
    assert list(copy.array_keys()) == ["x"]
    assert copy["x"][2:4].tolist() == [2, 3]
    assert copy["x"].nchunks_initialized == 4
    with pytest.raises(ValueError, match="read-only"):
        copy["x"][0] = 1
    del group["x"]
    assert Location.of(store).keys() == ["zarr.json"]
