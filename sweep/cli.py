"""The `sweep` command: its arguments, and its exit status. It imports only the standard library."""

import argparse
import contextlib
import gc
import io
import os
import shlex
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

import sweep
from sweep.background import stopping_on_signals
from sweep.errors import SweepError, SweepWarning, TryAgain, redacted

INTERRUPTED = 130
_EPILOGUE = (
    "exit status: 0 complete; 1 cells failed, or a check failed; 2 bad input; 75 stopped early "
    "or the store is busy, so run again; 130 interrupted"
)
COMMANDS = (
    "init",
    "run",
    "submit",
    "merge",
    "status",
    "plot",
    "report",
    "export",
    "theory",
    "verify",
    "fit",
)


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

    for name in COMMANDS:
        module = import_module(f"sweep.commands.{name}")
        one = commands.add_parser(name, help=module.JOB, description=module.JOB, allow_abbrev=False)
        module.declare(one.add_argument)
    return top


def _say(text: str) -> None:
    with contextlib.suppress(OSError):  # the terminal may have hung up
        print(redacted(text), file=sys.stderr, flush=True)


def _how_to_resume(argv: list[str], arguments: argparse.Namespace, stop: BaseException) -> str:
    if arguments.command != "run":
        return ""
    if not arguments.recompute:  # the old results are gone, and the new ones are to be kept
        pairs = zip(["", *argv], argv, strict=False)
        argv = [w for before, w in pairs if "--recompute" not in (before, w.partition("=")[0])]
    saved = getattr(stop, "results_saved", True) and not hasattr(stop, "__notes__")
    notes = "".join(f"{note} " for note in getattr(stop, "__notes__", ()))
    return f"\n{'Finished cells are saved. ' * saved}{notes}To resume: sweep {shlex.join(argv)}"


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    argv = sys.argv[1:] if argv is None else list(argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # cron's locale may lack α
            stream.reconfigure(errors="backslashreplace")
    arguments = parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("always", SweepWarning)
        warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
        try:
            status: int = import_module(f"sweep.commands.{arguments.command}").execute(arguments)
            sys.stdout.flush()
        except TryAgain as error:
            _say(f"stopped: {error}{_how_to_resume(argv, arguments, error)}")
            return error.exit_status
        except SweepError as error:
            _say(f"error: {error}")
            return error.exit_status
        except KeyboardInterrupt as error:
            _say(f"interrupted{_how_to_resume(argv, arguments, error)}")
            return INTERRUPTED
        except BrokenPipeError:  # as in `sweep status | head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
    return status


def console() -> int:
    """`main`, in a process of its own."""
    if sys.getfilesystemencoding() == "ascii" and "utf8" not in sys._xoptions:
        # As in some batch jobs. File names and arguments must be able to hold any letter.
        words = [sys.executable, "-X", "utf8", *sys.orig_argv[1:]]
        os.execve(sys.executable, words, os.environ | {"PYTHONUTF8": "1"})
    gc.set_threshold(50_000)  # importing the numerical stack makes many objects, and no garbage
    with stopping_on_signals(until_exit=True):
        status = main()
    gc.freeze()  # so that the exit does not look through them all
    return status
