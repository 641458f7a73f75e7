"""`sweep report`: one HTML page that needs no other file."""

import base64
import json
from collections.abc import Mapping, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import xarray as xr

from sweep.analysis import tables
from sweep.cube.reading import layout_of
from sweep.inference.measures import OVERLAPS
from sweep.views import output, terminal
from sweep.views.plot import plot

FORMATS = (".html", ".htm")
MAX_ROWS = 2000


def _by_method(points: Any) -> tuple[list[str], list[list[object]]]:
    """Only points where every seed has a solution: elsewhere the mean is biased."""
    header = [
        "method",
        "points compared",
        "median from cavity",
        "largest",
        "median from replica",
        "seeds without solution",
    ]
    rows: list[list[object]] = []
    for name, group in points.groupby("method"):
        fair = group[group.no_solution == 0]
        cavity, replica = (fair[f"epsilon_deviation_{t}"].dropna() for t in ("cavity", "replica"))
        sizes = (cavity.median(), cavity.abs().max(), replica.median())
        figures = [
            terminal.figure(x, f) for x, f in zip(sizes, ("+.1%", ".1%", "+.1%"), strict=True)
        ]
        rows.append([name, len(cavity), *figures, group.no_solution.sum()])
    return header, rows


def report(cube: xr.Dataset, states: Sequence[Mapping[str, Any]], path: Path) -> None:
    """`states` has the status of each of the cube's stores."""
    points, layout = tables.points(cube, ["epsilon"]), layout_of(cube)
    figures = {
        y: base64.b64encode(plot(cube, y=y)._repr_png_()).decode()
        for y in (*reversed(OVERLAPS), *layout.measures)
    }
    workflow = json.loads(cube.attrs.get("workflow", "{}"))
    template = files("sweep.views").joinpath("report.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    page = environment.from_string(template).render(
        name=workflow.get("name", "sweep"),
        states=states,
        figures=figures,
        by_method=_by_method(points),
        by_point=terminal.agreement(points.head(MAX_ROWS)),
        points=len(points),
        no_theory=json.loads(cube.attrs.get("no_theory", "{}")),
        history=terminal.history,
        place=terminal.place,
        workflow=json.dumps(workflow, indent=2, ensure_ascii=False),
        settings=json.dumps(layout.settings, indent=2),
        provenance=json.loads(cube.attrs["provenance"]),
        format_version=cube.attrs["format_version"],
    )
    with output.replacing(path, FORMATS) as draft:
        draft.write_text(page, encoding="utf-8")
