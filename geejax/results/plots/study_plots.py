"""`plot_study`, and its curves of a metric along one column."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from geejax.errors import GeeError, choose, unknown
from geejax.results.plots import nested_loop, zip_plot
from geejax.results.plots.figures import GUIDE, MARKERS, canvas, groups, literal, wrapped
from geejax.results.study_table import varying, with_metrics, without_idle

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

ANALYTIC = "analytic"
_MOST_PANELS = 48
_MOST_TICKS = 5  # so few counts get a tick each
_TESTS = ("size", "power", "rejection")


def _references(nominal: float | None) -> dict[str, float]:
    """The value that each metric would have if all were well."""
    levels = (
        {}
        if nominal is None
        else {
            "size": nominal,
            "rejection": nominal,
            "coverage": 1 - nominal,
            "centred_coverage": 1 - nominal,
        }
    )
    return {"bias": 0.0, "se_error": 0.0, **levels}


def _as_curves(analytic: pd.DataFrame) -> pd.DataFrame:
    """A table of analytic power, in the columns of a study's."""
    if "reference" not in analytic or "power" not in analytic:
        raise GeeError("analytic must be a table from Study.analytic_power().")
    keys = analytic.iloc[:, : analytic.columns.get_loc("effect")]
    keys = keys.rename(columns={"reference": "df"})
    return keys.assign(cov=ANALYTIC, metric="power", value=analytic["power"], mc_se=0.0)


def _beside(table: pd.DataFrame, curves: pd.DataFrame, x: str, others: list[str]) -> pd.DataFrame:
    """A study's table, with the analytic curves of its settings added."""
    for name in others:
        if name in curves:
            curves = curves[curves[name].isin(table[name])]
        elif table[name].nunique(dropna=False) == 1:
            curves = curves.assign(**{name: table[name].iloc[0]})
    if curves.empty or not {x, *others} <= set(curves):
        raise GeeError("The analytic power is not of the table's settings and hypotheses.")
    return pd.concat([table, curves], ignore_index=True)


def plot_study(
    table: pd.DataFrame,
    *,
    kind: str = "curves",
    x: str = "clusters",
    metric: str | Sequence[str] = _TESTS,
    lines: str | Sequence[str] = ("cov", "df"),
    nominal: float | None = 0.05,
    analytic: pd.DataFrame | None = None,
) -> "Figure":
    """Curves of a study's `metric` against the column `x`, with ± 2 Monte Carlo errors.

    The columns `lines` tell the curves apart. Every other column that varies makes panels.
    A table from `Study.analytic_power` is drawn dashed: alone, or given as `analytic`.
    With `kind="nested-loop"`, all settings lie along one axis, and each method is a line.
    `kind="zip"` draws the intervals of `Study.replicates(intervals=True)`.
    """
    if "reference" in table and "value" not in table:
        table = _as_curves(table)
    metrics, lines = ([arg] if isinstance(arg, str) else list(arg) for arg in (metric, lines))
    choose("kind", kind, dict.fromkeys(("curves", "nested-loop", "zip")))
    if kind == "zip":
        return zip_plot.draw(table, nominal)
    if kind == "nested-loop":
        return nested_loop.draw(with_metrics(table, metrics), lines, _references(nominal))
    for name in (x, "value", "mc_se"):
        if name not in table:
            raise unknown("column", name, table.columns)
    if "metric" in table:
        table = with_metrics(table, metrics)
        metrics = list(table["metric"].unique())
        if {"analysis", "working"} <= set(table) and (table["working"] == "").any():  # rivals
            table, lines = without_idle(table), list(dict.fromkeys(["analysis", "working", *lines]))
        lines = list(dict.fromkeys([*lines, "test"]))
    keys = table.columns[: table.columns.get_loc("value")]
    others = [name for name in keys if name not in (x, *lines, "metric", "published")]
    if analytic is not None:
        others = [name for name in others if name != "cov"]
        lines = list(dict.fromkeys(["cov", *lines]))
        table = _beside(table, _as_curves(analytic), x, others)
    are_tests = set(metrics) <= set(_TESTS)
    is_one_curve = are_tests and x.startswith("coef_")  # from the size, at no effect, to the power
    panels = groups(table, varying(table, others if is_one_curve else ["metric", *others]))
    if (count := len(panels)) > _MOST_PANELS:
        raise GeeError(f"That would make {count} panels. Select some rows of the table first.")
    across = min(count, 3 if count % 3 == 0 else 4 if count > 4 else 2)
    down = -(-count // across)
    size = (1.8 + 3.4 * across, 0.6 + 2.6 * down) if count > 1 else (7, 3.8)
    figure, grid = canvas(size, down, across)
    first_of: dict[str, Axes] = {}
    styles: dict[str, int] = {}
    for axes, (title, rows) in zip(grid, panels, strict=False):
        for label, line in groups(rows.sort_values(x, kind="stable"), varying(table, lines)):
            new, j = label not in styles, styles.setdefault(label, len(styles))
            style = {"color": f"C{j}", "marker": MARKERS[j % len(MARKERS)], "ms": 4}
            if "cov" in line and (line["cov"] == ANALYTIC).all():
                name = label.replace(f"cov = {ANALYTIC}", ANALYTIC) * new
                colour = "black" if varying(table, lines) == ["cov"] else f"C{j}"
                axes.plot(line[x], line["value"], ".--", color=colour, ms=3, label=name, zorder=3)
            else:
                axes.errorbar(line[x], line["value"], 2 * line["mc_se"], label=label * new, **style)
        if rows[x].dtype.kind in "iu" and rows[x].nunique() <= _MOST_TICKS:
            axes.set_xticks(rows[x].unique())
        shown = "size" if is_one_curve or "metric" not in rows else rows["metric"].iloc[0]
        if (first := first_of.setdefault(shown, axes)) is not axes:
            axes.sharey(first)
        if shown in (references := _references(nominal)):
            axes.axhline(references[shown], **GUIDE)
        axes.set_title(wrapped(title, 44), fontsize=9)
    for axes in first_of.values():
        axes.autoscale(axis="y")
    for axes in grid[count:]:
        axes.set_visible(False)
    figure.supxlabel(literal(x), fontsize=10)
    figure.supylabel("rejection rate" if are_tests else ", ".join(metrics), fontsize=10)
    if len(styles) > 1:
        figure.legend(frameon=False, loc="outside right upper", fontsize=9)
    return figure
