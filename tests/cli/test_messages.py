"""The command puts its flags in place of the library's options, and leaves the user's names."""

import ast
from pathlib import Path

import pytest

import skcount
from skcount._cli.messages import _WORDINGS
from tests import zoo
from tests.cli.conftest import ROLES, error_of


def write_book(name="a.csv", **columns):
    X, y = zoo.panel("inar", 40)
    X.join(y).assign(**columns).to_csv(name, index=False)


def test_a_file_keeps_its_name():
    write_book("freq.csv")
    assert "No header of freq.csv has" in error_of(f"freq.csv {ROLES} --features power")


@pytest.mark.parametrize(
    "name", ["id_col", "freq", "area of X", "in smooth", "row 1 (index 2)", "Impute it {now}"]
)
def test_a_column_keeps_its_name(name):
    write_book(**{name: lambda book: book["age"].mask(book.index == 3)})
    assert error_of(f"a.csv {ROLES}") == (
        f"error: Column {name!r} has a missing (NaN) or infinite feature value: NaN in line 5. "
        "Fill it in, leave the column out of --features, or name it in --factors, where missing is "
        "a level."
    )


def test_a_value_keeps_its_text():
    write_book(fire=lambda book: book["fire"].astype(object).mask(book.index == 0, "time_col"))
    assert "'time_col' in line 2" in error_of(f"a.csv {ROLES}")


def test_an_option_is_named_by_its_flag():
    write_book(second=1.0, third=1.0)
    flags = "--id policy --time year --exposure exposure second third --targets fire water"
    assert error_of(f"a.csv {flags}").startswith("error: --exposure has 3 columns for 2 targets.")


def test_a_remedy_names_no_class_that_the_command_lacks():
    write_book(fire=lambda book: book["fire"].mask(book.index == 0, 3_000_000))
    assert error_of(f"a.csv {ROLES}").endswith(
        "in line 2. Check that --targets names the numbers of claims, not their amounts."
    )


def test_the_command_has_a_wording_for_every_phrase():
    codes = {
        node.args[0].value
        for path in Path(skcount.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "phrase"
    }
    assert codes == {*_WORDINGS, "column", "option"}
