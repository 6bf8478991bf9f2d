"""Find the table in a CSV, Excel or Parquet file, as people and spreadsheets save it."""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from typing import Literal

import pandas as pd

#: A header may follow so many lines of titles.
_HEAD = 50
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (b"\xff\xfe", b"\xfe\xff"),
}
#: A line's number in the file, and its cells.
Line = tuple[int, list[str]]


@dataclass(frozen=True)
class Sheet:
    """A file's table. Its index is the number of the line or row, to which errors point."""

    cells: pd.DataFrame
    #: Parquet has types. In the others every cell is text, still to be read as a number or a date.
    kind: Literal["csv", "excel", "parquet"]


def read_sheet(
    path: Path, needed: Sequence[str], encoding: str | None = None, sheet: str | None = None
) -> Sheet:
    """The table whose header has the ``needed`` names. The file's content tells its format."""
    raw = b"PAR1" if path.is_dir() else path.read_bytes()
    if raw.startswith(b"PAR1"):
        return Sheet(_read_parquet(path, needed), "parquet")
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path.name} is an old or encrypted workbook. Save it as .xlsx or CSV.")
    if is_workbook := raw.startswith(b"PK\x03\x04"):
        ways = _sheets(path, raw, sheet)
    else:
        lines = _decoded(path, raw, encoding)
        ways = {separator: _split(lines, separator) for separator in ",;\t|"}
    heads = {way: [*islice(lines, _HEAD)] for way, lines in ways.items()}
    found = {way: at for way, head in heads.items() if (at := _header(head, needed)) is not None}
    if not found:
        raise _no_header(path, needed, [cells for head in heads.values() for _, cells in head])
    if len(found) > 1 and is_workbook:
        raise ValueError(f"The sheets {[*found]} all have these columns. Choose one with --sheet.")
    way = max(found, key=lambda own: len(heads[own][found[own]][1]))
    (_, header), *rest = heads[way][found[way] :]
    cells = _table(path, _as_needed(header, needed), [*rest, *ways[way]])
    return Sheet(cells, "excel" if is_workbook else "csv")


def _require(module: str, extra: str, path: Path) -> None:
    if find_spec(module) is None:
        raise ValueError(
            f'To read {path.name}, run pip install ".[{extra}]" in a clone of skcount, or pip '
            f"install {module}. Or save the table as CSV."
        )


def _read_parquet(path: Path, needed: Sequence[str]) -> pd.DataFrame:
    _require("pyarrow", "parquet", path)
    table = pd.read_parquet(path)
    table = table.reset_index(drop=not set(table.index.names) & set(needed))
    table.columns = _as_needed([*map(str, table.columns)], needed)
    if not set(needed) <= set(table.columns):
        raise _no_header(path, needed, [list(table.columns)])
    return table.set_axis(range(1, len(table) + 1))


def _sheets(path: Path, raw: bytes, chosen: str | None) -> dict[str, Iterator[Line]]:
    _require("openpyxl", "excel", path)
    options = {"header": None, "dtype": object, "na_filter": False, "engine": "openpyxl"}
    try:
        sheets = pd.read_excel(io.BytesIO(raw), sheet_name=None, **options)
    except (KeyError, OSError, zipfile.BadZipFile):
        raise ValueError(f"{path.name} is no Excel workbook. If it is zipped, unpack it.") from None
    if chosen is not None and chosen not in sheets:
        raise ValueError(f"--sheet asks for {chosen!r}, but {path.name} has {[*sheets]}.")

    def lines(table: pd.DataFrame) -> Iterator[Line]:
        return enumerate((_tidy(map(str, row)) for row in table.to_numpy()), start=1)

    return {name: lines(own) for name, own in sheets.items() if chosen in (None, name)}


def _decoded(path: Path, raw: bytes, encoding: str | None) -> list[str]:
    try:
        raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    except (EOFError, zlib.error):
        raise ValueError(f"{path.name} is damaged or cut short. Copy it again.") from None
    marked = next((name for name, marks in _MARKS.items() if raw.startswith(marks)), "utf-8")
    try:
        text = raw.decode(encoding or marked).removeprefix("\ufeff")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"Line {line} of {path.name} is not {error.encoding}. Pass --encoding, such as cp1252."
        ) from None
    except LookupError:
        raise ValueError(f"--encoding {encoding} is unknown. Try cp1252 or utf-8.") from None
    if "\0" in text[:1000]:
        raise ValueError(
            f"{path.name} is no plain text. If it is UTF-16, pass --encoding utf-16-le."
        )
    return io.StringIO(text, newline=None).readlines()


def _split(lines: list[str], separator: str) -> Iterator[Line]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for fields in reader:
            yield reader.line_num, _tidy(fields)
    except csv.Error:
        raise ValueError(f"A quote before line {reader.line_num} is never closed.") from None


def _tidy(fields: Iterable[str]) -> list[str]:
    """Every run of white space, such as a non-breaking space, becomes one plain space."""
    return [" ".join(field.split()) for field in fields]


def _as_needed(names: list[str], needed: Sequence[str]) -> list[str]:
    """A needed name that is missing may stand there in another case."""
    missing = {name.casefold(): name for name in needed if name not in names}
    return [name if name in needed else missing.get(name.casefold(), name) for name in names]


def _header(head: list[Line], needed: Sequence[str]) -> int | None:
    has_all = (set(needed) <= set(_as_needed(cells, needed)) for _, cells in head)
    return next((place for place, is_header in enumerate(has_all) if is_header), None)


def _no_header(path: Path, needed: Sequence[str], lines: list[list[str]]) -> ValueError:
    named = (_as_needed(cells, needed) for cells in lines)
    best = max(named, key=lambda cells: (len({*cells} & {*needed}), len(cells)), default=[])
    missing = [name for name in needed if name not in best]
    return ValueError(
        f"No header of {path.name} has the columns {missing}. The nearest is {best[:40]}. Correct "
        "the names in the flags."
    )


def _table(path: Path, names: list[str], lines: list[Line]) -> pd.DataFrame:
    if repeated := {name for name in names if name and names.count(name) > 1}:
        raise ValueError(f"The header of {path.name} repeats {sorted(repeated)}. Rename them.")
    named, rows = [i for i, name in enumerate(names) if name], {}
    for number, cells in lines:
        if not any(cells) or cells == ["\x1a"]:
            continue
        if any(cells[len(names) :]) or len(cells) <= named[-1]:
            raise ValueError(
                f"Line {number} of {path.name} has {len(cells)} fields, and the header "
                f"{len(names)}. Correct or remove that line."
            )
        rows[number] = [cells[i] for i in named]
    if not rows:
        raise ValueError(f"{path.name} has no rows under its header.")
    return pd.DataFrame([*rows.values()], list(rows), [names[i] for i in named], dtype=object)
