"""A replicate's draws as an analysis's columns and blocks, on the host or in a kernel."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geejax.equations.model import Model
from geejax.families.family import Family
from geejax.packing.columns import Columns
from geejax.packing.packer import pack_traced
from geejax.packing.padding import Padding
from geejax.packing.working_design import WorkingDesign
from geejax.runtime.runner import first, shared
from geejax.simulation.analysis.regressors import Product, Tables
from geejax.simulation.draws.attrition import LAG
from geejax.simulation.draws.generator import Draws
from geejax.tensors.arrays import Values, library
from geejax.tensors.blocks import Data


class Fixed(NamedTuple):
    """What all replicates of a setting share."""

    mean: Tables
    scale: Tables | None
    offset: Tables | None
    dropout: Tables | None
    covariates: dict[str, Values]  # with the roles that were given as numbers
    used: Values


@dataclass(frozen=True)
class Reader:
    """Draws as named columns."""

    mean: Product
    scale: Product | None
    offset: Product | None  # the formula's offset() terms
    roles: tuple[tuple[str, str], ...]  # each role's covariate
    dropout: Product | None
    family: Family
    levels: tuple[Hashable, ...]  # the family's, which its equality ignores

    def __call__(self, fixed: Fixed, draws: Draws) -> Columns:
        covariates = shared(fixed.covariates) | draws.covariates
        roles = {role: covariates[name] for role, name in self.roles}
        mask = draws.mask if self.dropout is None else draws.planned
        y = self.family.encode(draws.y)
        columns = Columns(y=y, x=None, mask=mask, **roles)
        present = columns.present()
        live = fixed.used[None] if present is None else present & fixed.used[None]
        if self.offset is not None and fixed.offset is not None:
            offset = self.offset(fixed.offset, covariates, live).sum(2)
            columns = columns._replace(offset=offset + roles.get("offset", 0))
        if self.scale is not None and fixed.scale is not None:
            columns = columns._replace(z=self.scale(fixed.scale, covariates, live))
        if self.dropout is not None and fixed.dropout is not None:
            lags = [{LAG: library(fixed.dropout).full((1, 1), value)} for value in (0.0, 1.0)]
            at_0, at_1 = (self.dropout(fixed.dropout, covariates | lag, live) for lag in lags)
            y = draws.y if draws.mask is None else library(draws).where(draws.mask, draws.y, np.nan)
            columns = columns._replace(y=y, dropout=at_0, dropout_slope=at_1 - at_0)
        return columns._replace(x=self.mean(fixed.mean, covariates, live))


class Packing(NamedTuple):
    fixed: Fixed
    padding: Padding
    design: WorkingDesign | None  # None: each replicate has its own
    fixed_scale: float | None


@dataclass(frozen=True)
class Assemble:
    """One replicate's draws as blocks, in a kernel."""

    reader: Reader
    model: Model
    gaps: bool

    def __call__(self, packing: Packing, draws: Draws) -> Data:
        columns = first(self.reader(packing.fixed, shared(draws)))
        return pack_traced(
            self.model, packing.padding, columns, packing.design, packing.fixed_scale, self.gaps
        )
