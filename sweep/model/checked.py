"""Checks of the couplings and fields that users give."""

import numpy as np
from numpy.typing import ArrayLike

from sweep.arrays import Floats
from sweep.errors import InputError

# The sampler adds up to 50,000 of these in single precision.
LARGEST = 1e30


def checked_couplings(couplings: ArrayLike) -> Floats:
    """A finite, square, symmetric matrix with a zero diagonal."""
    matrix = _real(couplings, "couplings must be a square matrix of numbers")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(f"couplings must be a square matrix, not of shape {matrix.shape}")
    if not (np.abs(matrix) < LARGEST).all():
        raise InputError("couplings must be finite and below 1e30, and hold no NaN")
    if np.diagonal(matrix).any():
        raise InputError("couplings must have a zero diagonal; fields are given apart")
    if np.abs(matrix - matrix.T).max() > 1e-9 * np.abs(matrix).max():
        raise InputError("couplings must be symmetric; use (K + K.T) / 2")
    return matrix


def checked_fields(fields: ArrayLike, n_spins: int | None = None) -> Floats:
    """A finite number for each spin."""
    rule = f"fields must be {n_spins or 'a list of'} finite numbers, one for each spin"
    vector = _real(fields, rule)
    if vector.ndim != 1 or len(vector) != (n_spins or len(vector)):
        raise InputError(f"{rule}, not of shape {vector.shape}")
    if not (np.abs(vector) < LARGEST).all():
        raise InputError(rule)
    return vector


def _real(values: ArrayLike, rule: str) -> Floats:
    try:
        if not np.iscomplexobj(values):
            return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(rule)
