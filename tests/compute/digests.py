"""Prints digests of what must be the same on every processor: `python digests.py [PART...]`."""

import hashlib
import sys

import numpy as np

from sweep.compute.sign_kernels import packed
from sweep.inference.gradient_kernels import add_gradients, local_fields
from sweep.model.ensembles import Ensemble
from sweep.model.sampler import Settings


def chains(settings):
    """141 spins are more than one batch of tables holds, and fill no tile."""
    model = Ensemble("diluted", 9, fields={"std": 0.2}).model(141, 1.5, seed=1)
    found = settings.run(*model, n_samples=100, seed=2)
    return found.samples, found.energy_change, found.overlap_excess


def plain_product(weights, signs):
    """The order of sums that all paths keep."""
    total = np.zeros((len(weights), signs.shape[1]), weights.dtype)
    for first in range(0, len(signs), 4):
        total += sum(np.outer(weights[:, j], signs[j]) for j in range(len(signs))[first:][:4])
    return total


def products(dtype):
    rng = np.random.default_rng(0)
    for n, m in (3, 5), (64, 128), (128, 70), (261, 131):
        signs, rows = rng.choice(np.array([-1, 1], np.int8), (n, m)), np.arange(11)
        x, ones = rng.random((11, n)) - 0.5, np.ones((11, m), np.int8)
        k, total = np.empty((11, m), dtype), np.zeros((11, n))
        local_fields(k, x, packed(signs, n), ones, rows, 0, np.ones(11, bool))
        add_gradients(total, k, packed(signs.T.copy(), m), ones, rows, 0, np.ones(m, dtype))
        np.testing.assert_array_equal(k, plain_product(x.astype(dtype), signs))
        np.testing.assert_array_equal(total, plain_product(k, signs.T))
        yield from (k, total)


PARTS = {
    "sweeps": lambda: chains(Settings(20)),
    "tempering": lambda: chains(Settings(10, replicas=3)),
    "cluster_moves": lambda: chains(Settings(10, cluster_moves=True)),
    "products": lambda: [*products(np.float32), *products(np.float64)],
}


def digest(part):
    return hashlib.sha256(b"".join(array.tobytes() for array in PARTS[part]())).hexdigest()


if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        print(part, digest(part))
