"""A replicate's draws as an analysis's columns and blocks, on the host or in a kernel."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geejax.equations.equation import Reading
from geejax.equations.model import Model
from geejax.families.family import Family
from geejax.packing.columns import Columns
from geejax.packing.packer import pack_traced, traced_design
from geejax.packing.padding import Padding
from geejax.packing.working_design import WorkingDesign
from geejax.runtime.runner import first, shared
from geejax.simulation.analysis.regressors import ColumnArrays, ColumnSpec
from geejax.simulation.draws.attrition import LAG
from geejax.simulation.draws.generator import Draws
from geejax.tensors.blocks import Data, Values, library


class SharedColumns(NamedTuple):
    """What all replicates of a setting share."""

    regressors: dict[str, ColumnArrays]  # of "mean", and any "scale", other formula
    covariates: dict[str, Values]  # with the roles that were given as numbers
    used: Values


@dataclass(frozen=True)
class ColumnReader:
    """Turns draws into the columns that a packer takes."""

    regressors: tuple[tuple[str, ColumnSpec], ...]
    roles: tuple[tuple[str, str], ...]  # each role's covariate
    family: Family
    levels: tuple[Hashable, ...]  # the family's, which its equality ignores
    stacked: tuple[tuple[str, Reading], ...] = ()  # what each stacked equation reads

    def __call__(self, fixed: SharedColumns, draws: Draws) -> Columns:
        covariates, specs = shared(fixed.covariates) | draws.covariates, dict(self.regressors)
        roles = {role: covariates[name] for role, name in self.roles}
        mask = draws.planned if "dropout" in specs else draws.mask
        columns = Columns(y=self.family.encode(draws.y), x=None, mask=mask, **roles)
        present = columns.present()
        live = fixed.used[None] if present is None else present & fixed.used[None]

        def matrix(part: str, covariates: dict[str, Values] = covariates) -> Values:
            return specs[part](fixed.regressors[part], covariates, live)

        if "offset" in specs:
            columns = columns._replace(offset=matrix("offset").sum(2) + roles.get("offset", 0))
        if "scale" in specs:
            columns = columns._replace(z=matrix("scale"))
        if "dropout" in specs:
            lags = [library(fixed.regressors).full((1, 1), value) for value in (0.0, 1.0)]
            at_0, at_1 = (matrix("dropout", covariates | {LAG: lag}) for lag in lags)
            y = draws.y if draws.mask is None else library(draws).where(draws.mask, draws.y, np.nan)
            columns = columns._replace(y=y, dropout=at_0, dropout_slope=at_1 - at_0)
        stacked: dict[str, dict[str, Values]] = {}
        for label, (key, text, kind) in self.stacked:
            if kind == "number":
                values = (covariates | {"y": draws.y})[text]
            else:
                values = matrix(f"{label} {key}")[..., -1 if kind == "binary" else slice(None)]
            stacked.setdefault(label, {})[key] = values
        return columns._replace(x=matrix("mean"), stacked=stacked or None)


class Packing(NamedTuple):
    """The arrays that `Assemble` reads."""

    fixed: SharedColumns
    padding: Padding
    design: WorkingDesign | None  # None: each replicate has its own
    fixed_scale: float | None


@dataclass(frozen=True)
class Assemble:
    """One replicate's draws as blocks, in a kernel."""

    reader: ColumnReader
    model: Model
    gaps: bool
    keeps_design: bool  # for a user's estimator

    def __call__(self, packing: Packing, draws: Draws) -> Data:
        fixed, padding, design, fixed_scale = packing
        columns, design = first(self.reader(fixed, shared(draws))), design or draws.design
        return pack_traced(
            self.model, padding, columns, design, fixed_scale, self.gaps, self.keeps_design
        )


@dataclass(frozen=True)
class WithDesign:
    """Adds its working design to one replicate's draws, for fits that have the same padding."""

    reader: ColumnReader

    def __call__(self, packing: Packing, draws: Draws) -> Draws:
        columns = first(self.reader(packing.fixed, shared(draws)))
        return draws._replace(design=traced_design(packing.padding, columns))
