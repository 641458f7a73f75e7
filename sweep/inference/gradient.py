"""The gradients of many rows at once: two matrix products for each block of samples."""

from typing import Any, NamedTuple

import numpy as np

from sweep.arrays import Array, Floats, Mask
from sweep.inference.design import Design
from sweep.inference.rows_kernels import apply_signs, apply_weighted_signs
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
    points = x.astype(dtype)
    total: Any = 0
    # A field counts as positive only if rounding cannot have made it so.
    margin = (2 * design.width * np.finfo(dtype).eps * np.abs(points).sum(axis=1)).astype(dtype)
    not_positive = np.zeros(len(spins), np.int64)
    largest = np.full(len(spins), -np.inf)
    for part, samples in design.blocks(dtype):
        k = points @ samples.T
        apply_signs(k, design.transposed, spins, part.start, margin, not_positive)
        if dtype is np.float64:
            np.maximum(largest, k.max(axis=1), out=largest)
        slope = objective.drho(k)
        weights = design.weights[part].astype(dtype)
        apply_weighted_signs(slope, design.transposed, spins, part.start, weights)
        total += slope @ samples
    total[np.arange(len(spins)), spins] = 0
    return Gradients(total.astype(np.float64, copy=False), not_positive == 0, largest)


def at_origin(design: Design, objective: Objective, spins: Array) -> Floats:
    """The gradients at x = 0, which the Gram matrix holds already."""
    values: Floats = objective.drho(np.zeros(1)) * design.gram[spins]
    values[np.arange(len(spins)), spins] = 0
    return values


def typical_curvature(objective: Objective) -> float:
    """A stand-in κ for ρ'' over the fields of a fit."""
    low, middle, high = objective.drho(np.array([-0.75, 0.0, 1.25]))
    return float(max((high - low) / 2, -middle / 100))
