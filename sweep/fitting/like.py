"""From a fit to a sweep: a workflow whose true model is the fitted one."""

import json
import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from sweep.arrays import Floats
from sweep.data import files
from sweep.errors import InputError, SweepError
from sweep.fitting.model import from_zero_one, parameters, symmetric_model
from sweep.logs import ignoring_warnings
from sweep.model.ensembles import Ensemble

_NEEDED = ("couplings", "fields", "data_means")
_WORKFLOW = """\
# Which method, and how many samples, for a system like the one that was fitted?
# The fitted couplings and fields are taken as the truth, and each seed draws new samples.
name: {name}
store: {store}
n_spins: {n_spins}
n_samples: {n_samples}
q_star: {q_star!r}  # that of these couplings
ensemble:
  kind: matrix
  file: {couplings}
  rescale: false
{fields}seeds: 10
methods:
  - {{name: pseudolikelihood_ridge, objective: pseudolikelihood, gamma: {gamma}, symmetrize: true}}
  - {{name: pseudolikelihood_l1, objective: pseudolikelihood, l1: auto, symmetrize: true}}
  - {{name: screening_l1, objective: interaction_screening, l1: auto, symmetrize: true}}
  - {{name: joint_ridge, objective: pseudolikelihood, gamma: {gamma}, joint: true}}
  - mean_field
measures: {{{measures}}}
sampler: {{sweeps: 300}}
"""


def _from_csv(path: Path) -> xr.Dataset:
    """The matrix that `sweep fit --out` wrote, with the fields beside it."""
    matrix = pd.read_csv(path, index_col=0, float_precision="round_trip")
    beside = path.with_suffix(f".fields{path.suffix}")
    if matrix.shape[0] != matrix.shape[1] or "target" in matrix.columns[:1] or not beside.exists():
        raise InputError(
            f"it is not the matrix of a fit, with {beside.name} beside it; write one with "
            "`sweep fit DATA --out FIT.csv`, without --edges"
        )
    by_spin, couplings = pd.read_csv(beside, float_precision="round_trip"), matrix.to_numpy(float)
    if "field_01" in by_spin:
        couplings, fields = from_zero_one(couplings, by_spin["field_01"].to_numpy(float))
    else:
        fields = by_spin["field"].to_numpy(float)
    fit = xr.Dataset({"couplings": (("row", "column"), couplings), "fields": ("row", fields)})
    return fit.assign(data_means=("row", by_spin["mean"].to_numpy())) if "mean" in by_spin else fit


def _open(path: Path) -> xr.Dataset:
    engines = {".nc": "h5netcdf", ".zarr": "zarr"}
    with files.reading(path), ignoring_warnings():
        path.stat()
        if path.suffix.lower() == ".csv":
            fit = _from_csv(path)
        elif path.suffix.lower() in engines:
            with xr.open_dataset(path, engine=engines[path.suffix.lower()]) as stored:
                fit = stored[[name for name in _NEEDED if name in stored]].load()
        else:
            raise InputError("a fit is a .nc, .zarr or .csv that `sweep fit --out` wrote")
        parameters(fit)
    return fit


def _sample_counts(n_spins: int, fitted: float) -> list[int]:
    """From a quarter of the data's number of samples to 16 times as many, within reason."""
    centre = np.clip(fitted, 8 * n_spins, 500 * n_spins)
    return [int(float(f"{centre * 2.0**power:.2g}")) for power in range(-2, 5)]


def _table(values: Floats) -> str:
    return "".join(",".join(map(repr, row)) + "\n" for row in values.tolist())


def workflow_like(fit: xr.Dataset | str | os.PathLike[str], name: str | os.PathLike[str]) -> Path:
    """Write NAME.yaml, which compares methods against the number of samples, and return its path.

    `fit` is a result of `sweep.fit`, or the file of one. Its symmetrised couplings and its fields
    go to NAME.true-couplings.csv and NAME.true-fields.csv. No file with other contents is replaced.
    """
    target = Path(f"{os.fspath(name).removesuffix('.yaml')}.yaml")
    stem = target.name.removesuffix(".yaml")
    if not re.fullmatch(r"\w[\w.+ -]*", stem):
        raise InputError(f"{stem!r} cannot name a workflow; use letters, digits, - and _")
    fit = _open(Path(fit)) if isinstance(fit, str | os.PathLike) else fit
    couplings, fields = parameters(fit)
    means = fit["data_means"].to_numpy() if "data_means" in fit and fields.any() else 0 * fields
    couplings, fields = symmetric_model(couplings, fields, means)
    n, q_star = len(fields), Ensemble("matrix", matrix=couplings).own_q_star or 0.0
    is_sparse = np.count_nonzero(couplings) < n * (n - 1)
    measures = ["relative_error", "max_error"] + ["field_error"] * bool(fields.any())
    texts = {f"{stem}.true-couplings.csv": _table(couplings)}
    if fields.any():
        texts[f"{stem}.true-fields.csv"] = "field\n" + _table(fields[:, None])
    texts[target.name] = _WORKFLOW.format(
        name=json.dumps(stem),
        store=json.dumps(f"results/{stem}.zarr"),
        n_spins=n,
        n_samples=_sample_counts(n, fit.attrs.get("n_samples", 50 * n)),
        q_star=q_star,
        couplings=json.dumps(f"{stem}.true-couplings.csv"),
        fields=f"  fields: {json.dumps(f'{stem}.true-fields.csv')}\n" * bool(fields.any()),
        gamma=f"{1 / q_star:.3g}",  # the best for dense couplings
        measures=", ".join(f"{measure}: true" for measure in measures + ["auc"] * int(is_sparse)),
    )
    _write({target.with_name(file): text.encode() for file, text in texts.items()})
    return target


def _write(contents: dict[Path, bytes]) -> None:
    try:
        for path, content in contents.items():
            if path.exists() and path.read_bytes() != content:
                raise InputError(f"{path} exists, with other contents; choose another name")
        for path, content in contents.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
    except OSError as error:
        raise SweepError(f"cannot write {path}: {error.strerror}") from None
