"""The gradients of many rows at once: two matrix products for each block of samples."""

from typing import Any, NamedTuple

import numpy as np

from sweep.arrays import Array, Floats, Mask
from sweep.inference.design import SAMPLE_BLOCK, Design
from sweep.inference.gradient_kernels import add_gradients, local_fields
from sweep.methods.objectives import Objective


class Gradients(NamedTuple):
    """`separated`: every k^μ is positive. `largest`: max_μ k^μ, in double precision only."""

    values: Floats
    separated: Mask
    largest: Floats


def gradients(
    design: Design, objective: Objective, spins: Array, x: Floats, dtype: Any
) -> Gradients:
    """∇ Σ_μ w_μ ρ(k^μ) for the rows `spins`, at the points `x`."""
    by_spin, by_sample = design.codes
    total, separated = np.zeros_like(x), np.ones(len(spins), bool)
    largest = np.full(len(spins), -np.inf)
    for start in range(0, len(design.matrix), SAMPLE_BLOCK):
        weights = design.weights[start : start + SAMPLE_BLOCK].astype(dtype)
        k = np.empty((len(spins), len(weights)), dtype)
        local_fields(k, x, by_spin, design.transposed, spins, start, separated)
        if dtype is np.float64:
            np.maximum(largest, k.max(axis=1), out=largest)
        add_gradients(total, objective.drho(k), by_sample, design.transposed, spins, start, weights)
    total[np.arange(len(spins)), spins] = 0
    return Gradients(total, separated, largest)


def at_origin(design: Design, objective: Objective, spins: Array) -> Floats:
    """The gradients at x = 0, which the Gram matrix holds already."""
    values: Floats = objective.drho(np.zeros(1)) * design.gram[spins]
    values[np.arange(len(spins)), spins] = 0
    return values


def typical_curvature(objective: Objective) -> float:
    """A stand-in κ for ρ'' over the fields of a fit."""
    low, middle, high = objective.drho(np.array([-0.75, 0.0, 1.25]))
    return float(max((high - low) / 2, -middle / 100))
