"""Every objective without a closed form: blocks of rows, in parallel threads."""

import math
from dataclasses import fields

import numpy as np

from sweep.arrays import Array
from sweep.compute.threads import parallel_map
from sweep.inference import closed_form, lasso, lbfgs, newton
from sweep.inference.design import Design, Rows, RowState, positive_inverse
from sweep.inference.gradient import typical_curvature
from sweep.methods.objectives import Objective

# Part of the numerical scheme: rounding depends on which rows share a matrix product.
ROW_BLOCK = 256


def solve(
    design: Design, objective: Objective, ridge: float | None, l1: float, q_star: float
) -> Rows:
    """All rows; `ridge=None` matches each row's q to q*."""
    n, kappa = design.n_spins, typical_curvature(objective)
    radius = math.sqrt(q_star) if ridge is None else 0.0
    if not ridge and not l1 and design.gram_inverse is None and not radius:
        rows = Rows.empty(np.arange(n), design.width)
        rows.state[:] = RowState.NO_SOLUTION
        return rows
    if ridge is None:
        # Start from the quadratic that has this objective's slope at zero.
        delta = -float(objective.drho(np.zeros(1))[0]) / kappa
        ridges = np.nan_to_num(kappa / 2 * closed_form.matched_ridge(design, delta, q_star))
        ridges = np.maximum(ridges, 0.05 * kappa * design.total * (design.gram_inverse is None))
    else:
        ridges = np.full(n, ridge)
    preconditioner = None
    if ridge == 0 and not l1 and design.gram_inverse is not None:
        preconditioner = design.gram_inverse / kappa
    elif not l1:
        shared = max(float(np.median(ridges)), 1e-6 * kappa * design.total)
        preconditioner = positive_inverse(kappa * design.gram + np.diag(shared * design.penalised))

    def solve_block(spins: Array) -> Rows:
        rows = Rows.empty(spins, design.width, ridges[spins])
        with np.errstate(all="ignore"):  # a trial step may overflow; it is then shortened
            if l1:
                lasso.solve(design, objective, rows, l1)
            elif preconditioner is not None:
                lbfgs.solve(design, objective, rows, preconditioner, radius)
            newton.finish(design, objective, rows, l1, radius)
        if l1:
            lasso.drop_dust(rows, n)
        return rows

    blocks = parallel_map(solve_block, np.array_split(np.arange(n), -(-n // ROW_BLOCK)))
    return Rows(*(np.concatenate([getattr(b, f.name) for b in blocks]) for f in fields(Rows)))
