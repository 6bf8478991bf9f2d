"""examples/ratemaking.py on real data, and on files as people save them."""

import subprocess
import sys
from pathlib import Path

import pytest

from examples.csv_table import read_table
from tests.conftest import DATA

SCRIPT = Path(__file__).parents[1] / "examples" / "ratemaking.py"
FRENCH = "DrivAge DrivGender MaritalStatus BonusMalus VehAge VehClass VehGas Area"


def run(folder, file, arguments):
    command = [sys.executable, SCRIPT, file, *arguments.split()]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("file", "arguments", "chosen"),
    [
        (
            "wisconsin_property_fund.csv",
            "--id PolicyNum --targets VF VE VS",
            "negbin, time and cross",
        ),
        (
            "french_motor_coverages.csv.gz",
            f"--id IDpol --targets TPL Windscreen Damage --features {FRENCH}",
            "cross",
        ),
    ],
)
def test_real_data(real, tmp_path, file, arguments, chosen):
    real(file)
    result = run(tmp_path, (DATA / file).resolve(), f"--time Year {arguments}")
    assert (result.returncode, result.stderr) == (0, "")
    assert next(line for line in result.stdout.splitlines() if line.startswith("Chosen")).endswith(
        chosen
    )
    assert len(list((tmp_path / "figures").glob("*.png"))) == 6


def test_a_bad_count_is_reported_with_its_line(tmp_path):
    (tmp_path / "a.csv").write_text("id,t,n\n1,1,0\n1,2,1\n2,1,0.5\n2,2,0\n3,1,1\n3,2,0\n")
    result = run(tmp_path, "a.csv", "--id id --time t --targets n")
    assert result.returncode == 1 and "Traceback" not in result.stderr
    assert "fractional count: 0.5" in result.stderr and "(index 4)" in result.stderr


@pytest.mark.parametrize(
    ("text", "encoding", "decimal"),
    [
        ("id,zone,x\n007,Orléans,1.5\n7,,2\n", "utf-8-sig", "."),
        ("Claims\r\n\r\nid\tzone\tx\r\n007\tOrléans\t1.5\r\n\t\t\r\n7\t\t2", "utf-16", "."),
        ('id ; zone; x;\n007; "Orléans" ;1,5;\n7;NA;2;\n', "utf-8", ","),
    ],
)
def test_files_as_people_save_them(tmp_path, text, encoding, decimal):
    (path := tmp_path / "a.csv").write_bytes(text.encode(encoding))
    table = read_table(path, ["id", "x"], "id", decimal).fillna("")
    assert table.to_dict("list") == {"id": ["007", "7"], "zone": ["Orléans", ""], "x": [1.5, 2.0]}


def test_odd_spaces_make_no_new_level_and_the_header_may_shout(tmp_path):
    (path := tmp_path / "a.csv").write_text("ID,zone\n1,Le Mans\n2,Le\xa0Mans\n", encoding="utf-8")
    assert read_table(path, ["id"], "id").to_dict("list") == {
        "id": ["1", "2"],
        "zone": ["Le Mans", "Le Mans"],
    }


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"id,x\n1,\xe9\n", "Line 2 is not utf-8.*--encoding"),
        (b"id,x\n1,1,5\n", "Line 2 has 3 fields"),
        (b"a,b\n", "No header"),
    ],
)
def test_ambiguous_files_are_refused(tmp_path, content, message):
    (path := tmp_path / "a.csv").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read_table(path, ["id", "x"], "id")
