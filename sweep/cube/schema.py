"""Every variable of a cube, declared once. This table lays out the store and its docs."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from sweep.arrays import Array
from sweep.inference import measures

FORMAT_VERSION = 1
CELL = ("alpha", "q_star", "method", "seed")
SAMPLE_SET = ("alpha", "q_star", "seed")
POINT = ("theory", "alpha", "q_star", "method")
CURVE = ("theory", "alpha_curve", "q_star", "method")
CURVE_POINTS = 64


class Status(IntEnum):
    PENDING = 0
    DONE = 1
    NO_SOLUTION = 2
    FAILED = 3
    NOT_NEEDED = 4  # only in cubes that were run with a target standard error


def flags(*, spare: bool) -> dict[str, Any]:
    """The CF attributes of `status`; `spare` says whether cells can be not needed."""
    used = [flag for flag in Status if spare or flag != Status.NOT_NEEDED]
    meanings = " ".join(flag.name.lower() for flag in used)
    return {"flag_values": [flag.value for flag in used], "flag_meanings": meanings}


def is_final(status: Array) -> Array:
    """Cells whose result is known, and never changes."""
    return np.asarray((status == Status.DONE) | (status == Status.NO_SOLUTION))


@dataclass(frozen=True)
class Variable:
    """`keep` names the extra that turns the variable on."""

    name: str
    dims: tuple[str, ...]
    meaning: str
    dtype: str = "float64"
    keep: str | None = None

    @property
    def fill(self) -> Any:
        return {"float64": math.nan, "str": "", "bool": False}.get(self.dtype, 0)


_OVERLAPS = {
    "R": "overlap with the true couplings",
    "q": "overlap of the reconstruction with itself",
    "epsilon": "relative error",
}

COORDINATES = (
    Variable("n_spins", (), "number of spins N", "int64"),
    Variable("alpha", ("alpha",), "samples per spin"),
    Variable("n_samples", ("alpha",), "number of samples M", "int64"),
    Variable("q_star", ("q_star",), "mean over rows of the summed squared true couplings"),
    Variable("method", ("method",), "name of the method", "str"),
    Variable("objective", ("method",), "the objective; custom for a user's own", "str"),
    Variable("delta", ("method",), "offset of the quadratic; NaN if none, or set by a rule"),
    Variable("delta_rule", ("method",), "optimal, cavity, or empty", "str"),
    Variable("gamma_setting", ("method",), "L2 strength; NaN if set by a rule"),
    Variable("gamma_rule", ("method",), "match, cavity, or empty", "str"),
    Variable("l1", ("method",), "L1 strength; NaN if set by a rule"),
    Variable("l1_rule", ("method",), "auto, or empty", "str"),
    Variable("symmetrize", ("method",), "whether K is averaged with its transpose", "bool"),
    Variable("estimate_q_star", ("method",), "the estimator of q*; empty for the true q*", "str"),
    Variable("seed", ("seed",), "seed of the couplings and the samples", "int64"),
    Variable("theory", ("theory",), "replica or cavity", "str"),
)
# The checksum covers these, and the optional measures.
RESULTS = (
    *(Variable(name, CELL, f"{text}, mean over rows") for name, text in _OVERLAPS.items()),
    *(Variable(f"{name}_sem", CELL, f"standard error of {name} over rows") for name in _OVERLAPS),
    Variable("rows_without_solution", CELL, "rows that have no finite, unique solution", "int32"),
    Variable("gamma", CELL, "L2 strength used, mean over rows"),
    Variable("delta_used", CELL, "offset of the quadratic used"),
    Variable("q_star_used", CELL, "the q* that the method was given, true or estimated"),
    Variable("iterations", CELL, "most iterations of any row", "int32"),
)
RECORDS = (
    Variable("seconds", CELL, "time for the cell, with its share of the sampling"),
    Variable("energy_drift", SAMPLE_SET, "drift of the chains' energy, in standard errors"),
    Variable("checksum", CELL, "hash of the cell's status and results", "uint32"),
    Variable("status", CELL, "state of the cell", "int8"),
)
THEORY = (
    *(Variable(f"{n}_theory", POINT, f"predicted {text}") for n, text in _OVERLAPS.items()),
    *(Variable(f"{n}_curve", CURVE, f"predicted {text}, smooth") for n, text in _OVERLAPS.items()),
    Variable("alpha_curve", ("alpha_curve",), "samples per spin, along the smooth curves"),
)
ROWS = (
    *(Variable(f"{n}_row", (*CELL, "row"), text, keep="rows") for n, text in _OVERLAPS.items()),
    Variable("gamma_row", (*CELL, "row"), "L2 strength used", keep="rows"),
)
# Too large to pass through the client: each cell's task writes chunks of its own.
BULK = (
    Variable("couplings", (*CELL, "row", "column"), "reconstructed K", keep="couplings"),
    Variable("true_couplings", ("q_star", "seed", "row", "column"), "K*", keep="couplings"),
    Variable("samples", (*SAMPLE_SET, "sample", "spin"), "spins; 0 past M", "int8", "samples"),
)


def results(measure_names: Iterable[str]) -> list[Variable]:
    return [*RESULTS, *(Variable(n, CELL, measures.meaning(n)) for n in sorted(measure_names))]


def kept(variables: Iterable[Variable], keep: Collection[str]) -> list[Variable]:
    return [variable for variable in variables if variable.keep in keep]


def checksum(values: Mapping[str, Array], measure_names: Iterable[str]) -> Array:
    """A hash for each cell. It notices a lost or stale chunk, which a chunk's own CRC cannot."""
    state = values["status"].astype(np.uint64)
    for variable in results(measure_names):
        value = values[variable.name].astype(np.float64)
        state ^= np.where(np.isnan(value), np.uint64(2**64 - 1), value.view(np.uint64))
        state *= np.uint64(0x9E3779B97F4A7C15)
        state ^= state >> np.uint64(32)
    return state.astype(np.uint32) | np.uint32(1)
