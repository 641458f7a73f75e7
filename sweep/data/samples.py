"""Reads the samples in a table, however its spins are coded."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from sweep.arrays import Array, Floats, Mask, Spins
from sweep.data import advice, files, formats
from sweep.data.coding import Coding, Reading, describe, describe_threshold
from sweep.data.columns import MAX_SPINS, Table, unnamed_spin
from sweep.data.grid import Grid, from_array, from_rows
from sweep.errors import InputError


@dataclass(frozen=True)
class Samples:
    """±1 `spins` (M, N). `rows` marks the table's rows that were kept.

    `names` label the results, and `mentions` name the same columns in messages. `dropped` has
    the names of the constant columns that were left out.
    """

    spins: Spins
    names: list[Any]
    counts: Floats | None
    rows: Mask
    mapping: str
    notes: list[str]
    doubts: list[str]
    mentions: list[str]
    dropped: tuple[Any, ...] = ()


def read_samples(
    source: Any,
    *,
    counts: str | int | None = None,
    spins_in_rows: bool = False,
    drop_incomplete: bool = False,
    drop_constant: bool = False,
    ignore: Sequence[str | int] = (),
    header: bool | None = None,
    variable: str | None = None,
    levels: Any = None,
    missing: Any = None,
    threshold: float | None = None,
) -> Samples:
    """Samples from a file's path, an array, a data frame, a sparse matrix or a dimod sample set.

    `counts` and `ignore` name columns, by their label or else by position from 1; `counts=True`
    finds the column. `header` overrides the guess of whether the first row holds names.
    `variable` picks an array or a sheet. `levels` are the values of −1 and +1, such as
    ("nay", "yea"), or a list of such pairs. `missing` names codes for a missing value. Numbers
    above `threshold` are +1, and the others −1.
    """
    ignore = [ignore] if isinstance(ignore, str | int) else ignore
    counts = None if counts is False else counts
    coding = Coding.checked(levels, missing, threshold)
    only_spins = counts is None and not (len(ignore) or header or coding.levels or coding.missing)

    def read(grid: Grid, names: list[Any] | None = None, *, guess: bool = True) -> Samples:
        table = Table(grid.transposed() if spins_in_rows else grid, coding)
        table.find_names(names, header if guess or header else False)
        found = _samples(table, counts, ignore, drop_incomplete, guess)
        return _without_constants(found) if drop_constant else found

    def read_array(values: Array) -> Samples:
        if values.ndim == 1 and values.size and isinstance(values[0], str):  # of bits
            return read(from_rows((line, [text]) for line, text in enumerate(values, start=1)))
        if only_spins and (found := _plain_array(values, coding.threshold, spins_in_rows)):
            return _without_constants(found) if drop_constant else found
        return read(from_array(values), guess=False)

    if isinstance(source, str | os.PathLike):
        with files.reading(path := Path(source)):
            table = files.open_table(path, variable)
            return read_array(table) if isinstance(table, np.ndarray) else read(from_rows(table))
    if scipy.sparse.issparse(source):
        source = formats.dense(source, files.check_entries)
    elif formats.is_sample_set(source):
        source = formats.sample_set_frame(source)
    elif hasattr(source, "to_pandas"):
        source = source.to_pandas()
    if isinstance(source, pd.DataFrame):
        return read(from_array(source), list(source.index if spins_in_rows else source.columns))
    try:
        masked = isinstance(source, np.ma.MaskedArray)
        values = source.astype(float).filled(np.nan) if masked else np.asarray(source)
    except ValueError:
        raise InputError("the rows of the samples differ in length; make them equal") from None
    return read_array(values)


def _plain_array(values: Array, threshold: float | None, flipped: bool) -> Samples | None:
    """The usual array at once, with no look at each column. None if it needs that look."""
    values = values.T if flipped else values
    if values.ndim != 2 or values.dtype.kind not in "iuf":
        return None
    count, n = values.shape
    if not count or not 2 <= n <= MAX_SPINS or values.size > files.MAX_ENTRIES:
        return None
    low, high = values.min(), values.max()
    if threshold is not None and not np.isnan(low):
        up, mapping = values > threshold, describe_threshold(threshold)
    elif high == 1 and low in (-1, 0) and ((up := values == 1) | (values == low)).all():
        mapping = describe(int(low), 1)
    else:
        return None
    spins = np.ascontiguousarray(up).view(np.int8) * np.int8(2) - np.int8(1)
    mentions = [unnamed_spin(i, i, "row" if flipped else "column") for i in range(n)]
    kept = np.ones(count, bool)
    return Samples(spins, list(range(n)), None, kept, mapping, [_unnamed(n)], [], mentions)


def _unnamed(n_spins: int) -> str:
    return f"the spins have no names, and are labelled 0 to {n_spins - 1}"


def _mapping(table: Table, used: list[Reading]) -> str:
    parts = []
    for reading in used:
        words = {
            (reading.spins[i], table.grid.texts[i].lower()) for i in reading.spins.nonzero()[0]
        }
        listed = (f"{word} → {spin:+d}" for spin, word in sorted(words))
        parts.append(reading.mapping or ", ".join(listed))
    return ", ".join(parts)


def _samples(
    table: Table, counts: str | int | None, ignore: Sequence[str | int], drop: bool, guess: bool
) -> Samples:
    codes, ignored = table.grid.codes, {*map(table.column, ignore)}
    extra, weight = table.sample_set_columns()
    if counts is not None:
        weight = table.counts_column(counts)
    elif weight in ignored:
        weight = None
    weights = [] if weight is None else [weight]
    columns = table.spin_columns({*ignored, *extra, *weights}, guess, bool(weights))
    tally = np.zeros(len(table.numbers), np.int64)
    for column in columns:
        tally += np.bincount(codes[:, column], minlength=len(tally))
    readings = table.coding.readings(table.grid.texts, table.numbers, tally)
    spins = np.empty((len(codes), len(columns)), np.int8)
    absent = np.empty((len(codes), len(columns) + len(weights)), bool, order="F")
    problems: list[tuple[int, int, bool]] = []
    used = set()
    for position, column in enumerate([*columns, *weights]):
        entries = codes[:, column]
        if column == weight:
            good = (table.numbers[entries] >= 0) & np.isfinite(table.numbers[entries])
        else:
            options = [reading.spins[entries] for reading in readings]
            best = int(np.argmax([np.count_nonzero(option) for option in options]))
            spins[:, position], good = options[best], options[best] != 0
            used |= {best} if good.any() else set()
        absent[:, position] = ~good
        if (bad := ~good & ~(table.missing[entries] & drop)).any():
            problems.append((int(bad.argmax()), column, not good.any()))
    mapping = _mapping(table, [readings[index] for index in sorted(used)])
    if problems:
        row, column, unread = min(problems)
        raise advice.bad_entry(table, row, column, mapping, unread=unread)
    complete = np.asarray(~absent.any(axis=1))
    _report_incomplete(table, [*columns, *weights], absent, int(complete.sum()))
    if weight is not None:
        _refuse_ambiguous(table, weight)
        where = table.label(weight) + " of the table" * (table.names is None)
        table.notes.append(f"counts are those of column {where}")
    if table.names is None:
        table.notes.append(_unnamed(len(columns)))
    found = None if weight is None else table.numbers[codes[complete, weight]]
    names, mentions = table.names_of(columns), [*map(table.mention, columns)]
    return Samples(
        spins[complete], names, found, complete, mapping, table.notes, table.doubts, mentions
    )


def _report_incomplete(table: Table, columns: list[int], absent: Mask, kept: int) -> None:
    total = len(absent)
    if kept == total:
        return
    table.notes.append(f"dropped {total - kept:,} incomplete rows of {total:,}")
    if kept < 2 or 2 * kept < total:
        text = (
            f"only {kept:,} of {total:,} rows are complete: {advice.gaps(table, columns, absent)}"
        )
        if kept < 2:
            raise InputError(text)
        table.doubts.append(text)


def _without_constants(samples: Samples) -> Samples:
    """The other spins keep their labels, so that they can still be found in the table."""
    seen = samples.spins if samples.counts is None else samples.spins[samples.counts > 0]
    constant = (seen == seen[:1]).all(axis=0)
    gone, kept = np.flatnonzero(constant).tolist(), np.flatnonzero(~constant).tolist()
    if len(kept) < 2:
        raise InputError(
            f"{len(gone):,} of the {len(constant):,} spins are constant, when read as "
            f"{samples.mapping}; at least 2 must vary"
        )
    shown = ", ".join(samples.mentions[i] for i in gone[:10]) + ", ..." * (len(gone) > 10)
    return replace(
        samples,
        spins=samples.spins[:, kept],
        names=[samples.names[i] for i in kept],
        mentions=[samples.mentions[i] for i in kept],
        notes=samples.notes + [f"left out {len(gone):,} constant columns: {shown}"] * bool(gone),
        dropped=tuple(samples.names[i] for i in gone),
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
