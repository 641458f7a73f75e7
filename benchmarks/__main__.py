"""`make bench [ONLY="sampler solvers"]`: prints each benchmark as a Markdown table."""

import importlib
import platform
import sys

from sweep import provenance

NAMES = ("compilation", "sampler", "solvers", "lasso", "sweeps", "cells", "sizes", "overheads")

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"unknown benchmark {unknown.pop()}; choose from {', '.join(NAMES)}")
    print(platform.machine(), provenance.versions())
    for name in sys.argv[1:] or NAMES:
        module = importlib.import_module(f"benchmarks.{name}")
        print(f"\n{module.__doc__}\n")
        for number, row in enumerate(module.rows()):
            print("| " + " | ".join(map(str, row)) + " |", flush=True)
            if number == 0:
                print("|" + " --- |" * len(row))
