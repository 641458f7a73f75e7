"""The options of dask-jobqueue's managers, and the repairs that its job scripts need."""

import functools
import math
import os
import re
import shlex
import sys
from typing import Any

import dask

from sweep.clusters import queues, walltime
from sweep.workflow.profiles import BATCH_SYSTEMS, Profile


def configured(profile: Profile, key: str) -> Any:
    """An option of the profile, or else of Dask's configuration."""
    import dask_jobqueue  # noqa: F401  (adds its defaults to the configuration)

    name = f"jobqueue.{profile.options.get('config_name', profile.kind)}.{key}"
    return profile.options.get(key, dask.config.get(name, None))


def lifetime(profile: Profile) -> float | None:
    """How long a batch job may work, if it is to end before it is killed."""
    if profile.kind not in BATCH_SYSTEMS:
        return None
    limit = walltime.seconds(profile.kind, configured(profile, "walltime"))
    return limit and walltime.usable(limit)


def arguments(profile: Profile, options: dict[str, Any], job_class: Any) -> dict[str, Any]:
    """`options` with our defaults. Without an address, Dask serves HTTP on every interface."""
    extra = [str(word) for word in configured(profile, "worker_extra_args") or []]
    given = " ".join(extra)
    # A worker that retires hands its task back; one that is killed gets the task blamed.
    if (seconds := lifetime(profile)) and "--lifetime" not in given:
        stagger = int(min(0.02 * seconds, 120))
        extra += ["--lifetime", f"{int(seconds) - stagger}s", "--lifetime-stagger", f"{stagger}s"]
    if "--dashboard-address" not in given:
        extra += ["--dashboard-address", "127.0.0.1:0"]
    if "dashboard" not in given:
        extra += ["--no-dashboard"]
    scheduler = {"dashboard_address": "127.0.0.1:0", "allowed_failures": 0}
    options = options | {
        "job_cls": _repaired(job_class),
        "scheduler_options": scheduler | (configured(profile, "scheduler_options") or {}),
        "worker_extra_args": extra,
        "processes": configured(profile, "processes") or configured(profile, "cores"),
        "python": _quoted(configured(profile, "python") or sys.executable),
    }
    if options.get("security") is True and not configured(profile, "shared_temp_directory"):
        options["shared_temp_directory"] = os.getcwd()
    return options


def _quoted(path: str) -> str:
    """Quote a file's name. Anything else, such as `$HOME/python`, is for the job's shell."""
    return shlex.quote(path) if os.path.exists(path) else path


class _QuotedCertificates:
    """A job takes nothing from its `security` but paths, which it joins with spaces."""

    def __init__(self, security: Any) -> None:
        self._security = security

    def get_tls_config_for_role(self, role: str) -> dict[str, Any]:
        files = self._security.get_tls_config_for_role(role)
        return {name: path and _quoted(path) for name, path in files.items()}


@functools.cache
def _repaired(job_class: Any) -> Any:
    kind = job_class.config_name

    class Job(job_class):  # type: ignore[misc]
        slurm_cluster: str | None = None

        def __init__(self, *arguments: Any, security: Any = None, **options: Any) -> None:
            security = security and _QuotedCertificates(security)
            super().__init__(*arguments, security=security, **options)
            if self.job_header:  # HTCondor has none
                log_with_spaces = r"""(?m)^(#\S+ -[eo] )([^"'\n]* [^"'\n]*/[^ \n]*)$"""
                header = re.sub(log_with_spaces, r'\1"\2"', self.job_header)
                skipped = self.job_directives_skip
                added = [d for d in _lacking(kind, self) if not any(s in d for s in skipped)]
                self.job_header: str = "\n".join([header, *added])

        async def _submit_job(self, script: str) -> Any:
            if kind == "lsf" and self.use_stdin:  # dask-jobqueue would discard a refusal's reason
                return await self._call(
                    [f"{self.submit_command} < {shlex.quote(script)}"], shell=True
                )
            answer = await super()._submit_job(script)
            if kind == "slurm":
                self.slurm_cluster = queues.Slurm.cluster_in(answer)
                self.cancel_command = shlex.join(queues.Slurm(self.slurm_cluster).cancel_command())
            return answer

    return Job


def _lacking(kind: str, job: Any) -> list[str]:
    """Directives that dask-jobqueue leaves out, unless the user has given their like."""

    def lacks(pattern: str) -> bool:
        return re.search(pattern, job.job_header) is None

    directives = []
    if kind == "sge":
        if job.worker_cores > 1 and lacks(r"\s-pe\s"):
            directives.append(f"#$ -pe smp {job.worker_cores}")
        if lacks(r"(mem\w*|virtual_free|h_data|h_rss|mfree|\bvf|\bmf)="):
            per_slot = math.ceil(job.worker_memory / job.worker_cores / 2**20)
            directives.append(f"#$ -l mem_free={per_slot}M")
        if lacks(r"\s-S\s"):  # many queues ignore the first line of a script, and run csh
            directives.append("#$ -S /bin/bash")
    if kind == "lsf" and lacks(r"\s-oo?\s"):  # else the output goes by mail, or nowhere
        directives.append("#BSUB -o lsf-%J.out")
    return directives
