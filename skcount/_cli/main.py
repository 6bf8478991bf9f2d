"""Run the command."""

from __future__ import annotations

import re
import sys
import textwrap
from argparse import Namespace
from collections.abc import Sequence

import pandas as pd

from skcount._cli.arguments import parse_arguments
from skcount._cli.book import Book
from skcount._cli.conclusion import conclusion
from skcount._cli.figures import NO_MATPLOTLIB, can_draw, draw_figures
from skcount._cli.output import check_folder, csv_bytes, write_all
from skcount._cli.report import report
from skcount._cli.spells import book_of_spells
from skcount._cli.study import Study, run_study
from skcount._cli.table import book_of_table, simulated_book
from skcount._cli.words import in_flags
from skcount._model_files import model_text
from skcount._progress import Progress
from skcount._warn import redirected, warn


def main(argv: Sequence[str] | None = None, **defaults: object) -> None:
    args = parse_arguments(argv, **defaults)
    if hasattr(sys.stdout, "reconfigure"):  # a terminal may lack the letters of a user's names
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _run(args)
    except (ValueError, OSError) as error:
        sys.exit(f"error: {in_flags(str(error))}")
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
            warn(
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
    """Several steps may say the same, with other numbers."""
    lines = [in_flags(line) for message in messages for line in message.splitlines()]
    return [*{re.sub(r"[\d,.]+", "", line): line for line in lines}.values()]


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
