"""`sweep.score`: how well a fit predicts samples."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from sweep.arrays import Floats, Spins
from sweep.compute.threads import using_cores
from sweep.data.samples import Samples
from sweep.errors import InputError
from sweep.fitting import observations
from sweep.fitting.model import parameters

_BLOCK = 2048


def log_pseudolikelihood(
    spins: Spins, weights: Floats, couplings: Floats, fields: Floats
) -> Floats:
    """For each spin i, Σ_μ w_μ ln P(s_i^μ | the others) = −Σ_μ w_μ ln(1 + e^(−2k^μ))."""
    total = np.zeros(len(fields))
    for start in range(0, len(spins), _BLOCK):
        block = spins[start : start + _BLOCK].astype(float)
        x = -2 * block * (block @ couplings.T + fields)
        total -= weights[start : start + _BLOCK] @ (np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))))
    return total


def _columns(fit: xr.Dataset, data: Samples) -> list[int]:
    """Where the fit's spins are among those of the samples: by name, or else by position."""
    wanted, given = (list(map(str, names)) for names in (fit["row"].values, data.names))
    read = int(fit.attrs.get("spins_read", len(wanted)))
    unnamed = data.names == list(range(len(given)))
    if unnamed and len(given) == len(wanted):
        return list(range(len(given)))
    if set(wanted) <= set(given) and (not unnamed or len(given) == read):
        return [given.index(name) for name in wanted]
    if wanted == list(map(str, range(len(given)))):
        return list(range(len(given)))
    if unnamed:
        raise InputError(
            f"the fit has {len(wanted):,} spins and the samples {len(given):,}; leave out the same "
            "columns as in the fit"
        )
    absent = next(name for name in wanted if name not in given)
    raise InputError(f"the samples lack the fit's spin {absent!r}; give them the same columns")


def _refuse_reversed_levels(fitted: str, scored: str) -> None:
    def values(mapping: str) -> set[str]:
        return {entry.partition(" → ")[0] for entry in mapping.split(", ")}

    if values(fitted) == values(scored) and set(fitted.split(", ")) != set(scored.split(", ")):
        raise InputError(
            f"the fit read its samples as {fitted}, and these are read as {scored}; give the "
            "same levels="
        )


def score(
    fit: xr.Dataset, samples: Any, *, weights: ArrayLike | None = None, **reading: Any
) -> float:
    """The mean log pseudolikelihood of a sample: Σ_i ln P(s_i | the other spins), in nats.

    Higher is better, and guessing gives −N ln 2. To compare methods, score samples that none of
    them was fitted to. `samples`, `weights` and the other keywords are as in `fit`.
    """
    couplings, fields = parameters(fit)
    data = observations.read(samples, reading)
    _refuse_reversed_levels(fit.attrs.get("mapping", ""), data.mapping)
    counts = observations.row_weights(data, weights)
    if not counts.any():
        raise InputError("no sample has a weight above 0")
    with using_cores():
        by_spin = log_pseudolikelihood(
            data.spins[:, _columns(fit, data)], counts, couplings, fields
        )
    return float(by_spin.sum() / counts.sum())
