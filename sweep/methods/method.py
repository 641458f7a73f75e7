"""A method is an objective with its settings; presets are methods with well-known names."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sweep import checks
from sweep.errors import InputError, unknown
from sweep.methods.custom import CustomObjective
from sweep.methods.objectives import InteractionScreening, Objective, Pseudolikelihood, Quadratic

OBJECTIVES = ("quadratic", "pseudolikelihood", "interaction_screening", "mean_field")
ESTIMATORS = ("correlations", "calibration", "slope", "overlap")
PRESETS: dict[str, dict[str, Any]] = {
    "optimal": {"objective": "quadratic", "delta": "optimal"},
    "pseudolikelihood": {"objective": "pseudolikelihood"},
    "interaction_screening": {"objective": "interaction_screening"},
    "mean_field": {"objective": "mean_field"},
    "optimal_l2": {"objective": "quadratic", "delta": 20.0, "gamma": "match"},
    "pseudolikelihood_l2": {"objective": "pseudolikelihood", "gamma": "match"},
    "interaction_screening_l2": {"objective": "interaction_screening", "gamma": "match"},
    "cavity_optimal": {"objective": "quadratic", "delta": "cavity", "gamma": "cavity"},
}
# The settings that take a number, with the words that may stand in for it.
RULES = {"delta": ("optimal", "cavity"), "gamma": ("match", "cavity", "cv"), "l1": ("auto",)}
SETTINGS = ("name", "preset", "objective", *RULES, "symmetrize", "estimate_q_star")
MAX_METHODS = 1_000
_AUTO_L1 = {"pseudolikelihood": 0.2, "interaction_screening": 0.4}


class SettingError(InputError):
    """A bad setting of a method; `key` says which, so that a file's line can be found."""

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message)
        self.key = key


@dataclass(frozen=True)
class Method:
    """Row i minimises Σ_μ ρ(k^μ) + (γ/2) Σ_j J_ij² + M λ Σ_j |K_ij|, with λ = `l1`."""

    name: str
    objective: str
    delta: float | str | None = None
    gamma: float | str = 0.0
    l1: float | str = 0.0
    symmetrize: bool = False
    estimate_q_star: str | None = None
    custom: CustomObjective | None = None

    @property
    def needs_q_star(self) -> bool:
        return isinstance(self.delta, str) or self.gamma == "match"

    @property
    def closed_form(self) -> bool:
        return self.objective in ("quadratic", "mean_field") and not self.l1

    def rho(self, delta: float) -> Objective:
        """The function ρ. Only the quadratic uses `delta`; mean field counts as one."""
        if self.custom:
            return self.custom
        if self.objective == "pseudolikelihood":
            return Pseudolikelihood()
        if self.objective == "interaction_screening":
            return InteractionScreening()
        return Quadratic(delta)

    def l1_strength(self, n_spins: int, n_samples: float) -> float:
        """λ; `auto` is c sqrt(ln(N² / 0.05) / M), as in Lokhov et al. (2018)."""
        if isinstance(self.l1, str):
            return _AUTO_L1[self.objective] * math.sqrt(math.log(n_spins**2 / 0.05) / n_samples)
        return self.l1

    def definition(self) -> dict[str, Any]:
        """What a cube records, and compares before it is extended."""
        keys = ("objective", *RULES, "symmetrize", "estimate_q_star")
        extra = {"fingerprint": self.custom.fingerprint()} if self.custom else {}
        return {key: getattr(self, key) for key in keys} | extra


MethodLike = str | Mapping[str, Any] | Method | Objective


def as_method(entry: MethodLike) -> Method:
    """One method, from a preset's name, a mapping of settings or an objective."""
    methods = expand(entry)
    if len(methods) > 1:
        raise InputError("give one method here: a list of settings stands for several")
    return methods[0]


def expand(entry: object, folder: Path = Path()) -> list[Method]:
    """The methods that one entry stands for: a list in a setting gives one for each value.

    >>> [m.name for m in expand({"objective": "quadratic", "delta": [0.4, 0.8]})]
    ['quadratic(delta=0.4)', 'quadratic(delta=0.8)']
    """
    if isinstance(entry, Method):
        return [entry]
    if isinstance(entry, str):
        entry = {"objective" if ":" in entry else "preset": entry}
    elif hasattr(entry, "rho"):
        entry = {"objective": entry}
    if not isinstance(entry, Mapping):
        raise SettingError(f"a method is a preset's name or a mapping, not {entry!r:.60}")
    for key in entry:
        if key not in SETTINGS:
            raise SettingError(unknown("setting", key, SETTINGS), key)
    given = {key: value for key, value in entry.items() if value is not None}
    name = given.pop("name", None)
    if name is not None and not (isinstance(name, str) and name.strip() and name.isprintable()):
        raise SettingError(f"name must be one line of text, not {name!r:.60}", "name")
    preset = given.pop("preset", None if "objective" in given else name)
    if preset is None and "objective" not in given:
        raise SettingError(f"a method needs an objective ({', '.join(OBJECTIVES)}) or a preset")
    if preset is not None and str(preset) not in PRESETS:
        raise SettingError(unknown("method", preset, PRESETS), "preset")
    base = PRESETS.get(preset, {})
    listed = [key for key, v in given.items() if isinstance(v, list | tuple | np.ndarray)]
    options = {key: list(v) if key in listed else [v] for key, v in given.items()}
    if not 0 < math.prod(map(len, options.values())) <= MAX_METHODS:
        raise SettingError(f"lists of settings must give from 1 to {MAX_METHODS:,} methods")
    objectives = [_objective(v, folder) for v in options.pop("objective", [base.get("objective")])]
    methods = []
    for (objective, custom), *values in itertools.product(objectives, *options.values()):
        chosen = {key: _setting(key, value) for key, value in zip(options, values, strict=True)}
        texts = {"objective": custom.name if custom else objective}
        texts |= {key: _text(value) for key, value in chosen.items()}
        # A name must not change when a list grows, or a cube would not know its own methods.
        shown = listed if name else [k for k in chosen if chosen[k] != base.get(k, 0)]
        if not name and preset and objective != base["objective"]:
            shown.append("objective")
        label = ", ".join(f"{key}={texts[key]}" for key in SETTINGS if key in shown)
        full_name = (name or preset or texts["objective"]) + (f"({label})" if label else "")
        settings = base | chosen | {"objective": objective, "custom": custom}
        methods.append(_consistent(Method(full_name, **settings)))
    return methods


def _text(value: object) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value).lower()


def _objective(value: object, folder: Path) -> tuple[str, CustomObjective | None]:
    if isinstance(value, str) and ":" not in value:
        if value not in OBJECTIVES:
            raise SettingError(unknown("objective", value, OBJECTIVES), "objective")
        return value, None
    try:
        return "custom", CustomObjective(value, folder)
    except InputError as error:
        raise SettingError(str(error), "objective") from None


def _setting(key: str, value: Any) -> Any:
    if key == "symmetrize":
        if not isinstance(value, bool | np.bool_):
            raise SettingError(f"symmetrize must be true or false, not {value!r:.60}", key)
        return bool(value)
    if key == "estimate_q_star":
        if value is True or value is False:
            return ESTIMATORS[0] if value else None
        if value not in ESTIMATORS:
            raise SettingError(unknown("estimator", value, ESTIMATORS), key)
        return value
    if isinstance(value, str):
        if value not in RULES[key]:
            raise SettingError(f"{unknown(key, value, RULES[key])}, or give a number", key)
        return value
    try:
        return checks.rounded(checks.number(value, key, zero=key != "delta"))
    except InputError as error:
        raise SettingError(str(error), key) from None


def _consistent(m: Method) -> Method:
    quadratic = m.objective == "quadratic"
    rules = [
        (quadratic and m.delta is None, "delta", "the quadratic needs delta: a number or optimal"),
        (not quadratic and m.delta is not None, "delta", "only the quadratic takes a delta"),
        (m.delta == "optimal" and m.gamma != 0, "gamma", "delta: optimal needs gamma: 0"),
        (
            (m.delta == "cavity") != (m.gamma == "cavity"),
            "gamma",
            "delta: cavity and gamma: cavity go together, as in the preset cavity_optimal",
        ),
        (m.l1 and m.objective == "mean_field", "l1", "mean_field has no ρ, so it takes no l1"),
        (m.l1 and isinstance(m.gamma, str), "l1", "with l1, gamma must be a number"),
        (
            m.l1 == "auto" and m.objective not in _AUTO_L1,
            "l1",
            f"l1: auto is defined for {' and '.join(_AUTO_L1)} only; give a number",
        ),
        (
            m.estimate_q_star and not m.needs_q_star,
            "estimate_q_star",
            "this method does not use q*, so remove estimate_q_star",
        ),
    ]
    for broken, key, message in rules:
        if broken:
            raise SettingError(message, key)
    return m
