"""`sweep.fit` and `sweep.estimate_q_star`."""

import json
import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from sweep import checks, provenance
from sweep.arrays import Floats
from sweep.compute.threads import using_cores
from sweep.data.samples import Samples, read_samples
from sweep.errors import InputError, SweepWarning
from sweep.fitting import degeneracy, moments
from sweep.fitting.cross_validation import choose_gamma
from sweep.fitting.outlook import outlook
from sweep.inference.design import Design, RowState
from sweep.inference.q_star import Estimate, estimate
from sweep.inference.reconstruct import Reconstruction, reconstruct
from sweep.methods.method import ESTIMATORS, Method, MethodLike, as_method

DEFAULT_METHOD = {"objective": "pseudolikelihood", "gamma": "cv", "symmetrize": True}
# Beyond this, one coupling alone fixes a pair of spins in all but 1 of 20,000 samples.
HUGE_COUPLING = 5.0


def _design(samples: Samples, weights: ArrayLike | None, fields: bool) -> tuple[Design, Floats]:
    """Distinct samples with their summed weights, so that neither order nor repetition matters.

    Also the observations behind each: a row's weight, to the nearest whole number above 0.
    """
    counts = np.ones(len(samples.spins)) if samples.counts is None else samples.counts
    if weights is not None:
        try:
            given = np.asarray(weights, dtype=float)
        except (TypeError, ValueError):
            raise InputError("weights must be numbers; for a column of them, use counts=") from None
        if given.shape != samples.rows.shape or not (np.isfinite(given) & (given >= 0)).all():
            raise InputError(f"weights must be {len(samples.rows):,} finite numbers, none negative")
        counts = counts * given[samples.rows]
    if np.count_nonzero(counts) < 2:
        raise InputError("fewer than 2 samples have a weight above 0; more are needed")
    spins, counts = samples.spins[counts > 0], counts[counts > 0]
    packed = np.ascontiguousarray(np.packbits(spins > 0, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    sums, repeats = (np.bincount(which, c) for c in (counts, np.maximum(np.round(counts), 1)))
    return Design(spins[first], sums.astype(float), fields), repeats.astype(float)


def _read(samples: Any, options: dict[str, Any]) -> Samples:
    return samples if isinstance(samples, Samples) else read_samples(samples, **options)


def estimate_q_star(
    samples: Any,
    estimator: str = "correlations",
    *,
    theory: str = "cavity",
    weights: ArrayLike | None = None,
) -> Estimate:
    """q* from samples alone: `value` and `error`, or NaN with the `reason`.

    `estimator` is correlations, calibration, slope or overlap; the last two use `theory`.
    """
    with using_cores():
        design, _ = _design(_read(samples, {}), weights, fields=False)
        return estimate(design, estimator, theory)


def _q_star(design: Design, method: Method, given: float | None) -> tuple[float, dict[str, Any]]:
    if not method.needs_q_star:
        return math.nan, {}
    if given is not None:
        return given, {"q_star": given, "q_star_source": "given"}
    found = estimate(design, method.estimate_q_star or ESTIMATORS[0])
    if found.reason:
        raise InputError(
            f"{method.name} needs q*, and it cannot be estimated: {found.reason}. Give it with "
            "--q-star, or use the default method"
        )
    source = f"estimated by {found.estimator}"
    return found.value, {
        "q_star": found.value,
        "q_star_error": found.error,
        "q_star_source": source,
    }


def _weight_concerns(design: Design) -> list[str]:
    """Weights that can hardly be repetitions give a wrong M, and so a wrong γ and error."""
    taken = f"the weights sum to {design.total:.3g}, which is taken as the number of samples"
    if design.total < 0.5 * len(design.matrix):
        return [f"{taken}; if they are shares, multiply them by that number"]
    # Where most patterns are never seen, real counts include some that were seen once or twice.
    if design.weights.min() >= 5 and math.log2(len(design.matrix)) < design.n_spins - 1:
        return [f"{taken}; if they are a survey's weights, divide them by their mean"]
    return []


def _concerns(found: Reconstruction, names: list[str]) -> list[str]:
    concerns = []
    for state, text in (
        (RowState.NO_SOLUTION, "have no solution, as other spins predict them without error"),
        (RowState.FAILED, "did not converge"),
    ):
        if rows := [names[i] for i in np.flatnonzero(found.state == state)]:
            shown = ", ".join(rows[:8]) + ", ..." * (len(rows) > 8)
            concerns.append(
                f"{len(rows)} rows {text}, and are NaN ({shown}); {degeneracy.REGULARISE}"
            )
    size = np.nan_to_num(np.abs(found.couplings))
    if size.max() > HUGE_COUPLING:
        i, j = np.unravel_index(size.argmax(), size.shape)
        concerns.append(
            f"the coupling of {names[i]} and {names[j]} is huge ({found.couplings[i, j]:.3g}), "
            "and the data barely limit it; regularise more"
        )
    return concerns


def fit(
    samples: Any,
    method: MethodLike | None = None,
    *,
    q_star: float | None = None,
    weights: ArrayLike | None = None,
    fields: bool = True,
    seed: int = 0,
    check: bool = False,
    target_error: float | None = None,
    **reading: Any,
) -> xr.Dataset:
    """`couplings` K (N, N) and `fields` h (N), from a file's path, an array or a data frame.

    The default method is symmetrised pseudolikelihood, with γ chosen by cross-validation from
    `seed`. `weights` count as repetitions. `check` samples the fitted model and compares it
    with the data. Other keywords are those of `read_samples`. The attributes say how the
    spins were read, and what error the theory expects.
    """
    chosen = as_method(DEFAULT_METHOD if method is None else method)
    q_star = None if q_star is None else checks.number(q_star, "q_star")
    target = None if target_error is None else checks.number(target_error, "target_error")
    seed, data = checks.integer(seed, "seed", 0), _read(samples, reading)
    extras = xr.Dataset()
    with using_cores():
        design, repeats = _design(data, weights, fields)
        concerns = [*data.doubts, *_weight_concerns(design)]
        concerns += degeneracy.inspect(design, data.mentions, chosen)
        q, attributes = _q_star(design, chosen, q_star)
        if chosen.delta == "cavity" and q >= 1:
            raise InputError("cavity_optimal needs q* below 1; use another method")
        settled = chosen
        if chosen.gamma == "cv":
            gamma, losses = choose_gamma(design, repeats, chosen, seed)
            if gamma == max(losses):
                concerns.append(
                    "cross-validation finds no couplings that help to predict the spins, so all "
                    "are near zero; more samples are needed"
                )
            settled = replace(chosen, gamma=gamma)
            extras["cv_loss"] = xr.DataArray(list(losses.values()), {"cv_gamma": list(losses)})
        found = reconstruct(design, settled, q)
        attributes |= outlook(design, settled, q_star or attributes.get("q_star"), target)
        concerns += _concerns(found, data.mentions)
        if check and (found.state == RowState.SOLVED).all():
            compared = moments.check(design, found.couplings, found.fields, seed)
            extras, attributes = extras.merge(compared), attributes | compared.attrs
    if len(data.spins) < design.n_spins:
        concerns.append(
            "there are fewer rows than spins; if each row is a spin, use --spins-in-rows"
        )
    for text in concerns:
        warnings.warn(text, SweepWarning, stacklevel=2)
    flags = {"flag_values": [1, 2, 3], "flag_meanings": "converged no_solution failed"}
    return xr.Dataset(
        {
            "couplings": (("row", "column"), found.couplings),
            "fields": ("row", found.fields),
            "converged": ("row", found.state == RowState.SOLVED),
            "status": ("row", found.state, flags),
            "iterations": ("row", found.iterations),
            "gamma": ("row", found.gamma),
        }
        | {str(name): value for name, value in extras.data_vars.items()},
        coords={"row": _labels(data.names), "column": _labels(data.names)},
        attrs={
            "method": chosen.name,
            "settings": json.dumps(chosen.definition()),
            "l1": chosen.l1_strength(design.n_spins, design.total),
            "delta": found.delta,
            "n_samples": design.total,
            "mapping": data.mapping,
            "notes": "\n".join(data.notes),
            "warnings": "\n".join(concerns),
            "versions": json.dumps(provenance.versions()),
        }
        | attributes,
    )


def _labels(names: list[Any]) -> Any:
    return np.array(names, dtype=object if isinstance(names[0], str) else np.int64)
