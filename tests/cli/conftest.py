import shlex
from html.parser import HTMLParser
from pathlib import Path

import pytest

from skcount._cli import main
from skcount._cli.arguments import parse_arguments

ROLES = "--id policy --time year --exposure exposure --targets fire water"
#: Leaves the eight INAR models, which are quick.
ONLY_INAR = "--skip GLM Sarmanov Multivariate"


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Page(HTMLParser):
    """The report's text, tags, addresses and table rows."""

    def __init__(self):
        super().__init__()
        self.text, self.tags, self.sources, self.rows, self._tag = "", set(), [], [], ""
        self.feed(Path("results/report.html").read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]
        self.rows += [[]] * (tag == "tr")
        self._tag = tag
        if tag == "td":
            self.rows[-1].append("")

    def handle_data(self, data):
        self.text += data
        if self._tag == "td" and data.strip():
            self.rows[-1][-1] += data

    def row(self, first):
        return next(row for row in self.rows if row[:1] == [first])


def run(flags):
    main.main([*shlex.split(flags), "--jobs", "1"])


def read(flags):
    return main.read_book(parse_arguments(shlex.split(flags)))


def error_of(flags):
    with pytest.raises(SystemExit) as caught:
        run(flags)
    return str(caught.value)
