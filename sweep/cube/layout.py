"""A cube's axes, settings and chunks: all that is needed to lay out its store."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from sweep.arrays import Array
from sweep.cube import schema
from sweep.cube.schema import CELL, Variable
from sweep.errors import InputError
from sweep.methods.method import RULES
from sweep.theory.spectra import THEORIES

CELLS_PER_CHUNK = 2**13
VALUES_PER_CHUNK = 2**17


@dataclass(frozen=True)
class Layout:
    """Axes are in the order in which they grew. `methods` maps names to definitions."""

    settings: dict[str, Any]
    keep: tuple[str, ...]
    measures: tuple[str, ...]
    alpha: tuple[float, ...]
    q_star: tuple[float, ...]
    methods: dict[str, dict[str, Any]]
    seeds: tuple[int, ...]
    added_seeds: tuple[int, ...] = ()
    targeted: bool = False
    chunks: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        if not self.chunks:
            object.__setattr__(self, "chunks", _cell_chunks(self.shape))

    @property
    def n_spins(self) -> int:
        return int(self.settings["n_spins"])

    @property
    def shape(self) -> tuple[int, int, int, int]:
        return len(self.alpha), len(self.q_star), len(self.methods), len(self.seeds)

    @property
    def n_samples(self) -> list[int]:
        return [round(alpha * self.n_spins) for alpha in self.alpha]

    def to_json(self) -> str:
        bare = asdict(replace(self, seeds=(), added_seeds=()))
        return json.dumps(
            bare | {"seeds": _runs(self.seeds), "added_seeds": _runs(self.added_seeds)}
        )

    @classmethod
    def from_json(cls, text: str) -> "Layout":
        fields = json.loads(text)
        for name in ("seeds", "added_seeds"):
            fields[name] = [seed for run in fields[name] for seed in range(*run)]
        fields = {k: tuple(v) if isinstance(v, list) else v for k, v in fields.items()}
        return cls(**fields)

    def differences(self, other: "Layout") -> list[str]:
        """The settings and methods' definitions that differ, as `this → other`."""
        found = list(_differences(self.settings, other.settings, ""))
        for name in (name for name in other.methods if name in self.methods):
            mine, theirs = dict(self.methods[name]), dict(other.methods[name])
            prints = mine.pop("fingerprint", None), theirs.pop("fingerprint", None)
            found += _differences(mine, theirs, f"method {name!r}: ")
            if all(prints) and not np.allclose(*prints, rtol=1e-9, atol=1e-14):
                found.append(f"method {name!r}: its objective is now another function")
        return found

    def extended(self, other: "Layout", store: object) -> "Layout":
        """This layout with `other`'s new values appended. Unlike settings are refused."""
        problems = self.differences(other)
        for key in ("keep", "measures"):
            if new := [name for name in getattr(other, key) if name not in getattr(self, key)]:
                problems.append(f"{key}: the cube's cells were stored without {', '.join(new)}")
        if problems:
            raise InputError(
                f"the workflow conflicts with the cube in {store} (cube → workflow): "
                f"{'; '.join(problems)}. Restore the setting, rename the method, or write to "
                "another store with --store"
            )
        return replace(
            self,
            alpha=_appended(self.alpha, other.alpha),
            q_star=_appended(self.q_star, other.q_star),
            methods=self.methods
            | {k: v for k, v in other.methods.items() if k not in self.methods},
            seeds=_appended(self.seeds, other.seeds),
            targeted=self.targeted or other.targeted,
        )

    def with_seeds(self, seeds: Iterable[int]) -> "Layout":
        return replace(self, seeds=_appended(self.seeds, seeds))

    def variables(self) -> list[Variable]:
        extras = schema.kept((*schema.ROWS, *schema.BULK), self.keep)
        cells = (*schema.results(self.measures), *schema.RECORDS)
        return [*schema.COORDINATES, *cells, *schema.THEORY, *extras]

    def shape_of(self, variable: Variable) -> tuple[int, ...]:
        sizes = dict(zip(CELL, self.shape, strict=True)) | {
            "theory": len(THEORIES),
            "alpha_curve": schema.CURVE_POINTS,
            "sample": round(max(self.alpha) * self.n_spins),
        }
        return tuple(sizes.get(dim, self.n_spins) for dim in variable.dims)

    def chunks_of(self, variable: Variable) -> tuple[int, ...]:
        """Chunks never change, and those of cells nest within `self.chunks`."""
        n, cells = self.n_spins, list(self.chunks)
        if variable in schema.COORDINATES:
            return tuple(2**14 if dim == "seed" else 2**10 for dim in variable.dims)
        if variable in schema.THEORY:
            sizes = {"theory": 2, "alpha": 64, "alpha_curve": 64, "q_star": 16, "method": 32}
            return tuple(sizes[dim] for dim in variable.dims)
        if variable in schema.BULK:
            sizes = {"row": min(n, 2**23 // n), "sample": max(256, 2**18 // n)}
            return tuple(1 if dim in CELL else sizes.get(dim, n) for dim in variable.dims)
        while "row" in variable.dims and math.prod(cells) * n > VALUES_PER_CHUNK:
            cells[int(np.argmax(cells))] //= 2
        return tuple(cells[CELL.index(dim)] if dim in CELL else n for dim in variable.dims)

    def coordinates(self) -> dict[str, Array]:
        """The values of schema.COORDINATES."""
        values: dict[str, Any] = {
            "n_spins": self.n_spins,
            "alpha": self.alpha,
            "n_samples": self.n_samples,
            "q_star": self.q_star,
            "method": list(self.methods),
            "seed": self.seeds,
            "theory": THEORIES,
        }
        for key in ("objective", "symmetrize", "estimate_q_star", *RULES):
            column = [definition[key] for definition in self.methods.values()]
            if key in RULES:
                values[f"{key}_rule"] = [x if isinstance(x, str) else "" for x in column]
                column = [x if isinstance(x, int | float) else math.nan for x in column]
            values["gamma_setting" if key == "gamma" else key] = [
                "" if x is None else x for x in column
            ]
        return {
            v.name: np.array(values[v.name], dtype=object if v.dtype == "str" else v.dtype)
            for v in schema.COORDINATES
        }


def _appended(old: tuple[Any, ...], new: Iterable[Any]) -> tuple[Any, ...]:
    return tuple(dict.fromkeys((*old, *new)))


def _runs(values: Sequence[int]) -> list[list[int]]:
    runs: list[list[int]] = []
    for value in values:
        if runs and runs[-1][1] == value:
            runs[-1][1] += 1
        else:
            runs.append([value, value + 1])
    return runs


def _differences(old: Mapping[str, Any], new: Mapping[str, Any], prefix: str) -> Iterable[str]:
    for key in dict.fromkeys([*old, *new]):
        before, after = old.get(key), new.get(key)
        if isinstance(before, dict) and isinstance(after, dict):
            yield from _differences(before, after, f"{prefix}{key}.")
        elif before != after:
            yield f"{prefix}{key} {before} → {after}"


def _cell_chunks(shape: Sequence[int]) -> tuple[int, ...]:
    """Powers of two that cover the grid if they can, and then leave it room to grow."""
    chunks = [1, 1, 1, 1]
    while math.prod(chunks) < CELLS_PER_CHUNK:
        uncovered = [axis for axis in (2, 0, 3, 1) if chunks[axis] < shape[axis]]
        axis = uncovered[0] if uncovered else min((3, 0, 2, 1), key=chunks.__getitem__)
        chunks[axis] *= 2
    return tuple(chunks)
