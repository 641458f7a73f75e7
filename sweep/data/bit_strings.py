"""Samples that are written as one string of bits, such as 110100111."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator

from sweep.data import tokens
from sweep.data.files import Row

_BITS = re.compile(r"[01?]{2,}|[+-]{2,}")
_HEAD = 200
_MAX_COLUMNS = 8


def _column(rows: list[list[str]]) -> tuple[int, int] | None:
    """The column that holds the strings, and their length; None if the spins have columns."""
    width = Counter(map(len, rows)).most_common(1)[0][0]
    usual = [cells for cells in rows if len(cells) == width]
    if width > _MAX_COLUMNS:
        return None
    words, spin_columns, found = tokens.repeated_words(usual), 0, []
    for column, cells in enumerate(zip(*usual[len(usual) // 2 :], strict=True)):
        texts = [text for text in map(tokens.tidy, cells) if not tokens.is_missing(text)]
        strings = [text for text in texts if _BITS.fullmatch(text)]
        spin_columns += 2 * sum(tokens.could_be_spin(text, words) for text in texts) > len(texts)
        if 2 * len(strings) > len(texts):
            length = Counter(map(len, strings)).most_common(1)[0][0]
            # Beside other columns, 10 and 101 are more likely to be numbers.
            if width == 1 or length > 3 or any(text[0] == "0" for text in strings):
                found.append((length, column))
    return max(found)[::-1] if found and spin_columns < 2 else None


def split_up(rows: Iterator[Row]) -> Iterator[Row]:
    """The rows with each bit in a column of its own, if they hold strings of bits."""
    head = list(itertools.islice(rows, _HEAD))
    filled = [cells for _, cells in head if any(cells)]
    if not filled or (found := _column(filled)) is None:
        yield from itertools.chain(head, rows)
        return
    (column, length), started = found, False
    for line, cells in itertools.chain(head, rows):
        text = tokens.tidy(cells[column]) if column < len(cells) else ""
        started = started or 2 * sum(map(text.count, "01+-")) > len(text)
        if not text:
            bits = [""] * length * (column < len(cells))
        elif started:
            bits = [""] * length if tokens.is_missing(text) else list(text)
        elif sum(map(bool, cells)) > 1:  # a header: the spins take the name of their column
            bits = [f"{text}_{index}" for index in range(length)]
        else:
            bits = [text]
        yield line, [*cells[:column], *bits, *cells[column + 1 :]]
