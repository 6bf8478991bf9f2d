import shlex

import pytest

from skcount._cli import main
from skcount._cli.arguments import parse_arguments

ROLES = "--id policy --time year --exposure exposure --targets fire water"
#: Leaves the eight INAR models, which are quick.
ONLY_INAR = "--skip GLM Sarmanov Multivariate"


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(flags):
    main.main([*shlex.split(flags), "--jobs", "1"])


def read(flags):
    return main.read_book(parse_arguments(shlex.split(flags)))


def error_of(flags):
    with pytest.raises(SystemExit) as caught:
        run(flags)
    return str(caught.value)
