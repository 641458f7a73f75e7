"""What is wrong with the entries of a table, and the option that would read them."""

import math
import shlex

import numpy as np

from sweep.arrays import Array, Mask
from sweep.data.columns import Table
from sweep.errors import InputError

_SHOWN = 5


def _values(table: Table, codes: Array) -> list[str]:
    """The distinct values that are not missing, most frequent first, each spelt one way."""
    tally = np.bincount(codes[:20_000].ravel(), minlength=len(table.missing)) * ~table.missing
    values: dict[object, str] = {}
    for code in np.argsort(-tally, kind="stable")[: min(np.count_nonzero(tally), 100)]:
        text, number = table.grid.texts[code], table.numbers[code]
        values.setdefault(text.lower() if math.isnan(number) else number, text[:40])
    return list(values.values())


def _threshold(table: Table) -> str:
    """Advice if several columns hold counts or measurements; nothing otherwise."""
    values = table.numbers[table.grid.codes[:5000, table.spins]]
    values[table.missing[table.grid.codes[:5000, table.spins]]] = np.nan
    distinct = [np.unique(column[np.isfinite(column)]) for column in values.T]
    several = [found for found in distinct if len(found) > 2]
    if len(several) < 2 or 2 * len(several) < min(len(distinct), 10):
        return ""
    found = np.unique(np.concatenate(several))
    if {0, 1, 2} <= set(found) and (found >= 0).all() and (found % 1 == 0).all():
        return "if the entries are counts, as of spikes, --threshold 0 reads all above 0 as +1; "
    return "--threshold T reads all numbers above T as +1; " * (len(found) > 4)


def bad_entry(
    table: Table, row: int, column: int, mapping: str, *, unread: bool = False
) -> InputError:
    """The error for an entry. `unread` says that no entry of its column could be read."""
    codes, label = table.grid.codes, table.label(column)
    text = table.grid.texts[codes[row, column]][:40]
    own = _values(table, codes[:, column])
    everywhere = _values(table, codes[:, table.spins])
    pair = everywhere if len(everywhere) == 2 else own if unread else []
    no_spin = f"if the column is not a spin, use --ignore {label}"
    if table.missing[codes[row, column]]:
        problem = "a value is missing; fill it in, or use --drop-incomplete"
    elif column not in table.spins:
        problem = f"{text!r} is not a count; give a number of 0 or more"
    elif len(pair) == 2:
        low, high = sorted(pair, key=lambda level: (len(level), level))
        option = f"--levels{'=' if low[0] == '-' else ' '}{shlex.quote(f'{low},{high}')}"
        problem = (
            f"it is not clear which of {low!r} and {high!r} is +1; {option} reads the first as -1 "
            f"and the second as +1; {no_spin}"
        )
    elif everywhere == [text] and text == "+":
        problem = "'-' counts as missing; to read it as a level, use --levels=-,+"
    elif unread and math.isnan(table.numbers[codes[row, column]]):
        shown = ", ".join(map(repr, own[:_SHOWN])) + ", ..." * (len(own) > _SHOWN)
        problem = (
            f"the column holds {shown}; name the two levels with --levels LOW,HIGH, and any code "
            f"for a missing value with --missing CODE; {no_spin}"
        )
    else:
        problem = (
            f"{text!r} is a third value, beside {mapping or '±1, 0/1, 1/2 or two words'}; "
            f"{_threshold(table)}if it marks a missing value, use --missing {shlex.quote(text)} "
            f"--drop-incomplete; {no_spin} or --counts {label}"
        )
    if table.names is None and column in table.spins:
        problem += f". Results call this spin {table.spins.index(column)}"
    return InputError(f"{table.place(row, column)}: {problem}")


def gaps(table: Table, columns: list[int], absent: Mask) -> str:
    """The columns that make rows incomplete. `absent` marks the missing values in `columns`."""
    lacking = absent.sum(axis=0)
    worst = np.argsort(-lacking, kind="stable")[: np.count_nonzero(lacking)]
    # A row is complete once the last of its gaps, in this order, has been left out.
    ranked = absent[:, worst]
    needed = np.where(ranked.any(axis=1), len(worst) - ranked[:, ::-1].argmax(axis=1), 0)
    kept = np.cumsum(np.bincount(needed, minlength=len(worst) + 1))
    count = int(np.argmax(kept >= max(len(absent) / 2, min(2, len(absent)))))
    shown = worst[: min(max(count, 1), 4 * _SHOWN)]
    listed = ", ".join(f"{table.mention(columns[c])} lacks {lacking[c]:,}" for c in shown)
    if count > len(shown):
        listed += f", and {len(worst) - len(shown):,} more columns have gaps"
    return f"{listed}; leaving out those named (--ignore) would keep {kept[len(shown)]:,} rows"
