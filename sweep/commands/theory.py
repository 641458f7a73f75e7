"""`sweep theory`."""

import json
import math
from argparse import Namespace
from typing import Any

import sweep
from sweep.commands.shared import METHOD, Add, note
from sweep.errors import InputError

JOB = "print predicted values, with no simulation"


def declare(add: Add) -> None:
    add("methods", nargs="*", metavar="METHOD", help=f"{METHOD} (default: all presets)")
    add("--method", action="append", default=[], metavar="M", help="another way to give a METHOD")
    add("--alpha", nargs="+", required=True, metavar="A", help="samples per spin")
    add("--q-star", nargs="+", required=True, metavar="Q", help="variance of the true couplings")
    add("--theory", choices=("replica", "cavity"), help="default: both")
    add("--json", action="store_true", help="print JSON")


def _numbers(words: list[str], option: str) -> list[float]:
    try:
        return [float(part) for word in words for part in word.split(",") if part]
    except ValueError as error:
        raise InputError(f"{option} takes numbers ({error})") from None


def execute(arguments: Namespace) -> int:
    from sweep.methods.method import PRESETS, expand
    from sweep.theory.predict import QUANTITIES
    from sweep.theory.spectra import THEORIES
    from sweep.views import terminal
    from sweep.workflow.document import parse_value

    entries = [parse_value(text, "the method") for text in arguments.methods + arguments.method]
    alpha, q_star = _numbers(arguments.alpha, "--alpha"), _numbers(arguments.q_star, "--q-star")
    rows: list[dict[Any, Any]] = []
    for method in [method for entry in entries or PRESETS for method in expand(entry)]:
        for name in [arguments.theory] if arguments.theory else THEORIES:
            predicted = sweep.predict(method, alpha, q_star, name)
            rows += predicted.to_dataframe().reset_index().to_dict("records")
        if reason := predicted.attrs.get("no_theory"):
            note(f"{method.name}: {reason}")
    keys = ["method", "theory", "alpha", "q_star", *QUANTITIES]
    if arguments.json:
        absent = [{k: None for k in QUANTITIES if math.isnan(row[k])} for row in rows]
        print(
            json.dumps(
                [{k: row[k] for k in keys} | a for row, a in zip(rows, absent, strict=True)],
                indent=2,
            )
        )
    else:
        cells = [
            [r["method"], r["theory"], *(terminal.figure(r[k], ".6g") for k in keys[2:])]
            for r in rows
        ]
        print(terminal.table(keys, cells, left=2))
    return 0
