"""Finds the spins in a table: its header, its other columns, and how the spins are coded."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sweep.arrays import Array, Floats, Mask, Spins
from sweep.data import files, tokens
from sweep.data.grid import Grid, from_array, from_rows
from sweep.errors import InputError, unknown

MAX_SPINS = 5_000
_IDENTIFIER = re.compile(
    r"|unnamed: 0|(.*[_ ])?id|index|row|sample|subject|respondent|trial|time(stamp)?|date", re.I
)
_COUNTS = re.compile(r"counts?|weights?|freq(uency)?|n|num_occurrences", re.I)


@dataclass(frozen=True)
class Samples:
    """±1 `spins` (M, N). `rows` marks the table's rows that were kept."""

    spins: Spins
    names: list[Any]
    counts: Floats | None
    rows: Mask
    mapping: str
    notes: list[str]


def read_samples(
    source: Any,
    *,
    counts: str | int | None = None,
    spins_in_rows: bool = False,
    drop_incomplete: bool = False,
    ignore: Sequence[str | int] = (),
    header: bool | None = None,
    variable: str | None = None,
) -> Samples:
    """Samples from a file's path, an array or a data frame.

    `counts` and `ignore` name columns, by header or by position from 1. `header` overrides
    the guess of whether the first row holds names. `variable` picks an array or a sheet.
    """
    ignore = [ignore] if isinstance(ignore, str | int) else ignore

    def read(grid: Grid, names: list[Any] | None = None, *, guess: bool = True) -> Samples:
        table = _Table(grid.transposed() if spins_in_rows else grid)
        table.find_names(names, header if guess or header else False)
        return table.samples(counts, ignore, drop_incomplete, guess)

    if isinstance(source, str | os.PathLike):
        with files.reading(path := Path(source)):
            table = files.open_table(path, variable)
            if isinstance(table, np.ndarray):
                return read(from_array(table), guess=False)
            return read(from_rows(table))
    source = source.to_pandas() if hasattr(source, "to_pandas") else source
    if isinstance(source, pd.DataFrame):
        return read(from_array(source), list(source.index if spins_in_rows else source.columns))
    try:
        masked = isinstance(source, np.ma.MaskedArray)
        values = source.astype(float).filled(np.nan) if masked else np.asarray(source)
    except ValueError:
        raise InputError("the rows of the samples differ in length; make them equal") from None
    return read(from_array(values), guess=False)


class _Table:
    def __init__(self, grid: Grid) -> None:
        self.grid, texts = grid, grid.texts
        self.numbers = np.array([tokens.number(text) for text in texts])
        self.words = np.array([tokens.WORDS.get(text.lower(), 0) for text in texts], np.int8)
        self.missing = np.array([tokens.is_missing(text) for text in texts])
        self.spin_like = (self.words != 0) | np.isin(self.numbers, tokens.SPIN_NUMBERS)
        self.names: list[Any] | None = None
        self.notes = [f"skipped {grid.skipped} line(s) of title"] * bool(grid.skipped)

    def _mostly_spins(self, codes: Array) -> Mask:
        head = codes[:5000]
        return np.asarray(2 * self.spin_like[head].sum(axis=0) > (~self.missing[head]).sum(axis=0))

    def find_names(self, names: list[Any] | None, header: bool | None) -> None:
        first, texts = self.grid.codes[0], self.grid.texts
        if names is None and header is None:
            entries = first[self._mostly_spins(self.grid.codes[1:])]
            foreign = ~self.spin_like[entries] & ~self.missing[entries]
            numbered = len(entries) > 2 and (np.diff(self.numbers[entries]) == 1).all()
            distinct = foreign.sum() > 1 and len(set(entries)) == len(entries) > 3
            blank_corner = self.missing[first[0]] and not self._mostly_spins(self.grid.codes[1:])[0]
            header = 2 * foreign.sum() > len(entries) or numbered or distinct or blank_corner
        if names is None and header:
            names, self.grid = [texts[code] for code in first], self.grid.without_first_row()
        self.names = names
        if not len(self.grid.codes):
            raise InputError("there is a header but no samples; add one on each line")

    def _label(self, column: int) -> str:
        name = str(self.names[column]) if self.names else ""
        return repr(name) if name else str(self.grid.columns[column])

    def _place(self, row: int, column: int) -> str:
        return self.grid.place(row, column) + f" ({self._label(column)})" * bool(self.names)

    def _column(self, key: str | int) -> int:
        names, width = [str(name) for name in self.names or ()], self.grid.codes.shape[1]
        if isinstance(key, str) and key in names:
            return names.index(key)
        if str(key).isdigit() and 1 <= int(key) <= width:
            return int(key) - 1
        problem = unknown("column", key, names[:20]) if names else f"there is no column {key!r}"
        raise InputError(f"{problem}; a position from 1 to {width} will do")

    def _is_identifier(self, column: int) -> bool:
        """Numbers count only if they are named as labels, or rise: others may be counts."""
        codes = self.grid.codes[:, column]
        name = str(self.names[column]) if self.names else None
        if (
            len({*self.numbers[codes[:5000]][self.spin_like[codes[:5000]]]}) < 3
            and self.spin_like[codes].all()
        ):
            return False
        if name is not None and _COUNTS.fullmatch(name):
            return False
        distinct, values = len(np.unique(codes)) == len(codes) > 2, self.numbers[codes]
        if distinct and (np.isnan(values).all() or (column == 0 and (np.diff(values) > 0).all())):
            return True
        labelled = name is not None and bool(_IDENTIFIER.fullmatch(name))
        return labelled and (distinct or not self._mostly_spins(codes[:, None])[0])

    def _spin_columns(self, taken: set[int], guess: bool) -> list[int]:
        columns = []
        for column in (c for c in range(self.grid.codes.shape[1]) if c not in taken):
            unnamed = not (self.names and str(self.names[column]))
            if (
                guess
                and unnamed
                and all(not self.grid.texts[c] for c in np.unique(self.grid.codes[:, column]))
            ):
                continue
            if guess and self._is_identifier(column):
                self.notes.append(
                    f"left out column {self._label(column)}, as labels of the samples"
                )
            else:
                columns.append(column)
        if not 2 <= len(columns) <= MAX_SPINS:
            raise InputError(
                f"found {len(columns):,} columns of spins, outside the limits of 2 and "
                f"{MAX_SPINS:,}; if each row is a spin, use --spins-in-rows"
            )
        return columns

    def _coding(self, columns: list[int]) -> tuple[Array, str]:
        """For each text, its spin if it is one of the two numbers in use; and the mapping."""
        tally = np.zeros(len(self.numbers), np.int64)
        for column in columns:
            tally += np.bincount(self.grid.codes[:, column], minlength=len(tally))
        other = max((-1, 0, 2), key=lambda value: tally[self.numbers == value].sum())
        low, high = sorted((other, 1))
        spins = (self.numbers == high).astype(np.int8) - (self.numbers == low)
        used = [f"{low} → -1", f"{high} → +1"] * bool(tally[spins != 0].any())
        words = {
            self.grid.texts[i].lower() for i in np.flatnonzero((self.words != 0) & (tally > 0))
        }
        used += [
            f"{w} → {tokens.WORDS[w]:+d}" for w in sorted(words, key=lambda w: (tokens.WORDS[w], w))
        ]
        return spins, ", ".join(used)

    def samples(
        self, counts: str | int | None, ignore: Sequence[str | int], drop: bool, guess: bool
    ) -> Samples:
        codes, weight = self.grid.codes, None if counts is None else self._column(counts)
        weights = [] if weight is None else [weight]
        columns = self._spin_columns({*map(self._column, ignore), *weights}, guess)
        numeric, mapping = self._coding(columns)
        spins = np.empty((len(codes), len(columns)), np.int8)
        complete = np.ones(len(codes), bool)
        problems: list[tuple[int, int]] = []
        for position, column in enumerate([*columns, *weights]):
            entries = codes[:, column]
            if column == weight:
                good = (self.numbers[entries] >= 0) & np.isfinite(self.numbers[entries])
            else:
                readings = numeric[entries], self.words[entries]
                good = (best := max(readings, key=np.count_nonzero)) != 0
                spins[:, position] = best
            complete &= good
            if (bad := ~good & ~(self.missing[entries] & drop)).any():
                problems.append((int(bad.argmax()), column))
        if problems:
            raise self._error(*min(problems), weight, mapping)
        if not complete.all():
            self.notes.append(f"dropped {(~complete).sum():,} incomplete rows of {len(codes):,}")
        if complete.sum() < 2:
            raise InputError("there are fewer than 2 complete samples; more are needed")
        if weight is not None:
            self._refuse_ambiguous(weight)
        found = None if weight is None else self.numbers[codes[complete, weight]]
        return Samples(spins[complete], self._names(columns), found, complete, mapping, self.notes)

    def _refuse_ambiguous(self, column: int) -> None:
        for row, code in enumerate(self.grid.codes[:, column]):
            if re.fullmatch(r"[1-9]\d{0,2},\d{3}", text := self.grid.texts[code]):
                raise InputError(
                    f"{self._place(row, column)}: {text!r} may have a decimal comma or a thousands "
                    "separator; write the counts without commas"
                )

    def _error(self, row: int, column: int, weight: int | None, mapping: str) -> InputError:
        code, label = self.grid.codes[row, column], self._label(column)
        text = f"{self.grid.texts[code]!r:.40}"
        if self.missing[code]:
            problem = "a value is missing; fill it in, or use --drop-incomplete"
        elif column == weight:
            problem = f"{text} is not a count; give a number of 0 or more"
        else:
            coding = mapping or "±1, 0/1, 1/2, true/false or yes/no"
            problem = (
                f"{text} is a third value, beside {coding}; correct it, or if the "
                f"column is not a spin, use --ignore {label} or --counts {label}"
            )
        return InputError(f"{self._place(row, column)}: {problem}")

    def _names(self, columns: list[int]) -> list[Any]:
        if self.names is None:
            return list(range(len(columns)))
        names = [self.names[column] for column in columns]
        if not all(isinstance(name, int | np.integer) for name in names):
            names = [str(name) or f"column {c + 1}" for name, c in zip(names, columns, strict=True)]
        name, count = Counter(names).most_common(1)[0]
        if count > 1:
            raise InputError(f"{count} columns are named {name!r}; give each its own name")
        return names
