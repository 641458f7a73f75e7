"""A fit as text, as files and as a heat map."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from sweep.views import output, terminal

FORMATS = (".csv", ".nc", ".zarr")


def edges(fit: xr.Dataset) -> pd.DataFrame:
    """Pairs with a coupling, strongest first. `coupling` is the mean of K_ij and K_ji."""
    matrix, names = fit.couplings.to_numpy(), fit.row.to_numpy()
    i, j = np.triu_indices(len(matrix), 1)
    forward, backward = matrix[i, j], matrix[j, i]
    table = pd.DataFrame(
        {"source": names[i], "target": names[j], "coupling": (forward + backward) / 2}
    )
    if not np.array_equal(forward, backward, equal_nan=True):
        table = table.assign(source_row=forward, target_row=backward)
    order = np.argsort(-np.abs(forward + backward), kind="stable")
    return pd.DataFrame(table.iloc[order[((forward != 0) | (backward != 0))[order]]])


def fields_path(path: Path) -> Path:
    return path.with_suffix(f".fields{path.suffix}")


def write(fit: xr.Dataset, path: Path, *, as_edges: bool = False) -> None:
    """Zarr or netCDF hold all of the fit. A CSV holds K, and a second one the fields."""
    with output.replacing(path, FORMATS) as draft:
        if path.suffix.lower() == ".nc":
            output.write_netcdf(fit, draft)
        elif path.suffix.lower() == ".zarr":
            with warnings.catch_warnings(action="ignore"):  # of consolidated metadata
                fit.to_zarr(draft)
        else:
            matrix = pd.DataFrame(fit.couplings.values, columns=fit.column.values)
            matrix.insert(0, "", fit.row.values, allow_duplicates=True)
            output.write_csv(edges(fit) if as_edges else matrix, draft)
            by_row = fit[["fields", "converged", "gamma"]].to_dataframe().reset_index()
            with output.replacing(fields_path(path), FORMATS) as second:
                output.write_csv(by_row.rename(columns={"row": "spin", "fields": "field"}), second)


def describe(fit: xr.Dataset, top: int = 0) -> str:
    a, n = fit.attrs, fit.sizes["row"]
    gammas = fit.gamma.values[fit.converged.values]
    lines = [("samples", f"{a['n_samples']:,.10g} of {n} spins"), ("mapping", a["mapping"])]
    lines += [("note", note) for note in a["notes"].splitlines()]
    lines += [("method", a["method"]), ("converged", f"{int(fit.converged.sum())} of {n} rows")]
    if gammas.any():
        span = f"{gammas.min():.3g}" + f" to {gammas.max():.3g}" * bool(np.ptp(gammas))
        lines.append(("gamma", span + ", by cross-validation" * ("cv_loss" in fit)))
    lines += [("l1", f"{a['l1']:.3g}")] * bool(a["l1"])
    if "q_star" in a:
        error = f" +/- {a['q_star_error']:.2g}" if "q_star_error" in a else ""
        lines.append(("q*", f"{a['q_star']:.3g}{error}, {a['q_star_source']}"))
    if "no_theory" in a:
        lines.append(("theory", f"no expected error: {a['no_theory']}"))
    else:
        needed = (
            f"needs about {a['samples_for_target']:,} samples"
            if "samples_for_target" in a
            else "is beyond this method"
        )
        expected = f"expected error {a['expected_epsilon']:.3f} at q* = {a['theory_q_star']:.3g}"
        lines.append(("theory", f"{expected}, before any symmetrising"))
        lines.append(("", f"an error of {a['target_epsilon']:.3g} {needed}"))
    if "check" in a:
        sizes = f"{a['check_means']:.2f} and {a['check_correlations']:.2f} times the sampling noise"
        lines.append(
            ("check", f"{a['check']}: the model's means and correlations are off by {sizes}")
        )
    text = "\n".join(f"{key:<10} {value}" for key, value in lines)
    if top:
        strongest = edges(fit).head(top)[["source", "target", "coupling"]].to_numpy(object)
        rows = [(i, j, f"{coupling:+.4f}") for i, j, coupling in strongest]
        text += "\n\n" + terminal.table(["spin", "spin", "coupling"], rows, left=2)
    return text
