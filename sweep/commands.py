"""What each command does. Each imports only what it needs, and returns its exit status."""

import json
import math
import sys
from argparse import Namespace
from importlib.resources import files
from pathlib import Path
from typing import Any

import sweep
from sweep import checks
from sweep.errors import InputError, SweepError, unknown


def _note(text: str) -> None:
    print(text, file=sys.stderr)


def _bundle() -> Path:
    """A wheel carries the workflows within the package; a checkout has them beside it."""
    packaged = Path(str(files("sweep"))) / "bundled"
    return packaged if packaged.is_dir() else packaged.parents[1]


def init(arguments: Namespace) -> int:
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


def run(arguments: Namespace) -> int:
    from sweep.analysis.tables import points
    from sweep.engine.estimate import describe_run
    from sweep.engine.runner import Run
    from sweep.views import terminal

    spec = sweep.Spec.load(arguments.spec, arguments.set)
    keys = ("store", "cluster", "profile", "workers", "max_time", "add_seeds")
    job = Run(spec, **{key: getattr(arguments, key) for key in keys})
    if arguments.dry_run:
        print(describe_run(job))
        return 0
    outcomes = job.execute()
    for outcome in outcomes:
        store = outcome.location
        if len(spec.alpha) * len(spec.q_star) * len(spec.methods) > terminal.MAX_ROWS:
            print(f"{store} has too many points to list; use sweep plot, report or export")
        else:
            table = points(sweep.open_cube(store.url), ["epsilon"])
            mine = table.alpha.isin(spec.alpha) & table.q_star.isin(spec.q_star)
            mine &= table.method.isin([method.name for method in spec.methods])
            print(terminal.table(*terminal.agreement(table[mine])))
        if outcome.failed:
            _note(
                f"error: {outcome.failed:,} cells failed; `sweep status {store}` says why, "
                "and the next run retries them"
            )
    return int(any(outcome.failed for outcome in outcomes))


def status(arguments: Namespace) -> int:
    from sweep.views import terminal

    state = sweep.status(arguments.store)
    print(
        json.dumps(state, indent=2) if arguments.json else terminal.status(arguments.store, state)
    )
    return 0


def _cube(arguments: Namespace) -> Any:
    """The stores' cube, refused if it is damaged: these outputs get published."""
    from sweep.cube import audit, store
    from sweep.cube.location import Location

    for name in arguments.stores:
        audit.refuse_damage(store.require(Location.of(name)))
    return sweep.open_cube(arguments.stores if arguments.stores[1:] else arguments.stores[0])


def _out(arguments: Namespace, suffix: str) -> Path:
    store = arguments.stores[0].rstrip("/")
    beside = Path(store.rpartition("/")[2] if "://" in store else store)
    return Path(arguments.out or f"{str(beside).removesuffix('.zarr')}{suffix}")


def plot(arguments: Namespace) -> int:
    from sweep.views import output, style

    output.check(path := _out(arguments, ".png"), style.FORMATS)
    style.save(sweep.plot(_cube(arguments), arguments.x, arguments.y), path)
    print(f"wrote {path}")
    return 0


def report(arguments: Namespace) -> int:
    from sweep.views import output, report

    output.check(path := _out(arguments, ".html"), report.FORMATS)
    report.report(_cube(arguments), [sweep.status(store) for store in arguments.stores], path)
    print(f"wrote {path}")
    return 0


def export(arguments: Namespace) -> int:
    from sweep.views import export, output

    output.check(path := Path(arguments.out), export.FORMATS, overwrite=arguments.force)
    export.export(_cube(arguments), path, over_seeds=arguments.summary)
    print(f"wrote {path}")
    return 0


def _numbers(words: list[str], option: str) -> list[float]:
    try:
        return [float(part) for word in words for part in word.split(",") if part]
    except ValueError as error:
        raise InputError(f"{option} takes numbers ({error})") from None


def theory(arguments: Namespace) -> int:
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
            _note(f"{method.name}: {reason}")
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


def verify(arguments: Namespace) -> int:
    from sweep.engine.verify import verify

    workflow = sweep.Spec.load(arguments.workflow) if arguments.workflow else None
    found = verify(
        arguments.store, cells=arguments.cells, repair=arguments.repair, workflow=workflow
    )
    print(f"checked {found.checked:,} finished cells, and recomputed {found.recomputed:,}")
    for kind, lines in (("note", found.notes), ("damage", found.damage), ("drift", found.drift)):
        for line in lines[:50]:
            print(f"{kind}: {line}")
    if found.damage and arguments.repair:
        print(
            f"repaired: {found.marked:,} more cells are pending; `sweep run` redoes what is missing"
        )
    elif found.damage:
        print(f"to mark the damaged cells to be redone: sweep verify {arguments.store} --repair")
    if found.drift:
        print("this installation does not reproduce the cube; do not extend the cube with it")
    if not (found.damage or found.drift):
        print("no damage and no drift")
    return int(bool(found.drift or (found.damage and not arguments.repair)))


def fit(arguments: Namespace) -> int:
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
    result = sweep.fit(
        arguments.data,
        parse_value(arguments.method, "--method") if arguments.method else None,
        fields=not arguments.no_fields,
        **{key: getattr(arguments, key) for key in keys},
    )
    print(fits.describe(result, top))
    if out:
        fits.write(result, out, as_edges=arguments.edges)
        _note(f"wrote {out}" + f" and {fits.fields_path(out)}" * is_csv)
    if arguments.heat_map:
        style.save(sweep.heat_map(result), Path(arguments.heat_map))
        _note(f"wrote {arguments.heat_map}")
    return int(not result.converged.all() or result.attrs.get("check") == "failed")
