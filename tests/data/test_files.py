"""Every type of file that the command reads, and its missing codes."""

import io
import sys

import pandas as pd
import pytest
from helpers import MODEL, close, command, fit
from samples.files import FILES, read, values, workbook

from geejax import GeeWarning


@pytest.mark.parametrize("name", FILES)
def test_files_as_people_save_them(visits, tmp_path, capsys, name):
    visits = visits.assign(x=visits["x"].mask(visits.index == 4), note="café, noir")
    FILES[name](visits, tmp_path / name)
    code, out, err = command(
        capsys, "fit", tmp_path / name, *MODEL, "--cov", "md", "--df", "k-p", "--format", "csv"
    )
    assert code == 0 and "1 of 159 rows" in err
    close(
        pd.read_csv(io.StringIO(out)).iloc[:, 1:], fit(visits).tidy("md", "k-p").iloc[:, 1:], 1e-6
    )


@pytest.mark.parametrize(
    "content, words",
    [
        (b"", "no table"),
        (b"id;t;y;arm;x\n1;1;0;1;1,234\n", "--decimal"),
        (b"id;t;y;arm;x\n1;1;0;1;1.234\n", "--decimal"),
        (b"id,t,y,arm,x\n1,1,0,1,2\n1,2,0,1,2,5\n", "Line 3 has 6 fields"),
        (
            b"id,t,y,arm,x\n" + b"".join(b"1,1,0,1,%d\n" % j for j in range(9)) + b"1,2,0,1,n.d.\n",
            "--na",
        ),
        (b"id,t,y,arm,x,x\n1,1,0,1,2,3\n", "more than one column"),
        (b"id,t,y,arm,x\n1,1,0,1,2\nTotal,1,0,1,2\n", "last row, with 'Total'"),
        (b"PAR1 and then nothing", "damaged"),
        (b"\x81\x00\x8d" + b"\x90" * 40, "--encoding"),
    ],
)
def test_ambiguous_or_damaged_files_name_the_flag(tmp_path, capsys, content, words):
    (tmp_path / "data").write_bytes(content)
    code, out, err = command(capsys, "fit", tmp_path / "data", *MODEL)
    assert (code, out) == (2, "") and words in err


def test_a_missing_extra_says_how_to_install_it(visits, tmp_path, capsys, monkeypatch):
    workbook(visits, tmp_path / "book.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert (
        'pip install "geejax[files]"' in command(capsys, "fit", tmp_path / "book.xlsx", *MODEL)[2]
    )


@pytest.mark.parametrize("name", FILES)
def test_missing_codes_in_every_file_type(tmp_path, name):
    data = pd.DataFrame({"id": [1, 2, 3], "y": [-99.0, 0.25, 5], "x": [5, 99.9, 0.25], "note": ""})
    FILES[name](data.assign(s=["a", "", "refused"]), tmp_path / name)
    found = read(tmp_path / name, "y ~ x + s", na=["-99", "99.90", "refused", "x=5"])
    assert values(found["y"]) == [None, 0.25, 5] and values(found["x"]) == [None, None, 0.25]
    blank = "" if name.startswith("table") else None  # Arrow tells an empty text from a missing one
    assert values(found["s"]) == ["a", blank, None]


def test_a_missing_code_that_is_also_an_id_is_named(read_text):
    with pytest.warns(GeeWarning, match="id 99.*COLUMN=CODE"):
        assert values(read_text("id,y,x\n99,1,2\n1,2,99\n", na=["99"])["id"]) == [None, 1]


def test_the_command_takes_a_date_format(visits, tmp_path, capsys):
    days = pd.date_range("2024-01-01", periods=5, freq="MS")[visits["t"]]
    visits.assign(day=days.strftime("%d/%m/%Y")).to_csv(tmp_path / "a.csv", index=False)
    model = ["fit", tmp_path / "a.csv", *MODEL, "--time", "day", "--corr", "ar1", "--format", "csv"]
    assert "--date-format" in command(capsys, *model)[2]
    code, out, err = command(capsys, *model, "--date-format", "%d/%m/%Y")
    assert code == 0 and "1 month" in err
    close(pd.read_csv(io.StringIO(out))["estimate"], fit(visits, corr="ar1").coef, 1e-6)


@pytest.mark.parametrize(
    ("code", "words"),
    [("xx=99", "no column.*'x'"), ("-99,99", "once for each"), ("x=98 99", "once")],
)
def test_a_slip_in_a_missing_code_is_named(read_text, code, words):
    with pytest.warns(GeeWarning, match=words):
        read_text("id,y,x\n1,1,2\n2,2,99\n", na=[code])
