"""Times and sizes, written for people."""


def clock(seconds: float) -> str:
    """A time, to the precision that a person wants."""
    for limit, unit, name in ((100, 1, "s"), (6000, 60, "min"), (172_800, 3600, "h")):
        if seconds < limit:
            return f"{seconds / unit:.{int(seconds < 10 * unit)}f} {name}"
    return f"{seconds / 86_400:,.1f} days"


def format_bytes(size: float) -> str:
    """A size in binary units.

    >>> format_bytes(1_500_000)
    '1.43 MiB'
    """
    for power, prefix in ((50, "Pi"), (40, "Ti"), (30, "Gi"), (20, "Mi"), (10, "ki")):
        if size >= 0.9 * 2**power:
            return f"{size / 2**power:.2f} {prefix}B"
    return f"{int(size)} B"
