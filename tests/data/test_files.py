import io
import sys

import openpyxl
import pandas as pd
import pyreadstat
import pytest
from helpers import MODEL, close, command, fit

from geejax import GeeError, GeeWarning
from geejax.data import files


def text(encoding="utf-8", above="", below="", **options):
    return lambda d, path: path.write_bytes(
        (above + d.to_csv(index=False, **options) + below).encode(encoding)
    )


def workbook(data, path):
    with pd.ExcelWriter(path) as writer:
        pd.DataFrame({"About": ["the trial"]}).to_excel(writer, sheet_name="notes")
        data.to_excel(writer, sheet_name="data", startrow=2, startcol=1, index=False, na_rep="NA")


FILES = {
    "plain.csv": text(),
    "mark.csv": text("utf-8-sig", lineterminator="\r\n", na_rep="NA"),
    "wide.tsv": text("utf-16", sep="\t", na_rep="."),
    "unmarked.txt": text("utf-16-le", sep="\t"),
    "european.csv": text("cp1252", "Étude; année 2020\n\n", sep=";", decimal=","),
    "quoted.csv": text(decimal=",", quoting=1),
    "titled.csv": text(
        above="Trial of y, by arm,,,\n,,,\n", below=",,,,,,,,,,,\n\nSource: the clinic\n"
    ),
    "mac.csv": text(lineterminator="\r"),
    "typeset.csv": text(float_format=lambda value: str(value).replace("-", "−")),
    "book.xlsx": workbook,
    "table.parquet": lambda d, path: d.to_parquet(path),
    "stata.dta": lambda d, path: d.drop(columns="note").to_stata(path, write_index=False),
    "sas.xpt": lambda d, path: pyreadstat.write_xport(d, str(path)),
    "spss.sav": lambda d, path: pyreadstat.write_sav(d, str(path)),
    "compressed.zsav": lambda d, path: pyreadstat.write_sav(d, str(path), compress=True),
    "portable.por": lambda d, path: pyreadstat.write_por(d.drop(columns="note"), str(path)),
    "spss without a suffix": lambda d, path: pyreadstat.write_sav(d, str(path)),
    "table.arrow": lambda d, path: d.to_feather(path),
}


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


def read(path, formula="y ~ x", options=None, **flags):
    return files.read(str(path), files.Hints.for_model(formula, ["id"], options or {}, **flags))


@pytest.fixture
def read_text(tmp_path):
    def run(content, *arguments, encoded="utf-8", **flags):
        (tmp_path / "a.csv").write_bytes(content.encode(encoded))
        return read(tmp_path / "a.csv", *arguments, **flags)

    return run


def values(column):
    return [None if pd.isna(value) else value for value in column]


MANY = "".join(f"{j},{j},{j}\n" for j in range(400))  # more rows than settle the layout


@pytest.mark.parametrize(
    "last, want",
    [
        ("9,1,2.5", 2.5),
        ('9,1,"2,5"', 2.5),
        ('9,1,"1,234.5"', 1234.5),
        ("9,1,−３", -3),
        ("9,1, NA ", None),
        ("9,1,7\0\n", 7),
        ("9,1,7,,\n\n,,\nSource: the clinic\n", 7),
        ("\nid,y,x\n9,1,7", 7),
    ],
)
def test_a_late_row_is_read_like_an_early_one(read_text, last, want):
    assert values(read_text("id,y,x\n" + MANY + last)["x"]) == [*range(400), want]


@pytest.mark.parametrize(
    "last, words",
    [
        ("9,1\n9,1,2,3\n", "Line 402 has 2 fields"),
        ('"9,1",2\n', "Line 402 has 2 fields"),
        ("9\n9,1,2\n", "Line 402 has 1 fields"),
        ('9,1,"1,234"\n', "--decimal"),
        ("9,1,<5\n", "'<5'.*--na"),
    ],
)
def test_a_late_fault_is_refused(read_text, last, words):
    with pytest.raises(GeeError, match=words):
        read_text("id,y,x\n" + MANY + last)


@pytest.mark.parametrize("last", ["007", "7.0", "1.10", "p7"])
def test_ids_are_numbers_only_if_that_joins_none(read_text, last):
    assert values(read_text("id,y,x\n" + MANY + " 7 ,1,2\n,1,2")["id"]) == [*range(400), 7, None]
    assert values(read_text(f"id,y,x\n{MANY}{last},1,2")["id"]) == [*map(str, range(400)), last]


@pytest.mark.parametrize("ends", [("\r\n", "\r\n"), ("\r\n", "\r"), ("\n", "\r")])
def test_line_ends_may_change_in_the_middle_of_a_long_file(read_text, ends):
    usual, other = ends
    half = f"1,2,é{usual}" * 30_000
    found = read_text(f"\ufeffid,y,x{usual}{half}2,3,b{other}{half}{usual}")
    assert found["x"].value_counts().to_dict() == {"é": 60_000, "b": 1}


def test_a_column_has_one_type_however_long_the_file(read_text):
    found = read_text("id,y,x\n" + "1,2.5,01\n" * 700_000 + "1,2.5,1a\n")
    assert list(found["x"].cat.categories) == ["01", "1a"] and len(found) == 700_001


@pytest.mark.parametrize("sep", [",", ";", "\t", "|", " ", "§"])
def test_quotes_hold_separators_and_line_ends(read_text, sep):
    data = pd.DataFrame({"id": ["007", "7.10"], "y": [1.5, 2], "x": [f'a{sep}"b"', "c\nd"]})
    found = read_text(data.to_csv(index=False, sep=sep), sep=None if sep.isascii() else sep)
    assert found.to_dict("list") == data.to_dict("list")


def test_labels_lose_their_spaces_and_get_one_encoding(read_text):
    found = read_text("id,y,a\u0302ge\n1,1,café \n1,2, cafe\u0301\n", "y ~ âge")
    assert list(found["âge"]) == ["café", "café"]


@pytest.mark.parametrize(
    "cells, words",
    [
        (["0", "1", "unknown"], "'unknown', so it was read as labels"),
        (["1.5", "2.5", "#DIV/0!"], "error #DIV/0! in 1 of its rows"),
        ([f"{j}.5 kg" for j in range(12)], "without units"),
        ([f"{j}" for j in range(9)] + [f"({j})" for j in range(9)], "read as labels"),
    ],
)
def test_text_among_numbers_is_named(read_text, cells, words):
    content = "id,y,x\n" + "".join(f"1,2,{cell}\n" for cell in cells)
    with pytest.warns(GeeWarning, match=words):
        read_text(content)
    assert len(read_text(content, "y ~ 1")) == len(cells)


def test_a_guessed_encoding_is_named_where_it_matters(read_text):
    content = "id,y,x\n1,2,Киев\n"
    with pytest.warns(GeeWarning, match="Windows-1252.*--encoding"):
        read_text(content, encoded="cp1251")
    assert read_text(content, encoded="cp1251", encoding="cp1251")["x"][0] == "Киев"
    assert read_text(content, "y ~ 1", encoded="cp1251")["y"][0] == 2


def test_dates_in_text_sort_by_time_and_take_a_format(read_text):
    content = "id,y,x\n1,1,{}\n1,2,{}\n"
    levels = read_text(content.format("05 Feb 2024", "29 Jan 2024"))["x"].cat.categories
    assert list(levels) == ["29 Jan 2024", "05 Feb 2024"]
    content, model = content.format("01/02/2024", "01/03/2024"), ("y ~ 1", {"time": "x"})
    found = read_text(content, *model, date_format="%m/%d/%Y")
    assert list(found["x"]) == ["2024-01-02", "2024-01-03"]
    with pytest.raises(GeeError, match="does not match --date-format"):
        read_text(content, *model, date_format="%d.%m.%Y")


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


def sheet(path, rows, *merged):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(path / "a.xlsx")
    return path / "a.xlsx"


def test_merged_cells_fill_their_rows(tmp_path):
    rows = [["The trial"], ["id", "x", "y"], [], [1, "a", 1], [1, "a", 2], [2, None, 3], ["Note"]]
    found = read(sheet(tmp_path, rows, "A1:C1", "A2:A3", "B2:B3", "C2:C3", "B4:B6", "A7:C7"))
    assert found.to_dict("list") == {"id": [1, 1, 2], "x": ["a"] * 3, "y": [1, 2, 3]}


def test_a_sheet_s_dates_errors_and_formulas(tmp_path):
    days = pd.to_datetime(["2024-01-22", "2024-01-29"])
    rows = [["id", "x", "y", "z"], [1, days[0], "#REF!", 1], [1, "29/01/2024", 2, "=1+1"]]
    assert list(read(sheet(tmp_path, rows), "id ~ x")["x"]) == list(days)
    with pytest.warns(GeeWarning, match="error #REF!"):
        assert values(read(tmp_path / "a.xlsx")["y"]) == [None, 2]
    with pytest.warns(GeeWarning, match="never saved, as in cell D3"):
        read(tmp_path / "a.xlsx", "z ~ x")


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
