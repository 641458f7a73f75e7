"""Three figures beyond the paper."""

import numpy as np
import xarray as xr

import sweep
from paper.drawing import legend, mark, method, method_keys, points, theory_keys, theory_line
from paper.figures import REGULARISED, THEORIES
from sweep.views import style
from sweep.views.style import LABELS, PRESET_LOOKS, Picture


def strong_coupling(cube: xr.Dataset) -> Picture:
    figure, panels = style.canvas(1, 3, (3.5, 3.6))
    summary, line = sweep.summary(cube), np.linspace(0.03, 1.15, 57)
    for panel, name in zip(
        panels, ("optimal_l2", "pseudolikelihood_l2", "cavity_optimal"), strict=True
    ):
        look = PRESET_LOOKS[name]
        for n_spins, face in ((100, "white"), (300, look[0])):
            mean = method(summary, name).sel(n_spins=n_spins)
            points(panel, mean.q_star, mean.epsilon, mean.epsilon_sem, look, mfc=face)
        for theory in THEORIES:
            theory_line(panel, line, sweep.predict(name, 5, line, theory).epsilon, theory, look[0])
        panel.set(title=name, xlabel=LABELS["q_star"], ylim=(0.35, 1.2))
    panels[0].set_ylabel(LABELS["epsilon"] + r" at $\alpha$ = 5")
    sizes = [
        style.key("$N$ = 100", marker="o", mfc="white", ls=""),
        style.key("$N$ = 300", marker="o", ls=""),
    ]
    legend(panels[2], [*sizes, *theory_keys()])
    return figure


def cavity_optimal(cube: xr.Dataset) -> Picture:
    figure, (panel,) = style.canvas(size=(5.6, 4.2))
    best = method(cube, "cavity_optimal")
    for name in REGULARISED:
        paired = sweep.paired_difference(cube, name, "cavity_optimal").squeeze()
        points(panel, paired.alpha, paired.difference, paired.difference_sem, PRESET_LOOKS[name])
        gap = (method(cube, name).epsilon_curve - best.epsilon_curve).sel(theory="cavity")
        theory_line(panel, gap.alpha_curve, gap, "cavity", PRESET_LOOKS[name][0])
    panel.axhline(0, color=PRESET_LOOKS["cavity_optimal"][0], lw=1.2)
    panel.set(
        xlabel=LABELS["alpha"],
        xlim=(0.22, 23),
        ylabel=r"$\varepsilon$ above that of cavity_optimal",
    )
    panel.set_title("$N$ = 100, $q^*$ = 0.25, paired by seed", fontsize=10)
    style.log_axis(panel, "x")
    legend(panel, [*method_keys(REGULARISED), theory_keys()[0]])
    return figure


def finite_size(sizes: xr.Dataset, threshold: xr.Dataset) -> Picture:
    figure, panels = style.canvas(1, 3, (3.7, 3.6))
    summary, names = sweep.summary(sizes).sel(theory="cavity"), sizes.method.values.tolist()
    for panel, q_star in zip(panels, sizes.q_star.values, strict=False):
        for name in names:
            mean = method(summary, name).sel(q_star=q_star)
            gap, error = 100 * mean.epsilon_deviation, 100 * mean.epsilon_sem / mean.epsilon_theory
            points(panel, mean.n_spins, gap, error, PRESET_LOOKS[name])
            panel.plot(mean.n_spins, gap, color=PRESET_LOOKS[name][0], lw=0.8, ls=":")
        panel.axhline(0, color="0.3", lw=0.9)
        panel.set(
            xlabel=LABELS["n_spins"],
            xlim=(20, 500),
            ylabel=r"$\varepsilon$ above cavity theory (%)",
        )
        panel.set_title(rf"$\alpha$ = {sizes.alpha.item():g}, $q^*$ = {q_star:g}", fontsize=10)
        style.log_axis(panel, "x")
    legend(panels[0], method_keys(names))
    rows, keys = method(sweep.summary(threshold), "pseudolikelihood"), []
    for n, look in zip(
        rows.n_spins.values, (("#EBA673", "o"), ("#D55E00", "s"), ("#6B2F00", "^")), strict=True
    ):
        share = rows[["rows_without_solution", "rows_without_solution_sem"]].sel(n_spins=n) / n
        points(panels[2], share.alpha, *share.values(), look)
        panels[2].plot(share.alpha, share.rows_without_solution, color=look[0], lw=0.8, ls=":")
        keys.append(style.key(f"$N$ = {n}", look[0], marker=look[1], ls=""))
    mark(panels[2], sweep.critical_alpha(0.25), r"$\alpha_c$")
    panels[2].set(xlabel=LABELS["alpha"], ylabel="share of rows without a solution")
    panels[2].set_title("pseudolikelihood, $q^*$ = 0.25", fontsize=10)
    legend(panels[2], keys)
    return figure
