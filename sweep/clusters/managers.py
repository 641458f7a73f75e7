"""Turns a profile into one of Dask's own cluster managers."""

import importlib.util
import inspect
import logging
import os
import re
import shutil
from pathlib import Path
from typing import Any

import dask
from distributed import Security

from sweep.errors import InputError, describe, missing_extra, redacted, unknown
from sweep.methods.custom import import_attribute
from sweep.workflow.profiles import BATCH_SYSTEMS, Certificates, Profile

_MANAGERS = {
    "local": ("distributed", "LocalCluster", ""),
    "scheduler": ("distributed", "Client", ""),
    **{kind: ("dask_jobqueue", name, "jobqueue") for kind, name in BATCH_SYSTEMS.items()},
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


def walltime_seconds(kind: str, walltime: str) -> float | None:
    """Slurm's [days-]hours:minutes:seconds and shorter forms, and those of PBS, SGE and LSF."""
    if not (match := re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", walltime)):
        return None
    parts = [int(part) for part in match[2].split(":")]
    last = 1
    if match[1]:
        last = 60 ** (3 - len(parts))
    elif (kind == "lsf" and len(parts) < 3) or (kind == "slurm" and len(parts) == 1):
        last = 60
    seconds = sum(part * last * 60**place for place, part in enumerate(reversed(parts)))
    return float(86_400 * int(match[1] or 0) + seconds)


def _configured(profile: Profile, key: str) -> Any:
    name = f"jobqueue.{profile.options.get('config_name', profile.kind)}.{key}"
    return profile.options.get(key, dask.config.get(name, None))


def lifetime(profile: Profile) -> float | None:
    """How long a batch job's worker lives, if it is to retire before the job is killed."""
    if profile.kind not in BATCH_SYSTEMS:
        return None
    seconds = walltime_seconds(profile.kind, str(_configured(profile, "walltime")))
    return seconds and max(seconds - min(max(0.05 * seconds, 25), 300), seconds / 2)


def arguments(profile: Profile) -> dict[str, Any]:
    """The manager's keyword arguments: our defaults, then the profile's options."""
    options = dict(profile.options)
    if security := _security(profile.tls):
        options.setdefault("security", security)
    if profile.kind == "scheduler":
        place = {"address": profile.address, "scheduler_file": profile.scheduler_file}
        return {"set_as_default": False, "timeout": 30} | place | options
    if profile.kind == "local":
        loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        return loopback | {"silence_logs": logging.CRITICAL} | options
    if profile.kind in BATCH_SYSTEMS:
        # A worker that retires hands its task back; one that is killed gets the task blamed.
        extra = [str(word) for word in _configured(profile, "worker_extra_args") or []]
        if (seconds := lifetime(profile)) and not any("--lifetime" in word for word in extra):
            stagger = int(min(0.02 * seconds, 120))
            extra += [
                "--lifetime",
                f"{int(seconds) - stagger}s",
                "--lifetime-stagger",
                f"{stagger}s",
            ]
        scheduler = {"dashboard_address": "127.0.0.1:0", "allowed_failures": 0}
        options["scheduler_options"] = scheduler | (_configured(profile, "scheduler_options") or {})
        options["worker_extra_args"] = extra
        options["processes"] = _configured(profile, "processes") or _configured(profile, "cores")
        if options.get("security") is True and not _configured(profile, "shared_temp_directory"):
            options["shared_temp_directory"] = os.getcwd()
        options.setdefault("silence_logs", logging.CRITICAL)
    return options


def _parameters(*classes: Any) -> list[str]:
    found = (p for c in classes for p in inspect.signature(c.__init__).parameters.values())
    return sorted({p.name for p in found if p.kind != p.VAR_KEYWORD and p.name != "self"})


def check(profile: Profile) -> str | None:
    """Check the options against the real class, without starting it. Returns any job script."""
    manager = manager_class(profile)
    options = arguments(profile)
    if profile.kind in ("gateway", "class"):  # these take any keyword, and judge it themselves
        return None
    batch = profile.kind in BATCH_SYSTEMS
    classes = [manager, *(manager.job_cls.__mro__[:-1] if batch else ())]
    if profile.kind == "local":
        classes += [getattr(importlib.import_module("distributed"), n) for n in ("Nanny", "Worker")]
    for key in profile.options:
        if key not in (known := _parameters(*classes)):
            raise InputError(unknown(f"option of {manager.__name__}", key, known))
    if not batch:
        return None
    job = {k: v for k, v in options.items() if k in _parameters(*classes[1:])}
    if job.get("security") is True:
        stand_in: Any = Security
        job["security"] = stand_in(tls_ca_file="CA", tls_worker_cert="CERT", tls_worker_key="KEY")
    protocol = "tls" if job.get("security") else "tcp"
    logs = job.pop("log_directory", None)  # the job's class would create it
    try:
        template = manager.job_cls(f"{protocol}://SCHEDULER:PORT", name="WORKER", **job)
        script = str(template.job_script())
    except Exception as error:
        raise InputError(f"{manager.__name__} refuses the options: {describe(error)}") from None
    return redacted(script) + (f"# logs go to {logs}\n" if logs else "")


def check_commands(profile: Profile) -> None:
    """Refuse a batch system that this machine cannot submit to."""
    if profile.kind in BATCH_SYSTEMS:
        command = manager_class(profile).job_cls.submit_command.split()[0]
        if shutil.which(command) is None:
            raise InputError(
                f"{command} is not on the PATH; run on a login node of the cluster, or choose "
                "another profile"
            )
