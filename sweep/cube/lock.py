"""One writer at a time, by a lease that needs only an exclusive create.

Each holder creates the next numbered file in `_sweep/lock`, and the highest number holds
the store. Nobody deletes or rewrites the file of a live rival, so two processes that find
the same dead holder cannot both win. The create is a hard link on disks (safe on NFS) and a
conditional write on object stores.
"""

import contextlib
import getpass
import json
import os
import socket
import threading
import time
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from sweep import provenance
from sweep.cube.location import Location
from sweep.errors import InputError, StoreError, TryAgain

FOLDER = "_sweep/lock"
DEFAULT_SECONDS = 120.0


def _lease_seconds() -> float:
    text = os.environ.get("SWEEP_LEASE_SECONDS", str(DEFAULT_SECONDS))
    with contextlib.suppress(ValueError):
        if 1 <= float(text) <= 86_400:
            return float(text)
    raise InputError(f"SWEEP_LEASE_SECONDS must be a number from 1 to 86400, not {text!r}")


def _machine() -> str:
    """Equal only where process numbers mean the same: containers can share a host name."""
    parts = [socket.gethostname()]
    with contextlib.suppress(OSError):
        parts += [Path("/proc/sys/kernel/random/boot_id").read_text().strip()]
        parts += [os.readlink("/proc/self/ns/pid")]
    return " ".join(parts)


def _birth(pid: int) -> float | None:
    """Seconds from boot to the start of a live process, which tell a reused number."""
    try:
        process = psutil.Process(pid)
        alive = process.status() != psutil.STATUS_ZOMBIE
        return process.create_time() - psutil.boot_time() if alive else None
    except psutil.NoSuchProcess:
        return None


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user need not have a name
        return "an unnamed user"


def _latest(location: Location) -> tuple[int, dict[str, Any] | None]:
    number = max((int(name) for name in location.names(FOLDER) if name.isdigit()), default=0)
    try:
        return number, json.loads(location.read(f"{FOLDER}/{number}") or b"null")
    except ValueError:  # writes are atomic, so no live holder leaves a torn file
        return number, None


def _is_live(record: dict[str, Any] | None) -> bool:
    if record is None or record["expires"] < time.time():
        return False
    if record["machine"] != _machine():
        return True
    try:
        birth = _birth(record["pid"])
    except psutil.AccessDenied:
        return True
    return birth is not None and abs(birth - record["birth"]) < 5


def _who(record: dict[str, Any]) -> str:
    return (
        f"{record['user']} on {record['host']} (process {record['pid']}, since {record['since']})"
    )


def holder(location: Location) -> str | None:
    """Who is writing to the store now."""
    _, record = _latest(location)
    return _who(record) if record and _is_live(record) else None


@dataclass(frozen=True)
class Ticket:
    """Lets a worker confirm that it sees the client's store, and may still write to it."""

    location: Location
    number: int
    token: str

    def visible(self) -> bool:
        return self.token.encode() in (self.location.read(f"{FOLDER}/{self.number}") or b"")

    def check(self) -> None:
        _, record = _latest(self.location)
        if record is None or record["token"] != self.token or record["expires"] < time.time():
            raise TryAgain(f"this run lost its lease on {self.location}, and stopped; run again")


class Lease:
    """Holds the store within a `with` block, and renews its lease in the background."""

    def __init__(self, location: Location) -> None:
        self._location, self._seconds = location, _lease_seconds()
        self._stop = threading.Event()
        self._lost: TryAgain | None = None
        self._renewer = threading.Thread(target=self._renew, daemon=True, name="sweep-lease")
        self._record: dict[str, Any] = {
            "token": uuid.uuid4().hex,
            "user": _user(),
            "host": socket.gethostname(),
            "machine": _machine(),
            "pid": os.getpid(),
            "birth": _birth(os.getpid()),
            "since": provenance.now(),
        }

    def __enter__(self) -> "Lease":
        with self._location.errors("lock"):
            number, record = _latest(self._location)
            if not _is_live(record):
                self.ticket = Ticket(self._location, number + 1, self._record["token"])
                if self._create() and _latest(self._location)[0] == number + 1:
                    return self._begin()
                record = _latest(self._location)[1]
        raise TryAgain(
            f"{self._location} is being written by {_who(record) if record else 'another run'}; "
            f"run again when that ends. A dead writer's lock clears within {self._seconds:g} s"
        )

    def _begin(self) -> "Lease":
        if self._create():
            self._write(0.0)
            raise StoreError(
                f"{self._location} has no conditional writes, so it cannot be locked; use a "
                "disk, or an object store that honours If-None-Match"
            )
        for name in self._location.names(FOLDER):
            if name.isdigit() and int(name) < self.ticket.number:
                self._location.delete(f"{FOLDER}/{name}")
        self._renewer.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stop.set()
        self._renewer.join(timeout=5)
        with contextlib.suppress(Exception):  # an unreleased lease ends by itself
            self._write(0.0)

    def _write(self, expires: float, *, exclusive: bool = False) -> None:
        data = json.dumps(self._record | {"expires": expires}).encode()
        self._location.write(f"{FOLDER}/{self.ticket.number}", data, exclusive=exclusive)
        self._expires = expires

    def _create(self) -> bool:
        try:
            self._write(time.time() + self._seconds, exclusive=True)
        except FileExistsError:
            return False
        return True

    def _renew(self) -> None:
        while not self._stop.wait(self._seconds / 8):
            try:
                self.check()
                self.ticket.check()
                self._write(time.time() + self._seconds)
            except TryAgain as lost:
                self._lost = lost
                return
            except Exception:  # a passing fault; if it lasts, `check` stops the run
                continue

    def check(self) -> None:
        """Raise if the lease is gone, or so near its end that clocks might disagree."""
        if self._lost:
            raise self._lost
        if time.time() > self._expires - self._seconds / 4:
            raise TryAgain(f"this run lost its lease on {self._location}, and stopped; run again")
