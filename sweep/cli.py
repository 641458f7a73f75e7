"""The `sweep` command: its arguments, and its exit status. It imports only the standard library."""

import argparse
import gc
import io
import os
import shlex
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import sweep
from sweep.errors import SweepError, SweepWarning, TryAgain, redacted

INTERRUPTED = 130
_EPILOGUE = (
    "exit status: 0 complete; 1 cells failed, or a check failed; 2 bad input; 75 stopped early "
    "or the store is busy, so run again; 130 interrupted"
)
_METHOD = "a preset, or settings such as '{objective: pseudolikelihood, gamma: 2}'"


def parser() -> argparse.ArgumentParser:
    """All commands and options."""
    top = argparse.ArgumentParser(
        prog="sweep",
        description="Study how well the inverse Ising problem can be solved.",
        epilog=_EPILOGUE,
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"ising-sweep {sweep.__version__}")
    commands = top.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, job: str) -> Any:
        return commands.add_parser(name, help=job, description=job, allow_abbrev=False).add_argument

    add = command("init", "write a bundled workflow and cluster.yaml into the current folder")
    add("name", nargs="?", default="quickstart", metavar="NAME", help="default: quickstart")
    add("--list", action="store_true", help="list the bundled workflows")

    add = command("run", "compute what the cube lacks, then annotate it with the theory")
    add("spec", metavar="SPEC", help="the workflow file")
    add("--store", metavar="S", help="path or URL of the cube, in place of the workflow's")
    add("--cluster", metavar="FILE", help="cluster profiles (default: ./cluster.yaml, if any)")
    add("--profile", metavar="P", help="which profile (default: the file's default, or local)")
    add("--workers", metavar="N", type=int, help="a fixed number of workers")
    add("--set", metavar="KEY=VALUE", action="append", default=[], help="override a workflow key")
    add("--dry-run", action="store_true", help="print the cells to do, estimates and job script")
    add("--max-time", metavar="T", help="stop cleanly after a time such as 50m, with status 75")
    add("--add-seeds", metavar="K", type=int, default=0, help="if nothing is pending, add K seeds")

    add = command("status", "counts by status, failures, and the history of runs")
    add("store", metavar="STORE")
    add("--json", action="store_true", help="print JSON")

    stores: dict[str, Any] = {"nargs": "+", "metavar": "STORE", "help": "one cube for each size"}
    add = command("plot", "draw the means over seeds beside the theory")
    add("stores", **stores)
    add("--out", metavar="FILE", help=".png, .pdf or .svg (default: a .png beside the store)")
    add("--x", help="alpha, q_star, n_spins, delta, gamma, l1 or method (default: what varies)")
    add("--y", default="epsilon", help="epsilon (default), R, q, a measure or a diagnostic")

    add = command("report", "write one self-contained HTML page")
    add("stores", **stores)
    add("--out", metavar="FILE", help="default: an .html file beside the store")

    add = command("export", "write tidy CSV or netCDF")
    add("stores", **stores)
    add("--out", metavar="FILE", required=True, help=".csv or .nc")
    add("--summary", action="store_true", help="means over seeds, in place of the cells")
    add("--force", action="store_true", help="replace FILE if it exists")

    add = command("theory", "print predicted values, with no simulation")
    add("methods", nargs="*", metavar="METHOD", help=f"{_METHOD} (default: all presets)")
    add("--method", action="append", default=[], metavar="M", help="another way to give a METHOD")
    add("--alpha", nargs="+", required=True, metavar="A", help="samples per spin")
    add("--q-star", nargs="+", required=True, metavar="Q", help="variance of the true couplings")
    add("--theory", choices=("replica", "cavity"), help="default: both")
    add("--json", action="store_true", help="print JSON")

    add = command("verify", "find damaged chunks, and recompute some cells to find drift")
    add("store", metavar="STORE")
    add("--cells", metavar="N", type=int, help="how many to recompute (default: up to 16)")
    add("--repair", action="store_true", help="mark damaged cells, for the next run to redo")
    add("--workflow", metavar="SPEC", help="supplies a user's own objective or matrix")

    add = command("fit", "reconstruct couplings from your own samples")
    add("data", metavar="DATA", help="CSV, TSV, text, gzip, .npy, .npz, .mat or .xlsx")
    add("--method", metavar="M", help=f"{_METHOD} (default: cross-validated pseudolikelihood)")
    add("--out", metavar="FILE", help=".csv, .nc or .zarr")
    add("--edges", action="store_true", help="write the CSV as an edge list, not a matrix")
    add("--force", action="store_true", help="replace FILE if it exists")
    add("--heat-map", metavar="FILE", help="draw the couplings, as .png, .pdf or .svg")
    add("--top", metavar="K", type=int, help="print the K strongest pairs (10 if no --out)")
    add("--check", action="store_true", help="sample the fitted model, and compare with the data")
    add("--q-star", metavar="Q", type=float, help="for methods that need it (default: estimate)")
    add("--target-error", metavar="E", type=float, help="say how many samples would reach E")
    add("--no-fields", action="store_true", help="hold the fields at zero")
    add("--seed", metavar="N", type=int, default=0, help="for cross-validation and the check")
    add("--counts", metavar="COLUMN", nargs="?", const=True, help="the column of counts")
    add("--spins-in-rows", action="store_true", help="each row is a spin, each column a sample")
    add("--drop-incomplete", action="store_true", help="drop the rows that have missing values")
    add("--ignore", metavar="COLUMN", action="append", default=[], help="leave a column out")
    add("--header", action=argparse.BooleanOptionalAction, help="default: guess")
    add("--variable", metavar="NAME", help="the array or sheet, if the file has several")
    return top


def _say(text: str) -> None:
    print(redacted(text), file=sys.stderr, flush=True)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    argv = sys.argv[1:] if argv is None else list(argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # cron's locale may lack α
            stream.reconfigure(errors="backslashreplace")
    arguments = parser().parse_args(argv)
    resume = ""
    if arguments.command == "run":
        resume = f"\nFinished cells are saved. To resume: sweep {shlex.join(argv)}"
    with warnings.catch_warnings():
        warnings.simplefilter("always", SweepWarning)
        warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
        try:
            from sweep import commands

            status: int = getattr(commands, arguments.command)(arguments)
            sys.stdout.flush()
        except TryAgain as error:
            _say(f"stopped: {error}{resume}")
            return error.exit_status
        except SweepError as error:
            _say(f"error: {error}")
            return error.exit_status
        except KeyboardInterrupt:
            _say(f"interrupted{resume}")
            return INTERRUPTED
        except BrokenPipeError:  # as in `sweep status | head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
    return status


def console() -> int:
    """`main`, in a process of its own."""
    gc.set_threshold(50_000)  # importing the numerical stack makes many objects, and no garbage
    return main()
