"""`sweep export`."""

from argparse import Namespace
from pathlib import Path

from sweep.commands.shared import STORES, Add, opened

JOB = "write tidy CSV or netCDF"


def declare(add: Add) -> None:
    add("stores", **STORES)
    add("--out", metavar="FILE", required=True, help=".csv or .nc")
    add("--summary", action="store_true", help="means over seeds, in place of the cells")
    add("--force", action="store_true", help="replace FILE if it exists")


def execute(arguments: Namespace) -> int:
    from sweep.views import export, output

    output.check(path := Path(arguments.out), export.FORMATS, overwrite=arguments.force)
    export.export(opened(arguments), path, over_seeds=arguments.summary)
    print(f"wrote {path}")
    return 0
