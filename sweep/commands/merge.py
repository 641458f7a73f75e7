"""`sweep merge`."""

from argparse import Namespace

from sweep.commands.shared import Add, note

JOB = "join shards, or cubes that grew apart, cell by cell"


def declare(add: Add) -> None:
    add("sources", metavar="SOURCE", nargs="+", help="cubes, or copies of cubes; only read")
    add("--into", metavar="STORE", required=True, help="the cube to fill, which may be new")


def execute(arguments: Namespace) -> int:
    from sweep.engine.merge import merge_cubes

    merged = merge_cubes(arguments.sources, arguments.into)
    if merged.disagreeing:
        note(f"error: {merged.disagreement()}")
    return int(merged.disagreeing > 0)
