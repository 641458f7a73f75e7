"""The L1 penalty, for a block of rows at once.

Each step minimises the penalties plus a quadratic model with the Hessian κ XᵀX. That matrix
is shared, so the inner coordinate descent never touches the samples, and it gives exact
zeros. Each row takes its κ from its last step (Barzilai and Borwein).
"""

from typing import Any

import numpy as np

from sweep.inference.design import Design, Rows, RowState
from sweep.inference.gradient import at_origin, gradients, typical_curvature
from sweep.inference.lbfgs import step_tolerance
from sweep.inference.rows_kernels import descend
from sweep.methods.objectives import Objective

MAX_ITERATIONS = 80
SINGLE_PRECISION_ITERATIONS = 30


def solve(design: Design, objective: Objective, rows: Rows, l1: float) -> None:
    """Fill in `rows`, where `l1` multiplies Σ_j |K_ij| in the summed objective."""
    base, gradient = np.zeros_like(rows.x), at_origin(design, objective, rows.spins)
    kappa = np.full(len(base), typical_curvature(objective))
    exact = np.ones(len(base), bool)

    def propose(row: int) -> None:
        model = design.gram, gradient[row], base[row], design.penalised
        own, ridge = rows.spins[row], rows.ridge[row]
        exact[row] = descend(*model, ridge, l1, own, rows.x[row], kappa[row], 200)

    for row in range(len(base)):
        propose(row)
    dtype: Any
    for dtype in (np.float32, np.float64):
        rough = dtype is np.float32
        limit = min(SINGLE_PRECISION_ITERATIONS, MAX_ITERATIONS) if rough else MAX_ITERATIONS
        active = np.arange(len(base))
        while len(active := active[rows.iterations[active] < limit]):
            new = gradients(design, objective, rows.spins[active], rows.x[active], dtype).values
            step = rows.x[active] - base[active]
            length = np.einsum("ij,ij->i", step @ design.gram, step)
            rise = np.einsum("ij,ij->i", new - gradient[active], step)
            seen = np.where(length > 0, rise / length, kappa[active])
            # Much more curvature than the model had means that the step went too far.
            taken = (seen <= 4 * kappa[active]) & np.isfinite(new).all(axis=1)
            base[active[taken]], gradient[active[taken]] = rows.x[active[taken]], new[taken]
            kappa[active] = np.where(taken, np.maximum(seen, kappa[active] / 4), 4 * kappa[active])
            rows.iterations[active] += 1
            for row in active.tolist():
                propose(row)
            change = np.abs(rows.x[active] - base[active]).max(axis=1)
            norm = np.linalg.norm(base[active], axis=1)
            enough = step_tolerance(norm, 2 * rows.iterations[active], design.n_spins)
            leaving = taken & (change <= (4 * enough if rough else enough))
            if not rough:
                rows.state[active[leaving & exact[active]]] = RowState.SOLVED
            active = active[~leaving]


def drop_dust(rows: Rows, n_spins: int) -> None:
    """Zero the couplings that only rounding holds off zero.

    Samples are discrete, so a coupling can lie exactly on the threshold, as that of a repeated
    column does. Whether it counted as an edge would then depend on the processor.
    """
    couplings = rows.x[:, :n_spins]
    size = np.abs(couplings)
    couplings[size < 1e-12 + 1e-7 * size.max(axis=1, keepdims=True)] = 0.0
