"""How far a reconstruction lies from the true couplings."""

import math
import re

import numpy as np

from sweep.arrays import Floats

TIE = 1e-5  # the solvers' relative accuracy
OVERLAPS = ("R", "q", "epsilon")
EDGES = {
    "false_edges": "pairs that the reconstruction couples, and the model does not",
    "missed_edges": "pairs that the model couples, and the reconstruction does not",
}


def overlaps(couplings: Floats, true: Floats) -> dict[str, Floats]:
    """For each row: R = Σ K K*, q = Σ K², and ε² = Σ (K − K*)² / sqrt(Σ K² Σ K*²)."""
    return {
        "R": np.einsum("ij,ij->i", couplings, true),
        "q": np.einsum("ij,ij->i", couplings, couplings),
        "epsilon": lp_error(couplings, true, 2.0),
    }


def lp_error(couplings: Floats, true: Floats, p: float) -> Floats:
    """For each row, ε^p = Σ |K − K*|^p / sqrt(Σ |K|^p Σ |K*|^p).

    It is infinite if just one of the two rows is zero, and 0 if both are.
    """

    def norm(rows: Floats) -> Floats:
        if p == 2:
            return np.asarray(np.sqrt(np.einsum("ij,ij->i", rows, rows)))
        largest = np.maximum(np.abs(rows).max(axis=1), 1e-300)  # so that a large p cannot underflow
        return np.asarray(largest * np.linalg.norm(rows / largest[:, None], ord=p, axis=1))

    distance = norm(couplings - true)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(distance == 0, 0.0, distance / np.sqrt(norm(couplings) * norm(true)))


def _pairs(couplings: Floats) -> Floats:
    """|K_ij + K_ji| / 2, for i < j."""
    return np.asarray(np.abs(couplings + couplings.T)[np.triu_indices(len(couplings), 1)] / 2)


def precision(couplings: Floats, true: Floats, k: int) -> float:
    """The share of the k strongest reconstructed pairs that are among the k strongest true ones.

    True pairs that tie with the k-th count as among them. Reconstructed pairs that tie with the
    k-th share the places that are left, so that neither rounding nor the order of the spins
    decides. A zero on either side never counts.
    """
    found, actual = _pairs(couplings), _pairs(true)
    right = (actual >= np.partition(actual, -k)[-k]) & (actual > 0) & (found > 0)
    bar = np.partition(found, -k)[-k]
    tied = np.abs(found - bar) <= TIE * bar
    ahead = (found > bar) & ~tied
    return float(right[ahead].sum() + (k - ahead.sum()) * right[tied].mean()) / k


def measure(name: str, couplings: Floats, true: Floats, threshold: float) -> float:
    """The optional measure whose variable in the cube is called `name`."""
    if name.startswith("precision_at_"):
        return precision(couplings, true, int(name.removeprefix("precision_at_")))
    if name.startswith("epsilon_l"):
        return float(lp_error(couplings, true, float(name.removeprefix("epsilon_l"))).mean())
    found, actual = _pairs(couplings) > threshold, _pairs(true) > 0
    return float(np.sum(found & ~actual if name == "false_edges" else actual & ~found))


def meaning(name: str) -> str:
    """The description of an optional measure."""
    number = re.sub(r"^\D+", "", name)
    if name.startswith("precision_at_"):
        return f"share of the {number} strongest pairs that are among the true strongest"
    return EDGES.get(name, f"relative l{number} error, mean over rows")


def mean_and_error(by_row: Floats) -> tuple[float, float]:
    """The mean over rows and its standard error; both infinite if a row is."""
    mean = float(by_row.sum()) / len(by_row)
    if math.isinf(mean):
        return mean, math.inf
    deviations = by_row - mean
    return mean, math.sqrt(float(deviations @ deviations) / (len(by_row) - 1) / len(by_row))
