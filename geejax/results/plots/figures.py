"""Figures of calibrations and studies, and the style that all figures share."""

from typing import Any

import pandas as pd

from geejax.errors import GeeError, optional, unknown

GUIDE = {"color": "0.55", "linewidth": 0.8, "linestyle": "--", "zorder": 0}
MARKERS = "os^Dv<>PX"
ANALYTIC = "analytic"
_MOST_PANELS = 48
_MOST_TICKS = 5  # so few counts get a tick each


def canvas(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Any, Any]:
    pyplot = optional("matplotlib.pyplot", "plot")
    figure, axes = pyplot.subplots(
        rows, columns, figsize=size, layout="constrained", squeeze=False, **options
    )
    for own in axes.ravel():
        own.spines[["top", "right"]].set_visible(False)
    return figure, axes.ravel()


def literal(value: Any) -> str:
    """Dollar signs would start matplotlib's mathematics."""
    return str(value).replace("$", r"\$")


def calibration(table: pd.DataFrame, alpha: float) -> Any:
    covs, references = list(dict.fromkeys(table["cov"])), list(dict.fromkeys(table["df"]))
    figure, (axes,) = canvas(1, 1, (6, 1.2 + 0.28 * len(covs)))
    for j, reference in enumerate(references):
        own = table[table["df"] == reference]
        place = own["cov"].map(covs.index) + 0.5 * (j - (len(references) - 1) / 2) / len(references)
        marker = MARKERS[j % len(MARKERS)]
        axes.errorbar(
            own["size"], place, xerr=2 * own["mc_se"], fmt=marker, ms=4, label=str(reference)
        )
    axes.axvline(alpha, **GUIDE)
    axes.set_yticks(range(len(covs)), map(literal, covs))
    name = f"real size of the {alpha:g}-level test, ± 2 Monte Carlo errors"
    axes.set(ylim=(len(covs) - 0.5, -0.5), xlim=(0, None), xlabel=name)
    figure.legend(title="df", frameon=False, loc="outside right upper")
    return figure


def _varying(table: pd.DataFrame, names: Any) -> list[str]:
    return [name for name in names if name in table and table[name].nunique(dropna=False) > 1]


def _groups(table: pd.DataFrame, names: list[str]) -> list[tuple[str, pd.DataFrame]]:
    if not names:
        return [("", table)]
    return [
        (
            literal(", ".join(f"{name} = {value}" for name, value in zip(names, key, strict=True))),
            own,
        )
        for key, own in table.groupby(names, sort=False, dropna=False)
    ]


def _as_curves(analytic: pd.DataFrame) -> pd.DataFrame:
    """A table of analytic power, in the columns of a study's."""
    for name in ("reference", "power"):
        if name not in analytic:
            raise GeeError("analytic must be a table from Study.analytic_power().")
    keys = analytic.iloc[:, : analytic.columns.get_loc("effect")].rename(
        columns={"reference": "df"}
    )
    return keys.assign(cov=ANALYTIC, metric="power", value=analytic["power"], mc_se=0.0)


def _beside(table: pd.DataFrame, curves: pd.DataFrame, x: str, others: list[str]) -> pd.DataFrame:
    """With the analytic curves of the settings that the table has."""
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
    metric: Any = ("size", "power", "rejection"),
    lines: Any = ("cov", "df"),
    nominal: float | None = 0.05,
    analytic: pd.DataFrame | None = None,
) -> Any:
    """Curves of a study's `metric` against the column `x`, with ± 2 Monte Carlo errors.

    The columns `lines` tell the curves apart. Every other column that varies makes panels.
    A table from `Study.analytic_power` is drawn dashed: alone, or given as `analytic`.
    """
    if "reference" in table and "value" not in table:
        table = _as_curves(table)
    metrics, lines = ([own] if isinstance(own, str) else list(own) for own in (metric, lines))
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
        others, lines = (
            [name for name in others if name != "cov"],
            list(dict.fromkeys(["cov", *lines])),
        )
        table = _beside(table, _as_curves(analytic), x, others)
    tests = set(metrics) <= {"size", "power", "rejection"}
    panels = _groups(table, _varying(table, others if tests else [*others, "metric"]))
    if len(panels) > _MOST_PANELS:
        raise GeeError(
            f"That would make {len(panels)} panels. Select some rows of the table first."
        )
    across = min(len(panels), 3 if len(panels) % 3 == 0 else 4 if len(panels) > 4 else 2)
    down = -(-len(panels) // across)
    size = (1.8 + 3.4 * across, 0.6 + 2.6 * down) if len(panels) > 1 else (7, 3.8)
    figure, axes = canvas(down, across, size, sharey=True)
    styles: dict[str, int] = {}
    for own, (title, rows) in zip(axes, panels, strict=False):
        for label, line in _groups(rows.sort_values(x, kind="stable"), _varying(table, lines)):
            new, j = label not in styles, styles.setdefault(label, len(styles))
            style = {"color": f"C{j}", "marker": MARKERS[j % len(MARKERS)], "ms": 4}
            if "cov" in line and (line["cov"] == ANALYTIC).all():
                name = label.replace(f"cov = {ANALYTIC}", ANALYTIC) * new
                colour = "black" if _varying(table, lines) == ["cov"] else f"C{j}"
                own.plot(line[x], line["value"], ".--", color=colour, ms=3, label=name, zorder=3)
            else:
                own.errorbar(line[x], line["value"], 2 * line["mc_se"], label=label * new, **style)
        if rows[x].dtype.kind in "iu" and rows[x].nunique() <= _MOST_TICKS:
            own.set_xticks(rows[x].unique())
        if nominal is not None and tests:
            own.axhline(nominal, **GUIDE)
        own.set_title(title if len(title) < 44 else title.replace(", ", "\n", 1), fontsize=9)
    for own in axes[len(panels) :]:
        own.set_visible(False)
    figure.supxlabel(literal(x), fontsize=10)
    figure.supylabel("rejection rate" if tests else ", ".join(metrics), fontsize=10)
    if len(styles) > 1:
        figure.legend(frameon=False, loc="outside right upper", fontsize=9)
    return figure
