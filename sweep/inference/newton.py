"""Newton's method for one row: the last word on rows that the batched solvers leave open."""

import math
from functools import cached_property

import numpy as np
from scipy import linalg, optimize

from sweep.arrays import Floats
from sweep.inference.design import Design, Rows, RowState
from sweep.inference.rows_kernels import descend
from sweep.methods.objectives import Objective, always_falls

MAX_ITERATIONS = 300
# HiGHS needs some hundred bytes for each entry of the sample matrix.
MAX_PROGRAMME_ENTRIES = 3_000_000


class _Row:
    """One row's problem, and the point `x` that has been reached."""

    def __init__(self, design: Design, objective: Objective, spin: int, l1: float) -> None:
        self.design, self.objective, self.spin, self.l1 = design, objective, spin, l1
        self.x: Floats = np.zeros(design.width)
        self.iterations = 0

    def fields(self, x: Floats) -> Floats:
        unsigned = np.concatenate([samples @ x for _, samples in self.design.blocks()])
        return np.asarray(unsigned * self.design.transposed[self.spin])

    def value(self, x: Floats, k: Floats, ridge: float) -> float:
        penalty = self.design.penalised @ (ridge / 2 * x * x + self.l1 * np.abs(x))
        return float(self.design.weights @ self.objective.rho(k) + penalty)

    def step(self, k: Floats, ridge: float) -> tuple[Floats, bool]:
        """Newton's step, and whether it is exact enough to judge convergence by."""
        design, own = self.design, self.spin
        slope = design.weights * self.objective.drho(k) * design.transposed[own]
        root = np.sqrt(design.weights * np.maximum(self.objective.d2rho(k), 0))
        gradient, hessian = np.zeros(design.width), np.zeros((design.width, design.width))
        for part, samples in design.blocks():
            gradient += slope[part] @ samples
            samples *= root[part, None]
            hessian += samples.T @ samples
        size = hessian[own, own] + ridge
        floor = 1e-13 * size + 1e-15 * float(np.abs(slope).sum())
        hessian[own], hessian[:, own], gradient[own] = 0, 0, 0
        hessian[own, own] = size
        hessian[np.diag_indices(design.width)] += floor
        if self.l1:
            z = np.empty(design.width)
            model = hessian, gradient, self.x, design.penalised
            exact = descend(*model, ridge, self.l1, own, z, 1.0, 100_000)
            return z - self.x, exact
        hessian[np.diag_indices(design.width)] += ridge * design.penalised
        factor = np.linalg.cholesky(hessian)
        step = -linalg.cho_solve((factor, True), gradient + ridge * design.penalised * self.x)
        condition, _ = linalg.lapack.dpocon(factor, size, uplo="L")
        return step, condition > 1e-11

    def minimise(self, ridge: float) -> RowState:
        may_diverge = ridge == 0 and not self.l1 and always_falls(self.objective)
        origin, k = np.zeros_like(self.x), self.fields(self.x)
        if not self.value(self.x, k, ridge) <= self.value(origin, np.zeros_like(k), ridge):
            self.x, k = origin, np.zeros_like(k)
        for _ in range(MAX_ITERATIONS):
            self.iterations += 1
            try:
                step, exact = self.step(k, ridge)
            except (np.linalg.LinAlgError, ValueError):
                break
            rise = self.fields(step)
            if may_diverge and (_separates(k) or _separates(rise)):
                return RowState.NO_SOLUTION
            if may_diverge and not exact and self._separable:
                return RowState.NO_SOLUTION
            size = np.abs(self.x).max() + 1e-6
            if np.abs(step).max() <= 1e-8 * size and np.abs(rise).max() < 1e-3:
                if not exact:
                    break
                self.x = self.x + step
                return RowState.SOLVED
            before = self.value(self.x, k, ridge)
            for length in 0.5 ** np.arange(70):
                after = self.value(self.x + length * step, k + length * rise, ridge)
                if after <= before + 1e-13 * abs(before):
                    break
            else:
                break
            self.x, k = self.x + length * step, k + length * rise
        return RowState.NO_SOLUTION if may_diverge and self._separable else RowState.FAILED

    @cached_property
    def _separable(self) -> bool:
        """By a linear programme, for rows whose Hessian has become singular."""
        if self.design.matrix.size > MAX_PROGRAMME_ENTRIES:
            return False
        signed = self.design.matrix * self.design.transposed[self.spin][:, None]
        signed = np.delete(signed, self.spin, axis=1).astype(float)
        best = optimize.linprog(-signed.sum(axis=0), -signed, np.zeros(len(signed)), bounds=(-1, 1))
        return best.status == 0 and best.fun is not None and best.fun < -1e-6

    def match(self, radius: float) -> tuple[RowState, float]:
        """Find the ridge at which |K_i| = radius, or 0 if the row is shorter without one."""

        def excess(log_ridge: float) -> float:
            if self.minimise(math.exp(log_ridge)) != RowState.SOLVED:
                raise ArithmeticError
            return float(np.linalg.norm(self.x * self.design.penalised)) / radius - 1

        # At this ridge, the gradient at the origin cannot push the row as far as `radius`.
        pull = -2 * float(self.objective.drho(np.zeros(1))[0]) * self.design.total
        high = math.log(pull * math.sqrt(self.design.width) / radius)
        try:
            for low in high - np.arange(2.0, 26.0, 2.0):
                if excess(low) > 0:
                    ridge = math.exp(optimize.brentq(excess, low, low + 2, xtol=1e-9))
                    return self.minimise(ridge), ridge
        except (ArithmeticError, ValueError):
            return RowState.FAILED, math.nan
        if self.design.gram_inverse is None:
            return RowState.NO_SOLUTION, 0.0
        return self.minimise(0.0), 0.0


def _separates(k: Floats) -> bool:
    """No field is negative beyond rounding, and some are positive: ρ falls for ever that way."""
    return bool(k.max() > 1e-3 and k.min() >= -1e-11 * k.max())


def finish(design: Design, objective: Objective, rows: Rows, l1: float, radius: float) -> None:
    """Decide each row that is still open, from where it stands."""
    for index in np.flatnonzero(rows.state == RowState.OPEN):
        row = _Row(design, objective, int(rows.spins[index]), l1)
        row.x = rows.x[index].copy()
        if radius:
            rows.state[index], rows.ridge[index] = row.match(radius)
        else:
            rows.state[index] = row.minimise(float(rows.ridge[index]))
        rows.x[index] = row.x
        rows.iterations[index] += row.iterations
