"""Two checks that chains have equilibrated: their energy is steady, and they forget their past."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sweep.arrays import Array, Floats, Spins

REMEDY = (
    "raise the sampler's sweeps, or turn on its cluster_moves (for a ferromagnet) or parallel "
    "tempering with its replicas (for a glass)"
)
STUCK = "the chains are stuck, so their final states depend on their early ones"
# Fields whose sizes add up to less than this change no state's weight by 0.01 %.
NEGLIGIBLE_FIELDS = 5e-5


@dataclass(frozen=True)
class Chains:
    """Final states, and what the checks need to know of the chains that led to them.

    `energy_change` is each chain's, over the second half of its sweeps. `overlap_excess` is, for
    chains 2k and 2k + 1, q(a, a′) + q(b, b′) − q(a, b′) − q(b, a′), where a and b are their final
    states, a′ and b′ their early ones, and q is the overlap of `Parts`.
    """

    samples: Spins
    energy_change: Floats
    overlap_excess: Array

    def drift(self, n_samples: int | None = None) -> float:
        """The mean change of energy of the first `n_samples` chains, in standard errors.

        It is standard normal in equilibrium, and negative while the chains still relax.
        """
        change = self.energy_change[:n_samples]
        error = float(change.std(ddof=1)) / math.sqrt(len(change)) if len(change) > 1 else 0.0
        return float(change.mean()) / error if error > 0 else 0.0

    def start_dependence(self, n_samples: int | None = None) -> float:
        """Σd / sqrt(Σd²) for the overlap excess d of the first `n_samples` chains.

        If chains forget their past, each d is as likely as −d, and this is about standard normal.
        If they are stuck, it grows with the square root of the number of those that are.
        """
        excess = self.overlap_excess[: None if n_samples is None else n_samples // 2].astype(float)
        size = math.sqrt(excess @ excess)
        return float(excess.sum()) / size if size else 0.0


def drift_limit(n_samples: ArrayLike, n_sets: int = 1) -> Floats:
    """The |drift| that chance gives any of `n_sets` sample sets once in 1,000 (at least 4)."""
    from scipy.special import stdtrit  # slow to import, and workers do without it

    freedom = np.maximum(np.asarray(n_samples, dtype=float) - 1, 1)
    return np.asarray(np.maximum(4.0, -stdtrit(freedom, 0.0005 / max(n_sets, 1))))


def start_dependence_limit(n_sets: int = 1) -> float:
    """What chance gives any of `n_sets` sample sets less than once in 1,000 (at least 4).

    By Hoeffding's inequality the chance of exceeding z is below exp(−z²/2), for any model.
    """
    return max(4.0, math.sqrt(2 * math.log(1000 * max(n_sets, 1))))


class Parts(NamedTuple):
    """The connected parts of a model: part p is sites[ends[p] : ends[p + 1]].

    The first `n_signed` have fields. Each of the others can be flipped as a whole at no cost, and
    random starts give both signs their right weight even if no chain ever flips. So the overlap
    of two states is the sum of the parts' overlaps, with those of the others taken without sign.
    """

    sites: Array
    ends: Array
    n_signed: int


def connected_parts(couplings: Array, fields: Floats) -> Parts:
    """By a breadth-first search, which a dense model ends at its first step."""
    unseen, left = np.ones(len(couplings), bool), len(couplings)
    signed: list[Array] = []
    unsigned: list[Array] = []
    while left:
        layers = [unseen.argmax(axis=0, keepdims=True)]
        while len(layers[-1]):
            unseen[layers[-1]] = False
            if not (left := left - len(layers[-1])):
                break
            layers.append(np.flatnonzero(couplings[layers[-1]].any(axis=0) & unseen))
        part = np.concatenate(layers)
        (signed if np.abs(fields[part]).sum() > NEGLIGIBLE_FIELDS else unsigned).append(part)
    parts = signed + unsigned
    return Parts(np.concatenate(parts), np.cumsum([0, *map(len, parts)]), len(signed))
