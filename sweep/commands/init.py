"""`sweep init`."""

import shlex
from argparse import Namespace
from importlib.resources import files
from pathlib import Path

from sweep.commands.shared import Add
from sweep.errors import InputError, SweepError, unknown

JOB = "write a workflow and cluster.yaml into the current folder"


def declare(add: Add) -> None:
    add("name", nargs="?", metavar="NAME", help="a bundled one (default: quickstart), or a new one")
    add("--like", metavar="FIT", help="simulate the model that `sweep fit --out FIT` wrote")
    add("--list", action="store_true", help="list the bundled workflows")


def _bundle() -> Path:
    """A wheel carries the workflows within the package; a checkout has them beside it."""
    packaged = Path(str(files("sweep"))) / "bundled"
    return packaged if packaged.is_dir() else packaged.parents[1]


def _copy(source: Path) -> None:
    if (copy := Path(source.name)).exists():
        print(f"kept {copy}")
        return
    try:
        copy.write_bytes(source.read_bytes())
    except OSError as error:
        raise SweepError(f"cannot write {copy}: {error.strerror}") from None
    print(f"wrote {copy}")


def execute(arguments: Namespace) -> int:
    workflows = {path.stem: path for path in sorted(_bundle().glob("workflows/*.yaml"))}
    if arguments.list:
        for name, path in workflows.items():
            print(f"{name:<22}{path.read_text(encoding='utf-8').splitlines()[0].lstrip('# ')}")
        return 0
    if arguments.like is not None:
        if arguments.name is None:
            raise InputError("name the new workflow, as in `sweep init mine --like FIT`")
        from sweep.fitting.like import workflow_like

        target = workflow_like(arguments.like, arguments.name)
        print(f"wrote {target}, with the true model beside it")
    else:
        name = (arguments.name or "quickstart").removesuffix(".yaml")
        if name not in workflows:
            raise InputError(unknown("workflow", name, workflows))
        target = Path(f"{name}.yaml")
        if target.exists() and target.read_bytes() != workflows[name].read_bytes():
            raise InputError(f"{target} exists, with other contents; move it away first")
        _copy(workflows[name])
    _copy(_bundle() / "cluster.yaml")
    print(f"next: sweep run {shlex.quote(str(target))}")
    return 0
