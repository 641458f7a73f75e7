"""Error against cost: the ranking of the methods as a figure and as a table."""

import numpy as np
import pandas as pd
import xarray as xr

from sweep.analysis.ranking import cost_name, ranking
from sweep.views import style, terminal


def error_against_cost(cube: xr.Dataset, y: str) -> style.Drawn:
    """One marker for each method. A line joins the full ones that none beats on both counts."""
    notes: list[str] = []
    table = ranking(cube, y)
    column = "ratio" if table.ratio.notna().any() else "gap"
    placed = table[table[column].notna() & (table.seconds > 0)]
    if len(placed) > style.MAX_METHODS:
        notes.append(f"the first {style.MAX_METHODS} of {len(placed):,} methods")
    placed = placed.head(style.MAX_METHODS)
    if absent := int((table.competes == 0).sum()):
        notes.append(f"{absent:,} of {len(table):,} methods compete at no point")
    if cost_name(cube) == "seconds":
        notes.append("times include shared work; the measure fit_seconds times each method alone")
    figure, (panel,) = style.panel_grid(1)
    measured = "over the best method's (median)" if column == "ratio" else "behind the best (mean)"
    panel.set(xlabel=style.label(cost_name(cube) or "seconds"))
    panel.set(ylabel=f"{style.label(y)}\n{measured}")
    if placed.empty:
        style.say(panel, "no method has both an error and a time")
        return figure, [], notes

    partial = placed.competes < table.competes.max()
    by_cost = placed[~partial].sort_values(["seconds", column])
    front = by_cost[by_cost[column] < by_cost[column].cummin().shift(fill_value=np.inf)]
    panel.step(front.seconds, front[column], where="post", color="0.75", lw=1, zorder=1)
    looks, keys = style.looks(style.in_order(table.index)), []
    for place, name in enumerate(placed.index, 1):
        (colour, marker), row = looks[name], placed.loc[name]
        face, size = "white" if partial[name] else colour, style.marker_size(marker, 7)
        panel.plot(row.seconds, row[column], color=colour, marker=marker, ms=size, mfc=face)
        keys.append(style.key(f"{place}. {style.literal(name)}", colour, marker=marker, ls=""))
    panel.set_xlim(placed.seconds.min() / 2, placed.seconds.max() * 2)
    style.log_axis(panel, "x")
    if column == "ratio" and placed.ratio.max() > 3:
        panel.set_ylim(0.9, placed.ratio.max() * 1.2)
        style.log_axis(panel, "y")
    if partial.any():
        keys.append(style.key("competes at fewer points", marker="o", mfc="white", ls=""))
    return figure, keys, notes


def rows(table: pd.DataFrame) -> tuple[list[str], list[list[object]]]:
    """The result of `ranking` as a header and rows of text."""
    column, form = ("ratio", ".3f") if table.ratio.notna().any() else ("gap", ".3g")
    header = ["method", "mean place", "wins", "ties", "competes at", f"{column} to best", "seconds"]
    return header, [
        [
            name,
            terminal.figure(row["place"], ".1f"),
            row["wins"],
            row["ties"],
            f"{row['competes']} of {row['points']}",
            terminal.figure(row[column], form),
            terminal.figure(row["seconds"], ".2g"),
        ]
        for name, row in table.to_dict("index").items()
    ]
