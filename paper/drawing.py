"""What the figures share."""

from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from sweep.views import style


def points(
    panel: Axes, x: ArrayLike, y: ArrayLike, error: ArrayLike, look: Any, **more: Any
) -> None:
    colour, marker = look
    panel.errorbar(x, y, error, color=colour, marker=marker, ms=4.5, ls="", elinewidth=0.9, **more)


def theory_line(panel: Axes, x: ArrayLike, y: ArrayLike, theory: str, colour: Any) -> None:
    panel.plot(x, y, color=colour, ls=style.THEORY_LINES[theory], lw=1.2)


def method(data: xr.Dataset, name: str) -> xr.Dataset:
    """`.sel(method=...)` is xarray's own keyword, so the dimension is named in a mapping."""
    return data.sel({"method": name}, drop=True).squeeze(drop=True)


def method_keys(names: list[str]) -> list[Any]:
    looks = style.PRESET_LOOKS
    return [style.key(name, looks[name][0], marker=looks[name][1], ls="") for name in names]


def theory_keys() -> list[Any]:
    return [style.key(f"{name} theory", ls=line) for name, line in style.THEORY_LINES.items()]


def legend(panel: Axes, keys: list[Any], **more: Any) -> None:
    panel.legend(handles=keys, frameon=False, fontsize=8.5, **more)


def mark(panel: Axes, x: float, label: str) -> None:
    """A labelled vertical line."""
    panel.axvline(x, color="0.45", lw=0.9, ls=":")
    place = panel.get_xaxis_transform()
    panel.text(x, 0.02, f" {label}", transform=place, color="0.3", fontsize=9)
