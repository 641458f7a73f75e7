"""Users' own objectives: finding, checking, identifying and shipping them."""

import importlib
import pickle
import sys
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from sweep.arrays import Floats
from sweep.errors import InputError, describe
from sweep.methods.objectives import Objective

_FUNCTIONS = ("rho", "drho", "d2rho")
_PROBES = np.array([-7.3, -3.1, -1.7, -0.9, -0.4, -0.1, 0, 0.2, 0.5, 0.8, 1.3, 2.1, 3.7, 8.9])


def import_attribute(path: str, folder: Path) -> Any:
    """The object called `module:attribute`, looked for in `folder`, here, then as installed."""
    module, _, attribute = path.partition(":")
    before = list(sys.path)
    sys.path[:0] = [str(folder.absolute()), str(Path.cwd())]
    try:
        importlib.invalidate_caches()
        return getattr(importlib.import_module(module), attribute)
    except Exception as error:
        raise InputError(
            f"cannot import {path!r} ({describe(error)}); put {module}.py beside the workflow "
            "file, or install it"
        ) from None
    finally:
        sys.path[:] = before


def load_objective(path: str, folder: Path) -> "CustomObjective":
    """The objective called `module:attribute`.

    A local module is read anew: it may have been edited, or share its name with another
    workflow's. What was loaded under that name is put back afterwards.
    """
    top = path.partition(":")[0].partition(".")[0]
    importlib.invalidate_caches()
    places = [str(folder.absolute()), str(Path.cwd())]
    local = top not in ("", "sweep", "__main__") and PathFinder.find_spec(top, places)
    names = [name for name in sys.modules if local and name.partition(".")[0] == top]
    loaded = {name: sys.modules.pop(name) for name in names}
    try:
        return CustomObjective(import_attribute(path, folder))
    finally:
        sys.modules.update(loaded)


class CustomObjective(Objective):
    """A user's object, checked, and pickled whole so that workers need not import it."""

    def __init__(self, source: Any) -> None:
        kind = source if isinstance(source, type) else type(source)
        self.name: str = kind.__name__
        if missing := [name for name in _FUNCTIONS if not callable(getattr(source, name, None))]:
            raise InputError(f"objective {self.name} needs the methods {', '.join(missing)}")
        try:
            self._source = source() if isinstance(source, type) else source
            with np.errstate(all="ignore"):
                problem = self._problem()
            self._pickle = _pickled(self._source)
        except Exception as error:
            problem = f"{describe(error)}; it must take NumPy arrays, and be picklable"
        if problem:
            raise InputError(f"objective {self.name}: {problem}")

    def __getstate__(self) -> tuple[str, bytes]:
        return self.name, self._pickle

    def __setstate__(self, state: tuple[str, bytes]) -> None:
        self.name, self._pickle = state
        self._source = pickle.loads(self._pickle)

    def _call(self, function: str, k: Floats) -> Floats:
        # Copies on both sides: the user's code may change its argument, or return a constant.
        value = getattr(self._source, function)(np.array(k))
        return np.array(np.broadcast_to(value, np.shape(k)), dtype=k.dtype, order="C")

    def rho(self, k: Floats) -> Floats:
        return self._call("rho", k)

    def drho(self, k: Floats) -> Floats:
        return self._call("drho", k)

    def d2rho(self, k: Floats) -> Floats:
        return self._call("d2rho", k)

    def fingerprint(self) -> list[float]:
        """Values of ρ', which let a cube notice a changed definition without importing it."""
        return [float(value) for value in self.drho(_PROBES)]

    def _problem(self) -> str | None:
        from scipy.integrate import cumulative_simpson  # slow to import, and rarely needed

        k = np.linspace(-10, 10, 200_001)
        values = {name: self._call(name, k) for name in _FUNCTIONS}
        for name, value in values.items():
            if not np.isfinite(value).all():
                return f"{name} is not finite at k = {k[~np.isfinite(value)][0]:.3g}"
        # Integrals are compared, not differences, so that ρ'' may jump, as Huber's does.
        step = 2_500
        for name, slope in (("rho", "drho"), ("drho", "d2rho")):
            pieces = values[slope][np.arange(0, len(k) - 1, step)[:, None] + np.arange(step + 1)]
            rise = cumulative_simpson(pieces, dx=k[1] - k[0])[:, -1]
            slack = 3e-4 * np.abs(pieces).max(axis=1) + 1e-10 * abs(values["drho"][len(k) // 2])
            slack += 1e-12 * np.abs(values[name][::step][1:])
            if (wrong := np.abs(np.diff(values[name][::step]) - rise) > slack).any():
                place = k[::step][:-1][wrong][0]
                return f"{slope} is not the derivative of {name} near k = {place:.3g}"
        curvature = values["d2rho"]
        if curvature.min() < -1e-12 * np.abs(curvature).max():
            return f"it is not convex: d2rho is negative at k = {k[curvature.argmin()]:.3g}"
        if values["drho"][len(k) // 2] >= 0:
            return "drho(0) must be negative, or the fit turns spins against their fields"
        if curvature.max() <= 0:
            return "it is linear, and so has no minimum"
        return None


def _pickled(source: Any) -> bytes:
    module = sys.modules.get(type(source).__module__)
    installed = {"site-packages", "dist-packages"} & set(
        Path(getattr(module, "__file__", None) or "").parts
    )
    if module is None or installed or module.__name__.partition(".")[0] in ("sweep", "__main__"):
        return bytes(cloudpickle.dumps(source))
    cloudpickle.register_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(source))
    finally:
        cloudpickle.unregister_pickle_by_value(module)
