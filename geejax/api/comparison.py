"""A choice among mean models and working correlations, by QIC and its relatives."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from geejax.api.fitting import caller_scope, fit_tables
from geejax.correlation.local_odds import local_odds
from geejax.data.frames import Table
from geejax.equations.dispersion import Dispersion
from geejax.errors import GeeError
from geejax.families.standard import POISSON, negative_binomial
from geejax.fitted.solved import Solved
from geejax.inference import criteria
from geejax.options import lookup
from geejax.options.record import Corr, Options
from geejax.results.fit import Fit


def _default_correlations(options: Options) -> list[Corr]:
    if kinds := options.model.family.local_odds:
        return ["independence", *map(local_odds, kinds)]
    return ["independence", "exchangeable", "toeplitz" if options.odds_ratios else "ar1"]


def compare(
    formula: str | Sequence[str],
    data: object,
    *,
    corr: Corr | Sequence[Corr] | Mapping[str, Corr] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Criteria for each formula under each working correlation. Other options are `gee`'s.

    All fits use the same rows. QIC, QICu and CIC use the scale of the largest model under
    independence, or its estimated theta. `best` names the criteria that a row wins, and marks
    ties. By default `corr` is independence, exchangeable and ar1, or what stands for them.
    """
    common, scope = Options.of(**options), caller_scope()
    candidates = lookup.correlations(_default_correlations(common) if corr is None else corr)
    records = Table(data)
    formulas = [formula] if isinstance(formula, str) else list(formula)
    if not formulas:
        raise GeeError("compare needs at least one formula.")

    def fit_all(needs: Sequence[str]) -> dict[tuple[str, str], Fit]:
        keys = [(text, name) for text in formulas for name in candidates]
        models = [(replace(common, corr=candidates[name]), text) for text, name in keys]
        fits = fit_tables(models, records, scope, needs, Solved.criteria)
        return dict(zip(keys, fits, strict=True))

    fits = fit_all(())
    samples = [fit._sample for fit in fits.values()]
    needs = list(dict.fromkeys(name for sample in samples for name in sample.frame))
    if not all(sample.frame.index.equals(samples[0].frame.index) for sample in samples):
        fits = fit_all(needs)
    first, *others = (fit._sample.frame.index for fit in fits.values())
    if not all(map(first.equals, others)):
        raise GeeError("The formulas make different rows missing. Drop those rows, and compare.")
    if len({sample.outcome.name for sample in samples}) > 1:
        raise GeeError("Criteria compare models of one outcome, but the formulas have several.")
    largest = max(fits, key=lambda key: len(fits[key].coef))[0]
    (base,) = fit_tables([(common, largest)], records, scope, needs, Solved.criteria)
    if not base.converged:
        raise GeeError(
            f"The common scale comes from {largest!r} under independence, which did not converge."
        )
    if common.model.find(Dispersion):  # each fit's own θ would leave all deviances alike
        family = POISSON if np.isinf(base.theta) else negative_binomial(base.theta)
        common = replace(common, family=family, fixed_scale=1.0)
        fits = fit_all(needs)
    table = pd.DataFrame(list(fits), columns=["formula", "corr"])
    values = [(fit._solved.comparable(base._solved.scale), fit.converged) for fit in fits.values()]
    for name in criteria.CRITERIA:
        table[name] = [row[name][0] if converged else np.nan for row, converged in values]
    winners = {name: criteria.best(table[name].to_numpy()) for name in criteria.CRITERIA}
    table["best"] = [
        ", ".join(name + " (tie)" * int(won.sum() > 1) for name, won in winners.items() if won[row])
        for row in range(len(table))
    ]
    table["status"] = [fit.status for fit in fits.values()]
    table.attrs["scale"] = float(base._solved.scale[0])
    return table
