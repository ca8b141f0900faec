"""How a study's data are analysed, and what is recorded of each replicate."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from geejax.data import correlations
from geejax.errors import GeeError, between, choose
from geejax.inference import covariances, criteria, degrees, hypotheses, significance
from geejax.inference.hypotheses import Names
from geejax.options import Options
from geejax.packing import stacks
from geejax.packing.packer import Packer
from geejax.runtime.estimate import Problem
from geejax.runtime.plan import Plan
from geejax.runtime.report import Report
from geejax.runtime.solved import Request, Solved
from geejax.simulation.design import Setting, factors, several
from geejax.simulation.source import Draws, term_values


@dataclass(frozen=True, kw_only=True)
class Analysis:
    """How each replicate is fitted and tested. `corr`, `cov` and `df` are crossed.

    `corr` may be a dict that names working correlations. By default the model has the
    design's terms, family and link, and each term but the intercept is tested against 0.
    """

    corr: Any = "independence"
    cov: Any = "robust"
    df: Any = "normal"
    hypotheses: Any = None
    criteria: Any = ()
    terms: Any = None
    part: str = "mean"
    alpha: float = 0.05
    level: float = 0.95
    name: str | None = None
    family: Any = None
    link: Any = None
    corr_link: Any = "identity"
    scale_link: Any = "identity"
    fixed_scale: float | None = None
    moments: str = "yan-fine"
    penalty: str | None = None
    scale_variance: Any = "2phi"
    corr_variance: Any = "identity"
    tol: float = 1e-8
    max_iter: int = 100

    def __post_init__(self) -> None:
        for corr in correlations.named(self.corr).values():
            _options(self, corr, "binomial", None)
        between("alpha", self.alpha, 0, 1), between("level", self.level, 0, 1)
        Names([]).of(self.part)
        if self.fixed_scale is not None:
            between("fixed_scale", self.fixed_scale)
        if not [degrees.resolve(df) for df in several(self.df)] or self.terms in ([], ()):
            raise GeeError("An analysis needs at least one df and one term.")
        for name in several(self.criteria):
            choose("criterion", name, dict.fromkeys(criteria.CRITERIA))
        for term in several(() if self.terms is None else self.terms):
            factors(term)


def _options(analysis: Analysis, corr: Any, family: Any, link: Any) -> Options:
    given = {
        f.name: getattr(analysis, f.name) for f in fields(Options) if hasattr(analysis, f.name)
    }
    if analysis.family is None:
        given |= {"family": family, "link": analysis.link or link}
    return Options.of(**given | {"corr": corr, "df": "normal"})


def makes_refits(analysis: Analysis) -> bool:
    return any(estimator.refits for estimator in covariances.resolve_all(analysis.cov))


class Record(NamedTuple):
    """One quantity in each replicate, with NaN where it is missing."""

    working: str
    cov: str
    df: str
    target: str
    metric: str
    values: np.ndarray
    truth: float = np.nan


class Analyst:
    """An analysis bound to a setting. `shape` may be larger than its own, to share kernels."""

    def __init__(self, analysis: Analysis, setting: Setting, shape: tuple[int, int]) -> None:
        self.analysis, self.setting, self.shape = analysis, setting, shape
        self.terms = list(setting.coef) if analysis.terms is None else several(analysis.terms)
        self.model = _options(analysis, "independence", setting.family, setting.link).model
        self.covs = covariances.resolve_all(analysis.cov)
        self.used = (
            np.arange(shape[0]) < np.pad(setting.sizes, (0, shape[1] - len(setting.sizes)))[:, None]
        )
        self.grids = {
            name: self._grid(corr) for name, corr in correlations.named(analysis.corr).items()
        }

    def _padded(self, values: Any) -> np.ndarray:
        """The setting's (replicates, size, clusters), as (replicates, clusters, size)."""
        values = np.broadcast_to(values, (len(values), *self.setting.shape))
        if self.shape != self.setting.shape:
            spare = zip(self.shape, self.setting.shape, strict=True)
            values = np.pad(values, [(0, 0), *((0, room - own) for room, own in spare)])
        return values.swapaxes(1, 2)

    def _grid(self, corr: Any) -> Packer:
        columns = {
            name: self._padded(values[None])[0] for name, values in self.setting.fixed.items()
        }
        options = _options(self.analysis, corr, self.setting.family, self.setting.link)
        return Packer.of_grid(options, self.used, columns, len(self.terms))

    @cached_property
    def _independence(self) -> Packer:
        return self._grid("independence")

    def _arrays(self, draws: Draws) -> tuple[Any, Any, Any]:
        values = [term_values(term, draws.covariates) * np.ones((1, 1, 1)) for term in self.terms]
        x = np.empty((max(map(len, values)), len(values), *self.shape)).transpose(0, 3, 2, 1)
        for j, column in enumerate(values):
            x[..., j] = self._padded(column)
        mask = None
        if draws.mask is not None:
            mask = self._padded(draws.mask) & self.used
        return self._padded(draws.y), x, mask

    def reports(self, draws: Draws, plan: Plan) -> dict[str, Report]:
        """The fits under each working correlation. One under "" only sets a common scale."""
        analysis, arrays, found = self.analysis, self._arrays(draws), {}
        grids, joint = dict(self.grids), analysis.part != "mean"
        if several(analysis.criteria) and "independence" not in grids:
            grids[""] = self._independence
        for name, grid in grids.items():
            columns = stacks.read(grid.options, *arrays)
            data = grid.pack(columns, grid.design(columns, self.terms, plan=plan))
            problem = Problem(grid.model, data, len(draws.y), analysis.tol, analysis.max_iter, plan)
            requests = [Request(estimator, joint) for estimator in self.covs if name]
            solved = Solved.of(problem, grid.schedule.pooled_times, requests)
            scale = ["Intercept"] * (analysis.fixed_scale is None)
            found[name] = Report(
                solved, Names(self.terms, scale, grid.binding.names), self.covs, "normal"
            )
        return found

    def _truth(self, names: Names) -> np.ndarray:
        """The true parameters, as far as the design states them."""
        known = self.model.link == self.setting.link
        mean = [self.setting.coef.get(term, 0.0) if known else np.nan for term in self.terms]
        return np.append(mean, np.full(len(names.scale) + len(names.corr), np.nan))

    def _hypotheses(self) -> dict[str, Any]:
        given = self.analysis.hypotheses
        if given is None:
            return {f"{term} = 0": f"`{term}`" for term in self.terms if term != "Intercept"}
        return dict(given) if isinstance(given, Mapping) else {str(h): h for h in several(given)}

    def records(self, working: str, report: Report) -> Iterator[Record]:
        analysis, solved = self.analysis, report.solved
        span, names, truth = (
            solved.part(analysis.part),
            report.names.of(analysis.part),
            self._truth(report.names),
        )
        kept = np.where(solved.converged, 1.0, np.nan)
        estimates = solved.estimates[:, span] * kept[:, None]
        for j, name in enumerate(names):
            yield Record(working, "", "", name, "estimate", estimates[:, j], truth[span][j])
        tested = {
            label: hypotheses.parse(h, report.names) for label, h in self._hypotheses().items()
        }
        for cov in self.covs:
            errors = report.errors(cov, analysis.part) * kept[:, None]
            for j, name in enumerate(names):
                yield Record(working, cov.name, "", name, "std_error", errors[:, j])
            for df in several(analysis.df):
                label, known = (working, cov.name, str(df)), np.isfinite(truth[span])
                contrasts = np.eye(len(truth))[span][known]
                if known.any():
                    margin = significance.critical(
                        report.degrees(contrasts, cov, df), analysis.level
                    )
                    slack = margin * errors[:, known] - np.abs(estimates - truth[span])[:, known]
                    for j, name in enumerate(np.array(names)[known].tolist()):
                        yield Record(*label, name, "covered", np.heaviside(slack[:, j], 1))
                for name, found in tested.items():
                    used = found.matrix.any(0)
                    distance = np.abs(found.matrix[:, used] @ truth[used] - found.values).max()
                    p = report.wald(found, cov, df).p_value * kept
                    yield Record(*label, name, "p_value", p, distance)

    def criteria(self, reports: Mapping[str, Report]) -> Iterator[Record]:
        """Each criterion under each working correlation, at the scale of the independence fit."""
        wanted = several(self.analysis.criteria)
        if not wanted:
            return
        base = reports["independence" if "independence" in reports else ""].solved
        scale = np.where(base.converged, base.scale, np.nan)
        for working in self.grids:
            solved = reports[working].solved
            values = solved.comparable(scale)
            for name in [*wanted, *["c1", "c2"] * ("rj" in wanted)]:
                kept = np.where(solved.converged & base.converged, values[name], np.nan)
                yield Record(working, "", "", name, "criterion", kept)
