"""Reads a CSV file as people and spreadsheets save it, for ratemaking.py."""

import csv
import gzip
import io
from itertools import product
from pathlib import Path

import pandas as pd


def _lines(path: Path, encoding: str | None) -> list[str]:
    raw = path.read_bytes()
    raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    marked = "utf-16" if raw.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"
    try:
        return io.StringIO(raw.decode(encoding or marked), newline=None).readlines()
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"Line {line} is not {error.encoding}. Pass --encoding, such as cp1252."
        ) from None


def _tidy(fields: list[str]) -> list[str]:
    """Every run of white space, such as a non-breaking space, becomes one plain space."""
    return [" ".join(field.split()) for field in fields]


def _header(lines: list[str], needed: list[str]) -> tuple[int, str, list[str]]:
    """The first line that has all the ``needed`` names: its number, separator and names."""
    for (number, line), separator in product(enumerate(lines[:50], start=1), ",;\t|"):
        names = _tidy(next(csv.reader([line], delimiter=separator, skipinitialspace=True), []))
        # A needed name that is missing may stand there in another case.
        missing = {name.casefold(): name for name in needed if name not in names}
        names = [name if name in needed else missing.get(name.casefold(), name) for name in names]
        if set(needed) <= set(names):
            if repeated := {name for name in names if name and names.count(name) > 1}:
                raise ValueError(f"The header repeats {sorted(repeated)}. Rename those columns.")
            return number, separator, names
    raise ValueError(
        f"No header line has all of {needed}. The file starts: {''.join(lines)[:200]!r}"
    )


def read_table(
    path: Path, needed: list[str], id_column: str, decimal: str = ".", encoding: str | None = None
) -> pd.DataFrame:
    """The table under its header. The index is the line number, so that errors can point to it."""
    lines = _lines(path, encoding)
    start, separator, names = _header(lines, needed)
    named = [i for i, name in enumerate(names) if name]
    reader, rows = csv.reader(lines[start:], delimiter=separator, skipinitialspace=True), {}
    for fields in reader:
        cells, number = _tidy(fields), start + reader.line_num
        if not any(cells) or cells == ["\x1a"]:
            continue
        if any(cells[len(names) :]) or len(cells) <= named[-1]:
            raise ValueError(f"Line {number} has {len(cells)} fields, and the header {len(names)}.")
        rows[number] = [cells[i] for i in named]
    if not rows:
        raise ValueError("The file has no rows under its header.")
    text = pd.DataFrame(list(rows.values()), columns=[names[i] for i in named])
    table = pd.read_csv(io.StringIO(text.to_csv(index=False)), decimal=decimal, low_memory=False)
    # Ids stay text, so that 007 and 7, or 1.1 and 1.10, stay apart.
    table[id_column] = text[id_column].mask(text[id_column] == "")
    return table.set_axis(list(rows))
