"""A method whose strengths are settled, and what applying it has found."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sweep.arrays import Floats
from sweep.fitting import ebic
from sweep.inference.design import Design
from sweep.inference.fields import best_fields
from sweep.inference.reconstruct import Reconstruction, reconstruct
from sweep.methods.method import Method
from sweep.methods.objectives import Pseudolikelihood
from sweep.model.streams import Purpose, stream


@dataclass(frozen=True)
class Recipe:
    """All that decides a fit besides its samples, so that it can be repeated on resamples."""

    method: Method
    seed: int
    q_star: float = math.nan
    ebic_gamma: float = ebic.GAMMA
    start: tuple[Floats, Floats] | None = None

    def apply(self, design: Design, *keys: int) -> Reconstruction:
        """`keys` name a resample or an attempt, which gives it random numbers of its own."""
        if self.method.l1 == "ebic":
            return ebic.solve(design, self.method, self.ebic_gamma)
        if self.method.has_rho:
            return reconstruct(design, self.method, self.q_star)
        rng = stream(self.seed, Purpose.ESTIMATOR, *keys)
        if self.method.estimator:  # it may split its samples, which must then not be sorted
            order = stream(self.seed, Purpose.FOLDS).permutation(len(design.matrix))
            spins = design.matrix[order, : design.n_spins]
            design = Design(spins, design.weights[order], design.fields)
        found = reconstruct(design, self.method, self.q_star, rng, start=self.start)
        if design.fields and np.isnan(found.fields).all():  # an estimator gave K alone
            return replace(found, fields=best_fields(design, Pseudolikelihood(), found.couplings))
        return found


@dataclass
class Findings:
    """What the steps of a fit add to its Dataset, beside the model. `concerns` are warnings."""

    variables: dict[str, Any] = field(default_factory=dict)
    coords: dict[str, Any] = field(default_factory=dict)
    attributes: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    concerns: list[str] = field(default_factory=list)
