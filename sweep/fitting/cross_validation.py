"""Chooses γ by how well rows fitted on four fifths of the samples predict the rest."""

import math
from dataclasses import replace

import numpy as np

from sweep.arrays import Floats
from sweep.inference.design import Design
from sweep.inference.reconstruct import reconstruct
from sweep.methods.method import Method
from sweep.methods.objectives import Pseudolikelihood
from sweep.model.streams import Purpose, stream

FOLDS = 5
# γ = 10^(step/2). For dense couplings the best γ is near 1/q*.
STEPS = range(-6, 11)


def _held_out_weights(design: Design, repeats: Floats, seed: int) -> Floats:
    """(sample, fold). Each repetition of a sample goes to a fold of its own choosing.

    To hold out all of them together would test on patterns that the fit has never seen, and
    with few spins that makes no coupling look useful.
    """
    pieces = np.minimum(repeats, 2.0**53).astype(np.int64)
    dealt = stream(seed, Purpose.FOLDS).multinomial(pieces, np.full(FOLDS, 1 / FOLDS))
    return np.asarray(design.weights[:, None] * (dealt / pieces[:, None]))


def _part(design: Design, weights: Floats) -> Design:
    used = weights > 0
    return Design(design.matrix[used, : design.n_spins], weights[used], design.fields)


def choose_gamma(
    design: Design, repeats: Floats, method: Method, seed: int
) -> tuple[float, dict[float, float]]:
    """The best γ, and the held-out negative log pseudolikelihood of each one tried.

    `repeats` says how many observations each of the distinct samples stands for.
    """
    held, n = _held_out_weights(design, repeats, seed), design.n_spins
    folds = [(_part(design, design.weights - w), w) for w in held.T if 0 < w.sum() < design.total]
    unit = min(1.0, float(design.weights.mean()))  # weights that are shares, not counts

    def loss(gamma: float) -> float:
        total = 0.0
        for train, test in folds:
            found = reconstruct(train, replace(method, gamma=gamma, symmetrize=False))
            # A spin that is constant in this fold has no solution at any γ, and no vote.
            varied = np.abs(train.means) < 1 - 1e-12
            used = np.flatnonzero(test)
            for rows in np.array_split(used, len(used) // 4096 + 1):
                spins = design.matrix[rows, :n].astype(float)
                k = spins * (spins @ found.couplings.T + found.fields)
                total += float(test[rows] @ Pseudolikelihood().rho(k[:, varied]).sum(axis=1))
        return total / (design.total * n) if math.isfinite(total) else math.inf

    gammas = {step: unit * 10 ** (step / 2) for step in STEPS}
    losses: dict[int, float] = {}
    best = 1
    while new := [s for s in (best - 1, best, best + 1) if s in STEPS and s not in losses]:
        losses |= {step: loss(gammas[step]) for step in new}
        best = min(losses, key=losses.__getitem__)
    return gammas[best], {gammas[step]: losses[step] for step in sorted(losses)}
