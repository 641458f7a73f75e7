"""`sweep plot`."""

from argparse import Namespace

import sweep
from sweep.commands.shared import STORES, Add, beside_store, opened

JOB = "draw the means over seeds beside the theory"


def declare(add: Add) -> None:
    add("stores", **STORES)
    add("--out", metavar="FILE", help=".png, .pdf or .svg (default: a .png beside the store)")
    add("--x", help="alpha, q_star, n_spins, delta, gamma, l1 or method (default: what varies)")
    add("--y", default="epsilon", help="epsilon (default), R, q, a measure or a diagnostic")


def execute(arguments: Namespace) -> int:
    from sweep.views import output, style

    output.check(path := beside_store(arguments, ".png"), style.FORMATS)
    style.save(sweep.plot(opened(arguments), arguments.x, arguments.y), path)
    print(f"wrote {path}")
    return 0
