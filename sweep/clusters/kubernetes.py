"""The pods of a Kubernetes cluster.

dask-kubernetes has them call `dask-scheduler` and `dask-worker`, which Dask no longer installs,
and has no option for the scheduler's command. So we hand it a whole specification.
"""

import getpass
import importlib
import json
import os
import uuid
from typing import Any

import dask

from sweep.errors import InputError, describe
from sweep.workflow.profiles import Profile

_COMMANDS = {"dask-scheduler": ["dask", "scheduler"], "dask-worker": ["dask", "worker"]}
# The options that shape the pods, with their names in Dask's configuration.
_POD_OPTIONS = {
    "image": "image",
    "resources": "resources",
    "env": "env",
    "worker_command": "worker-command",
    "scheduler_service_type": "scheduler-service-type",
    "jupyter": "scheduler-jupyter",
}


def arguments(profile: Profile) -> dict[str, Any]:
    """The keyword arguments of `KubeCluster`. A user's own specification is left as it is."""
    library = importlib.import_module("dask_kubernetes.operator.kubecluster.kubecluster")
    options: dict[str, Any] = {"quiet": True} | profile.options
    try:
        if "create_mode" in options:
            options["create_mode"] = library.CreateMode(options["create_mode"])
        if not _configured(options, "custom_cluster_spec", "custom-cluster-spec"):
            options["custom_cluster_spec"] = _specification(profile, library)
    except Exception as error:
        raise InputError(f"KubeCluster refuses the options: {describe(error)}") from None
    return options


def _configured(options: dict[str, Any], key: str, name: str) -> Any:
    return options.get(key, dask.config.get(f"kubernetes.{name}", None))


def _specification(profile: Profile, library: Any) -> dict[str, Any]:
    options, unique = profile.options, uuid.uuid4().hex[:8]
    name = options.get("name", "ising-sweep")
    # Two runs with one name would share a cluster, which the first to end would delete.
    if "create_mode" not in options and "{uuid}" not in name:
        name += "-{uuid}"
    name = name.format_map(
        {**os.environ, "uuid": unique} | ({"user": getpass.getuser()} if "{user}" in name else {})
    )
    library.validate_cluster_name(name)
    settings = {key: _configured(options, key, known) for key, known in _POD_OPTIONS.items()}
    if isinstance(settings["env"], dict):  # Kubernetes takes only text
        settings["env"] = {key: str(value) for key, value in settings["env"].items()}
    first = profile.adapt.minimum if profile.adapt else profile.workers or options.get("n_workers")
    # A cluster outlives a client that is killed outright, until it has been idle for this long.
    idle = options.get("idle_timeout", int(profile.wait) + 600)
    made: dict[str, Any] = library.make_cluster_spec(
        name=name, n_workers=first or 1, idle_timeout=idle, **settings
    )
    for role in ("scheduler", "worker"):
        words = made["spec"][role]["spec"]["containers"][0]["args"]
        words[:1] = _COMMANDS.get(words[0], words[:1])
    return made


def shown(options: dict[str, Any]) -> str | None:
    """The specification for `--dry-run`, without the values of variables, which may be secret."""
    if not isinstance(specification := options.get("custom_cluster_spec"), dict):
        return None

    def masked(entry: dict[str, Any]) -> dict[str, Any]:
        return entry | {"value": "***"} if entry.keys() == {"name", "value"} else entry

    return json.dumps(json.loads(json.dumps(specification), object_hook=masked), indent=1)
