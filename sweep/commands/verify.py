"""`sweep verify`."""

from argparse import Namespace

import sweep
from sweep.commands.shared import Add

JOB = "find damaged chunks, and recompute some cells to find drift"


def declare(add: Add) -> None:
    add("store", metavar="STORE")
    add("--cells", metavar="N", type=int, help="how many to recompute (default: up to 16)")
    add("--repair", action="store_true", help="mark damaged cells, for the next run to redo")
    add("--workflow", metavar="SPEC", help="supplies your own code, or a matrix from a file")


def execute(arguments: Namespace) -> int:
    from sweep.engine.verify import verify

    workflow = sweep.Spec.load(arguments.workflow) if arguments.workflow else None
    found = verify(
        arguments.store, cells=arguments.cells, repair=arguments.repair, workflow=workflow
    )
    print(f"checked {found.checked:,} finished cells, and recomputed {found.recomputed:,}")
    for kind, lines in (("note", found.notes), ("damage", found.damage), ("drift", found.drift)):
        for line in lines[:50]:
            print(f"{kind}: {line}")
    if arguments.repair and (found.damage or found.recovered):
        print(
            f"repaired: {found.marked:,} more cells are pending, and {found.recovered:,} are "
            "finished again; `sweep run` redoes what is missing"
        )
    elif found.damage:
        print(found.remedy)
    if found.drift:
        print("this installation does not reproduce the cube; do not extend the cube with it")
    if not (found.damage or found.drift):
        print("no damage and no drift")
    return int(bool(found.drift or (found.damage and not arguments.repair)))
