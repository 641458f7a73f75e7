"""The loops of the batched solvers that are not matrix products."""

from typing import Any

import numpy as np

from sweep.arrays import Array
from sweep.compute.jit import kernel, subroutine

HISTORY = 8
# Planes of a row's `vectors`. P is the preconditioner, and W is x without its field.
X, GRADIENT, P_GRADIENT, P_W, DIRECTION = range(5)
# Planes of an entry of its `history`.
S, Y, P_Y = range(3)
# Entries of its `scalars`. LENGTH is the step along DIRECTION that is being tried, and
# CHANGE is the largest entry of a step that would be taken in full (else infinite).
LENGTH, SCALE, PAIRS, CHANGE, NORM = range(5)


@subroutine
def _dot(a: Array, b: Array) -> Any:
    total = a.dtype.type(0)
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@subroutine
def _add(target: Array, factor: Any, source: Array) -> None:
    for j in range(len(target)):
        target[j] += factor * source[j]


@subroutine
def _combine(target: Array, one: Array, factor: float, other: Array) -> None:
    for j in range(len(target)):
        target[j] = one[j] + factor * other[j]


@subroutine
def _inverse_hessian(
    vector: Array, p_vector: Array, history: Array, curvature: Array, scalars: Array, work: Array
) -> None:
    """The two-loop recursion, into work[0]. P·y is stored, so P is not applied again."""
    result, rest, shares = work[0], work[1], work[2]
    pairs = int(scalars[PAIRS])
    oldest = max(0, pairs - HISTORY)
    for j in range(len(vector)):
        rest[j], result[j] = vector[j], p_vector[j]
    for pair in range(pairs - 1, oldest - 1, -1):
        slot = pair % HISTORY
        shares[slot] = _dot(history[slot, S], rest) / curvature[slot]
        _add(rest, -shares[slot], history[slot, Y])
        _add(result, -shares[slot], history[slot, P_Y])
    for j in range(len(vector)):
        result[j] *= np.float32(scalars[SCALE])
    for pair in range(oldest, pairs):
        slot = pair % HISTORY
        share = shares[slot] - _dot(history[slot, Y], result) / curvature[slot]
        _add(result, np.float32(share), history[slot, S])


def advance(active: Array, spins: Array, gradient: Array, *others: Any) -> None:
    """`_advance`, with room to work in."""
    width = gradient.shape[1]
    work = np.zeros((3, max(width, HISTORY)), np.float32)
    _advance(work, np.zeros(width), active, spins, gradient, *others)


@kernel(
    "void(f4[:,::1], f8[::1], i8[::1], i8[::1], f8[:,::1], f8[:,:,::1], f8[:,::1], f8[:,:,::1],"
    " f4[:,:,:,::1], f8[:,::1], f8[:,::1], f8[::1], f8[:,::1], i8, f8, f8)",
    reorder=True,
)
def _advance(
    work: Array,
    w: Array,
    active: Array,
    spins: Array,
    gradient: Array,
    products: Array,
    preconditioner: Array,
    vectors: Array,
    history: Array,
    curvatures: Array,
    all_scalars: Array,
    ridges: Array,
    trials: Array,
    n_spins: int,
    radius: float,
    least_shrink: float,
) -> None:
    """One L-BFGS step of each active row, given the gradient at its trial point.

    `products` holds P·gradient and, if `radius` > 0, P·W. Then the ridge moves with the row,
    by Newton's step for 1/|W| = 1/radius, and shrinks by no more than `least_shrink`.
    """
    width = trials.shape[1]
    result = work[0, :width]
    for a in range(len(active)):
        row = active[a]
        own, state, scalars, trial = spins[row], vectors[row], all_scalars[row], trials[row]
        x, direction, new = state[X], state[DIRECTION], gradient[a]
        # Removing the row's own column from P is a correction of rank one.
        for product in range(len(products)):
            p_vector = products[product, a]
            _add(p_vector, -p_vector[own] / preconditioner[own, own], preconditioner[own])
            p_vector[own] = 0.0
        # ρ is convex, so the slope along the line says how far a step overshot.
        before, after = _dot(state[GRADIENT], direction), _dot(new, direction)
        if not after <= 0.8 * abs(before):
            secant = before / (before - after) if after < np.inf else 0.1
            scalars[LENGTH] *= min(max(secant, 0.1), 0.9)
            scalars[CHANGE] = np.inf
            _combine(trial, x, scalars[LENGTH], direction)
            continue
        if after - before > 1e-6 * abs(before):
            slot = int(scalars[PAIRS]) % HISTORY
            s, y, p_y = history[row, slot, S], history[row, slot, Y], history[row, slot, P_Y]
            _combine(s, trial, -1.0, x)
            _combine(y, new, -1.0, state[GRADIENT])
            _combine(p_y, products[0, a], -1.0, state[P_GRADIENT])
            curvatures[row, slot] = scalars[LENGTH] * (after - before)
            stiffness = _dot(y, p_y)
            if stiffness > 0:
                scalars[SCALE] = curvatures[row, slot] / stiffness
            scalars[PAIRS] += 1
        elif before < 0:  # a flat stretch of ρ
            scalars[SCALE] *= 2
        for j in range(width):
            x[j], state[GRADIENT, j], state[P_GRADIENT, j] = trial[j], new[j], products[0, a, j]
        _inverse_hessian(new, products[0, a], history[row], curvatures[row], scalars, work)
        for j in range(width):
            direction[j] = -result[j]
        squared, settled = _dot(x[:n_spins], x[:n_spins]), True
        if radius > 0 and squared > 0:
            for j in range(n_spins):
                w[j] = x[j]
            _inverse_hessian(w, products[1, a], history[row], curvatures[row], scalars, work)
            reach = squared / _dot(w, result)  # the extra ridge that would halve the row
            ahead = squared + 2 * _dot(w, direction) + _dot(direction[:n_spins], direction)
            wanted = max(reach * (np.sqrt(max(ahead, 0.0)) / radius - 1), -ridges[row])
            shift = min(max(wanted, -0.5 * reach, (least_shrink - 1) * ridges[row]), reach)
            settled = shift == wanted
            ridges[row] += shift
            _add(direction, -shift, result)
            _add(state[GRADIENT], shift, w)
            _add(state[P_GRADIENT], shift, products[1, a])
        change = 0.0
        _combine(trial, x, 1.0, direction)
        for j in range(width):
            change = max(change, abs(direction[j]))
        scalars[LENGTH], scalars[NORM] = 1.0, np.sqrt(squared)
        scalars[CHANGE] = change if settled and _dot(direction, direction) < np.inf else np.inf


def descend(active: Array, spins: Array, hessian: Array, *others: Any) -> None:
    """`_descend`, with room to work in."""
    _descend(np.empty(len(hessian)), active, spins, hessian, *others)


@kernel(
    "void(f8[::1], i8[::1], i8[::1], f8[:,::1], f8[::1], f8[:,::1], f8[:,::1], f8[:,::1], f8[::1],"
    " i8, i8, f8[:,::1], b1[::1])",
    reorder=True,
)
def _descend(
    slope: Array,
    active: Array,
    spins: Array,
    hessian: Array,
    scales: Array,
    gradients: Array,
    starts: Array,
    thresholds: Array,
    ridges: Array,
    n_spins: int,
    passes: int,
    results: Array,
    converged: Array,
) -> None:
    """Coordinate descent for each active row's z, from x, on a quadratic model with both penalties.

    The model is g·(z − x) + scale (z − x)ᵀH(z − x)/2. The ridge acts on the first `n_spins`
    entries, and the entry `spins[row]` is left alone.
    """
    for row in active:
        z, scale, first = results[row], scales[row], 0.0
        for j in range(len(z)):
            z[j], slope[j] = starts[row, j], gradients[row, j]
        for done in range(passes):
            largest = 0.0
            for j in range(len(z)):
                if j == spins[row]:
                    continue
                stiffness = scale * hessian[j, j]
                pull = stiffness * z[j] - slope[j]
                excess, new = abs(pull) - thresholds[row, j], 0.0
                if excess > 0:
                    new = np.sign(pull) * excess / (stiffness + ridges[row] * (j < n_spins))
                if new != z[j]:
                    _add(slope, scale * (new - z[j]), hessian[j])
                    largest, z[j] = max(largest, abs(new - z[j])), new
            first = largest if done == 0 else first
            converged[row] = largest <= 1e-5 * first + 1e-15
            if converged[row]:
                break
