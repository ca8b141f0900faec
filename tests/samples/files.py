"""Writers of each type of file, as people save them, and a reader."""

import pandas as pd
import pyreadstat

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


def read(path, formula="y ~ x", options=None, **flags):
    return files.read(str(path), files.Hints.for_model(formula, ["id"], options or {}, **flags))


def values(column):
    return [None if pd.isna(value) else value for value in column]
