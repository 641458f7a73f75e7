"""`sweep init`."""

from argparse import Namespace
from importlib.resources import files
from pathlib import Path

from sweep.commands.shared import Add
from sweep.errors import InputError, SweepError, unknown

JOB = "write a bundled workflow and cluster.yaml into the current folder"


def declare(add: Add) -> None:
    add("name", nargs="?", default="quickstart", metavar="NAME", help="default: quickstart")
    add("--list", action="store_true", help="list the bundled workflows")


def _bundle() -> Path:
    """A wheel carries the workflows within the package; a checkout has them beside it."""
    packaged = Path(str(files("sweep"))) / "bundled"
    return packaged if packaged.is_dir() else packaged.parents[1]


def execute(arguments: Namespace) -> int:
    workflows = {path.stem: path for path in sorted(_bundle().glob("workflows/*.yaml"))}
    if arguments.list:
        for name, path in workflows.items():
            print(f"{name:<22}{path.read_text(encoding='utf-8').splitlines()[0].lstrip('# ')}")
        return 0
    name = arguments.name.removesuffix(".yaml")
    if name not in workflows:
        raise InputError(unknown("workflow", name, workflows))
    target = Path(f"{name}.yaml")
    if target.exists() and target.read_bytes() != workflows[name].read_bytes():
        raise InputError(f"{target} exists, with other contents; move it away first")
    for source in (workflows[name], _bundle() / "cluster.yaml"):
        if (copy := Path(source.name)).exists():
            print(f"kept {copy}")
            continue
        try:
            copy.write_bytes(source.read_bytes())
        except OSError as error:
            raise SweepError(f"cannot write {copy}: {error.strerror}") from None
        print(f"wrote {copy}")
    print(f"next: sweep run {target}")
    return 0
