"""Each number or claim of the paper, beside what the cubes say."""

from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr

import sweep
from paper.drawing import method
from paper.figures import FREE, c2, spin_averages

Row = tuple[str, str, str]


def _scatter(values: xr.DataArray, digits: int = 3) -> str:
    """The mean, with the deviation of one realisation, since the paper quotes single ones."""
    return f"{values.mean():.{digits}f} ± {values.std(ddof=1):.{digits}f}"


def _single_system(offset: xr.Dataset, couplings: xr.Dataset) -> Iterator[Row]:
    offset = offset.squeeze().swap_dims(method="delta").sortby("delta")
    near = offset.epsilon.sel(delta=slice(0.65, 0.95))
    a, b, _ = np.polyfit(near.delta, near, 2)
    cavity = sweep.optimal_delta(5, 0.25)
    yield "Best δ at α = 5", "0.833", f"{-b / (2 * a):.3f} (cavity: {cavity:.3f})"
    unit = offset.sel(delta=1)
    yield "R/δ", "0.200", f"{unit.R:.3f} ± {unit.R_sem:.3f}"
    yield (
        "q/δ²",
        "0.360",
        f"{unit.q:.3f} ± {unit.q_sem:.3f} (cavity: {unit.q_theory.sel(theory='cavity'):.3f})",
    )
    cell, mask = method(couplings, "optimal"), ~np.eye(100, dtype=bool)
    true, found = (10 * cell[name].values[mask] for name in ("true_couplings", "couplings"))
    slope = true @ found / (true @ true)
    yield "Mean of J / J*, `optimal`", "0.667", f"{slope:.3f}"
    predicted = cell.sel(theory="cavity")
    deviation = (predicted.q_theory - predicted.R_theory**2 / 0.25) ** 0.5
    yield (
        "Deviation of J given J*",
        "0.373",
        f"{np.std(found - slope * true):.3f} (cavity: {deviation:.3f})",
    )


def _learning(cube: xr.Dataset) -> Iterator[Row]:
    mean = sweep.summary(cube).squeeze()
    free = mean.epsilon.sel({"method": FREE}).dropna("alpha", how="all")
    wins = int((free.idxmin("method") == "optimal").sum())
    yield (
        "`optimal` is the best without a regulariser",
        "at all α",
        f"at {wins} of {free.alpha.size} α",
    )
    unsolved = method(mean, "pseudolikelihood").no_solution.sel(alpha=[2, 3, 4]).values
    yield (
        "Where pseudolikelihood and screening end",
        "q diverges at α = 1; solvers fail below 3",
        f"α_c = {sweep.critical_alpha(0.25):.2f}; of {cube.seed.size} seeds, "
        + ", ".join(f"{count} at α = {a}" for a, count in zip((2, 3, 4), unsolved, strict=True))
        + " have no solution",
    )
    lead = method(mean, "pseudolikelihood_l2").epsilon / method(mean, "optimal_l2").epsilon - 1
    shown = ", ".join(f"{lead.sel(alpha=a):+.1%} at α = {a}" for a in (0.5, 2, 5, 10, 20))
    yield "Lead of `optimal_l2` over `pseudolikelihood_l2`", "always, by 2 to 3 %", shown
    for text, claim, one, other in (
        (
            "Regularised pseudolikelihood and screening",
            "very close",
            "pseudolikelihood_l2",
            "interaction_screening_l2",
        ),
        ("δ = 200 in place of 20", "no effect", "larger_delta", "optimal_l2"),
    ):
        gap = abs(method(mean, one).epsilon / method(mean, other).epsilon - 1)
        yield (
            text,
            claim,
            f"within {gap.sel(alpha=slice(5)).max():.1%} to α = 5, {gap.max():.1%} to 20",
        )


def _estimates(cube: xr.Dataset) -> Iterator[Row]:
    quoted = {5: ("0.00497", "0.235", "0.812"), 1.1: ("0.01214", "0.254", "0.176")}
    for alpha, (correlation, q_star, delta) in quoted.items():
        cell = method(cube, "estimated").sel(alpha=alpha, q_star=0.25)
        yield f"C₂ at α = {alpha}", correlation, _scatter(c2(cube, alpha).sel(q_star=0.25), 5)
        yield f"q* from C₂ at α = {alpha}", q_star, _scatter(cell.q_star_used)
        yield f"δ from that q*, α = {alpha}", delta, _scatter(cell.delta_used)
    known = method(cube, "optimal").sel(alpha=1.1, q_star=0.25)
    yield "δ at α = 1.1, true q*", "0.175", f"{known.delta_used.mean():.3f}"
    yield "ε at α = 1.1, estimated q*", "1.353", _scatter(cell.epsilon)
    yield "ε at α = 1.1, true q*", "0.132", _scatter(known.epsilon)


def _theory(strong: xr.Dataset) -> Iterator[Row]:
    found = {
        name: f"{value[0]:.3f}".replace("j", "i")
        for name, value in spin_averages(np.ones(1)).items()
    }
    yield (
        "Spin average at N = 20, k̂ = 1",
        found["replica"],
        f"{found['exact']} (cavity: {found['cavity']})",
    )
    mean = sweep.summary(strong).sel(n_spins=300)
    point = method(mean, "optimal").sel(q_star=0.6)
    q, r = (float(point[f"{name}_theory"].sel(theory="replica")) for name in ("q", "R"))
    yield (
        "q at α = 5, q* = 0.6, from the addendum",
        f"{(q + r * r) / 1.6:.3f}",
        f"{point.q:.3f} ± {point.q_sem:.3f} at N = 300 (corrected: {q + q * 0.6 - r * r:.3f})",
    )
    gaps = method(mean, "optimal_l2").epsilon_deviation.sel(q_star=[0.15, 0.6])
    shown = "; ".join(
        f"{t}: " + ", ".join(f"{g:+.1%}" for g in gaps.sel(theory=t).values)
        for t in gaps.theory.values
    )
    yield "Gap to theory, `optimal_l2`, q* = 0.15 and 0.6", "grows with q*", f"{shown}, at N = 300"


def table(cubes: Mapping[str, xr.Dataset]) -> str:
    """Markdown."""
    rows = [
        ("quantity", "paper", "measured"),
        ("---",) * 3,
        *_single_system(cubes["offset"], cubes["couplings"]),
        *_learning(cubes["learning-curves"]),
        *_estimates(cubes["correlations"]),
        *_theory(cubes["strong-coupling"]),
    ]
    return "".join("| " + " | ".join(row).replace("*", r"\*") + " |\n" for row in rows)
