"""`sweep plot`: any cube, with axes and panels chosen from what varies in it."""

import math
import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from sweep.analysis import tables
from sweep.errors import InputError, unknown
from sweep.theory.spectra import THEORIES
from sweep.views import style
from sweep.views.style import Picture

GRID_AXES = ("alpha", "q_star", "n_spins")
# Settings that can stand on the x axis, with their columns in the table.
SETTINGS = {"delta": "delta", "gamma": "gamma_setting", "l1": "l1"}
X_AXES = (*GRID_AXES, *SETTINGS, "method")
MAX_PANELS = 12
MAX_SERIES = 24


def _family(name: str, setting: str) -> str:
    """A method's name without one setting: ridge(gamma=2) is of the family ridge."""
    name = re.sub(rf"(?<=[( ]){setting}=[^,)]*(, )?", "", name)
    return name.replace(", )", ")").removesuffix("()")


def _choose_x(table: pd.DataFrame) -> str:
    lengths = {axis: table[axis].nunique() for axis in GRID_AXES}
    for setting, column in SETTINGS.items():
        families = table.method.map({m: _family(m, setting) for m in table.method.unique()})
        lengths[setting] = table.groupby(families)[column].nunique().max()
    best = "alpha" if lengths["alpha"] >= 4 else max(lengths, key=lengths.__getitem__)
    return best if lengths[best] > 1 else "method"


def _thinned(items: list[Any], most: int) -> list[Any]:
    chosen = np.unique(np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int))
    return [items[index] for index in chosen]


def draw_points(panel: Axes, rows: pd.DataFrame, x: str, y: str, look: tuple[Any, str]) -> None:
    """Means with standard errors. A marker is hollow if some seeds have no solution."""
    rows = rows[np.isfinite(rows[y])]
    partial = (rows.no_solution > 0) & (y != "rows_without_solution")
    for part, face in ((rows[~partial], look[0]), (rows[partial], "white")):
        marker: dict[str, Any] = {"marker": look[1], "markersize": 4.5, "markerfacecolor": face}
        error = part[f"{y}_sem"]
        panel.errorbar(part[x], part[y], error, color=look[0], ls="none", elinewidth=0.9, **marker)


def _draw_theory(
    panel: Axes, cube: xr.Dataset, rows: pd.DataFrame, x: str, y: str, colour: Any
) -> set[str]:
    drawn = set()
    for theory in (t for t in THEORIES if f"{y}_{t}" in rows):
        xs, ys = rows[x].to_numpy(), rows[f"{y}_{theory}"].to_numpy()
        if x == "alpha":
            first = rows.iloc[0]
            place = {d: first[d] for d in ("n_spins", "q_star", "method") if d in cube.dims}
            curve = cube[f"{y}_curve"].sel(place).sel(theory=theory).dropna("alpha_curve")
            xs, ys = curve.alpha_curve.to_numpy(), curve.to_numpy()
        if np.isfinite(ys).any():
            drawn.add(theory)
            if x == "method" or len(xs) == 1:
                line: Any = [style.THEORY_LINES[theory]]
                width = 0.3 if x == "method" else 0.05 * xs
                panel.hlines(ys, xs - width, xs + width, colour, line, linewidth=1.1)
            else:
                faint = 1.0 if theory == "cavity" else 0.6
                panel.plot(xs, ys, color=colour, ls=style.THEORY_LINES[theory], lw=1.1, alpha=faint)
    return drawn


def _scale(panel: Axes, rows: pd.DataFrame, x: str, y: str) -> None:
    xs, ys = rows[x], rows[y][np.isfinite(rows[y])]
    if x != "method" and xs.min() > 0 and xs.max() >= 8 * xs.min():
        panel.set_xlim(xs.min() / 1.12, xs.max() * 1.12)
        style.log_axis(panel, "x")
    elif x in SETTINGS and xs.max() >= 30 * (least := xs[xs > 0].min()):  # 0 beside decades
        panel.set_xscale("symlog", linthresh=10 ** math.floor(math.log10(least)))
        panel.xaxis.set_major_formatter("{x:g}")
    if ys.empty:
        reasons = {"count": "infinite here", "no_solution": "no solution here"}
        reasons |= {"failed": "all cells failed"}
        reason = next((t for key, t in reasons.items() if rows[key].any()), "no finished cells yet")
        panel.text(0.5, 0.5, reason, transform=panel.transAxes, ha="center", color="0.4")
        if not np.isfinite(panel.dataLim.bounds).all():  # no theory either, and so no scale
            panel.set(xticks=[], yticks=[])
    elif ys.min() > 0 and ys.max() > 4 * ys.min():
        panel.set_ylim(ys.min() / 1.3, ys.max() * 1.3)
        style.log_axis(panel, "y")
    elif 0 < 2 * ys.max() < panel.get_ylim()[1]:  # theory diverges where solutions end
        panel.set_ylim(0, 2 * ys.max())


def plot(cube: xr.Dataset, x: str | None = None, y: str = "epsilon") -> Picture:
    """Means over seeds with their standard errors, beside both theories.

    `x` is alpha, q_star, n_spins, delta, gamma, l1 or method. Other axes that vary become
    panels. `y` is epsilon, R, q, a measure of the cube, or a diagnostic such as seconds.
    """
    table = tables.points(cube, [y])
    if (x := x or _choose_x(table)) not in X_AXES:
        raise InputError(unknown("x", x, X_AXES))
    column, notes = SETTINGS.get(x, x), []
    if (table := table[table[column].notna()]).empty:
        raise InputError(f"no method of this cube has a number for {x}; choose another x")
    methods = sorted(table.method.unique(), key=_natural)
    table["series"] = table.method.map({m: _family(m, x) if x in SETTINGS else m for m in methods})
    series = sorted(table.series.unique(), key=_natural)
    if len(series) > MAX_SERIES:
        notes.append(f"{MAX_SERIES} of {len(series)} methods")
        series = _thinned(series, MAX_SERIES)
        table = table[table.series.isin(series)]
    table["x"] = table.method.map(series.index) if x == "method" else table[column]
    free = (table.gamma_setting == 0) & (table.l1 == 0)
    split = len(series) > 5 and x in GRID_AXES and 0 < free.sum() < len(table)
    table["group"] = np.where(split & ~free, "regularised", "")
    facets = [axis for axis in GRID_AXES if axis != x]
    groups = list(table.sort_values("x").groupby([*facets, "group"]))
    if len(groups) > MAX_PANELS:
        notes.append(f"{MAX_PANELS} of {len(groups)} panels")
        groups = _thinned(groups, MAX_PANELS)
    columns = 2 if len(groups) == 4 or (split and len(groups) < 8) else 4 if split else 3
    columns = min(columns, len(groups))
    size = (6.4, 4.8) if len(groups) == 1 else (4.8, 4.4 if len(groups) <= columns else 3.6)
    figure, panels = style.canvas(math.ceil(len(groups) / columns), columns, size)
    looks, theories = style.looks(series), set()
    for panel, (values, rows) in zip(panels, groups, strict=False):
        for name, part in rows.groupby("series"):
            draw_points(panel, part, "x", y, looks[str(name)])
            drawn = _draw_theory(panel, cube, part.assign(**{x: part.x}), x, y, looks[str(name)][0])
            theories |= drawn
            if not drawn and x != "method":  # a guide for the eye
                panel.plot(part.x, part[y], color=looks[str(name)][0], ls=":", lw=0.8)
        _scale(panel, rows.assign(**{x: rows.x}), x, y)
        title = [f"{style.SYMBOLS[a]} = {v:.4g}" for a, v in zip(facets, values, strict=False)]
        title += [str(values[-1] or "unregularised")] * bool(split)
        panel.set_title(", ".join(title), fontsize=10)
        panel.set(xlabel=style.LABELS.get(x, ""), ylabel=style.LABELS.get(y, y.replace("_", " ")))
        if x == "method":
            labels = [style.literal(name) for name in series]
            panel.set_xticks(range(len(series)), labels, rotation=30, ha="right", fontsize=8)
    for panel in panels[len(groups) :]:
        panel.set_visible(False)
    keys = [
        style.key(style.literal(s), color=looks[s][0], marker=looks[s][1], ls="") for s in series
    ]
    keys = [] if x == "method" else keys
    keys += [style.key(f"{t} theory", ls=style.THEORY_LINES[t]) for t in sorted(theories)]
    if ((table.no_solution > 0) & (table["count"] > 0)).any() and y != "rows_without_solution":
        keys.append(style.key("some seeds unsolved", marker="o", mfc="white", ls=""))
    if keys:
        longest = max(len(str(entry.get_label())) for entry in keys)
        across = max(1, int(figure.get_figwidth() / (0.7 + 0.068 * longest)))
        figure.legend(
            handles=keys, loc="outside lower center", ncols=across, frameon=False, fontsize=9
        )
    notes += [f"{n:,} cells {key}" for key in ("pending", "failed") if (n := table[key].sum())]
    if infinite := np.isinf(table[y]).sum():
        notes.append(f"{infinite:,} infinite means left out: a true or fitted row is all zero")
    if notes:
        figure.suptitle("; ".join(notes), fontsize=9, color="0.4")
    return figure


def _natural(name: str) -> tuple[int, list[Any]]:
    """Presets in their usual order, then names with their numbers in order."""
    presets = list(style.PRESET_LOOKS)
    parts = re.split(r"(\d+\.?\d*(?:e[-+]\d+)?)", name)
    rank = presets.index(name) if name in presets else len(presets)
    return rank, [float(part) if index % 2 else part for index, part in enumerate(parts)]
