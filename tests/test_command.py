import io
import json
import sys

import pandas as pd
import pyreadstat
import pytest
from helpers import close, fit

from geejax.command import main

MODEL = [
    "y ~ arm + x + t",
    "--groups",
    "id",
    "--time",
    "t",
    "--family",
    "binomial",
    "--corr",
    "exchangeable",
]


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
}


def run(capsys, *arguments):
    code, output = main(list(map(str, arguments))), capsys.readouterr()
    return code, output.out, output.err


@pytest.mark.parametrize("name", FILES)
def test_files_as_people_save_them(visits, tmp_path, capsys, name):
    visits = visits.assign(x=visits["x"].mask(visits.index == 4), note="café, noir")
    FILES[name](visits, tmp_path / name)
    code, out, err = run(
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
    code, out, err = run(capsys, "fit", tmp_path / "data", *MODEL)
    assert (code, out) == (2, "") and words in err


def test_formats_and_exit_codes(visits, tmp_path, capsys):
    path = tmp_path / "data.csv"
    visits.rename(columns={"x": "=cmd"}).to_csv(path, index=False)
    model = [path, "y ~ arm + `=cmd` + t", *MODEL[1:]]
    assert "\n'=cmd," in run(capsys, "fit", *model, "--format", "csv")[1]
    rows = json.loads(run(capsys, "fit", *model, "--format", "json")[1])
    close([row["estimate"] for row in rows], fit(visits).coef, 1e-6)
    code, out, err = run(capsys, "fit", *model, "--max-iter", "2")
    assert code == 1 and "max-iter" in out and err.startswith("warning: The fit did not converge")
    assert run(capsys, "fit", tmp_path / "absent.csv", *MODEL)[0] == 2


def test_a_missing_extra_says_how_to_install_it(visits, tmp_path, capsys, monkeypatch):
    workbook(visits, tmp_path / "book.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert 'pip install "geejax[files]"' in run(capsys, "fit", tmp_path / "book.xlsx", *MODEL)[2]
