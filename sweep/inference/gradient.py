"""The gradients of many rows at once: two matrix products for each block of samples."""

from typing import Any, NamedTuple

import numpy as np

from sweep.arrays import Array, Floats, Mask
from sweep.compute.threads import parallel_map
from sweep.inference.design import SAMPLE_BLOCK, Design
from sweep.inference.gradient_kernels import add_gradients, local_fields
from sweep.methods.objectives import InteractionScreening, Objective, Pseudolikelihood

# Part of the numerical scheme: rounding depends on which rows share a matrix product.
ROW_BLOCK = 256


class Gradients(NamedTuple):
    """`separated`: every k^μ is positive. `largest`: max_μ k^μ, in double precision only.

    `slope_sum`: Σ_μ w_μ ρ'(k^μ).
    """

    values: Floats
    separated: Mask
    largest: Floats
    slope_sum: Floats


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
    own = np.arange(len(spins)), spins
    slope_sum, total[own] = total[own], 0
    return Gradients(total, separated, largest, slope_sum)


def all_gradients(design: Design, objective: Objective, x: Floats, dtype: Any) -> Gradients:
    """The gradients of all rows, in parallel threads."""

    def of_block(spins: Array) -> Gradients:
        with np.errstate(all="ignore"):  # a trial step may overflow; it is then shortened
            return gradients(design, objective, spins, x[spins], dtype)

    blocks = parallel_map(of_block, row_blocks(design))
    return Gradients(*(np.concatenate(parts) for parts in zip(*blocks, strict=True)))


def row_blocks(design: Design) -> list[Array]:
    return np.array_split(np.arange(design.n_spins), -(-design.n_spins // ROW_BLOCK))


def at_origin(design: Design, objective: Objective, spins: Array) -> Floats:
    """The gradients at x = 0, which the Gram matrix holds already."""
    values: Floats = objective.drho(np.zeros(1)) * design.gram[spins]
    values[np.arange(len(spins)), spins] = 0
    return values


def typical_curvature(objective: Objective) -> float:
    """A stand-in κ for ρ'' over the fields of a fit."""
    low, middle, high = objective.drho(np.array([-0.75, 0.0, 1.25]))
    return float(max((high - low) / 2, -middle / 100))


def independent_spins(design: Design, objective: Objective) -> tuple[Floats, Floats]:
    """Rows without couplings to start from, and a stand-in for each row's ρ''.

    A spin that is rarely up has a strong field, where ρ is much flatter than near zero.
    """
    x = np.zeros((design.n_spins, design.width))
    kappa = np.full(design.n_spins, typical_curvature(objective))
    if design.fields and isinstance(objective, Pseudolikelihood | InteractionScreening):
        m = np.clip(design.means, -1 + 1e-9, 1 - 1e-9)
        h = x[:, -1] = np.arctanh(m)
        kappa *= ((1 + m) * objective.d2rho(h) + (1 - m) * objective.d2rho(-h)) / 2
    return x, kappa
