"""Checks a fit: samples the fitted model, and compares its moments with the data's."""

import numpy as np
import xarray as xr

from sweep.arrays import Floats
from sweep.inference.design import Design
from sweep.model.sampler import sample

SAMPLES = (2_000, 20_000)
SWEEPS = 300
# In units of sampling noise; a model that is right gives about 1 or less.
MAX_DEVIATION = 2.0


def check(design: Design, couplings: Floats, fields: Floats, seed: int) -> xr.Dataset:
    """Means and connected correlations of data and model, with their rms deviation in noise."""
    count, n = int(np.clip(design.total, *SAMPLES)), design.n_spins
    symmetric = (couplings + couplings.T) / 2
    model = Design(sample(symmetric, count, seed=seed, sweeps=SWEEPS, fields=fields))
    sources = {"data": design, "model": model}
    chi = {name: source.scatter / source.total for name, source in sources.items()}
    variance = (np.diag(chi["data"]) + np.diag(chi["model"])) / 2 + 1 / count
    noise, pairs = 1 / design.total + 1 / count, np.triu_indices(n, 1)
    squares = {
        "means": (design.means - model.means) ** 2 / variance,
        "correlations": ((chi["data"] - chi["model"]) ** 2 / np.outer(variance, variance))[pairs],
    }
    deviations = {f"check_{k}": float(np.sqrt(v.mean() / noise)) for k, v in squares.items()}
    return xr.Dataset(
        {f"{name}_means": ("row", source.means) for name, source in sources.items()}
        | {f"{name}_correlations": (("row", "column"), value) for name, value in chi.items()},
        attrs=deviations
        | {"check": "passed" if max(deviations.values()) < MAX_DEVIATION else "failed"},
    )
