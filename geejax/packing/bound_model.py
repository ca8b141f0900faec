"""A model with its working correlation, once the data are known to support it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from geejax import limits
from geejax.correlation import subgroups
from geejax.correlation.aggregated import Aggregated
from geejax.correlation.autoregressive import Autoregressive
from geejax.correlation.binding import Binding, check_pairs
from geejax.correlation.cells import CellStructure
from geejax.correlation.exchangeable import Independence
from geejax.correlation.local_odds import LocalOdds
from geejax.correlation.odds_ratios import OddsRatios
from geejax.correlation.pair_regression import PairRegression
from geejax.correlation.structure import Classes
from geejax.data.schedule import Schedule
from geejax.equations.model import Model
from geejax.errors import GeeError
from geejax.options.record import Options
from geejax.packing.columns import Columns


def _check_size(options: Options, schedule: Schedule, name: str, numbers: int) -> None:
    limits.check_numbers(
        (schedule.sizes.astype(float) ** 2).sum() * numbers,
        f"The odds ratios of {name}, in clusters with up to {schedule.sizes.max():,} rows,",
        'Use corr="independence"' + (", or correlations." if options.odds_ratios else "."),
    )


def _as_odds_ratios(options: Options, binding: Binding, schedule: Schedule, name: str) -> Binding:
    """The binding as local or log odds ratios, if the model's association is one of those."""
    structure = binding.structure
    if isinstance(structure, LocalOdds):
        levels = options.model.family.levels
        _check_size(options, schedule, name, len(levels) ** 2)
        stems = [f"score[{level}]" for level in levels[:-1]] if structure.scored else ["lambda"]
        names = [stem + group for group in binding.names for stem in stems]
        structure = replace(structure, size=len(names), n_levels=len(levels))
        return replace(binding, structure=structure, names=names)
    if not (options.odds_ratios and structure.correlated):
        return binding
    if not isinstance(structure, Classes | PairRegression):
        raise GeeError(
            f'With association="odds-ratio", corr is a linear model for log odds ratios, which '
            f"{name} is not. Use exchangeable, toeplitz, unstructured, geejax.nested or "
            "geejax.pairs."
        )
    if not structure.size:
        return binding
    _check_size(options, schedule, name, structure.size)
    return replace(binding, structure=OddsRatios(structure.size, pattern=structure))


def _bound(options: Options, schedule: Schedule, frame: pd.DataFrame) -> Binding:
    corr = options.working
    if not options.aggregated:
        return corr.bind(schedule, frame) if schedule.sizes.max() > 1 else Binding(Independence())
    binding = corr.bind_totals(schedule, frame)
    if not (size := binding.structure.size):
        return binding
    return replace(binding, structure=Aggregated(size, of_people=binding.structure))


def bind(
    options: Options, schedule: Schedule, frame: pd.DataFrame, p: int, design: Sequence[np.ndarray]
) -> tuple[Model, Binding]:
    """The model of p coefficients with its correlation structure, and that structure's binding.

    `design` holds the columns that the means depend on, if all replicates share them.
    """
    corr, weighted = options.working, options.pair_variance is not None
    binding = _as_odds_ratios(options, _bound(options, schedule, frame), schedule, corr.name)
    structure = replace(binding.structure, link=options.model.structure.link)
    if isinstance(structure, CellStructure) and weighted and design:
        level = subgroups.level_in_cells(binding, schedule, design)
        structure = replace(structure, level_means=level)
    model = options.model_with(structure)
    if model.visits_pairs and (weighted or not structure.dense):
        check_pairs(schedule, "weighted", structure.size)
    if options.moments == "liang-zeger" and structure.size:
        if not isinstance(structure, Classes | Autoregressive) or binding.counts is None:
            raise GeeError(
                f'A {corr.name} correlation has no moment estimate. Use moments="yan-fine".'
            )
        if binding.counts.min() <= p:
            raise GeeError(
                f"liang-zeger needs more pairs than the {p} coefficients, but "
                f"{binding.names[int(binding.counts.argmin())]} has {binding.counts.min():.0f}"
                f"{' one time unit apart' if isinstance(structure, Autoregressive) else ''}. "
                'Use moments="yan-fine".'
            )
    return model, binding


def in_order(model: Model, columns: Columns) -> Model:
    """The model with those of its stacked equations marked that must be solved before the GEE."""
    by_label, stacked = {e.label: e for e in model.stacked}, columns.stacked or {}
    first = [label for label, equation in by_label.items() if equation.gives_weights]
    sizes = {label: len(equation.parameters) for label, equation in by_label.items()}
    for label, equation in by_label.items():
        for reading in (each for each in equation.readings if each.kind == "coefficients"):
            sizes[label] = stacked[label][reading.key].shape[2]
    for label in first:  # which grows as it is read
        shapes = {key: values.shape[2:] for key, values in stacked.get(label, {}).items()}
        read = replace(by_label[label], is_before=True).parts_read(shapes, sizes)
        first += [other for other in by_label if other in read and other not in first]
    marked = (replace(e, is_before=True) if e.label in first else e for e in model.stacked)
    return replace(model, equations=(*model.swept.equations, *marked))
