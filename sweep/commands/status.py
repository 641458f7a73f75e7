"""`sweep status`."""

import json
from argparse import Namespace

import sweep
from sweep.commands.shared import Add

JOB = "counts by status, failures, and the history of runs"


def declare(add: Add) -> None:
    add("store", metavar="STORE")
    add("--json", action="store_true", help="print JSON")


def execute(arguments: Namespace) -> int:
    from sweep.views import terminal

    state = sweep.status(arguments.store)
    print(
        json.dumps(state, indent=2) if arguments.json else terminal.status(arguments.store, state)
    )
    return 0
