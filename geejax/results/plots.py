"""Figures, drawn with matplotlib. Each function returns its figure."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from geejax.errors import GeeError, choose, no_extra, optional, unknown

if TYPE_CHECKING:
    from geejax.results.fit import Fit

_GUIDE = {"color": "0.55", "linewidth": 0.8, "linestyle": "--", "zorder": 0}
_MARKERS = "os^Dv<>PX"
_MOST_PANELS = 48


def _figure(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Any, Any]:
    pyplot = optional("matplotlib.pyplot", "plot")
    figure, axes = pyplot.subplots(
        rows, columns, figsize=size, layout="constrained", squeeze=False, **options
    )
    for own in axes.ravel():
        own.spines[["top", "right"]].set_visible(False)
    return figure, axes.ravel()


def _text(value: Any) -> str:
    """Dollar signs would start matplotlib's mathematics."""
    return str(value).replace("$", r"\$")


def _coefficients(
    fit: "Fit", *, cov: Any = None, df: Any = None, level: float = 0.95, exponentiate: bool = False
) -> Any:
    covs = list(cov) if isinstance(cov, list | tuple) else [cov]
    terms = [term for term in fit.coef.index if term != "Intercept"] or ["Intercept"]
    figure, (axes,) = _figure(1, 1, (6, 1.2 + len(terms) * (0.25 + 0.12 * len(covs))))
    for j, own in enumerate(covs):
        table = fit.tidy(own, df, "mean", level, exponentiate).set_index("term").loc[terms]
        place = np.arange(len(terms)) + 0.6 * (j - (len(covs) - 1) / 2) / len(covs)
        label = _text(fit._report.estimator(own).name)
        axes.hlines(place, table["conf_low"], table["conf_high"], color=f"C{j}")
        axes.plot(table["estimate"], place, _MARKERS[j % len(_MARKERS)], color=f"C{j}", label=label)
    axes.axvline(float(exponentiate), **_GUIDE)
    axes.set_yticks(range(len(terms)), map(_text, terms))
    name = f"{'exp(estimate)' if exponentiate else 'estimate'} and {100 * level:g}% interval"
    axes.set(ylim=(len(terms) - 0.5, -0.5), xlabel=name)
    if exponentiate:
        axes.set_xscale("log")
        ticker = optional("matplotlib.ticker", "plot")
        axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(ticker.NullFormatter())
    figure.legend(title="cov", frameon=False, loc="outside right upper")
    return figure


def _correlation(fit: "Fit", *, cluster: Any = None) -> Any:
    working, empirical = fit.working_correlation(cluster), fit.empirical_correlation()
    figure, panels = _figure(1, 2, (8.5, 3.8))
    matrices = {"Working correlation": working, "Correlation of the residuals": empirical}
    for axes, (title, matrix) in zip(panels, matrices.items(), strict=True):
        image = axes.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1)
        ticks = range(0, len(matrix), -(-len(matrix) // 12))
        labels = [_text(matrix.index[j]) for j in ticks]
        axes.set_xticks(ticks, labels, rotation=45 * (max(map(len, labels)) > 3))
        axes.set_yticks(ticks, labels)
        axes.set(title=title, xlabel="time")
        for (j, k), value in np.ndenumerate(
            matrix.to_numpy() if len(matrix) <= 7 else np.empty((0, 0))
        ):
            colour = "white" if abs(value) > 0.6 else "black"
            axes.text(
                k,
                j,
                "" if np.isnan(value) else f"{value:.2f}",
                ha="center",
                va="center",
                color=colour,
            )
    figure.colorbar(image, ax=panels, shrink=0.8)
    return figure


def _influence(fit: "Fit", *, by: str = "cluster", label: int = 3) -> Any:
    table = fit.diagnostics(by)
    figure, (axes,) = _figure(1, 1, (5.5, 4))
    axes.scatter(table["leverage"], table["cooks_distance"], s=22, alpha=0.7)
    for name, row in table.nlargest(label, "cooks_distance").iterrows():
        place = (row["leverage"], row["cooks_distance"])
        axes.annotate(_text(name), place, xytext=(4, 3), textcoords="offset points")
    axes.axvline(table["leverage"].mean(), **_GUIDE)
    axes.margins(0.1)
    axes.set(
        xlabel=f"leverage of the {by} (dashed: the mean)", ylabel="Cook's distance", ylim=(0, None)
    )
    return figure


def _residuals(fit: "Fit", *, residuals: str = "standardized") -> Any:
    table = pd.DataFrame(
        {"x": fit.fitted.to_numpy(), "y": fit.residuals(residuals).to_numpy()}
    ).dropna()
    figure, (axes,) = _figure(1, 1, (5.5, 4))
    shown = table.sample(min(len(table), 20_000), random_state=0)
    axes.scatter(shown["x"], shown["y"], s=10, alpha=0.35, linewidths=0)
    bins = table.groupby(table["x"].rank(method="min") * 10 // (len(table) + 1)).mean()
    axes.plot(bins["x"], bins["y"], "o-", color="C1", label="mean in tenths of the rows")
    axes.axhline(0, **_GUIDE)
    axes.set(xlabel="fitted mean", ylabel=f"{residuals} residual")
    axes.legend(frameon=False)
    return figure


def of_fit(fit: "Fit", kind: str, options: Mapping[str, Any]) -> Any:
    kinds: dict[str, Any] = {
        "coefficients": _coefficients,
        "correlation": _correlation,
        "influence": _influence,
        "residuals": _residuals,
    }
    function = choose("plot", kind, kinds)
    no_extra({name: None for name in options if name not in function.__kwdefaults__}, function)
    return function(fit, **options)


def calibration(table: pd.DataFrame, alpha: float) -> Any:
    covs, references = list(dict.fromkeys(table["cov"])), list(dict.fromkeys(table["df"]))
    figure, (axes,) = _figure(1, 1, (6, 1.2 + 0.28 * len(covs)))
    for j, reference in enumerate(references):
        own = table[table["df"] == reference]
        place = own["cov"].map(covs.index) + 0.5 * (j - (len(references) - 1) / 2) / len(references)
        marker = _MARKERS[j % len(_MARKERS)]
        axes.errorbar(
            own["size"], place, xerr=2 * own["mc_se"], fmt=marker, ms=4, label=str(reference)
        )
    axes.axvline(alpha, **_GUIDE)
    axes.set_yticks(range(len(covs)), map(_text, covs))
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
        (_text(", ".join(f"{name} = {value}" for name, value in zip(names, key, strict=True))), own)
        for key, own in table.groupby(names, sort=False, dropna=False)
    ]


def plot_study(
    table: pd.DataFrame,
    *,
    x: str = "clusters",
    metric: Any = ("size", "power", "rejection"),
    lines: Any = ("cov", "df"),
    nominal: float | None = 0.05,
) -> Any:
    """Curves of a study's `metric` against the column `x`, with ± 2 Monte Carlo errors.

    The columns `lines` tell the curves apart. Every other column that varies makes panels.
    """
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
    tests = set(metrics) <= {"size", "power", "rejection"}
    panels = _groups(table, _varying(table, others if tests else [*others, "metric"]))
    if len(panels) > _MOST_PANELS:
        raise GeeError(
            f"That would make {len(panels)} panels. Select some rows of the table first."
        )
    across = min(len(panels), 3 if len(panels) % 3 == 0 else 4 if len(panels) > 4 else 2)
    down = -(-len(panels) // across)
    figure, axes = _figure(down, across, (1.8 + 3.4 * across, 0.6 + 2.6 * down), sharey=True)
    styles: dict[str, int] = {}
    for own, (title, rows) in zip(axes, panels, strict=False):
        for label, line in _groups(rows.sort_values(x, kind="stable"), _varying(table, lines)):
            new, j = label not in styles, styles.setdefault(label, len(styles))
            style = {"color": f"C{j}", "marker": _MARKERS[j % len(_MARKERS)], "ms": 4}
            own.errorbar(line[x], line["value"], 2 * line["mc_se"], label=label * new, **style)
        if nominal is not None and tests:
            own.axhline(nominal, **_GUIDE)
        own.set_title(title if len(title) < 44 else title.replace(", ", "\n", 1), fontsize=9)
    for own in axes[len(panels) :]:
        own.set_visible(False)
    figure.supxlabel(_text(x), fontsize=10)
    figure.supylabel("rejection rate" if tests else ", ".join(metrics), fontsize=10)
    if len(styles) > 1:
        figure.legend(frameon=False, loc="outside right upper", fontsize=9)
    return figure
