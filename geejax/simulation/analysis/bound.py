"""An analysis bound to one setting: its columns, packers, hypotheses and true values."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from geejax.correlation import lookup
from geejax.correlation.binding import WorkingCorrelation
from geejax.data import formulas
from geejax.data.clock import Clock
from geejax.data.dropout_formula import DropoutFormula, previous_rows
from geejax.data.formulas import syntax
from geejax.data.frames import Table
from geejax.data.schedule import Schedule
from geejax.errors import GeeError, choose, several
from geejax.families.links import IDENTITY, ModelLink
from geejax.families.lookup import resolve_family
from geejax.families.standard import BINOMIAL
from geejax.inference import degrees, hypotheses
from geejax.inference.hypotheses import Hypothesis, Names
from geejax.packing import from_arrays, from_table, working_design
from geejax.packing.columns import Columns
from geejax.packing.packer import Packer
from geejax.packing.working_design import WorkingDesign
from geejax.runtime.plan import Plan
from geejax.runtime.runner import first, once, shared
from geejax.simulation.analysis import regressors, truth
from geejax.simulation.analysis.assembly import Assemble, Fixed, Packing, Reader
from geejax.simulation.analysis.regressors import Regressors
from geejax.simulation.analysis.specification import Analysis, options_of
from geejax.simulation.design.grid import Setting
from geejax.simulation.design.padded import PaddedSetting
from geejax.simulation.design.true_correlation import BY_CELL
from geejax.simulation.draws.attrition import LAG
from geejax.simulation.draws.generator import Draws
from geejax.simulation.experiment.compiled_analysis import (
    Candidate,
    CompiledAnalysis,
    InferenceRequest,
)
from geejax.simulation.experiment.replicate import Comparison
from geejax.solver.rescue import Problem
from geejax.tensors.blocks import Data

SURPLUS = "offset()"  # stands for the analysis's offset less the design's
MOST_LEVELS = 20  # a drawn covariate with more values is taken as continuous


class Test(NamedTuple):
    label: str
    hypothesis: Hypothesis
    metric: str  # "size" if it is true, "power" if it is false, and else "rejection"


class Working(NamedTuple):
    """What a study's table says of one working correlation."""

    name: str
    parameters: list[str]  # of the analysis's part
    truth: np.ndarray  # of those
    tests: list[Test]


def _with_roles(analysis: Analysis, setting: Setting) -> Analysis:
    """With the design's trials and exposure, if its model can take them and has none of its own."""
    family = resolve_family(analysis.family or setting.family)
    link = analysis.link or (family.link if analysis.family else setting.link)
    has_offset = analysis.offset is not None or "offset(" in (analysis.formula or "")
    takes = {
        "trials": family == BINOMIAL,
        "exposure": getattr(link, "name", link) in ("log", "cloglog") and not has_offset,
    }
    roles: dict[str, Any] = {
        r: name for r, name in setting.roles.items() if takes[r] and getattr(analysis, r) is None
    }
    return replace(analysis, **roles) if roles else analysis


class BoundAnalysis:
    def __init__(self, analysis: Analysis, source: PaddedSetting) -> None:
        setting = source.setting
        analysis = _with_roles(analysis, setting)
        self.analysis, self.source = analysis, source
        working = lookup.named(analysis.corr)
        options = options_of(analysis, next(iter(working.values())), setting.family, setting.link)
        self.options = options.with_family(options.model.family.analysing(setting.family))
        self.estimators, self.criteria = self.options.estimators, several(analysis.criteria)
        self.mean, scale, offset = self._regressors()
        self.scale_names = scale.names if scale else None
        self.reader, self.fixed = self._reader(scale, offset)

        bound = [self._bind(name, corr) for name, corr in working.items()]
        self.workings = [own for own, _ in bound]
        candidates, comparison = [candidate for _, candidate in bound], None
        if self.criteria:
            plain = [j for j, corr in enumerate(working.values()) if corr.name == "independence"]
            if not plain:
                candidates.append(self._candidate(self._packer("independence"), None))
            names = (*self.criteria, *["c1", "c2"] * ("rj" in self.criteria))
            comparison = Comparison(names, base=plain[0] if plain else len(working))
        self.battery = CompiledAnalysis.of(candidates, comparison)

    @cached_property
    def _frame(self) -> pd.DataFrame:
        """The fixed covariates of the planned rows, whole numbers as integers, as in a table."""
        used = self.source.used
        return pd.DataFrame({n: _narrowed(values[used]) for n, values in self.source.known.items()})

    def _pilot_frame(self, names: Sequence[str]) -> pd.DataFrame:
        frame, used = self._frame.copy(), self.source.used
        for name in set(names) & set(self.source.drawn):
            values = self.source.pilot.covariates[name][:, used]
            levels = np.unique(values[np.isfinite(values)])
            shown = levels if len(levels) <= MOST_LEVELS else levels[:0]  # even the rare ones
            rows = np.append(shown, values[np.isfinite(values)][: len(frame)])
            frame[name] = _narrowed(np.resize(rows, len(frame)))
        return frame

    def _of_formula(self, terms: formulas.Terms) -> Regressors:
        pilot = self._pilot_frame(terms.columns)
        return regressors.of_formula(terms, pilot, self.source.used, self.source.drawn)

    def _regressors(self) -> tuple[Regressors, Regressors | None, Regressors | None]:
        """Of the mean, the scale and the formula's offset."""
        analysis, source = self.analysis, self.source
        known, scale = [*source.known, *source.drawn], None
        if self.options.has_scale_model:
            scale = self._of_formula(formulas.parse(str(analysis.scale), known, {})[1])
        family = self.options.model.family
        if analysis.formula is None:
            terms = source.setting.coef if analysis.terms is None else several(analysis.terms)
            if family.ordered:
                terms = ["Intercept", *(term for term in terms if term != "Intercept")]
            return regressors.of_terms(list(terms), source.known, source.drawn), scale, None
        left, right = syntax.sides(analysis.formula)
        if left in known:
            raise GeeError(f"The formula {analysis.formula!r} has a covariate as its outcome.")
        _, mean, offset = formulas.parse(f"y ~ {right}", ["y", *known], {}, outcome=True)
        if "y" in mean.columns:
            raise GeeError(f"The formula {analysis.formula!r} has the outcome among its terms.")
        mean = from_table.with_cuts(family, mean)
        return self._of_formula(mean), scale, None if offset is None else self._of_formula(offset)

    def _dropout(self) -> Regressors | None:
        """The dropout model's columns, with the previous outcome as a drawn covariate."""
        if self.analysis.dropout is None:
            return None
        source, roster = self.source, self.source.setting.roster
        if roster.has_periods and roster.people > 1 and self.options.groups is None:
            raise GeeError(
                "Dropout weights follow one subject through its visits, but this design's clusters "
                'have several people in a period. Weight each person, with groups=["cluster", '
                '"person"], or leave dropout out of the analysis.'
            )
        formula = DropoutFormula.parse(self.analysis.dropout, [*source.known, *source.drawn], {})
        for name in filter(None, formula.lags.values()):
            self._fixed_column("A lag in dropout", name)
        table = Table(self._pilot_frame(formula.terms.columns))
        frame = formula.frame(table, self._frame.index, previous_rows(self._schedule))
        formula.linear_terms(frame, binary=False)
        pilot = formula.with_outcome(frame, np.arange(len(frame)) % 3.0)
        return regressors.of_formula(formula.terms, pilot, source.used, [*source.drawn, LAG])

    def _reader(self, scale: Regressors | None, offset: Regressors | None) -> tuple[Reader, Fixed]:
        covariates, roles = dict(self.source.known), {}
        for role, given in self.options.roles.items():
            if isinstance(given, str):
                choose("covariate", given, dict.fromkeys([*self.source.known, *self.source.drawn]))
                roles[role] = given
            else:
                roles[role] = f"{role}="
                size, clusters = self.source.setting.shape
                values = from_arrays.flat(role, given, (1, clusters, size)).reshape(clusters, size)
                covariates[roles[role]] = self.source.flat(values.T.astype(float), 1.0)
        dropout = self._dropout()
        reader = Reader(
            mean=self.mean.product,
            scale=scale.product if scale else None,
            offset=offset.product if offset else None,
            roles=tuple(roles.items()),
            family=self.options.model.family.frozen(),
            levels=self.options.model.family.levels,
            dropout=dropout.product if dropout else None,
        )
        return reader, Fixed(
            mean=self.mean.tables,
            scale=scale.tables if scale else None,
            offset=offset.tables if offset else None,
            dropout=dropout.tables if dropout else None,
            covariates=covariates,
            used=self.source.used,
        )

    def _fixed_column(self, option: str, given: object) -> pd.Series:
        if isinstance(given, str):
            if given in self.source.drawn:
                raise GeeError(
                    f"{option} reads {given!r}, which is drawn anew in each replicate. It needs a "
                    "covariate that the design fixes, as an array."
                )
            return Table(self._frame).column(given)
        size, clusters = self.source.setting.shape
        values = from_arrays.flat(option, np.asarray(given), (1, clusters, size)).reshape(
            clusters, size
        )
        return pd.Series(self.source.flat(values.T)[self.source.used], name=option)

    @cached_property
    def _schedule(self) -> Schedule:
        options, (size, _) = self.options, self.source.shape
        cluster, position = np.divmod(np.flatnonzero(self.source.used), size)
        clock, groups = Clock(position + 1.0), [pd.Series(cluster)]
        if options.time is not None:
            clock = Clock.read(self._fixed_column("time", options.time))
        if options.groups is not None:
            own = {} if "cluster" in self._frame else {"cluster": groups[0]}
            groups = [
                own[name] if name in own else self._fixed_column("groups", name)
                for name in several(options.groups)
            ]
        return Schedule.sort(groups, clock)

    def _packer(self, corr: WorkingCorrelation | str) -> Packer:
        options, schedule = replace(self.options, corr=corr), self._schedule
        for name in options.working.reads():
            if name != "t":
                self._fixed_column("corr", name)
        frame = self._frame.astype(float)
        frame = frame if "t" in frame or "time" not in frame else frame.assign(t=frame["time"])
        shape = (len(schedule.labels), int(schedule.sizes.max()))
        places = np.full(self.source.shape[::-1] if options.groups is None else shape, -1)
        places[schedule.cluster, schedule.position] = np.arange(len(schedule.cluster))
        used, columns = self.source.used, self.planned_columns
        return Packer.of_places(options, schedule, frame, places, used, columns)

    def _pack(self, packer: Packer, design: WorkingDesign | None, draws: Draws, plan: Plan) -> Data:
        columns = self.reader(self.fixed, draws)
        return packer.pack(columns, design or packer.own_designs(columns, plan))

    @cached_property
    def _template(self) -> Draws:
        """Stands for the draws where only their shapes and the planned rows count."""
        one = np.ones((2, len(self.source.used)))
        return Draws(y=one, covariates=dict.fromkeys(self.source.drawn, one))

    @cached_property
    def planned_columns(self) -> Columns:
        return self.reader(self.fixed, self._template)

    def _candidate(self, packer: Packer, asked: InferenceRequest | None) -> Candidate:
        source, options, columns = self.source, self.options, self.planned_columns
        packer, design = packer if source.is_padded else packer.sharing(columns), None
        planned = columns._replace(mask=source.used[None])
        from_arrays.check_sampling(packer, planned, (1, *source.shape[::-1]))
        if not self.mean.product.drawn:
            design = packer.design(Columns(y=columns.y, x=columns.x), self.mean.names)
        data = packer.pack(
            columns, design or working_design.blank(packer.padding, len(self.mean.names))
        )
        template = jax.tree.map(lambda a: a[:1], data)
        weights = [name for role, name in self.reader.roles if role not in ("offset", "exposure")]
        loses_rows = columns.present() is not None or bool(set(weights) & set(source.drawn))
        regrouped = options.time is not None or options.groups is not None
        gaps = source.has_gaps or loses_rows or (regrouped and bool(source.setting.leaving))
        return Candidate(
            pack=partial(self._pack, packer, design),
            assemble=Assemble(self.reader, packer.model, gaps),
            packing=Packing(self.fixed, packer.padding, first(design), options.fixed_scale),
            times=packer.schedule.pooled_times,
            asked=asked,
            template=Problem(packer.model, template, 1, options.tol, options.max_iter),
            loses_clusters=gaps,
        )

    @cached_property
    def _pilots(self) -> list[truth.Pilot]:
        draws = self.source.pilot if self.source.drawn else self._template
        covariates, used = shared(self.source.known) | draws.covariates, self.source.used
        columns = self.reader(self.fixed, draws)
        x, offset, exposure = (
            columns.x,
            columns.total_offset(),
            self.source.setting.roles.get("exposure"),
        )
        with np.errstate(all="ignore"):
            own = np.zeros((1, len(used))) if exposure is None else np.log(covariates[exposure])
            covariates[SURPLUS] = -own if offset is None else offset - own
        return [
            (x[r % len(x)][used], {name: v[r % len(v)][used] for name, v in covariates.items()})
            for r in range(2)
        ]

    @property
    def _has_its_trials(self) -> bool:
        """Whether the outcome is read as successes in as many trials as it was drawn from."""
        source, given = self.source, self.planned_columns.trials
        own = source.setting.roles.get("trials")
        if source.method is None or dict(self.reader.roles).get("trials") == own:
            return True
        drawn_from = 1 if own is None else source.known.get(own, np.nan)
        return bool(
            ((1 if given is None else given[0]) == drawn_from * source.used)[source.used].all()
        )

    @property
    def _keeps_time(self) -> bool:
        """Whether the rows are as far apart as in the design, where they are one step each."""
        position = np.flatnonzero(self.source.used) % self.source.shape[0]
        return bool(np.ptp(self._schedule.time - position) == 0)

    def _true_corr(self, corr: WorkingCorrelation, packer: Packer) -> np.ndarray:
        """Known if the analysis has the design's structure, for the same rows and variances."""
        setting, options = self.source.setting, self.options
        alike = (
            (options.model.family, options.aggregated) == (setting.family, setting.aggregated)
            and not options.model.family.local_odds
            and options.groups is None
            and (corr.name in BY_CELL or self._keeps_time)
            and options.fixed_scale in (None, setting.scale)
            and self.source.method is not None
        )
        link = options.model.structure.link
        if setting.stated is None or not alike or (link != IDENTITY and corr.name == "pairs"):
            return np.full(len(packer.binding.names), np.nan)
        values = setting.stated.parameters_of(corr, packer.binding)
        return values if link == IDENTITY else once(_linked, (packer.model.structure.link,), values)

    @cached_property
    def _truth(self) -> truth.Truth:
        setting = self.source.setting
        has_offset = self.planned_columns.total_offset() is not None or "exposure" in setting.roles
        model = self.options.model
        known = model.link == setting.link and self._has_its_trials
        known = known and model.family.estimates_design(setting.family, has_offset)
        surplus = {SURPLUS: -np.ones(1)} if has_offset and self.source.method else {}
        coef = setting.coef | surplus if known else None
        return truth.of(model.family, coef, self.mean, lambda: self._pilots)

    def _tests(self, names: Names, true: np.ndarray) -> list[Test]:
        given = self.analysis.hypotheses
        if given is None:
            terms = {term: names.terms[term] for term in self.mean.terms if term != "Intercept"}
            given = {f"{t} = 0": np.eye(len(names.mean))[list(index)] for t, index in terms.items()}
        elif not isinstance(given, Mapping):
            given = {str(statement): statement for statement in several(given)}
        absorbs = np.flatnonzero(self._truth.absorbs)
        tests = []
        for label, statement in given.items():
            found = hypotheses.independent(hypotheses.parse(statement, names))
            used = np.asarray(found.matrix.any(0))
            distance = np.abs(found.matrix[:, used] @ true[used] - found.values).max()
            is_true = distance <= 1e-12 + 1e-9 * np.abs(found.values).max()
            metric = "size" if is_true else "power"
            unknown = np.isnan(distance) or (is_true and used[absorbs].any())
            tests.append(Test(label, found, "rejection" if unknown else metric))
        return tests

    def _bind(self, name: str, corr: WorkingCorrelation) -> tuple[Working, Candidate]:
        analysis, packer = self.analysis, self._packer(corr)
        names = packer.names(self.mean.names, self.mean.terms, self.scale_names)
        true = np.full(len(names.of("all")), np.nan)
        true[names.span("mean")], true[names.span("corr")] = (
            self._truth.coef,
            self._true_corr(corr, packer),
        )
        tests, parameters = self._tests(names, true), names.of(analysis.part)
        asked = InferenceRequest(
            estimators=self.estimators,
            references=[degrees.resolve(df) for df in several(analysis.df)],
            hypotheses=[test.hypothesis for test in tests],
            alpha=analysis.alpha,
            part=analysis.part,
            truth=true,
            level=analysis.level,
        )
        of_part = true[names.span(analysis.part)]
        return Working(name, parameters, of_part, tests), self._candidate(packer, asked)


def _linked(link: ModelLink, correlations: jax.Array) -> jax.Array:
    return link.forward(correlations)


def _narrowed(values: np.ndarray) -> np.ndarray:
    whole = np.abs(values).max() < 2**31 and not (values % 1).any()
    return values.astype(np.int64) if whole else values
