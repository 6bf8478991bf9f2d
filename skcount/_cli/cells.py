"""Read columns of text as numbers, labels or dates. What is ambiguous is refused, not guessed."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection

import numpy as np
import pandas as pd

from skcount._cli.files import Sheet
from skcount._inputs.dates import holds_dates
from skcount._inputs.table import Column
from skcount._warn import warn

_MISSING = {"", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>"}
_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?\d)(\d*|[1-9]\d{{0,2}}([{group} '\u2019]\d{{3}})+)([{mark}]\d*)?"
        r"([eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_DATE_FORMATS = [
    *(day.replace(" ", mark) for day in ("%d %m %Y", "%m %d %Y", "%Y %m %d") for mark in "/.-"),
    *("%d %b %Y", "%d-%b-%Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y", "%d%b%Y"),
]


def typed(sheet: Sheet, labels: Collection[str], decimal: str | None) -> pd.DataFrame:
    """Columns of numbers as numbers, and the others as text; ``labels`` are never fractions."""
    if sheet.kind == "parquet":
        return sheet.cells
    texts = {name: _distinct(cells) for name, cells in sheet.cells.items() if name not in labels}
    marks = {name: _marks(own, decimal) for name, own in texts.items()}
    # A workbook's true numbers say nothing of the mark in those that were typed as text.
    shown = {own[0] for own in marks.values() if len(own) == 1 and sheet.kind == "csv"}
    columns = {}
    for name, cells in sheet.cells.items():
        if name in labels:
            columns[name] = _labels(cells)
        elif marks[name]:
            mark = _choose_mark(cells, texts[name], marks[name], shown)
            columns[name] = cells.map({text: _number(text, mark) for text in texts[name]})
        else:
            _check_is_no_number(cells, texts[name], decimal)
            columns[name] = cells.mask(cells == "")  # among words, NA may be Naples
    return pd.DataFrame(columns, sheet.cells.index)


def as_column(cells: pd.Series) -> Column:
    return Column(cells, f"Column {cells.name!r}", cells.index)


def _distinct(cells: pd.Series) -> list[str]:
    return [text for text in cells.unique() if text not in _MISSING]


def _is_number(text: str, mark: str) -> bool:
    return bool(_NUMBER[mark].fullmatch(text.replace("\u2212", "-")))


def _marks(texts: list[str], decimal: str | None) -> list[str]:
    """The decimal marks under which all the ``texts`` are numbers."""
    return [mark for mark in decimal or ".," if all(_is_number(text, mark) for text in texts)]


def _number(text: str, mark: str) -> float:
    plain = re.sub(rf"[^-+\deE{mark}]", "", text.replace("\u2212", "-")).replace(mark, ".")
    return int(plain) if _PLAIN_INTEGER.fullmatch(plain) else float(plain)


def _choose_mark(cells: pd.Series, texts: list[str], marks: list[str], shown: set[str]) -> str:
    """Where a column fits both marks, as 1,234 does, the other columns may have shown one."""
    if len(marks) == 1 or len(shown) == 1:
        return marks[0] if len(marks) == 1 else min(shown)
    doubtful = [text for text in texts if "," in text or ("." in text and "," in shown)]
    as_column(cells).refuse(
        cells.isin(doubtful).to_numpy(),
        "has a mark that may stand for decimals or for thousands",
        "Pass --decimal , or --decimal . to say which is the decimal mark.",
    )
    return "."


def _check_is_no_number(cells: pd.Series, texts: list[str], decimal: str | None) -> None:
    """A column of fractions with a slip in it must not become a factor."""
    numbers = max(([t for t in texts if _is_number(t, mark)] for mark in decimal or ".,"), key=len)
    if 2 * len(numbers) > len(texts) and not all(text.isdigit() for text in numbers):
        as_column(cells).refuse(
            ~cells.isin({*numbers, *_MISSING}).to_numpy(),
            "holds numbers, but also",
            "Correct the cell, check --decimal, or name the column in --factors.",
        )


def warn_of_codes(cells: pd.Series) -> None:
    """For a rating factor that was read as a number."""
    is_padded = cells.str.fullmatch(r"0\d+")
    if is_padded.any():
        warn(
            f"Column {cells.name!r} was read as a number, with one relativity per unit. If "
            f"{cells[is_padded].iloc[0]!r} in line {is_padded.idxmax()} is a code, name the column "
            "in --factors or --shrink."
        )


def warn_of_spellings(column: pd.Series) -> None:
    """Town and town are kept apart, though one is most likely a slip."""
    seen: dict[str, str] = {}
    for line, text in column.drop_duplicates().items():
        if not isinstance(text, str):
            continue
        plain = unicodedata.normalize("NFKC", text).casefold().strip(" .")
        if (other := seen.setdefault(plain, text)) != text:
            warn(
                f"Column {column.name!r} has both {other!r} and, in line {line}, {text!r}. They "
                "were kept apart; if they mean the same, spell them alike."
            )
            return


def holds_months(column: pd.Series) -> bool:
    """Whole numbers such as 202312, after which comes 202401."""
    texts = column.dropna().drop_duplicates().astype(str).str.removesuffix(".0")
    return bool(texts.str.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])").all())


def _labels(cells: pd.Series) -> pd.Series:
    """Whole numbers only if nothing is lost: 007 and 7, or 1.1 and 1.10, stay apart."""
    if all(_PLAIN_INTEGER.fullmatch(text) for text in cells.unique()):
        return cells.astype(np.int64)
    return cells.mask(cells == "")


def read_dates(cells: pd.Series, given_format: str | None) -> pd.Series:
    """Each cell's calendar date; missing ones stay missing."""
    if holds_dates(as_column(cells)):
        return pd.to_datetime(cells).dt.tz_localize(None)
    texts = cells.mask(cells.isin(_MISSING)).dropna().drop_duplicates()
    spelt = texts.astype(str).str.removesuffix(".0")
    if given_format is None:  # the time of day and its zone do not matter
        spelt = spelt.str.replace(r"[T ]\d\d?:\d\d.*$", "", regex=True)
        spelt = spelt.map(_first_day_of_quarter).astype(object)
    formats = [given_format] if given_format else ["%Y-%m", "%Y%m%d", *_DATE_FORMATS]
    readings = [pd.to_datetime(spelt, format=own, errors="coerce") for own in formats]
    fewest = min(own.isna().sum() for own in readings)
    best, *others = (own for own in readings if own.isna().sum() == fewest)
    remedy = "Pass --date-format, such as %d/%m/%Y for the day first or %m/%d/%Y for the month."
    column = as_column(cells)
    column.refuse(cells.isin(texts[best.isna()]).to_numpy(), "has no date", f"Correct it. {remedy}")
    for other in others:
        column.refuse(cells.isin(texts[other != best]).to_numpy(), "has an ambiguous date", remedy)
    return pd.to_datetime(cells.map(dict(zip(texts, best, strict=True))))


def _first_day_of_quarter(text: str) -> str:
    found = re.fullmatch(r"(\d{4})[- ]?[qQ]([1-4])", text)
    return f"{found[1]}-{3 * int(found[2]) - 2:02}-01" if found else text
