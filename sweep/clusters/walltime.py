"""Wall times, as each batch system writes them."""

import re

from sweep.errors import InputError

_UNITS = {"d": 86_400, "h": 3600, "m": 60, "s": 1}
# A letter stands for a number of days, hours, minutes or seconds.
_FORMS = {
    "slurm": ("m", "m:s", "h:m:s", "d-h", "d-h:m", "d-h:m:s"),
    "pbs": ("s", "m:s", "h:m:s", "d:h:m:s"),
    "sge": ("s", "h:m:s", "h:m:", "h::", ":m:", ":m:s", "h::s", "::s"),
    "lsf": ("m", "h:m"),
}
_NO_LIMIT = {"slurm": ("unlimited", "infinite", "-1"), "sge": ("infinity",)}


def seconds(kind: str, walltime: object) -> float | None:
    """None if there is no limit.

    >>> seconds("slurm", "30"), seconds("pbs", "30"), seconds("lsf", "4:00")
    (1800.0, 30.0, 14400.0)
    """
    text = str(walltime).strip().lower()
    if walltime is None or kind not in _FORMS or text in _NO_LIMIT.get(kind, ()):
        return None
    if kind == "lsf":
        text = text.partition("/")[0]  # it may name the model of host that the time refers to
    for form in _FORMS[kind]:
        if match := re.fullmatch(re.sub("[dhms]", r"(?P<\g<0>>[0-9]{1,9})", form), text):
            return float(sum(int(n) * _UNITS[u] for u, n in match.groupdict().items())) or None
    example = "04:00" if kind == "lsf" else "04:00:00"
    raise InputError(
        f'{kind} does not read {walltime!r:.40} as a walltime; write four hours as "{example}"'
    )


def usable(limit: float) -> float:
    """The part of a wall time in which to work, which leaves time to start and to stop."""
    return max(limit - min(max(0.05 * limit, 25), 300), limit / 2)
