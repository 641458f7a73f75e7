"""Makes sure that the default model behaves like the data.

Pseudolikelihood predicts each spin from the others in the samples, and knows nothing of states far
from them. So its model can have a second phase, such as one in which all neurons fire, and spend
its time there. The likelihood counts all states, and removes such a phase.
"""

from dataclasses import replace
from typing import Any

from sweep.fitting import moments
from sweep.fitting.recipe import Findings, Recipe
from sweep.inference.design import Design, RowState
from sweep.inference.likelihood import MAX_EXACT_SPINS
from sweep.inference.reconstruct import Reconstruction
from sweep.methods.method import as_method


def refined(
    design: Design,
    recipe: Recipe,
    found: Reconstruction,
    comparison: moments.Comparison,
    findings: Findings,
) -> tuple[Recipe, Reconstruction, moments.Comparison]:
    """Maximum likelihood at the same γ, if that is better than the fit that failed the check."""
    settings: dict[str, Any] = {"preset": "max_likelihood", "gamma": recipe.method.gamma}
    if design.n_spins > MAX_EXACT_SPINS:
        # The exact maximum may keep a second phase of little weight, which traps random starts.
        settings["options"] = {"equilibrium": False}
    likelihood = as_method(settings)
    second = replace(recipe, method=likelihood)
    better = second.apply(design, start=(found.couplings, found.fields))
    if not (better.state == RowState.SOLVED).all():
        findings.notes.append(f"refining by maximum likelihood failed: {better.reason}")
        return recipe, found, comparison
    again = moments.compare(design, better.couplings, better.fields, recipe.seed)
    if again.worst >= comparison.worst:
        findings.notes.append("refining by maximum likelihood gave no better model")
        return recipe, found, comparison
    findings.attributes["refined"] = likelihood.name
    findings.notes.append(
        f"refined by maximum likelihood, as the first model was unlike the data: {comparison}"
    )
    return second, better, again
