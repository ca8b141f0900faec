"""Figures of one fit. Each function returns its figure."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd

from geejax.errors import GeeError, choose, no_extra, optional
from geejax.fitted.report import Report
from geejax.results.plots.figures import GUIDE, MARKERS, canvas, literal


class Plotted(Protocol):
    """What the figures read of a `Fit`."""

    _report: Report

    @property
    def fitted(self) -> pd.Series: ...
    def tidy(
        self, cov: Any, df: Any, part: str, level: float, exponentiate: bool
    ) -> pd.DataFrame: ...
    def residuals(self, kind: str) -> pd.Series: ...
    def marginal_means(self, at: Any, *, cov: Any, df: Any, level: float) -> pd.DataFrame: ...
    def diagnostics(self, by: str) -> pd.DataFrame: ...
    def working_correlation(self, cluster: Any) -> pd.DataFrame: ...
    def empirical_correlation(self) -> pd.DataFrame: ...


def _coefficients(
    fit: Plotted,
    *,
    cov: Any = None,
    df: Any = None,
    level: float = 0.95,
    exponentiate: bool = False,
) -> Any:
    covs = list(cov) if isinstance(cov, list | tuple) else [cov]
    names = fit._report.names
    intercepts = names.terms.get("Intercept", ())
    terms = [term for j, term in enumerate(names.mean) if j not in intercepts] or list(names.mean)
    figure, (axes,) = canvas(1, 1, (6, 1.2 + len(terms) * (0.25 + 0.12 * len(covs))))
    for j, own in enumerate(covs):
        table = fit.tidy(own, df, "mean", level, exponentiate).set_index("term").loc[terms]
        place = np.arange(len(terms)) + 0.6 * (j - (len(covs) - 1) / 2) / len(covs)
        label = literal(fit._report.estimator(own).name)
        axes.hlines(place, table["conf_low"], table["conf_high"], color=f"C{j}")
        axes.plot(table["estimate"], place, MARKERS[j % len(MARKERS)], color=f"C{j}", label=label)
    axes.axvline(float(exponentiate), **GUIDE)
    axes.set_yticks(range(len(terms)), map(literal, terms))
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


def _correlation(fit: Plotted, *, cluster: Any = None) -> Any:
    working, empirical = fit.working_correlation(cluster), fit.empirical_correlation()
    figure, panels = canvas(1, 2, (8.5, 3.8))
    matrices = {"Working correlation": working, "Correlation of the residuals": empirical}
    for axes, (title, matrix) in zip(panels, matrices.items(), strict=True):
        image = axes.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1)
        ticks = range(0, len(matrix), -(-len(matrix) // 12))
        labels = [literal(matrix.index[j]) for j in ticks]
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


def _influence(fit: Plotted, *, by: str = "cluster", label: int = 3) -> Any:
    table = fit.diagnostics(by)
    figure, (axes,) = canvas(1, 1, (5.5, 4))
    axes.scatter(table["leverage"], table["cooks_distance"], s=22, alpha=0.7)
    for name, row in table.nlargest(label, "cooks_distance").iterrows():
        place = (row["leverage"], row["cooks_distance"])
        axes.annotate(literal(name), place, xytext=(4, 3), textcoords="offset points")
    axes.axvline(table["leverage"].mean(), **GUIDE)
    axes.margins(0.1)
    axes.set(
        xlabel=f"leverage of the {by} (dashed: the mean)", ylabel="Cook's distance", ylim=(0, None)
    )
    return figure


def _residuals(fit: Plotted, *, residuals: str = "standardized") -> Any:
    table = pd.DataFrame(
        {"x": np.ravel(fit.fitted), "y": np.ravel(fit.residuals(residuals))}
    ).dropna()
    figure, (axes,) = canvas(1, 1, (5.5, 4))
    shown = table.sample(min(len(table), 20_000), random_state=0)
    axes.scatter(shown["x"], shown["y"], s=10, alpha=0.35, linewidths=0)
    bins = table.groupby(table["x"].rank(method="min") * 10 // (len(table) + 1)).mean()
    axes.plot(bins["x"], bins["y"], "o-", color="C1", label="mean by decile of the fit")
    axes.axhline(0, **GUIDE)
    axes.set(xlabel="fitted mean", ylabel=f"{residuals} residual")
    axes.legend(frameon=False)
    return figure


def _probabilities(
    fit: Plotted, *, at: Any = None, cov: Any = None, df: Any = None, level: float = 0.95
) -> Any:
    if not (levels := fit._report.solved.model.family.levels):
        raise GeeError("Probabilities by level are for ordinal and nominal fits.")
    table = fit.marginal_means(at, cov=cov, df=df, level=level)
    variables, count = (
        table.columns[: table.columns.get_loc("estimate") - 1],
        len(table) // len(levels),
    )
    figure, (axes,) = canvas(1, 1, (6.5, 4))
    for j in range(count):
        own = table[j * len(levels) : (j + 1) * len(levels)]
        place = np.arange(len(levels)) + 0.4 * (j - (count - 1) / 2) / count
        label = literal(", ".join(f"{name} = {own[name].iloc[0]}" for name in variables))
        axes.vlines(place, own["conf_low"], own["conf_high"], color=f"C{j}")
        axes.plot(place, own["estimate"], MARKERS[j % len(MARKERS)], color=f"C{j}", label=label)
    axes.set_xticks(range(len(levels)), map(literal, levels))
    axes.set_xlim(-0.5, len(levels) - 0.5)
    axes.set(xlabel="level", ylabel=f"probability and {100 * level:g}% interval", ylim=(0, None))
    if len(variables):
        figure.legend(frameon=False, loc="outside right upper")
    return figure


def of_fit(fit: Plotted, kind: str, options: Mapping[str, Any]) -> Any:
    kinds: dict[str, Any] = {
        "coefficients": _coefficients,
        "correlation": _correlation,
        "influence": _influence,
        "probabilities": _probabilities,
        "residuals": _residuals,
    }
    function = choose("plot", kind, kinds)
    no_extra({name: None for name in options if name not in function.__kwdefaults__}, function)
    return function(fit, **options)
