"""Ensembles of true couplings, each scaled so that q* is the mean over i of Σ_j K*_ij²."""

import hashlib
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sweep import checks
from sweep.arrays import Floats, Mask
from sweep.errors import InputError, unknown
from sweep.model.streams import Purpose, stream

KINDS = ("gaussian", "diluted", "regular", "lattice", "matrix")
WEIGHTS = ("gaussian", "binary")
MAX_SPINS = 50_000


def checked_couplings(couplings: ArrayLike) -> Floats:
    """A finite, square, symmetric matrix with a zero diagonal."""
    try:
        matrix = np.asarray(couplings, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError("couplings must be a square matrix of numbers") from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(f"couplings must be a square matrix, not of shape {matrix.shape}")
    if not (np.abs(matrix) < 1e30).all():
        raise InputError("couplings must be finite and below 1e30, and hold no NaN")
    if np.diagonal(matrix).any():
        raise InputError("couplings must have a zero diagonal; fields are given apart")
    if np.abs(matrix - matrix.T).max() > 1e-9 * np.abs(matrix).max():
        raise InputError("couplings must be symmetric; use (K + K.T) / 2")
    return matrix


@dataclass(frozen=True)
class Ensemble:
    """Which pairs are coupled (`kind`, `degree`), and how strongly (`weights`)."""

    kind: str = "gaussian"
    degree: float | None = None
    weights: str = "gaussian"
    matrix: Floats | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise InputError(unknown("ensemble", self.kind, KINDS))
        if self.weights not in WEIGHTS:
            raise InputError(unknown("weights", self.weights, WEIGHTS))
        if (self.degree is not None) != (self.kind in ("diluted", "regular")):
            raise InputError("the diluted and regular ensembles, and no others, need a degree")
        if (self.matrix is not None) != (self.kind == "matrix"):
            raise InputError("the matrix ensemble, and no other, needs a file")
        if self.weights != "gaussian" and self.kind in ("gaussian", "matrix"):
            raise InputError("weights apply to the diluted, regular and lattice ensembles only")
        if self.matrix is not None and not checked_couplings(self.matrix).any():
            raise InputError("the matrix is all zeros, so it cannot be scaled to q_star")

    def check_size(self, n_spins: int) -> None:
        """Refuse a size at which the ensemble does not exist."""
        if self.degree is not None and not 0 < self.degree <= n_spins - 1:
            raise InputError(f"degree must lie in (0, n_spins - 1], not at {self.degree:g}")
        if (
            self.kind == "regular"
            and self.degree
            and (self.degree % 1 or self.degree * n_spins % 2)
        ):
            raise InputError("a regular graph needs a whole degree, with degree × n_spins even")
        if self.kind == "lattice" and (math.isqrt(n_spins) ** 2 != n_spins or n_spins < 9):
            raise InputError(f"a square lattice needs n_spins = 9, 16, 25, ..., not {n_spins}")
        if self.matrix is not None and len(self.matrix) != n_spins:
            raise InputError(f"the matrix has {len(self.matrix)} rows; set n_spins to that")

    def definition(self) -> dict[str, Any]:
        """What a cube records, and compares before it is extended."""
        if self.matrix is not None:
            digest = hashlib.sha256((self.matrix + 0.0).astype("<f8").tobytes()).hexdigest()
            return {"kind": self.kind, "sha256": digest}
        if self.kind == "gaussian":
            return {"kind": self.kind}
        return {"kind": self.kind, "degree": self.degree, "weights": self.weights}

    def draw(self, n_spins: int, q_star: float, seed: int) -> Floats:
        """K*: √q* times a matrix that depends on (seed, n_spins) alone."""
        self.check_size(n_spins)
        if self.matrix is not None:
            return math.sqrt(q_star * n_spins / np.sum(self.matrix**2)) * self.matrix
        weights = stream(seed, Purpose.WEIGHTS, n_spins).standard_normal((n_spins, n_spins))
        if self.weights == "binary":
            weights = np.sign(weights)
        degree = float(n_spins)
        if self.kind != "gaussian":
            weights *= self._edges(n_spins, stream(seed, Purpose.GRAPH, n_spins))
            degree = self.degree or 4.0
        upper = np.triu(weights, 1) / math.sqrt(degree)
        return math.sqrt(q_star) * (upper + upper.T)

    def _edges(self, n_spins: int, rng: np.random.Generator) -> Mask:
        import networkx  # slow to import, and dense sweeps do without it

        if self.degree is None:
            side = math.isqrt(n_spins)
            graph = networkx.grid_2d_graph(side, side, periodic=True)
        elif self.kind == "regular":
            # Pairing stubs stalls on nearly complete graphs, so those are drawn as complements.
            degree = min(int(self.degree), n_spins - 1 - int(self.degree))
            graph = networkx.random_regular_graph(degree, n_spins, int(rng.integers(2**62)))
            graph = graph if degree == self.degree else networkx.complement(graph)
        else:
            return rng.random((n_spins, n_spins)) < self.degree / (n_spins - 1)
        return np.asarray(networkx.to_numpy_array(graph, nodelist=sorted(graph)) > 0)


def draw_couplings(
    n_spins: int, q_star: float, seed: int, *, ensemble: Ensemble | str = "gaussian"
) -> Floats:
    """The true couplings K* that a sweep uses at (n_spins, q_star, seed).

    By default K*_ij = K*_ji is Gaussian with variance q*/N, and the diagonal is zero.

    >>> draw_couplings(100, 0.25, seed=0).shape
    (100, 100)
    """
    n_spins = checks.integer(n_spins, "n_spins", 2, MAX_SPINS)
    chosen = ensemble if isinstance(ensemble, Ensemble) else Ensemble(ensemble)
    return chosen.draw(n_spins, checks.number(q_star, "q_star"), seed)
