"""What the client needs to know of a scheduler that may be on another machine."""

import ipaddress
from typing import Any

import dask

from sweep import provenance
from sweep.errors import InputError


def check_package(client: Any) -> None:
    """A scheduler unpickles every task, so it needs the client's code as the workers do."""

    def find_build() -> str:  # sent whole, since the scheduler may lack this package
        import importlib

        try:
            return f"has ising-sweep {importlib.import_module('sweep.provenance').build()}"
        except ImportError as error:
            return f"cannot import ising-sweep ({error})"

    try:
        found = client.run_on_scheduler(find_build)
    except (OSError, ValueError):  # it forbids such calls, or is lost, which the run will notice
        return
    if found != f"has ising-sweep {provenance.build()}":
        raise InputError(
            f"the scheduler {found}, and the client has {provenance.build()}; install the same "
            "release there, and restart the scheduler"
        )


def dashboard(client: Any) -> str | None:
    """Where the dashboard is. Dask's link names the scheduler's address, wherever it listens."""

    def find_server(dask_scheduler: Any) -> tuple[bool, str, str]:
        import importlib.util
        import socket

        server = dask_scheduler.http_server
        return bool(importlib.util.find_spec("bokeh")), server.address, socket.gethostname()

    link = str(client.dashboard_link or "")
    try:
        has_pages, address, host = client.run_on_scheduler(find_server)
        private = ipaddress.ip_address(address).is_loopback
    except (OSError, ValueError):
        return link or None
    if not link or not has_pages:
        return None
    plain = dask.config.get("distributed.dashboard.link") == "{scheme}://{host}:{port}/status"
    scheme, _, rest = link.partition("://")
    if not plain or ipaddress.ip_address(address).is_unspecified or rest.count("/") > 1:
        return link  # the user's own pattern, a server on every interface, or a proxy
    address = f"[{address}]" if ":" in address else address
    link = f"{scheme}://{address}:{rest.rpartition(':')[2]}"
    return f"{link} on {host}" if private else link
