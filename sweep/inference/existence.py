"""Quick proofs that an unregularised fit has no finite solution."""

import numpy as np

from sweep.arrays import Mask
from sweep.inference.design import Design

TOO_FEW = "the samples are too few, or some spins follow from others"


def constant_spins(design: Design) -> Mask:
    """The spins whose fields would be infinite, whatever the penalty on the couplings."""
    if not design.fields:
        return np.zeros(design.n_spins, bool)
    return np.asarray(design.total - np.abs(design.gram[-1, :-1]) < design.least_count)


def forced_spins(design: Design) -> Mask:
    """The spins of each triple that never takes one of its patterns, nor the mirror image of it.

    When two of the three show their part of that pattern, the third is predicted without error,
    and stronger couplings always fit better. With fields, one of the three may be the constant 1,
    which makes it a pair that never takes one of its four combinations. The design's Gram
    matrix must not be singular.
    """
    gram, total = design.gram, design.total
    forced = np.zeros(design.width, bool)
    # A pattern's count is (M ± G_ab ± G_ac ± G_bc) / 4, so one of the three is M/3 or more.
    strong = np.abs(gram) > 0.33 * total
    np.fill_diagonal(strong, False)
    for a in np.flatnonzero(strong.any(axis=1)):
        partners = a + np.flatnonzero(strong[a, a:])
        pair, others = gram[a, partners, None], gram[partners]
        rarest = np.minimum(pair - np.abs(others + gram[a]), -pair - np.abs(others - gram[a]))
        absent = total + rarest < 4 * design.least_count
        absent[:, a] = absent[np.arange(len(partners)), partners] = False
        forced |= absent.any(axis=0)
        forced[partners] |= absent.any(axis=1)
        forced[a] |= absent.any()
    return forced[: design.n_spins]


def why_no_model(design: Design, regularised: bool) -> str:
    """A reason why no symmetric model maximises a likelihood, or "" if none is plain to see."""
    if constant_spins(design).any():
        return "a spin is constant"
    if not regularised and design.gram_inverse is None:
        return TOO_FEW
    if not regularised and forced_spins(design).any():
        return "two or three spins never take one of their combinations"
    return ""
