"""L-BFGS for a block of rows at once, preconditioned with the shared (κ XᵀX + ridge)⁻¹.

Rows iterate in float32 until they are close, and are only ever accepted on a float64
gradient. A row that is not accepted stays open, for Newton's method.
"""

import math
from typing import Any

import numpy as np

from sweep.arrays import Array, Floats, Mask
from sweep.inference import rows_kernels as kernels
from sweep.inference.design import Design, Problem, Rows, RowState
from sweep.inference.gradient import at_origin, gradients
from sweep.methods.objectives import Objective, always_falls

MAX_ITERATIONS = 300
SINGLE_PRECISION_ITERATIONS = 60
# The bound on the error of J = √N K, relative to the row's size if that is large.
TOLERANCE = 1e-5


def step_tolerance(norm: Any, iterations: Any, n_spins: int, tolerance: float) -> Floats:
    """The step in K below which a row of length `norm` is within `tolerance` of its solution.

    The error can exceed the step by the condition number, which goes as the square of the
    number of iterations that were needed.
    """
    size = np.maximum(norm, np.minimum(1.0, 4 * norm)) + 1e-6
    return np.asarray(tolerance / math.sqrt(n_spins) * size / (1 + (iterations / 8) ** 2))


def has_minimum(design: Design, objective: Objective, gradient: Floats, largest: Floats) -> Mask:
    """Whether these gradients prove that unregularised rows have a finite minimiser.

    One exists if some positive λ has Σ_μ w_μ λ_μ s_i^μ x^μ = 0 (Stiemke's lemma). λ = −ρ'(k)
    leaves the gradient g over, and the least change that removes it is at most
    sqrt(gᵀ(XᵀX)⁻¹g / w_μ) in each entry. So it suffices that every λ_μ is larger.
    """
    assert design.gram_inverse is not None
    residue = np.einsum("ij,ij->i", gradient @ design.gram_inverse, gradient)
    needed = np.sqrt(np.abs(residue) / design.weights.min()) + 1e-12
    return np.asarray(-objective.drho(largest) > needed)


def solve(
    design: Design, problem: Problem, rows: Rows, preconditioner: Floats, radius: float
) -> None:
    """Fill in `rows`. A `radius` above 0 also moves each ridge, until |K_i| = radius."""
    objective, (count, width) = problem.objective, rows.x.shape
    vectors, scalars = np.zeros((count, 5, width)), np.zeros((count, 5))
    history = np.empty((count, kernels.HISTORY, 3, width), np.float32)
    curvatures = np.empty((count, kernels.HISTORY))
    scalars[:, kernels.SCALE] = 1.0
    may_diverge = always_falls(objective)
    most = min(MAX_ITERATIONS, 20 + 2 * width)  # Newton's method is cheap for few spins
    least_shrink = 0.1 if radius and design.gram_inverse is None else 0.0

    def advance(active: Array, gradient: Floats, matrix: Floats) -> None:
        inputs = [gradient]
        if radius or rows.ridge.any():
            w = rows.x[active] * design.penalised
            inputs = [gradient + rows.ridge[active, None] * w, *([w] if radius else [])]
        products = np.concatenate(inputs, dtype=matrix.dtype) @ matrix
        products = products.astype(np.float64, copy=False).reshape(len(inputs), -1, width)
        kernels.advance(
            active,
            rows.spins,
            inputs[0],
            products,
            preconditioner,
            vectors,
            history,
            curvatures,
            scalars,
            rows.ridge,
            rows.x,
            design.n_spins,
            radius,
            least_shrink,
        )

    if problem.start is None:
        advance(np.arange(count), at_origin(design, objective, rows.spins), preconditioner)
    else:
        rows.x[:] = problem.start[rows.spins]
    previous = np.zeros(count)
    dtype: Any
    for dtype in (np.float32,) if problem.tolerance else (np.float32, np.float64):
        rough, matrix = dtype is np.float32, preconditioner.astype(dtype, copy=False)
        limit = min(SINGLE_PRECISION_ITERATIONS, most - 1) if rough else most
        active = np.flatnonzero(rows.state == RowState.OPEN)
        while len(active := active[rows.iterations[active] < limit]):
            found = gradients(design, objective, rows.spins[active], rows.x[active], dtype)
            advance(active, found.values, matrix)
            rows.iterations[active] += 1
            change, norm = scalars[active, kernels.CHANGE], scalars[active, kernels.NORM]
            tolerance = problem.tolerance or TOLERANCE
            enough = step_tolerance(norm, rows.iterations[active], design.n_spins, tolerance)
            if rough:  # leave when the next step should do, or at the floor of single precision
                rate, previous[active] = np.fmin(2 * change / previous[active], 0.5), change
                floor = 5e-6 * norm / math.sqrt(design.n_spins)
                leaving = (change * np.maximum(rate, 0.1) <= enough) | (change <= floor)
            else:
                leaving = accepted = change <= enough
                if may_diverge and (doubtful := accepted & (rows.ridge[active] == 0)).any():
                    evidence = found.values[doubtful], found.largest[doubtful]
                    accepted[doubtful] = has_minimum(design, objective, *evidence)
                    leaving = accepted | (change <= 1e-5 * enough)
                rows.state[active[accepted]] = RowState.SOLVED
            if may_diverge and not radius:
                separated = found.separated & (rows.ridge[active] == 0)
                rows.state[active[separated]] = RowState.NO_SOLUTION
                leaving = leaving | separated
            active = active[~leaving]
    # The last trial of a row that has not converged may be far off.
    unfinished = (rows.state == RowState.OPEN) & (rows.iterations >= limit)
    rows.x[unfinished] = vectors[unfinished, kernels.X]
