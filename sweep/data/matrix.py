"""Reads a matrix of couplings, such as one that `sweep fit` wrote."""

from pathlib import Path

import numpy as np

from sweep.arrays import Floats
from sweep.data import files, grid, tokens
from sweep.errors import InputError
from sweep.model.ensembles import checked_couplings


def read_matrix(path: Path) -> Floats:
    """A square table of numbers, with or without a row and a column of names."""
    with files.reading(path):
        source = files.open_table(path, None)
        if isinstance(source, np.ndarray):
            return checked_couplings(source)
        lines, values = [], []
        for line, cells in grid.rectangular(source)[0]:
            lines.append(line)
            values.append(np.array([tokens.number(tokens.tidy(cell)) for cell in cells]))
            files.check_entries(len(lines) * len(cells))
        matrix = np.array(values)
        # The diagonal is zero, so a corner that is not a number belongs to the names.
        named = int(np.isnan(matrix[0, 0]))
        size = min(matrix.shape) - (named if len(matrix) == matrix.shape[1] else 0)
        top, left = (extent - size for extent in matrix.shape)
        if max(top, left) > 1:
            raise InputError(f"a matrix of couplings is square, not of shape {matrix.shape}")
        for row, column in np.argwhere(np.isnan(matrix[top:, left:]))[:1]:
            raise InputError(f"line {lines[top + row]}, column {left + column + 1} is not a number")
        return checked_couplings(matrix[top:, left:])
