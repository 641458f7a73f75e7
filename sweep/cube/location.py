"""Where a cube lives: a folder, or a URL that fsspec knows."""

import contextlib
import errno
import functools
import os
import re
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fsspec
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore

from sweep.errors import InputError, StoreError, SweepError, describe, missing_extra

StoreLike = str | os.PathLike[str]
# A cached listing would hide another writer's lock, or a chunk that has just been written.
_OPTIONS = {"use_listings_cache": False}
_DRIVERS = {"s3": "s3fs", "gs": "gcsfs", "gcs": "gcsfs", "az": "adlfs", "abfs": "adlfs"}


# fsspec makes a new client for each thread, and an S3 client takes a good part of a second.
@functools.lru_cache(maxsize=32)
def _filesystem(url: str) -> Any:
    return fsspec.core.url_to_fs(url, **_OPTIONS)


@functools.lru_cache(maxsize=32)
def _remote_store(url: str, read_only: bool) -> Store:
    return FsspecStore.from_url(url, dict(_OPTIONS), read_only=read_only)


@dataclass(frozen=True)
class Location:
    """`url` means the same on every worker; `name` is the store as the user wrote it."""

    url: str
    name: str

    @classmethod
    def of(cls, store: StoreLike) -> "Location":
        if not isinstance(store, str | os.PathLike) or not (name := os.fspath(store)):
            raise InputError(f"a store is a path or a URL, not {store!r:.60}")
        path = name.removeprefix("file://")
        if "://" not in path:
            return cls(os.path.abspath(os.path.expanduser(path)), name)
        if re.search(r"://[^/]*:[^@]*@|\?", name):
            raise InputError(
                "the store's URL holds credentials or a query; put credentials in the "
                "environment (such as AWS_ACCESS_KEY_ID) or in fsspec's configuration"
            )
        protocol = name.partition("://")[0]
        try:
            fsspec.get_filesystem_class(protocol)
        except ImportError as error:
            if protocol not in _DRIVERS:
                raise InputError(f"cannot open {name}: {error}") from None
            extra = {"s3fs": "s3", "gcsfs": "gcs", "adlfs": "azure"}[_DRIVERS[protocol]]
            raise missing_extra(f"a {protocol}:// store", _DRIVERS[protocol], extra) from None
        except ValueError:
            raise InputError(f"unknown protocol {protocol}://; use a path, or s3://") from None
        return cls(name.rstrip("/"), name)

    def __str__(self) -> str:
        return self.name

    @property
    def remote(self) -> bool:
        return "://" in self.url

    def _resolve(self, key: str) -> tuple[Any, str]:
        filesystem, root = _filesystem(self.url)
        return filesystem, f"{root}/{key}".rstrip("/")

    def zarr_store(self, *, read_only: bool) -> Store:
        if self.remote:
            return _remote_store(self.url, read_only)
        return LocalStore(self.url, read_only=read_only)

    def read(self, key: str) -> bytes | None:
        try:
            if not self.remote:
                return Path(self.url, key).read_bytes()
            filesystem, path = self._resolve(key)
            return bytes(filesystem.cat_file(path))
        except (FileNotFoundError, NotADirectoryError):
            return None

    def names(self, key: str = "") -> list[str]:
        """The entries of a folder; none if it does not exist."""
        try:
            if not self.remote:
                return os.listdir(Path(self.url, key))
            filesystem, path = self._resolve(key)
            return [entry.rpartition("/")[2] for entry in filesystem.ls(path, detail=False)]
        except FileNotFoundError:
            return []

    def write(self, key: str, data: bytes, *, exclusive: bool = False) -> None:
        """Write all of `data` or nothing. If `exclusive`, an existing key is a FileExistsError."""
        if self.remote:
            filesystem, path = self._resolve(key)
            filesystem.pipe_file(path, data, **({"mode": "create"} if exclusive else {}))
            return
        target = Path(self.url, key)
        # Outside the array folders, so that what a killed writer leaves cannot confuse a reader.
        draft = Path(self.url, "_sweep", f"{uuid.uuid4().hex}.partial")
        for folder in (draft.parent, target.parent):
            folder.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            if not exclusive:
                draft.replace(target)
                return
            try:
                os.link(draft, target)
            except FileExistsError:
                # On NFS a link can succeed and still report failure; its count tells (open(2)).
                if draft.stat().st_nlink != 2:
                    raise
        finally:
            draft.unlink(missing_ok=True)

    def delete(self, key: str) -> None:
        filesystem, path = self._resolve(key)
        with contextlib.suppress(FileNotFoundError):
            filesystem.rm_file(path)

    @contextlib.contextmanager
    def errors(self, action: str) -> Iterator[None]:
        """Turn whatever the disk, the network or a codec raises into a StoreError."""
        try:
            yield
        except SweepError:
            raise
        except Exception as error:
            full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            remedy = "free some space" if full else "check that it is reachable and permitted"
            if is_damage(error):
                remedy = f"if it is damaged, run `sweep verify {self} --repair`"
            raise StoreError(
                f"cannot {action} the store {self} ({describe(error)}); {remedy}, then run again"
            ) from None


def is_damage(error: Exception) -> bool:
    """Whether a read failed on the bytes that it got, rather than on getting them."""
    return isinstance(error, ValueError | RuntimeError)
