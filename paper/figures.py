"""The five figures of the paper."""

import numpy as np
import xarray as xr
from numpy.polynomial import Polynomial

import sweep
from paper.drawing import legend, mark, method, method_keys, points, theory_keys, theory_line
from sweep.arrays import Array, Floats
from sweep.views import style
from sweep.views.style import LABELS, PRESET_LOOKS, Picture

THEORIES = list(style.THEORY_LINES)
FREE = ["optimal", "pseudolikelihood", "interaction_screening", "mean_field"]
REGULARISED = ["optimal_l2", "pseudolikelihood_l2", "interaction_screening_l2"]


def offset(cube: xr.Dataset) -> Picture:
    figure, panels = style.canvas(1, 3, (3.5, 3.4))
    cube, deltas, look = cube.squeeze(), np.linspace(0.15, 1.65, 76), PRESET_LOOKS["optimal"]
    for theory in THEORIES:
        methods = ({"objective": "quadratic", "delta": delta} for delta in deltas)
        solutions = [sweep.saddle_point(one, 5, 0.25, theory) for one in methods]
        best = sweep.optimal_delta(5, 0.25, theory)
        panels[2].axvline(best, color="0.45", lw=0.9, ls=style.THEORY_LINES[theory])
        side = "right" if theory == "cavity" else "left"
        panels[2].text(best, 1.33, f" {theory} \n $\\delta$ = {best:.3f} ", ha=side, fontsize=8.5)
        for panel, name in zip(panels, ("R", "q", "epsilon"), strict=True):
            theory_line(panel, deltas, [getattr(s, name) for s in solutions], theory, look[0])
    for panel, name in zip(panels, ("R", "q", "epsilon"), strict=True):
        points(panel, cube.delta, cube[name], cube[f"{name}_sem"], look)
        panel.set(xlabel=LABELS["delta"], ylabel=LABELS[name])
    legend(panels[0], [style.key("simulation", look[0], marker=look[1], ls=""), *theory_keys()])
    return figure


def couplings(cube: xr.Dataset) -> Picture:
    figure, panels = style.canvas(1, 3, (3.5, 3.8))
    n, line = int(cube.n_spins), np.array([-2.0, 2.0])
    off_diagonal, root = ~np.eye(n, dtype=bool), np.sqrt(n)
    for panel, name in zip(panels, ("optimal", "pseudolikelihood", "mean_field"), strict=True):
        cell = method(cube, name)
        true, found = (root * cell[v].values[off_diagonal] for v in ("true_couplings", "couplings"))
        panel.scatter(true, found, 2, PRESET_LOOKS[name][0], alpha=0.2, lw=0, rasterized=True)
        panel.plot(line, line, color="0.55", lw=0.9, ls=":")
        for theory in THEORIES:
            solution = sweep.saddle_point(name, 5, 0.25, theory)
            assert solution is not None
            mean, deviation = solution.coupling_distribution(line / root, n)
            for side in (-1, 1):
                theory_line(panel, line, root * (mean + side * deviation), theory, "0.15")
        panel.plot(line, root * mean, color="#AA3377", lw=1.8)
        panel.set(title=name, xlabel="true coupling, $J^*$", xlim=line, ylim=(-4.5, 4.5))
    panels[0].set_ylabel("reconstructed coupling, $J$")
    keys = [style.key(f"± 1 deviation, {t}", "0.15", ls=style.THEORY_LINES[t]) for t in THEORIES]
    legend(
        panels[0],
        [style.key("predicted mean", "#AA3377"), *keys, style.key("$J = J^*$", ls=":")],
        loc="upper left",
    )
    return figure


def learning_curves(cube: xr.Dataset) -> Picture:
    figure, panels = style.canvas(1, 2, (5.0, 4.3))
    summary = sweep.summary(cube)
    for panel, names in zip(panels, (FREE, REGULARISED), strict=True):
        for name in names:
            mean, curve, look = method(summary, name), method(cube, name), PRESET_LOOKS[name]
            for part, face in ((mean.no_solution == 0, look[0]), (mean.no_solution > 0, "white")):
                points(
                    panel, mean.alpha, mean.epsilon.where(part), mean.epsilon_sem, look, mfc=face
                )
            for theory in THEORIES:
                theory_line(
                    panel,
                    curve.alpha_curve,
                    curve.epsilon_curve.sel(theory=theory),
                    theory,
                    look[0],
                )
        panel.set(xlabel=LABELS["alpha"], ylabel=LABELS["epsilon"], xlim=(0.22, 23))
        style.log_axis(panel, "x")
    panels[0].set(title="without regulariser", xlim=(0.9, 23), ylim=(0.4, 12))
    panels[1].set(title="with regulariser, $q = q^*$")
    style.log_axis(panels[0], "y")
    mark(panels[0], critical := sweep.critical_alpha(0.25), rf"$\alpha_c$ = {critical:.2f}")
    hollow = style.key("some seeds unsolved", marker="o", mfc="white", ls="")
    legend(panels[0], [*method_keys(FREE), hollow])
    legend(panels[1], [*method_keys(REGULARISED), *theory_keys()], loc="lower left")
    return figure


def spin_averages(k_hat: Floats, seed: int = 0, n: int = 20) -> dict[str, Array]:
    """ln⟨exp(i k̂ s_1 Σ_j K_j s_j)⟩ over all 2^N states, and i k̂ KᵀCK* − k̂² KᵀCK/2.

    Supplement 1 has C = 1, and the addendum the correlations of the model without spin 1.
    """
    true = sweep.draw_couplings(n, 0.25, seed)
    row = true[0, 1:] + sweep.draw_couplings(n, 0.25, seed + 1000)[0, 1:]
    # The other spins; s_1 = 1, by symmetry.
    states = 2.0 * (np.arange(2 ** (n - 1))[:, None] >> np.arange(n - 1) & 1) - 1
    cavity = np.exp(np.einsum("si,si->s", states @ true[1:, 1:], states) / 2)
    weights, fields = cavity * np.exp(states @ true[0, 1:]), states @ row
    found = {"exact": np.log([np.average(np.exp(1j * k * fields), weights=weights) for k in k_hat])}
    spectra = {"replica": np.eye(n - 1), "cavity": np.cov(states.T, aweights=cavity, bias=True)}
    for theory, c in spectra.items():
        found[theory] = 1j * k_hat * (row @ c @ true[0, 1:]) - k_hat**2 * (row @ c @ row) / 2
    return found


def spin_average() -> Picture:
    figure, (panel,) = style.canvas(size=(5.2, 4.0))
    found, keys = spin_averages(k_hat := np.linspace(0, 2, 41)), []
    for part, label, colour, marker in (
        ("imag", "imaginary", "#44AA99", "o"),
        ("real", "real", "#882255", "s"),
    ):
        panel.plot(k_hat[::2], getattr(found["exact"], part)[::2], marker, color=colour, ms=4.5)
        keys.append(style.key(f"{label} part, exact", colour, marker=marker, ls=""))
        for theory in THEORIES:
            theory_line(panel, k_hat, getattr(found[theory], part), theory, colour)
    panel.set(xlabel=r"conjugate field, $\hat{k}$", ylabel=r"$\ln\,\langle e^{i\hat{k}k}\rangle$")
    panel.set_title("$N$ = 20, $q^*$ = 0.25", fontsize=10)
    labels = {"replica": "resummed expansion", "cavity": "with cavity correlations"}
    keys += [style.key(label, ls=style.THEORY_LINES[theory]) for theory, label in labels.items()]
    legend(panel, keys, loc="lower left")
    return figure


def c2(cube: xr.Dataset, alpha: float) -> xr.DataArray:
    """The mean of χ_ij² over pairs, by q* and seed."""

    def one(samples: Array) -> float:
        chi = np.cov(samples[samples[:, 0] != 0].T, bias=True)
        return float(np.mean(chi[np.triu_indices(len(chi), 1)] ** 2))

    samples = cube.samples.sel(alpha=alpha).load()
    found: xr.DataArray = xr.apply_ufunc(
        one, samples, input_core_dims=[["sample", "spin"]], vectorize=True
    )
    return found


def correlations(cube: xr.Dataset) -> Picture:
    figure, (panel,) = style.canvas(size=(5.2, 4.0))
    values, line = c2(cube, 5), np.linspace(0.02, 1, 99)
    mean, error = values.mean("seed"), values.std("seed", ddof=1) / values.seed.size**0.5
    points(panel, mean.q_star, mean, error, ("0.1", "o"))
    panel.plot(
        line, Polynomial.fit(mean.q_star, mean, 4, w=1 / mean)(line), color="#882255", lw=1.2
    )
    panel.plot(line[:-1], 1 / 500 + line[:-1] / (100 * (1 - line[:-1])), color="#44AA99", ls="--")
    panel.set(xlabel=LABELS["q_star"], ylabel="mean square correlation, $C_2$", ylim=(0, 0.1))
    panel.set_title("$N$ = 100, $M$ = 500", fontsize=10)
    closed = style.key("$1/M + q^*/(N(1-q^*))$", "#44AA99", ls="--")
    legend(
        panel,
        [
            style.key("simulation", "0.1", marker="o", ls=""),
            style.key("quartic fit", "#882255"),
            closed,
        ],
        loc="upper left",
    )
    return figure
