"""The two products of a gradient, for the block of samples from `start` on.

`start` is a multiple of COLUMNS. `own[i, μ]` is spin i in sample μ.
"""

import numpy as np

from sweep.arrays import Array
from sweep.compute.jit import kernel, subroutine
from sweep.compute.tile_kernels import COLUMNS, ROWS, SIGNS, new_tile, tile_product

_BLOCK = "i4[:,:,::1], i1[:,::1], i8[::1], i8"


def local_fields(
    k: Array, x: Array, codes: Array, own: Array, spins: Array, start: int, separated: Array
) -> None:
    """Fill `k` with s_i^μ x^μ·K_i, and clear `separated` for rows with one that is not positive."""
    panel = np.zeros((ROWS, SIGNS * codes.shape[1]), k.dtype)
    _local_fields(k, x, codes, own, spins, start, separated, panel, float(np.finfo(k.dtype).eps))


@kernel(*(f"void({f}[:,::1], f8[:,::1], {_BLOCK}, b1[::1], {f}[:,::1], f8)" for f in ("f4", "f8")))
def _local_fields(
    k: Array,
    x: Array,
    codes: Array,
    own: Array,
    spins: Array,
    start: int,
    separated: Array,
    panel: Array,
    epsilon: float,
) -> None:
    tile = new_tile(k.dtype)
    for top in range(0, len(k), ROWS):
        height = min(ROWS, len(k) - top)
        for r in range(height):
            source, target = x[top + r], panel[r]
            for j in range(len(source)):
                target[j] = source[j]
        for left in range(0, k.shape[1], COLUMNS):
            tile_product(tile, panel, codes[(start + left) // COLUMNS])
            for r in range(height):
                fields = k[top + r, left : left + COLUMNS]
                signs, unsigned = own[spins[top + r], start + left :], tile[r]
                for mu in range(len(fields)):
                    fields[mu] = unsigned[mu] * signs[mu]
        for row in range(top, top + height):
            if separated[row]:
                separated[row] = _all_positive(k[row], x[row], epsilon)


@subroutine
def _all_positive(k: Array, x: Array, epsilon: float) -> bool:
    """A field counts as positive only if rounding cannot have made it so."""
    least, size = np.inf, 0.0
    for field in k:
        if not field > 0:
            return False
        least = field if field < least else least
    for coupling in x:
        size += abs(coupling)
    return least > 2 * len(x) * epsilon * size


def add_gradients(
    total: Array, slope: Array, codes: Array, own: Array, spins: Array, start: int, weights: Array
) -> None:
    """Add Σ_μ w_μ slope^μ s_i^μ x^μ to each row of `total`. The weights are the block's."""
    panel = np.zeros((ROWS, len(weights) + -len(weights) % SIGNS), slope.dtype)
    _add_gradients(total, slope, codes, own, spins, start, weights, panel)


@kernel(*(f"void(f8[:,::1], {f}[:,::1], {_BLOCK}, {f}[::1], {f}[:,::1])" for f in ("f4", "f8")))
def _add_gradients(
    total: Array,
    slope: Array,
    codes: Array,
    own: Array,
    spins: Array,
    start: int,
    weights: Array,
    panel: Array,
) -> None:
    first, groups = start // SIGNS, panel.shape[1] // SIGNS
    tile = new_tile(slope.dtype)
    for top in range(0, len(slope), ROWS):
        height = min(ROWS, len(slope) - top)
        for r in range(height):
            source, signs, target = slope[top + r], own[spins[top + r], start:], panel[r]
            for mu in range(len(weights)):
                target[mu] = source[mu] * signs[mu] * weights[mu]
        for left in range(0, total.shape[1], COLUMNS):
            tile_product(tile, panel, codes[left // COLUMNS, first : first + groups])
            for r in range(height):
                sums, part = total[top + r, left : left + COLUMNS], tile[r]
                for j in range(len(sums)):
                    sums[j] += part[j]
