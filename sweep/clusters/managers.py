"""Turns a profile into one of Dask's own cluster managers."""

import importlib.util
import inspect
import os
import shutil
from pathlib import Path
from typing import Any

import distributed
from distributed import Security

from sweep.clusters import allocation, batch_options, kubernetes
from sweep.errors import InputError, describe, missing_extra, redacted, unknown
from sweep.user_code.loading import import_attribute
from sweep.workflow.profiles import BATCH_SYSTEMS, Certificates, Profile

_MANAGERS = {
    "local": ("distributed", "LocalCluster", ""),
    "scheduler": ("distributed", "Client", ""),
    **{kind: ("dask_jobqueue", name, "jobqueue") for kind, name in BATCH_SYSTEMS.items()},
    "allocation": ("distributed", "SpecCluster", ""),
    "kubernetes": ("dask_kubernetes.operator", "KubeCluster", "kubernetes"),
    "gateway": ("dask_gateway", "GatewayCluster", "gateway"),
}


def manager_class(profile: Profile) -> Any:
    if profile.manager:
        path = (
            profile.manager if ":" in profile.manager else ":".join(profile.manager.rsplit(".", 1))
        )
        return import_attribute(path, Path())
    module, name, extra = _MANAGERS[profile.kind]
    try:
        return getattr(importlib.import_module(module), name)
    except ImportError:
        package = module.partition(".")[0].replace("_", "-")
        raise missing_extra(f"a {profile.kind} cluster", package, extra) from None


def _security(tls: bool | Certificates) -> Any:
    if isinstance(tls, bool):
        if tls and importlib.util.find_spec("cryptography") is None:
            raise missing_extra("tls: true", "cryptography", "jobqueue")
        return tls or None
    files = {name: os.path.abspath(os.path.expanduser(path)) for name, path in tls}
    for name, path in files.items():
        if not os.access(path, os.R_OK):
            raise InputError(f"cannot read the TLS {name} {path}; correct it in the profile")
    roles = ("client", "scheduler", "worker")
    pairs = {f"tls_{role}_{part}": files[part] for role in roles for part in ("cert", "key")}
    security: Any = Security
    return security(tls_ca_file=files["ca_file"], require_encryption=True, **pairs)


def arguments(profile: Profile) -> dict[str, Any]:
    """The manager's keyword arguments: our defaults, then the profile's options."""
    options = dict(profile.options)
    if security := _security(profile.tls):
        options.setdefault("security", security)
    if profile.kind == "scheduler":
        place = {"address": profile.address, "scheduler_file": profile.scheduler_file}
        return {"set_as_default": False, "timeout": 30} | place | options
    if profile.kind == "local":
        ours = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": False}
        # The dispatcher decides what to do about a death, so that it can tell who is to blame.
        # The dashboard is added later.
        scheduler = {"scheduler_kwargs": {"allowed_failures": 0, "dashboard": False}}
        return ours | options | scheduler | {"n_workers": 0, "threads_per_worker": 1}
    if profile.kind == "allocation":
        return allocation.scheduler_arguments(profile, security)
    if profile.kind == "kubernetes":
        return kubernetes.arguments(profile)
    if profile.kind in BATCH_SYSTEMS:
        options.setdefault("silence_logs", False)
        return batch_options.arguments(profile, options, manager_class(profile).job_cls)
    return options


def parameters(*classes: Any) -> list[str]:
    found = (p for c in classes for p in inspect.signature(c.__init__).parameters.values())
    return sorted({p.name for p in found if p.kind != p.VAR_KEYWORD and p.name != "self"})


def check(profile: Profile) -> str | None:
    """Check the options against the real class, without starting it. Returns any job script."""
    manager = manager_class(profile)
    if profile.kind == "allocation":
        _security(profile.tls)
        return allocation.check(profile)
    if profile.kind not in ("gateway", "class"):  # these take any keyword, and judge it themselves
        classes = [manager, *_job_classes(profile)]
        if profile.kind == "local":
            classes += [distributed.Nanny, distributed.Worker]
        for key in profile.options:
            if key not in (known := parameters(*classes)):
                raise InputError(unknown(f"option of {manager.__name__}", key, known))
    options = arguments(profile)
    if profile.kind == "kubernetes":
        return kubernetes.shown(options)
    if profile.kind not in BATCH_SYSTEMS:
        return None
    logs = batch_options.configured(profile, "log_directory")
    script = str(model_job(profile).job_script())
    return redacted(script) + (f"# logs go to {logs}\n" if logs else "")


def _job_classes(profile: Profile) -> list[Any]:
    batch = profile.kind in BATCH_SYSTEMS
    return list(manager_class(profile).job_cls.__mro__[:-1]) if batch else []


def model_job(profile: Profile) -> Any:
    """A batch job like the profile's, to read its script from. It is never submitted."""
    options = arguments(profile)
    job = {key: options[key] for key in parameters(*_job_classes(profile)) if key in options}
    if job.get("security") is True:
        stand_in: Any = Security
        job["security"] = stand_in(tls_ca_file="CA", tls_worker_cert="CERT", tls_worker_key="KEY")
    protocol = "tls" if job.get("security") else "tcp"
    job |= {"log_directory": None, "name": "WORKER"}  # the job's class would create that folder
    try:
        return options["job_cls"](f"{protocol}://SCHEDULER:PORT", **job)
    except Exception as error:
        name = manager_class(profile).__name__
        raise InputError(f"{name} refuses the options: {describe(error)}") from None


def check_commands(profile: Profile) -> None:
    """Refuse a batch system that this machine cannot submit to."""
    if profile.kind == "allocation":
        allocation.check_job(profile)
    if profile.kind in BATCH_SYSTEMS:
        command = manager_class(profile).job_cls.submit_command.split()[0]
        if shutil.which(command) is None:
            raise InputError(
                f"{command} is not on the PATH; run on a login node of the cluster, or choose "
                "another profile"
            )
