"""From a method and samples to couplings, for sweeps and for users' data alike."""

import math
from dataclasses import dataclass

import numpy as np

from sweep.arrays import Array, Floats
from sweep.compute.threads import using_cores
from sweep.inference import closed_form
from sweep.inference.design import Design, Rows, RowState
from sweep.methods.method import Method
from sweep.theory.predict import tuned


@dataclass(frozen=True)
class Reconstruction:
    """K, and by row: field, γ, RowState and iterations. Rows that are not solved are NaN."""

    couplings: Floats
    fields: Floats
    gamma: Floats
    state: Array
    iterations: Array
    delta: float


def reconstruct(design: Design, method: Method, q_star: float = math.nan) -> Reconstruction:
    """Solve all rows. A method that needs `q_star` has no solution if it is NaN."""
    n = design.n_spins
    unknown = method.needs_q_star and math.isnan(q_star)
    gamma, delta = (None, math.nan) if unknown else tuned(method, design.alpha, q_star)
    ridge = None if gamma is None else gamma * n
    with using_cores():
        if delta is not None and math.isnan(delta):
            rows = Rows.empty(np.arange(n), design.width)
            rows.state[:] = RowState.NO_SOLUTION
        elif method.closed_form:
            rows = closed_form.solve(design, delta, ridge, q_star)
        else:
            from sweep.inference import iterative  # imports Numba, which planning does without

            l1 = design.total * method.l1_strength(n, design.total)
            rows = iterative.solve(design, method.rho(delta or math.nan), ridge, l1, q_star)
    rows.state[(rows.state == RowState.SOLVED) & ~np.isfinite(rows.x).all(axis=1)] = RowState.FAILED
    solved = rows.state == RowState.SOLVED
    rows.x[~solved] = np.nan
    couplings = rows.x[:, :n]
    return Reconstruction(
        couplings=(couplings + couplings.T) / 2 if method.symmetrize else couplings,
        fields=rows.x[:, n] if design.fields else np.where(solved, 0.0, np.nan),
        gamma=np.where(solved, rows.ridge / n if gamma is None else gamma, np.nan),
        state=rows.state,
        iterations=rows.iterations,
        delta=math.nan if delta is None else delta,
    )
