"""What can be checked of a profile before anything starts. A plain local one loads no manager."""

from sweep.clusters import machine
from sweep.workflow.profiles import Profile


def _needs_a_manager(profile: Profile) -> bool:
    return bool(profile.options) or profile.kind not in ("local", "client")


def check(profile: Profile, task_bytes: int) -> str | None:
    """Refuse a profile that cannot work anywhere. Returns its job script, if it has one."""
    if profile.kind == "local":
        machine.check_memory(task_bytes)
    if not _needs_a_manager(profile):
        return None
    from sweep.clusters import managers

    return managers.check(profile)


def check_can_start(profile: Profile) -> None:
    """Refuse a profile that cannot start from this machine; a dry run leaves this out."""
    if _needs_a_manager(profile):
        from sweep.clusters import managers

        managers.check_commands(profile)
