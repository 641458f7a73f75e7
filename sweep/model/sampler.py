"""Samples of an Ising model: each is the end of its own Monte Carlo chain."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from sweep import checks
from sweep.arrays import Array, Floats, Spins
from sweep.compute.threads import parallel_map
from sweep.errors import InputError, SweepWarning
from sweep.model.ensembles import checked_couplings
from sweep.model.streams import Purpose, stream

MAX_SWEEPS = 10_000_000
MAX_REPLICAS = 256
MAX_SAMPLED_SPINS = 2**36
# Tempering heats the model down to this q*, where plain chains mix within a few sweeps.
HOTTEST_Q_STAR = 0.36
REMEDY = "raise the sampler's sweeps, or turn on parallel tempering with its replicas"


@dataclass(frozen=True)
class Chains:
    """Final states, and each chain's change of energy over the second half of its sweeps."""

    samples: Spins
    energy_change: Floats

    def drift(self, n_samples: int | None = None) -> float:
        """The mean change of energy of the first `n_samples` chains, in standard errors.

        It is standard normal in equilibrium, and negative while the chains still relax.
        """
        change = self.energy_change[:n_samples]
        error = float(change.std(ddof=1)) / math.sqrt(len(change)) if len(change) > 1 else 0.0
        return float(change.mean()) / error if error > 0 else 0.0


def drift_limit(n_samples: ArrayLike, n_sets: int = 1) -> Floats:
    """The |drift| that chance gives any of `n_sets` sample sets once in 1,000 (at least 4)."""
    freedom = np.maximum(np.asarray(n_samples, dtype=float) - 1, 1)
    return np.asarray(np.maximum(4.0, -stdtrit(freedom, 0.0005 / max(n_sets, 1))))


def _ladder(couplings: Floats, replicas: int) -> Array:
    q_star = math.fsum(np.square(couplings).sum(axis=1)) / len(couplings)
    hottest = math.sqrt(HOTTEST_Q_STAR / max(q_star, 4 * HOTTEST_Q_STAR))
    return np.geomspace(1.0, hottest, replicas).astype(np.float32)


def run(
    couplings: Floats,
    n_samples: int,
    seed: int,
    sweeps: int = 100,
    replicas: int = 1,
    fields: Floats | None = None,
) -> Chains:
    """Run the chains, on checked input. Chain μ does not depend on `n_samples`."""
    # Imported here, since a client that only plans a sweep has no use for Numba.
    from sweep.model.sampler_kernels import CHAINS, SITES, run_chains

    n_spins, blocks = len(couplings), -(-n_samples // CHAINS)
    padded = np.pad(couplings.astype(np.float32), (0, -n_spins % SITES))
    panels = padded.reshape(-1, SITES, len(padded))
    bias = np.zeros(n_spins, np.float32) if fields is None else fields.astype(np.float32)
    ladder = _ladder(couplings, replicas) if replicas > 1 else np.ones(1, np.float32)
    bits = stream(seed, Purpose.CHAINS).bit_generator.random_raw(2 * CHAINS * blocks)
    states = bits.astype("<u8").view("<u4").reshape(blocks, CHAINS, 4)
    samples = np.empty((blocks, CHAINS, n_spins), np.int8)
    change = np.empty((blocks, CHAINS))

    def run_block(block: int) -> None:
        run_chains(panels, bias, ladder, sweeps, states[block], samples[block], change[block])

    parallel_map(run_block, range(blocks))
    return Chains(samples.reshape(-1, n_spins)[:n_samples], change.ravel()[:n_samples])


def sample(
    couplings: ArrayLike,
    n_samples: int,
    *,
    seed: int,
    sweeps: int = 100,
    fields: ArrayLike | None = None,
    replicas: int = 1,
) -> Spins:
    """Draw from P(s) ∝ exp(Σ_{i<j} K_ij s_i s_j + Σ_i h_i s_i), as int8 of shape (M, N).

    Each sample ends its own heat-bath chain of `sweeps` sweeps from a random start, so fewer
    samples are a prefix of more. `replicas` above 1 gives each chain its own ladder of
    temperatures (parallel tempering). Warns if the chains have not equilibrated.

    >>> sample([[0, 0.5], [0.5, 0]], 1000, seed=0).shape
    (1000, 2)
    """
    matrix = checked_couplings(couplings)
    n_samples = checks.integer(n_samples, "n_samples", 1, MAX_SAMPLED_SPINS // len(matrix))
    sweeps = checks.integer(sweeps, "sweeps", 1, MAX_SWEEPS)
    replicas = checks.integer(replicas, "replicas", 1, MAX_REPLICAS)
    bias = None if fields is None else np.asarray(fields, dtype=np.float64)
    if bias is not None and (bias.shape != (len(matrix),) or not (np.abs(bias) < 1e30).all()):
        raise InputError(f"fields must be {len(matrix)} finite numbers, one for each spin")
    chains = run(matrix, n_samples, seed, sweeps, replicas, bias)
    if abs(drift := chains.drift()) > drift_limit(n_samples):
        warnings.warn(
            f"the chains have not equilibrated: their energy drifts by {drift:.1f} standard "
            f"errors; {REMEDY}",
            SweepWarning,
            stacklevel=2,
        )
    return chains.samples
