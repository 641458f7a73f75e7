"""Which entries of a table stand for −1, which for +1, and which for a missing value."""

import math
import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sweep.arrays import Array, Floats, Mask, Spins
from sweep.data import tokens
from sweep.errors import InputError

# (−1, +1). Each is read only in a column that holds no other word: among votes of yea and nay,
# "present" and "absent" are third values.
OPPOSITES = (
    ("nay", "yea"),
    ("nay", "aye"),
    ("no", "aye"),
    ("against", "for"),
    ("disagree", "agree"),
    ("absent", "present"),
    ("absence", "presence"),
    ("off", "on"),
    ("down", "up"),
    ("low", "high"),
    ("inactive", "active"),
    ("negative", "positive"),
    ("incorrect", "correct"),
    ("wrong", "correct"),
    ("wrong", "right"),
    ("fail", "pass"),
    ("failure", "success"),
)


@dataclass(frozen=True)
class Reading:
    """One way to read a column: the spin of each text, or 0; and the mapping in words.

    Without a `mapping`, it is listed for the texts that occur.
    """

    spins: Spins
    mapping: str = ""


@dataclass(frozen=True)
class Coding:
    """What the user has said about the entries."""

    levels: tuple[tuple[str, str], ...] = ()
    missing: tuple[str, ...] = ()
    threshold: float | None = None

    @classmethod
    def checked(cls, levels: Any, missing: Any, threshold: Any) -> "Coding":
        """`levels` is a pair, "low,high" or a list of these; `missing` is one code or several."""
        given = _listed(levels)
        one_pair = len(given) == 2 and all(map(_is_single, given))
        pairs = tuple(_pair(entry) for entry in ([given] if one_pair else given))
        codes = tuple(tokens.tidy(str(code)) for code in _listed(missing))
        for level in (level for pair in pairs for level in pair):
            if any(_same(level, code) for code in codes):
                raise InputError(f"{level!r} is given both as a level and as missing; choose one")
        if threshold is None:
            return cls(pairs, codes)
        real = isinstance(threshold, numbers.Real) and not isinstance(threshold, bool)
        if not real or not math.isfinite(threshold):
            raise InputError(f"threshold must be a finite number, not {threshold!r:.60}")
        return cls(pairs, codes, float(threshold))

    def is_missing(self, texts: Sequence[str], values: Floats) -> Mask:
        """A level that is named, such as "none" or "-", is not missing."""
        usual = np.array([tokens.is_missing(text) for text in texts])
        named = _among([level for pair in self.levels for level in pair], texts, values)
        return np.asarray((usual & ~named) | _among(self.missing, texts, values))

    def is_level(self, texts: Sequence[str], values: Floats) -> Mask:
        """The texts that are spins under one reading or another, with no threshold."""
        named = [level for pair in self.levels for level in pair]
        usual = np.isin(values, tokens.SPIN_NUMBERS)
        return np.asarray(usual | _among([*tokens.WORDS, *named], texts, values))

    def readings(self, texts: Sequence[str], values: Floats, tally: Array) -> list[Reading]:
        """The ways to read a column, by priority. `tally` counts each text in the spins' columns.

        All columns of numbers are read alike, by the two that are most frequent.
        """
        present = (tally > 0) & ~self.is_missing(texts, values)
        values = np.where(present, values, np.nan)

        def reading(low: Mask, high: Mask, mapping: str = "") -> Reading:
            return Reading((high & present).astype(np.int8) - (low & present), mapping)

        def of_texts(low: Iterable[str], high: Iterable[str], mapping: str = "") -> Reading:
            return reading(_among(low, texts, values), _among(high, texts, values), mapping)

        found = [of_texts([low], [high], describe(low, high)) for low, high in self.levels]
        if self.threshold is not None:
            limit = self.threshold
            found.append(reading(values <= limit, values > limit, describe_threshold(limit)))
        elif all(math.isnan(tokens.number(level)) for pair in self.levels for level in pair):
            other = max((-1, 0, 2), key=lambda value: tally[values == value].sum())
            low, high = sorted((other, 1))
            found.append(reading(values == low, values == high, describe(low, high)))
        words = {texts[i].lower() for i in np.flatnonzero(present & np.isnan(values)).tolist()}
        if words:
            signs = tokens.WORDS.items()
            found.append(of_texts((w for w, s in signs if s < 0), (w for w, s in signs if s > 0)))
            pairs = (pair for pair in OPPOSITES if words.issuperset(pair))
            found += [of_texts([low], [high], describe(low, high)) for low, high in pairs]
        return found


def describe(low: object, high: object) -> str:
    return f"{low} → -1, {high} → +1"


def describe_threshold(threshold: float) -> str:
    return describe(f"up to {threshold:.12g}", f"above {threshold:.12g}")


def _among(wanted: Iterable[str], texts: Sequence[str], values: Floats) -> Mask:
    """Numbers match by their value, and words in any case."""
    words = {text.lower() for text in wanted}
    found = np.isin(values, [tokens.number(text) for text in words])
    for index in np.flatnonzero(np.isnan(values)).tolist() if words else ():
        found[index] = texts[index].lower() in words
    return found


def _same(first: str, second: str) -> bool:
    return first.lower() == second.lower() or tokens.number(first) == tokens.number(second)


def _listed(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _is_single(entry: Any) -> bool:
    return "," not in entry if isinstance(entry, str) else not isinstance(entry, Iterable)


def _pair(entry: Any) -> tuple[str, str]:
    parts = entry.split(",") if isinstance(entry, str) else _listed(entry)
    texts = [tokens.tidy(str(part)) for part in parts]
    if len(texts) != 2 or _same(*texts):
        raise InputError(
            f"levels must be two different values, that of -1 and then that of +1, as in "
            f"--levels nay,yea; not {entry!r:.60}"
        )
    return texts[0], texts[1]
