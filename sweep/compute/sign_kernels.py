"""Matrices of ±1, packed into the codes that `tile_kernels` multiplies by."""

import math

import numpy as np
from numpy.typing import DTypeLike

from sweep.arrays import Array, Spins
from sweep.compute.jit import kernel
from sweep.compute.tile_kernels import CODE, COLUMNS, SIGNS

CACHE_LINE = 64


def aligned(shape: tuple[int, ...], dtype: DTypeLike, *, zeroed: bool = True) -> Array:
    """An array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize + CACHE_LINE
    raw = np.zeros(size, np.uint8) if zeroed else np.empty(size, np.uint8)
    return np.ndarray(shape, dtype, raw, offset=-raw.ctypes.data % CACHE_LINE)


def packed(signs: Spins, height: int) -> Array:
    """The codes of a matrix of ±1, by tile of columns, padded with +1 to at least `height` rows."""
    codes = aligned((-(-signs.shape[1] // COLUMNS), -(-height // SIGNS), COLUMNS), CODE)
    _pack(signs, codes)
    return codes


@kernel(f"void(i1[:,::1], {CODE}[:,:,::1])")
def _pack(signs: Spins, codes: Array) -> None:
    for j in range(signs.shape[0]):
        bit = np.int32(1 << j % SIGNS)
        for tile in range(codes.shape[0]):
            source = signs[j, tile * COLUMNS : (tile + 1) * COLUMNS]
            target = codes[tile, j // SIGNS]
            for c in range(source.shape[0]):
                target[c] += bit if source[c] < 0 else np.int32(0)
