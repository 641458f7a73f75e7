"""`sweep fit`."""

import argparse
from argparse import Namespace
from pathlib import Path

import sweep
from sweep import checks
from sweep.commands.shared import METHOD, Add, note
from sweep.errors import InputError

JOB = "reconstruct couplings from your own samples"


def declare(add: Add) -> None:
    add("data", metavar="DATA", help="a table in text, or .xlsx, .npy, .npz, .mat, .mtx")
    add("--method", metavar="M", help=f"{METHOD} (default: cross-validated pseudolikelihood)")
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
    add("--drop-constant", action="store_true", help="leave out the columns that never vary")
    add("--levels", metavar="LOW,HIGH", action="append", help="the values of -1 and +1")
    add("--missing", metavar="CODE", action="append", help="a value that means missing, as -99")
    add("--threshold", metavar="T", type=float, help="numbers above T are +1, the others -1")
    add("--ignore", metavar="COLUMN", action="append", default=[], help="leave a column out")
    add("--header", action=argparse.BooleanOptionalAction, help="default: guess")
    add("--variable", metavar="NAME", help="the array or sheet, if the file has several")


def execute(arguments: Namespace) -> int:
    from sweep.views import fits, output
    from sweep.workflow.document import parse_value

    out = Path(arguments.out) if arguments.out else None
    is_csv = out is not None and out.suffix.lower() == ".csv"
    if arguments.edges and not is_csv:
        raise InputError("--edges is a form of CSV; add --out FILE.csv")
    for path in [] if out is None else [out, fits.fields_path(out)] if is_csv else [out]:
        output.check(path, fits.FORMATS, overwrite=arguments.force)
        if path.resolve() == Path(arguments.data).resolve():
            raise InputError(f"{path} is the data file; choose another name for --out")
    if arguments.heat_map:
        from sweep.views import style

        output.check(Path(arguments.heat_map), style.FORMATS)
    top = 10 * (out is None) if arguments.top is None else checks.integer(arguments.top, "--top", 0)
    keys = ["q_star", "seed", "check", "target_error", "counts", "spins_in_rows"]
    keys += ["drop_incomplete", "ignore", "header", "variable"]
    keys += ["drop_constant", "levels", "missing", "threshold"]
    result = sweep.fit(
        arguments.data,
        parse_value(arguments.method, "--method") if arguments.method else None,
        fields=not arguments.no_fields,
        **{key: getattr(arguments, key) for key in keys},
    )
    print(fits.describe(result, top))
    if out:
        fits.write(result, out, as_edges=arguments.edges)
        note(f"wrote {out}" + f" and {fits.fields_path(out)}" * is_csv)
    if arguments.heat_map:
        style.save(sweep.heat_map(result), Path(arguments.heat_map))
        note(f"wrote {arguments.heat_map}")
    return int(not result.converged.all() or result.attrs.get("check") == "failed")
