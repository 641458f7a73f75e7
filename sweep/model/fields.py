"""The true fields h* of an ensemble. They are the same at every q*."""

import hashlib
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sweep import checks
from sweep.arrays import Floats
from sweep.errors import InputError, unknown
from sweep.model.checked import checked_fields
from sweep.model.streams import Purpose, stream

MAX_SIZE = 1e6


def digest(values: Floats) -> str:
    """What a cube records of an array that the user gave."""
    return hashlib.sha256((values + 0.0).astype("<f8").tobytes()).hexdigest()


def signed_number(value: object, name: str) -> float:
    """A number of either sign, and of a size that a model could have."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be a number, not {value!r:.60}")
    if not abs(value) <= MAX_SIZE:  # type: ignore[operator]
        raise InputError(f"{name} must lie between -1e6 and 1e6, not at {value!s:.30}")
    return float(value) + 0.0


@dataclass(frozen=True)
class GaussianFields:
    """h_i = mean + std × z_i, with z standard normal."""

    mean: float
    std: float

    def definition(self) -> dict[str, Any]:
        return {"mean": self.mean, "std": self.std}

    def draw(self, n_spins: int, seed: int) -> Floats:
        return self.mean + self.std * stream(seed, Purpose.FIELDS, n_spins).standard_normal(n_spins)


@dataclass(frozen=True)
class GivenFields:
    """One value for each spin."""

    values: tuple[float, ...]

    def definition(self) -> dict[str, Any]:
        return {"sha256": digest(np.array(self.values))}

    def draw(self, n_spins: int, seed: int) -> Floats:
        return checked_fields(self.values, n_spins)


Fields = GaussianFields | GivenFields


def fields_from(given: Any) -> Fields | None:
    """From {"mean": ..., "std": ...}, one number for all spins, or a number for each."""
    if given is None or isinstance(given, Fields):
        return given
    if isinstance(given, bool | str):
        raise InputError(
            f"fields are {{mean: 0, std: 0.2}}, one number or a list of numbers, not {given!r:.60}"
        )
    if isinstance(given, numbers.Real):
        given = {"mean": given}
    if not isinstance(given, Mapping):
        return GivenFields(tuple(checked_fields(given).tolist()))
    for key in given:
        if key not in ("mean", "std"):
            raise InputError(f"fields: {unknown('key', key, ['mean', 'std'])}")
    std = signed_number(given.get("std", 0), "the fields' std")
    return GaussianFields(
        signed_number(given.get("mean", 0), "the fields' mean"),
        checks.number(std, "the fields' std", zero=True),
    )
