"""Run the command.

Write the results, all of them or none.
"""

from __future__ import annotations

import csv
import re
import shutil
import sys
import tempfile
import textwrap
from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from skcount._base.save_load import model_text
from skcount._cli.arguments import parse_arguments
from skcount._cli.book import Book, book_of_spells, book_of_table, simulated_book
from skcount._cli.messages import caution, in_flags
from skcount._cli.report import NO_MATPLOTLIB, can_draw, conclusion, draw_figures, report
from skcount._cli.study import Study, run_study
from skcount._utils.messages import Progress, redirected

_FORMULA = re.compile(r"\s*[-+=@\uff1d\uff0b\uff0d\uff20]|[\t\r]")
_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")


def _inert(value: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    is_formula = isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value)
    return f"'{value}" if is_formula else value


def csv_bytes(table: pd.DataFrame) -> bytes:
    """With the mark by which Excel knows UTF-8."""
    texts = [name for name in table if table[name].dtype.kind == "O"]
    safe = table.assign(**{name: table[name].astype(object).map(_inert) for name in texts})
    text = safe.rename(columns=_inert).to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC)
    return str(text).encode("utf-8-sig")


def check_folder(folder: Path, flag: str) -> None:
    """Before the work, not after it."""
    existing = next(own for own in (folder, *folder.absolute().parents) if own.exists())
    try:
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise ValueError(
            f"Cannot write in {folder}: {error.strerror}. Choose another {flag}."
        ) from None


def write_all(files: Mapping[Path, bytes]) -> None:
    """Each file is first written beside its place; if any step fails, the old ones come back."""
    stages: dict[Path, Path] = {}
    moved: list[Path] = []
    try:
        for path, content in files.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            if path.is_dir():
                raise ValueError(f"{path} is a folder. Move it away, or choose another --out.")
            stages[path] = Path(tempfile.mkdtemp(prefix=".skcount-", dir=path.parent))
            (stages[path] / "new").write_bytes(content)
            if path.exists():
                shutil.copy2(path, stages[path] / "old")
        for path, stage in stages.items():
            (stage / "new").replace(path)
            moved.append(path)
    except BaseException:
        for path in moved:
            if (old := stages[path] / "old").exists():
                old.replace(path)
            else:
                path.unlink()
        raise
    finally:
        for stage in stages.values():
            shutil.rmtree(stage, ignore_errors=True)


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


def read_book(args: Namespace) -> Book:
    if args.table is None:
        return simulated_book(args)
    return book_of_spells(args) if args.claims else book_of_table(args)


def _run(args: Namespace) -> None:
    check_folder(args.out, "--out")
    if args.figures:
        check_folder(args.figures, "--figures")
        if not can_draw():
            raise ValueError(NO_MATPLOTLIB)
    progress = Progress(verbose=True)
    said: list[str] = []
    with redirected(lambda message, _: said.append(message)):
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
    cautions = _distinct(said)
    names = _write(study, cautions, args)
    for text in [*conclusion(study), *(f"Caution: {own}" for own in cautions)]:
        print("\n" + textwrap.fill(text, 100))
    print(f"\nIn {args.out}: {', '.join(names)}")


def _distinct(messages: list[str]) -> list[str]:
    """Each line of the messages once, though several steps may have said it."""
    return [*dict.fromkeys(line for message in messages for line in in_flags(message).splitlines())]


def _with_lines(prices: pd.DataFrame) -> pd.DataFrame:
    """A fleet's vehicles have no id, so each row says where it stands in the user's file."""
    return prices.reset_index(names="source_line" + "_" * ("source_line" in prices))


def _write(study: Study, cautions: list[str], args: Namespace) -> list[str]:
    figures = draw_figures(study, everything=bool(args.figures))
    results = {
        "report.html": report(study, figures, cautions).encode(),
        "predictions.csv": csv_bytes(
            _with_lines(study.predictions) if args.table else study.predictions
        ),
        "rating_table.csv": csv_bytes(study.rating_table),
        "model.json": model_text(study.model).encode(),
    }
    files = {args.out / name: content for name, content in results.items()}
    if args.figures:
        files |= {args.figures / f"{name}.png": png for name, png in figures.items()}
    write_all(files)
    return list(results)
