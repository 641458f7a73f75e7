"""cluster.yaml: named profiles that say where a sweep runs."""

import math
import os
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from sweep import checks
from sweep.errors import InputError, unknown
from sweep.workflow import document
from sweep.workflow.document import Document
from sweep.workflow.key_types import WHOLE, Keys, Text

DEFAULT_FILE = "cluster.yaml"
MAX_WORKERS = 100_000
BATCH_SYSTEMS = {
    "slurm": "SLURMCluster",
    "pbs": "PBSCluster",
    "sge": "SGECluster",
    "lsf": "LSFCluster",
    "htcondor": "HTCondorCluster",
}
KINDS = ("local", "scheduler", *BATCH_SYSTEMS, "allocation", "kubernetes", "gateway", "class")
_LISTENING = ("host", "ip", "interface", "worker_dashboard_address", "scheduler_kwargs")


class Adapt(Keys):
    minimum: Annotated[int, WHOLE] = 1
    maximum: Annotated[int, Field(ge=1, le=MAX_WORKERS), WHOLE]


class Certificates(Keys):
    ca_file: Text
    cert: Text
    key: Text


class Profile(Keys):
    """`options` go to the cluster manager as they are."""

    kind: str = "local"
    workers: Annotated[int, Field(ge=1, le=MAX_WORKERS), WHOLE] | None = None
    adapt: Any = None
    tls: Any = False
    address: Text | None = None
    scheduler_file: Text | None = None
    manager: Text | None = None
    wait: Any = "24h"
    options: dict[str, Any] = Field(default_factory=dict)

    @property
    def most_workers(self) -> int | None:
        """What `workers` or `adapt` asks for at most, if either is given."""
        return int(self.adapt.maximum) if self.adapt else self.workers


class _File(Keys):
    default: Text | None = None
    profiles: dict[str, Any]


def choose(
    client: Any, file: str | os.PathLike[str] | None, name: str | None, workers: int | None
) -> Profile:
    """The profile of a run: as `load` finds it, or one that stands for the user's own client."""
    if client is None:
        return load(file, name, workers)
    if file or name or workers or not hasattr(client, "get_executor"):
        raise InputError("give either a distributed.Client, or a cluster, profile and workers")
    if client.status != "running" or client.asynchronous:
        raise InputError("the client must be running and synchronous; make a new Client")
    return Profile(kind="client", wait=math.inf)


def load(
    file: str | os.PathLike[str] | None = None, name: str | None = None, workers: int | None = None
) -> Profile:
    """The chosen profile of `file` or of ./cluster.yaml; with neither file, a local cluster."""
    doc = Document({"profiles": {"local": {}}})
    if file or Path(DEFAULT_FILE).exists():
        doc = document.read(Path(file or DEFAULT_FILE))
    given = doc.validated(_File, doc.data)
    profiles = {key: _checked(doc, key, value) for key, value in given.profiles.items()}
    if len(profiles) == 1 and file:
        name = name or given.default or next(iter(profiles))
    profiles.setdefault("local", _checked(doc, "local", {}))
    name = name or given.default or "local"
    if name not in profiles:
        hint = "" if doc.path else f"; there is no {DEFAULT_FILE} here, and `sweep init` writes one"
        raise doc.error((), unknown("profile", name, profiles) + hint)
    profile = profiles[name]
    if workers is None:
        return profile
    if profile.kind == "scheduler":
        raise InputError("--workers does not apply to an existing scheduler; start workers there")
    workers = checks.integer(workers, "--workers", 1, MAX_WORKERS)
    return profile.model_copy(update={"workers": workers, "adapt": None})


def _checked(doc: Document, name: str, value: Any) -> Profile:
    place = "profiles", name
    p = doc.validated(Profile, value or {}, *place)
    if "kind" not in p.model_fields_set and name != "local":
        raise doc.error(place, f"give the profile a kind ({', '.join(KINDS)})")
    if p.adapt is not None:
        p.adapt = doc.validated(Adapt, p.adapt, *place, "adapt")
    if p.kind == "allocation" and "tls" not in p.model_fields_set:
        p.tls = True  # whoever can reach a plain scheduler can run code on its workers
    if not isinstance(p.tls, bool):
        p.tls = doc.validated(Certificates, p.tls, *place, "tls")
    with doc.at(*place, "wait"):
        p.wait = checks.duration(p.wait, "wait")
    local, existing = p.kind == "local", p.kind == "scheduler"
    dashboard = str(p.options.get("dashboard_address") or "127.0.0.1:0")
    listening = {*p.options} & {*_LISTENING} or not dashboard.startswith(
        ("127.0.0.1:", "localhost:")
    )
    rules = [
        (p.kind not in KINDS, "kind", unknown("kind", p.kind, KINDS)),
        (p.workers and p.adapt, "adapt", "give workers or adapt, not both"),
        (p.adapt and p.adapt.minimum > p.adapt.maximum, "adapt", "minimum exceeds maximum"),
        (
            bool(p.address) + bool(p.scheduler_file) != existing,
            "kind",
            "kind: scheduler, and no other, needs either address or scheduler_file",
        ),
        (existing and (p.workers or p.adapt), "kind", "an existing scheduler is not scaled here"),
        (p.kind == "allocation" and p.adapt, "adapt", "an allocation has a fixed size"),
        (existing and p.tls is True, "tls", "give the scheduler's ca_file, cert and key"),
        (
            bool(p.manager) != (p.kind == "class"),
            "kind",
            "kind: class, and no other, needs `manager: module:Class`",
        ),
        (local and (p.tls or listening), "options", "a local cluster listens on loopback only"),
        (
            local and {*p.options} & {"n_workers", "threads_per_worker"},
            "options",
            "set `workers` on the profile; threads follow from the cores",
        ),
        (
            p.tls and p.kind in ("kubernetes", "gateway"),
            "tls",
            "a gateway sets up its own TLS, and Kubernetes takes it in custom_cluster_spec",
        ),
    ]
    for broken, key, message in rules:
        if broken:
            raise doc.error((*place, key), message)
    return p
