"""Run the command: read the book, run the study, and write the results.

The results are written together, all of them or none, so a failed run leaves earlier ones intact.
"""

from __future__ import annotations

import csv
import re
import sys
import tempfile
import textwrap
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from skcount._cli.arguments import parse_arguments
from skcount._cli.book import Book, book_of_spells, book_of_table, simulated_book
from skcount._cli.messages import caution, in_flags
from skcount._cli.report import NO_MATPLOTLIB, can_draw, conclusion, draw_figures, report
from skcount._cli.study import Study, run_study
from skcount._model_files import model_text
from skcount._utils.files import write_all
from skcount._utils.messages import Progress, redirected

_FORMULA = re.compile(r"\s*[-+=@\uff1d\uff0b\uff0d\uff20]|[\t\r]")
_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")


def main(argv: Sequence[str] | None = None, **defaults: object) -> None:
    args = parse_arguments(argv, **defaults)
    if hasattr(sys.stdout, "reconfigure"):  # a terminal may lack the letters of a user's names
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _run(args)
    except (ValueError, OSError) as error:
        sys.exit(f"error: {in_flags(error)}")
    except KeyboardInterrupt:
        sys.exit("interrupted; earlier results are as they were")


def _run(args: Namespace) -> None:
    check_folder(args.out, "--out")
    if args.figures:
        check_folder(args.figures, "--figures")
        if not can_draw():
            raise ValueError(NO_MATPLOTLIB)
    progress = Progress(verbose=True)
    warned: list[str] = []
    with redirected(lambda message, _: warned.append(message)):
        book = read_book(args)
        factors = ", ".join(book.features) or "none"
        progress.say(f"{len(book.X):,} rows of {book.source}; rating factors: {factors}")
        if args.table and args.features is None and book.features:
            caution(
                f"Every other column was taken as a rating factor: {factors}. If one is known only "
                "after its period, as a claim's cost is, name the true factors with --features."
            )
        study = run_study(book, args.skip or (), args.jobs, progress)
    progress.say("writing the results")
    cautions = _distinct_lines(warned)
    names = _write_results(study, cautions, args)
    for text in [*conclusion(study), *(f"Caution: {line}" for line in cautions)]:
        print("\n" + textwrap.fill(text, 100))
    print(f"\nIn {args.out}: {', '.join(names)}")


def read_book(args: Namespace) -> Book:
    if args.table is None:
        return simulated_book(args)
    return book_of_spells(args) if args.claims else book_of_table(args)


def _distinct_lines(messages: list[str]) -> list[str]:
    """Each line of the messages once, though several steps may have said it."""
    return [*dict.fromkeys(line for message in messages for line in in_flags(message).splitlines())]


def _write_results(study: Study, cautions: list[str], args: Namespace) -> list[str]:
    """Write the results and any figures, and return the results' file names."""
    figures = draw_figures(study, everything=bool(args.figures))
    results = {
        "report.html": report(study, figures, cautions).encode(),
        "predictions.csv": csv_bytes(
            _with_source_lines(study.predictions) if args.table else study.predictions
        ),
        "rating_table.csv": csv_bytes(study.rating_table),
        "model.json": model_text(study.model).encode(),
    }
    files = {args.out / name: content for name, content in results.items()}
    if args.figures:
        files |= {args.figures / f"{name}.png": png for name, png in figures.items()}
    for path in files:
        if path.is_dir():
            raise ValueError(f"{path} is a folder. Move it away, or choose another --out.")
        path.parent.mkdir(parents=True, exist_ok=True)
    write_all(files)
    return list(results)


def _with_source_lines(prices: pd.DataFrame) -> pd.DataFrame:
    """Add each row's line in the user's file, since a fleet's vehicles have no id of their own."""
    return prices.reset_index(names="source_line" + "_" * ("source_line" in prices))


def csv_bytes(table: pd.DataFrame) -> bytes:
    """The table as CSV, with the byte order mark by which Excel recognises UTF-8."""
    texts = [name for name in table if table[name].dtype.kind == "O"]
    safe = table.assign(**{name: table[name].astype(object).map(_escape_formula) for name in texts})
    text = safe.rename(columns=_escape_formula).to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC)
    return str(text).encode("utf-8-sig")


def _escape_formula(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    is_formula = isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value)
    return f"'{value}" if is_formula else value


def check_folder(folder: Path, flag: str) -> None:
    """Refuse a folder that cannot be written to, before any work is done."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    try:
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise ValueError(
            f"Cannot write in {folder}: {error.strerror}. Choose another {flag}."
        ) from None
