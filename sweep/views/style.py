"""The look of all figures: one colour and marker for each method, safe for colour-blind eyes."""

import io
import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from sweep.views.output import replacing

# From the palettes of Okabe and Ito, and of Paul Tol. Markers repeat what the colours say.
PRESET_LOOKS = {
    "optimal": ("#009E73", "o"),
    "pseudolikelihood": ("#D55E00", "s"),
    "interaction_screening": ("#0072B2", "^"),
    "mean_field": ("#000000", "D"),
    "optimal_l2": ("#CC79A7", "P"),
    "pseudolikelihood_l2": ("#E69F00", "X"),
    "interaction_screening_l2": ("#56B4E9", "v"),
    "cavity_optimal": ("#332288", "h"),
}
_OTHER_COLOURS = ("#882255", "#999933", "#777777", "#EE6677", "#6699CC", "#44AA99")
_OTHER_MARKERS = ("o", "s", "^", "D", "v", "p", "<")
THEORY_LINES: dict[str, Any] = {"cavity": "-", "replica": (0, (3, 2))}
FORMATS = (".png", ".pdf", ".svg")
LABELS = {
    "alpha": r"samples per spin, $\alpha = M/N$",
    "q_star": r"coupling strength, $q^*$",
    "n_spins": r"spins, $N$",
    "delta": r"offset, $\delta$",
    "gamma": r"L2 strength, $\gamma$",
    "l1": r"L1 strength, $\lambda$",
    "epsilon": r"reconstruction error, $\varepsilon$",
    "R": r"overlap, $R$",
    "q": r"self-overlap, $q$",
    "q_star_used": r"$q^*$ given to the method",
}
SYMBOLS = {"alpha": r"$\alpha$", "q_star": "$q^*$", "n_spins": "$N$"}


class Picture(Figure):
    """A figure that shows itself in a notebook, without pyplot."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


def canvas(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (4.6, 3.7)
) -> tuple[Picture, list[Axes]]:
    """A figure with panels of `size` inches each."""
    figure = Picture(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False).flat)
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.2, linewidth=0.6)
    return figure, panels


def looks(names: Iterable[str]) -> dict[str, tuple[Any, str]]:
    """(colour, marker) by name. Presets always have their own."""
    others = [name for name in dict.fromkeys(names) if name not in PRESET_LOOKS]
    colours: Any = _OTHER_COLOURS
    if len(others) > len(colours):
        colours = mpl.colormaps["viridis"](np.linspace(0, 0.9, len(others)))
    pairs = zip(colours, itertools.cycle(_OTHER_MARKERS))
    return PRESET_LOOKS | dict(zip(others, pairs, strict=False))


def literal(text: object) -> str:
    """Users' text as it stands: Matplotlib reads $…$ as mathematics, and hides _labels."""
    text = str(text).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def key(label: str, color: Any = "0.35", **style: Any) -> Line2D:
    """An entry for a legend."""
    return Line2D([], [], label=label, color=color, markersize=5, **style)


def log_axis(panel: Axes, which: str) -> None:
    """A logarithmic axis with plain numbers. Call it once the limits are set."""
    axis = getattr(panel, f"{which}axis")
    getattr(panel, f"set_{which}scale")("log")
    low, high = getattr(panel, f"get_{which}lim")()
    steps = (1, 1.5, 2, 3, 4, 6, 8) if high < 12 * low else (1, 2, 5) if high < 500 * low else (1,)
    axis.set_major_locator(ticker.LogLocator(subs=steps))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(ticker.NullFormatter())


def save(figure: Figure, path: Path) -> None:
    with replacing(path, FORMATS) as draft, mpl.rc_context({"pdf.fonttype": 42}):
        dateless = {".pdf": {"CreationDate": None}, ".svg": {"Date": None}}.get(path.suffix.lower())
        figure.savefig(draft, dpi=160, metadata=dateless)
