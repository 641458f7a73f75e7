"""`make paper`: runs the workflows, draws the figures and prints the table of claims."""

from pathlib import Path

import sweep
from paper import beyond, claims, figures
from sweep.views.style import save

WORKFLOWS = Path(__file__).parents[1] / "workflows"
OUT = Path("results/paper")


def main() -> None:
    paths = sorted(WORKFLOWS.glob("paper-*.yaml"))
    cubes = {path.stem.removeprefix("paper-"): sweep.run(path) for path in paths}
    drawn = {
        "1-offset": figures.offset(cubes["offset"]),
        "2-couplings": figures.couplings(cubes["couplings"]),
        "3-learning-curves": figures.learning_curves(cubes["learning-curves"]),
        "4-spin-average": figures.spin_average(),
        "5-correlations": figures.correlations(cubes["correlations"]),
        "6-strong-coupling": beyond.strong_coupling(cubes["strong-coupling"]),
        "7-cavity-optimal": beyond.cavity_optimal(cubes["learning-curves"]),
        "8-finite-size": beyond.finite_size(cubes["sizes"], cubes["threshold"]),
    }
    for name, figure in drawn.items():
        for suffix in (".png", ".pdf"):
            save(figure, OUT / f"{name}{suffix}")
    table = claims.table(cubes)
    (OUT / "claims.md").write_text(table, encoding="utf-8")
    print(f"{table}\nThe figures and this table are in {OUT}/")


if __name__ == "__main__":
    main()
