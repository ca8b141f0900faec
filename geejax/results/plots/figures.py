"""Figures of calibrations and studies, and the style that all figures share."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from geejax.errors import GeeError, optional, unknown

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

GUIDE: dict[str, Any] = {"color": "0.55", "linewidth": 0.8, "linestyle": "--", "zorder": 0}
MARKERS = "os^Dv<>PX"
ANALYTIC = "analytic"
_MOST_PANELS = 48
_MOST_TICKS = 5  # so few counts get a tick each


def canvas(
    size: tuple[float, float], rows: int = 1, columns: int = 1, **options: object
) -> tuple["Figure", np.ndarray]:
    """A figure, and its panels' axes in a flat array."""
    options |= {"figsize": size, "layout": "constrained", "squeeze": False}
    figure, panels = optional("matplotlib.pyplot", "plot").subplots(rows, columns, **options)
    for axes in panels.ravel():
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels.ravel()


def literal(value: object) -> str:
    """Text with its dollar signs escaped, since they would start matplotlib's mathematics."""
    return str(value).replace("$", r"\$")


def dodge(series: int, count: int, width: float) -> float:
    """The shift that sets one of several series beside the others."""
    return width * (series - (count - 1) / 2) / count


def log_axis(axes: "Axes", name: str) -> None:
    """Make the axis "x" or "y" one of ratios, with plain numbers as its ticks."""
    axes.set(**{f"{name}scale": "log"})
    axis, ticker = getattr(axes, f"{name}axis"), optional("matplotlib.ticker", "plot")
    low, high = axis.get_view_interval()
    wide = ticker.LogLocator(subs=(1, 2, 5) if high < 1e3 * low else (1,))
    axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]) if high < 6 * low else wide)
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())


def calibration(table: pd.DataFrame, alpha: float) -> "Figure":
    """The real size of each test, against the nominal `alpha`."""
    covs, references = list(dict.fromkeys(table["cov"])), list(dict.fromkeys(table["df"]))
    figure, (axes,) = canvas((6, 1.2 + 0.28 * len(covs)))
    for j, reference in enumerate(references):
        rows = table[table["df"] == reference]
        place = rows["cov"].map(covs.index) + dodge(j, len(references), 0.5)
        style = {"fmt": MARKERS[j % len(MARKERS)], "ms": 4, "label": str(reference)}
        axes.errorbar(rows["size"], place, xerr=2 * rows["mc_se"], **style)
    axes.axvline(alpha, **GUIDE)
    axes.set_yticks(range(len(covs)), map(literal, covs))
    name = f"real size of the {alpha:g}-level test, ± 2 Monte Carlo errors"
    axes.set(ylim=(len(covs) - 0.5, -0.5), xlim=(0, None), xlabel=name)
    figure.legend(title="df", frameon=False, loc="outside right upper")
    return figure


def null_distribution(
    values: np.ndarray, observed: float, side: int, title: str, name: str, noun: str
) -> "Figure":
    """A histogram of resampled statistics. Those as extreme as the observed one stand out."""
    values = values[np.isfinite(values)]
    figure, (axes,) = canvas((6.5, 4))
    near = 1e-8 * abs(observed) if np.isfinite(observed) else 0
    extreme = side * (values - observed) >= -near if side else abs(values) >= abs(observed) - near
    ends = (
        np.quantile(values, [0.002, 0.998]) if len(values) > 1000 else values
    )  # tails can be long
    shown = np.append(ends, observed if np.isfinite(observed) else 0)
    bins = np.histogram_bin_edges(shown, int(np.clip(len(values) ** 0.5, 15, 60)))
    parts = [values[rows].clip(bins[0], bins[-1]) for rows in (~extreme, extreme)]
    labels = ["less extreme", "at least as extreme"]
    axes.hist(parts, bins, stacked=True, color=["0.75", "C0"], label=labels)
    axes.axvline(observed, color="C1", label=f"observed: {observed:.3g}")
    axes.set(xlabel=name, ylabel=noun)
    axes.set_title(literal(title), fontsize=10)
    figure.legend(frameon=False, loc="outside lower center", ncols=3)
    return figure


def _varying(table: pd.DataFrame, names: Sequence[str]) -> list[str]:
    return [name for name in names if name in table and table[name].nunique(dropna=False) > 1]


def caption(names: Iterable[str], values: Iterable[object]) -> str:
    pairs = zip(names, values, strict=True)
    return literal(", ".join(f"{name} = {value}" for name, value in pairs))


def _groups(table: pd.DataFrame, names: list[str]) -> list[tuple[str, pd.DataFrame]]:
    groups = table.groupby(names, sort=False, dropna=False) if names else [((), table)]
    return [(caption(names, key), rows) for key, rows in groups]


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
    x: str = "clusters",
    metric: str | Sequence[str] = ("size", "power", "rejection"),
    lines: str | Sequence[str] = ("cov", "df"),
    nominal: float | None = 0.05,
    analytic: pd.DataFrame | None = None,
) -> "Figure":
    """Curves of a study's `metric` against the column `x`, with ± 2 Monte Carlo errors.

    The columns `lines` tell the curves apart. Every other column that varies makes panels.
    A table from `Study.analytic_power` is drawn dashed: alone, or given as `analytic`.
    """
    if "reference" in table and "value" not in table:
        table = _as_curves(table)
    metrics, lines = ([arg] if isinstance(arg, str) else list(arg) for arg in (metric, lines))
    for name in (x, "value", "mc_se"):
        if name not in table:
            raise unknown("column", name, table.columns)
    if "metric" in table:
        if not table["metric"].isin(metrics).any():
            raise unknown("metric", metrics[0], table["metric"].unique())
        table = table[table["metric"].isin(metrics)]
        metrics = list(table["metric"].unique())
    keys = table.columns[: table.columns.get_loc("value")]
    others = [name for name in keys if name not in (x, *lines, "metric", "published")]
    if analytic is not None:
        others = [name for name in others if name != "cov"]
        lines = list(dict.fromkeys(["cov", *lines]))
        table = _beside(table, _as_curves(analytic), x, others)
    are_tests = set(metrics) <= {"size", "power", "rejection"}
    panels = _groups(table, _varying(table, others if are_tests else [*others, "metric"]))
    if (count := len(panels)) > _MOST_PANELS:
        raise GeeError(f"That would make {count} panels. Select some rows of the table first.")
    across = min(count, 3 if count % 3 == 0 else 4 if count > 4 else 2)
    down = -(-count // across)
    size = (1.8 + 3.4 * across, 0.6 + 2.6 * down) if count > 1 else (7, 3.8)
    figure, grid = canvas(size, down, across, sharey=True)
    styles: dict[str, int] = {}
    for axes, (title, rows) in zip(grid, panels, strict=False):
        for label, line in _groups(rows.sort_values(x, kind="stable"), _varying(table, lines)):
            new, j = label not in styles, styles.setdefault(label, len(styles))
            style = {"color": f"C{j}", "marker": MARKERS[j % len(MARKERS)], "ms": 4}
            if "cov" in line and (line["cov"] == ANALYTIC).all():
                name = label.replace(f"cov = {ANALYTIC}", ANALYTIC) * new
                colour = "black" if _varying(table, lines) == ["cov"] else f"C{j}"
                axes.plot(line[x], line["value"], ".--", color=colour, ms=3, label=name, zorder=3)
            else:
                axes.errorbar(line[x], line["value"], 2 * line["mc_se"], label=label * new, **style)
        if rows[x].dtype.kind in "iu" and rows[x].nunique() <= _MOST_TICKS:
            axes.set_xticks(rows[x].unique())
        if nominal is not None and are_tests:
            axes.axhline(nominal, **GUIDE)
        axes.set_title(title if len(title) < 44 else title.replace(", ", "\n", 1), fontsize=9)
    for axes in grid[count:]:
        axes.set_visible(False)
    figure.supxlabel(literal(x), fontsize=10)
    figure.supylabel("rejection rate" if are_tests else ", ".join(metrics), fontsize=10)
    if len(styles) > 1:
        figure.legend(frameon=False, loc="outside right upper", fontsize=9)
    return figure
