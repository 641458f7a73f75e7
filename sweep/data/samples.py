"""Reads the samples in a table, however its spins are coded."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sweep.arrays import Array, Floats, Mask, Spins
from sweep.data import files, tokens
from sweep.data.columns import Table
from sweep.data.grid import Grid, from_array, from_rows
from sweep.errors import InputError


@dataclass(frozen=True)
class Samples:
    """±1 `spins` (M, N). `rows` marks the table's rows that were kept.

    `names` label the results, and `mentions` name the same columns in messages.
    """

    spins: Spins
    names: list[Any]
    counts: Floats | None
    rows: Mask
    mapping: str
    notes: list[str]
    doubts: list[str]
    mentions: list[str]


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

    `counts` and `ignore` name columns, by their label or else by position from 1; `counts=True`
    finds the column. `header` overrides the guess of whether the first row holds names.
    `variable` picks an array or a sheet.
    """
    ignore = [ignore] if isinstance(ignore, str | int) else ignore
    counts = None if counts is False else counts

    def read(grid: Grid, names: list[Any] | None = None, *, guess: bool = True) -> Samples:
        table = Table(grid.transposed() if spins_in_rows else grid)
        table.find_names(names, header if guess or header else False)
        return _samples(table, counts, ignore, drop_incomplete, guess)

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


def _coding(table: Table, columns: list[int]) -> tuple[Array, str]:
    """For each text, its spin if it is one of the two numbers in use; and the mapping."""
    tally = np.zeros(len(table.numbers), np.int64)
    for column in columns:
        tally += np.bincount(table.grid.codes[:, column], minlength=len(tally))
    other = max((-1, 0, 2), key=lambda value: tally[table.numbers == value].sum())
    low, high = sorted((other, 1))
    spins = (table.numbers == high).astype(np.int8) - (table.numbers == low)
    used = [f"{low} → -1", f"{high} → +1"] * bool(tally[spins != 0].any())
    words = {table.grid.texts[i].lower() for i in np.flatnonzero((table.words != 0) & (tally > 0))}
    used += [
        f"{w} → {tokens.WORDS[w]:+d}" for w in sorted(words, key=lambda w: (tokens.WORDS[w], w))
    ]
    return spins, ", ".join(used)


def _samples(
    table: Table, counts: str | int | None, ignore: Sequence[str | int], drop: bool, guess: bool
) -> Samples:
    codes, weight = table.grid.codes, None if counts is None else table.counts_column(counts)
    weights = [] if weight is None else [weight]
    columns = table.spin_columns({*map(table.column, ignore), *weights}, guess, bool(weights))
    numeric, mapping = _coding(table, columns)
    spins = np.empty((len(codes), len(columns)), np.int8)
    complete = np.ones(len(codes), bool)
    problems: list[tuple[int, int]] = []
    for position, column in enumerate([*columns, *weights]):
        entries = codes[:, column]
        if column == weight:
            good = (table.numbers[entries] >= 0) & np.isfinite(table.numbers[entries])
        else:
            readings = numeric[entries], table.words[entries]
            good = (best := max(readings, key=np.count_nonzero)) != 0
            spins[:, position] = best
        complete &= good
        if (bad := ~good & ~(table.missing[entries] & drop)).any():
            problems.append((int(bad.argmax()), column))
    if problems:
        raise _error(table, *min(problems), weight, mapping)
    if not complete.all():
        table.notes.append(f"dropped {(~complete).sum():,} incomplete rows of {len(codes):,}")
    if complete.sum() < 2:
        raise InputError("there are fewer than 2 complete samples; more are needed")
    if weight is not None:
        _refuse_ambiguous(table, weight)
        table.notes.append(f"counts are those of column {table.label(weight)}")
    if table.names is None:
        table.notes.append(f"the spins have no names, and are labelled 0 to {len(columns) - 1}")
    found = None if weight is None else table.numbers[codes[complete, weight]]
    names, mentions = table.names_of(columns), [*map(table.mention, columns)]
    return Samples(
        spins[complete], names, found, complete, mapping, table.notes, table.doubts, mentions
    )


def _refuse_ambiguous(table: Table, column: int) -> None:
    """1,200 or 1.200 may be over a thousand, unless another entry shows a decimal mark."""
    codes = table.grid.codes[:, column]
    texts = {code: table.grid.texts[code] for code in np.unique(codes).tolist()}
    for mark in ",.":
        marked = [code for code, text in texts.items() if mark in text]
        if mark == "." and len(marked) == len(texts):  # as weights with three decimals are
            continue
        if marked and all(re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", texts[code]) for code in marked):
            row = int(np.isin(codes, marked).argmax())
            raise InputError(
                f"{table.place(row, column)}: {texts[codes[row]]!r} may have a decimal mark or a "
                "thousands separator; write counts without one, or weights with four decimals"
            )


def _error(table: Table, row: int, column: int, weight: int | None, mapping: str) -> InputError:
    code, label = table.grid.codes[row, column], table.label(column)
    text = f"{table.grid.texts[code]!r:.40}"
    if table.missing[code]:
        problem = "a value is missing; fill it in, or use --drop-incomplete"
    elif column == weight:
        problem = f"{text} is not a count; give a number of 0 or more"
    else:
        coding = mapping or "±1, 0/1, 1/2, true/false or yes/no"
        problem = (
            f"{text} is a third value, beside {coding}; correct it, or if the "
            f"column is not a spin, use --ignore {label} or --counts {label}"
        )
    return InputError(f"{table.place(row, column)}: {problem}")
