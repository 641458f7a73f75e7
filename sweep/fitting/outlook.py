"""What the dense theory expects of a fit, or why it has nothing to say."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize

from sweep.inference.design import Design
from sweep.inference.q_star import point_estimate
from sweep.methods.method import Method
from sweep.theory.predict import saddle_point, why_no_theory

MIN_SPINS = 20
MAX_MAGNETISATION = 0.2
MAX_Q_STAR = 0.8
MAX_KURTOSIS = 5.0
MAX_ALPHA = 1e6


def _objection(design: Design, q_star: float, measured: float) -> str | None:
    n = design.n_spins
    magnetisation = math.sqrt(max(float(np.mean(design.means**2)) - 1 / design.total, 0))
    if magnetisation > MAX_MAGNETISATION:
        return (
            f"the magnetisations are large (root mean square {magnetisation:.2f}), and the "
            "theory assumes none"
        )
    if n < MIN_SPINS:
        return f"the theory is for many spins (at least {MIN_SPINS}), and there are {n}"
    # Few spins round the transition off over N^(−1/3), and the estimate stays that far below 1.
    if q_star > MAX_Q_STAR or measured > min(MAX_Q_STAR, 1 - (3 / n) ** (1 / 3)):
        return "q* is near or beyond 1, where the model is glassy and the theory fails"
    pairs = design.scatter[np.triu_indices(n, 1)] ** 2
    if (kurtosis := np.mean(pairs**2) / max(np.mean(pairs) ** 2, 1e-300)) > MAX_KURTOSIS:
        return (
            f"a few pairs carry the correlations (kurtosis {kurtosis:.1f}, against 3), and the "
            "theory assumes dense Gaussian couplings"
        )
    return None


def outlook(
    design: Design, method: Method, q_star: float | None, target: float | None
) -> dict[str, Any]:
    """`expected_epsilon`, and `samples_for_target` to reach `target_epsilon`; or `no_theory`.

    They are for rows before symmetrisation, which lowers the error further.
    """
    method, measured = replace(method, symmetrize=False), point_estimate(design, "correlations")
    q = measured.value if q_star is None else q_star
    reason = why_no_theory(method) or _objection(design, q, measured.value)
    if reason or math.isnan(q):
        return {"no_theory": reason or f"q* cannot be estimated: {measured.reason}"}

    def error(log_alpha: float) -> float:
        solution = saddle_point(method, math.exp(log_alpha), q)
        return solution.epsilon if solution else 1e3

    low, high = math.log(1 / design.n_spins), math.log(MAX_ALPHA)
    if (now := error(math.log(design.alpha))) == 1e3:
        return {"no_theory": "the theory has no solution for this method with so few samples"}
    found = {"expected_epsilon": now, "theory_q_star": q, "target_epsilon": target or now / 2}
    if error(high) < found["target_epsilon"]:
        if error(low) > found["target_epsilon"]:
            low = optimize.brentq(
                lambda x: error(x) - found["target_epsilon"], low, high, xtol=1e-4
            )
        found["samples_for_target"] = math.ceil(math.exp(low) * design.n_spins)
    return found
