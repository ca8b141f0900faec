"""A study's results as a paper's wide table, and the columns that tell its rows apart."""

import itertools
import math
from collections.abc import Sequence

import pandas as pd

from geejax.errors import GeeError, several, unknown, whole
from geejax.results.summary import as_latex
from geejax.results.tables import WithAssumptions

OF_METHODS = ("analysis", "working", "test", "cov", "df")  # the other keys describe the setting


def with_metrics(table: pd.DataFrame, metrics: Sequence[str]) -> pd.DataFrame:
    """The rows of a study's table that have one of these metrics, in their order."""
    if not (isinstance(table, pd.DataFrame) and {"metric", "value", "mc_se"} <= set(table)):
        raise GeeError("This needs the table of Study.run(), with its metric, value and mc_se.")
    if not (chosen := table["metric"].isin(metrics)).any():
        raise unknown("metric", next(iter(metrics), None), table["metric"].unique())
    return table[chosen].sort_values(
        "metric", key=lambda m: m.map(list(metrics).index), kind="stable"
    )


def without_idle(table: pd.DataFrame, kept: Sequence[str] = ()) -> pd.DataFrame:
    """Less the columns of methods that tell no rows apart, as `cov` if each analysis has one."""
    for name in (n for n in reversed(OF_METHODS[1:]) if n in table and n not in kept):
        if not table.duplicated(
            [other for other in varying(table) if other != name] or "metric"
        ).any():
            table = table.drop(columns=name)
    return table


def varying(table: pd.DataFrame, names: Sequence[str] | None = None) -> list[str]:
    """Those of these columns, or of all before `value`, that have several values."""
    names = list(table.columns[: table.columns.get_loc("value")]) if names is None else names
    return [name for name in names if name in table and table[name].nunique(dropna=False) > 1]


def _text(value: object) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.12g}"
    return str(value)


def _spans(keys: Sequence[tuple], level: int) -> list[tuple[str, int]]:
    """The labels at one level of an index, each with the length of its run."""
    runs = itertools.groupby(keys, lambda key: key[: level + 1])
    return [(as_latex(key[-1]), len(list(members))) for key, members in runs]


class StudyTable(WithAssumptions):
    """Text in each cell: a value, and its Monte Carlo error in brackets."""

    def __repr__(self) -> str:
        return f"{self.to_string()}\n\n{self.assumptions}"

    def to_latex(self) -> str:
        """A tabular, which needs no package."""
        rows, columns = ([*map(several, axis)] for axis in (self.index, self.columns))
        depth, lines = self.index.nlevels, []
        for level, name in enumerate(self.columns.names):
            spans = _spans([*map(tuple, columns)], level)
            cells = [rf"\multicolumn{{{width}}}{{c}}{{{label}}}" for label, width in spans]
            lines.append([*[""] * (depth - 1), as_latex(name or ""), *cells])
        lines.append([*(as_latex(name or "") for name in self.index.names), *[""] * len(columns)])
        head = len(lines)
        for before, key, values in zip([[], *rows], rows, self.to_numpy(), strict=False):
            new = [key[j] if key[: j + 1] != before[: j + 1] else "" for j in range(depth)]
            lines.append([*map(as_latex, new), *(as_latex(v).replace("-", "$-$") for v in values)])
        text = ["{}" + " & ".join(line) + r" \\" for line in lines]
        begin, rule = rf"\begin{{tabular}}{{{'l' * depth}{'r' * len(columns)}}}", r"\hline"
        parts = [begin, rule, *text[:head], rule, *text[head:], rule, r"\end{tabular}"]
        return "\n".join([*parts, f"% {self.assumptions}"])


def _cells(table: pd.DataFrame, digits: int | None) -> pd.Series:
    """By default with the decimals that give a metric's typical error one or two digits."""
    typical = table["mc_se"].where(table["mc_se"] > 0).groupby(table["metric"]).transform("median")

    def cell(value: float, error: float, typical: float) -> str:
        decimals = max(math.ceil(-math.log10(typical / 2)), 0) if typical > 0 else 3
        decimals = decimals if digits is None else digits
        return "NaN" if math.isnan(value) else f"{value:z.{decimals}f} ({error:.{decimals}f})"

    return pd.Series(list(map(cell, table["value"], table["mc_se"], typical)), dtype=object)


def _axis(table: pd.DataFrame, names: list[str]) -> pd.Index:
    """Each row's labels, as text."""
    labels = (
        table[names].astype(object).map(_text) if names else pd.DataFrame({"": ""}, table.index)
    )
    return pd.MultiIndex.from_frame(labels)


def study_table(
    table: pd.DataFrame,
    metric: str | Sequence[str],
    *,
    rows: str | Sequence[str] = (),
    columns: str | Sequence[str] | None = None,
    digits: int | None = None,
) -> StudyTable:
    """One or several metrics of `Study.run()`, wide, with Monte Carlo errors in brackets.

    `columns` are by default those that tell the methods apart. Any column that varies and is not
    named joins the `rows`, so nothing is ever averaged.
    """
    digits = None if digits is None else whole("digits", digits, 0, 15)
    table, rows = with_metrics(table, several(metric)).reset_index(drop=True), several(rows)
    table = without_idle(table, [*rows, *several(columns)])
    usual = [name for name in varying(table, ["metric", *OF_METHODS]) if name not in rows]
    columns = usual if columns is None else several(columns)
    for name in (*rows, *columns):
        if name not in table:
            raise unknown("column", name, table.columns)
    if len({*rows, *columns}) < len(rows) + len(columns):
        raise GeeError("A column can be named once, among the rows or the columns.")
    rows += [name for name in varying(table) if name not in (*rows, *columns)]
    if table.duplicated([*rows, *columns, "metric"]).any():
        raise GeeError("Some rows of the table have the same labels. Add a column that differs.")
    down, across = _axis(table, rows), _axis(table, columns)
    index, header = (_in_order(axis) for axis in (down, across))
    wide = StudyTable("", index, header, dtype=object)
    for i, j, text in zip(
        index.get_indexer(down), header.get_indexer(across), _cells(table, digits), strict=True
    ):
        wide.iat[i, j] = text
    wide.index, wide.columns = (
        a if a.nlevels > 1 else a.get_level_values(0) for a in (index, header)
    )
    note = f"Metric: {', '.join(table['metric'].unique())}. Monte Carlo errors are in brackets."
    failed = int(table["failed"].max()) if "failed" in table else 0
    left_out = f" Failed replicates are left out: up to {failed:,} in a cell." * bool(failed)
    wide.attrs["assumptions"] = note + left_out
    return wide


def _in_order(labels: pd.Index) -> pd.Index:
    """The distinct labels, nested, with each level's values in the order in which they appear."""
    frame = (distinct := labels.unique()).to_frame(index=False)
    codes = [pd.factorize(frame.iloc[:, j])[0] for j in range(frame.shape[1])]
    return distinct[sorted(range(len(frame)), key=lambda row: [code[row] for code in codes])]
