"""An analysis bound to one setting: its columns, packers, hypotheses and true values."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import chain, compress, starmap
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from geejax.correlation.binding import WorkingCorrelation
from geejax.data import formulas
from geejax.data.clock import Clock
from geejax.data.dropout_formula import DropoutFormula, previous_rows
from geejax.data.formulas import syntax
from geejax.data.frames import Table
from geejax.data.schedule import Schedule
from geejax.errors import GeeError, choose, several, warn
from geejax.families.standard import BINOMIAL
from geejax.inference import degrees, hypotheses
from geejax.inference.hypotheses import Hypothesis, Names
from geejax.options import lookup
from geejax.packing import from_arrays, from_table, working_design
from geejax.packing.columns import Columns
from geejax.packing.packer import Packer
from geejax.packing.padding import Fullness
from geejax.packing.stacked_columns import StackedColumns
from geejax.packing.working_design import WorkingDesign
from geejax.runtime.plan import Plan
from geejax.runtime.runner import first
from geejax.simulation.analysis import regressors, truth
from geejax.simulation.analysis.assembly import (
    Assemble,
    ColumnReader,
    Packing,
    SharedColumns,
    WithDesign,
)
from geejax.simulation.analysis.regressors import Regressors
from geejax.simulation.analysis.specification import Analysis, options_of
from geejax.simulation.design.padded import PaddedSetting
from geejax.simulation.design.setting import Setting
from geejax.simulation.draws.attrition import LAG
from geejax.simulation.draws.generator import Draws
from geejax.simulation.experiment.analyses import (
    Candidate,
    CommonStep,
    CompiledAnalysis,
    InferenceRequest,
)
from geejax.simulation.experiment.replicate import Comparison
from geejax.solver import cells
from geejax.solver.cells import Reduction
from geejax.solver.driver import Problem
from geejax.tensors.blocks import Data, Values

MOST_LEVELS = 20  # a drawn covariate with more values is taken as continuous


class LabelledTest(NamedTuple):
    label: str
    hypothesis: Hypothesis
    metric: str  # "size" if it is true, "power" if it is false, and else "rejection"


class Estimands(NamedTuple):
    """What a study estimates and tests under one working correlation."""

    name: str
    names: Names
    parameters: list[str]  # of the analysis's part, and then its linear estimands
    truth: np.ndarray  # of those
    tests: list[LabelledTest]


def _with_roles(analysis: Analysis, setting: Setting) -> Analysis:
    """With the design's trials and exposure, if its model can take them and has none of its own."""
    family = lookup.family(analysis.family or setting.family)
    link = analysis.link or (family.link if analysis.family else setting.link)
    has_offset = analysis.offset is not None or "offset(" in (analysis.formula or "")
    is_rate = getattr(link, "name", link) in ("log", "cloglog") and not has_offset
    takes = {"trials": family == BINOMIAL, "exposure": is_rate}
    roles: dict[str, Any] = {
        r: name for r, name in setting.roles.items() if takes[r] and getattr(analysis, r) is None
    }
    return replace(analysis, **roles) if roles else analysis


class BoundAnalysis:
    """An analysis on one setting: its `estimands` label what its `compiled` form computes."""

    def __init__(self, analysis: Analysis, padded: PaddedSetting, intervals: bool = False) -> None:
        """With `intervals`, each replicate also gives every interval's degrees of freedom."""
        self.intervals = intervals
        self.analysis, self.padded = _with_roles(analysis, padded.setting), padded
        self.working, setting = lookup.correlations(analysis.corr), padded.setting
        corrs = list(self.working.values())
        options = options_of(self.analysis, corrs[0], setting.family, setting.link)
        self.options = options.with_family(options.model.family.analysing(setting.family))
        self.estimators, self.regressors = self.options.estimators, self._regressors()
        self.mean = self.regressors["mean"]
        self._check_periods()
        self.reader, self.fixed = self._reader()
        self.read = partial(self.reader, self.fixed)
        self.planned_columns = planned = self.read(padded.blank)
        self._truth = truth.of_mean(padded, self.options, self.mean, planned, self.read)

        self.estimands, candidates = zip(*starmap(self._bind, self.working.items()), strict=True)
        self.candidates, comparison = candidates, None  # as they are fitted to rows
        if criteria := several(analysis.criteria):
            plain = [j for j, corr in enumerate(corrs) if corr.name == "independence"]
            if not plain:
                candidates += (self._candidate(self._packer("independence"), None),)
            names = (*criteria, *["c1", "c2"] * ("rj" in criteria))
            comparison = Comparison(names, base=plain[0] if plain else len(corrs))
        common = self._common_design([candidate.packing for candidate in candidates])
        self.compiled = CompiledAnalysis(candidates, comparison, padded.room.slots, common)

    def _common_design(self, packings: Sequence[Packing]) -> CommonStep:
        """A design that is drawn is orthogonalised once, if several fits place its rows alike."""
        blocks = [packing.padding.blocks[0] for packing in packings]
        alike = all(np.array_equal(block.rows, blocks[0].rows) for block in blocks)
        if len(blocks) > 1 and alike and self.mean.spec.drawn and not self.padded.room.pads_periods:
            return CommonStep(WithDesign(self.reader), packings[0])
        return CommonStep()

    def _check_periods(self) -> None:
        """Where treatment spreads over time, a model without time takes the trend as known."""
        roster, fixed = self.padded.setting.roster, self.padded.fixed
        read = {*chain(*self.mean.reads)}
        if "arm" not in read or np.ptp(np.nanmean(roster.sequences, 0)) == 0:
            return
        by_row = [fixed[name] for name in read - {"arm"} if name in fixed and len(fixed[name]) > 1]
        if not any(np.ptp(values.reshape(roster.periods, -1).mean(1)) > 0 for values in by_row):
            warn(
                "In this schedule more clusters are treated in some periods than in others, but "
                "the analysis has no period effects. It credits any trend to arm, and has far more "
                'power than the usual one. Use Analysis(formula="~ C(period) + arm").'
            )

    @cached_property
    def _frame(self) -> pd.DataFrame:
        """The fixed covariates of the planned rows, whole numbers as integers, as in a table."""
        used = self.padded.used
        return pd.DataFrame({n: narrowed(values[used]) for n, values in self.padded.known.items()})

    def _pilot_frame(self, names: Sequence[str]) -> pd.DataFrame:
        """The fixed covariates, and values of the drawn `names` that show all their levels."""
        frame = self._frame.copy()
        for name in set(names) & set(self.padded.drawn):
            values = self.padded.examples(name)
            levels = np.unique(values[np.isfinite(values)])
            shown = levels if len(levels) <= MOST_LEVELS else levels[:0]  # even the rare ones
            rows = np.append(shown, values[np.isfinite(values)][: len(frame)])
            frame[name] = narrowed(np.resize(rows, len(frame)))
        return frame

    def _of_formula(self, terms: formulas.Terms) -> Regressors:
        pilot = self._pilot_frame(terms.columns)
        return regressors.of_formula(terms, pilot, self.padded.used, self.padded.drawn)

    def _regressors(self) -> dict[str, Regressors]:
        """The columns of the mean, and of any scale model, offset() terms and stacked equations."""
        analysis, padded, family = self.analysis, self.padded, self.options.model.family
        parts = {}
        if self.options.has_scale_model:
            _, scale, _ = formulas.parse(str(analysis.scale), padded.names, {})
            parts["scale"] = self._of_formula(scale)
        stacked = StackedColumns.parse(self.options.stacked, [*padded.names, "y"], {})
        for (equation, reading), formula in stacked.formulas.items():
            if "y" in formula.columns:
                raise GeeError(f"{equation.title} can read y as a column, but not in a formula.")
            parts[f"{equation.label} {reading.key}"] = self._of_formula(formula)
        if analysis.formula is None:
            terms = padded.setting.coef if analysis.terms is None else several(analysis.terms)
            if family.ordered:
                terms = ["Intercept", *(term for term in terms if term != "Intercept")]
            return parts | {"mean": regressors.of_terms(list(terms), padded.known, padded.drawn)}
        left, right = syntax.sides(analysis.formula)
        if left in padded.names:
            raise GeeError(f"The formula {analysis.formula!r} has a covariate as its outcome.")
        _, mean, offset = formulas.parse(f"y ~ {right}", ["y", *padded.names], {}, outcome=True)
        if "y" in mean.columns:
            raise GeeError(f"The formula {analysis.formula!r} has the outcome among its terms.")
        parts["mean"] = self._of_formula(from_table.with_cuts(family, mean))
        return parts if offset is None else parts | {"offset": self._of_formula(offset)}

    def _dropout(self, text: str) -> Regressors:
        """The dropout model's columns, with the previous outcome as a drawn covariate."""
        padded, roster = self.padded, self.padded.setting.roster
        if roster.has_periods and roster.people > 1 and self.options.groups is None:
            raise GeeError(
                "Dropout weights follow one subject through its visits, but this design's clusters "
                'have several people in a period. Weight each person, with groups=["cluster", '
                '"person"], or leave dropout out of the analysis.'
            )
        formula = DropoutFormula.parse(text, padded.names, {})
        for name in filter(None, formula.lags.values()):
            self._fixed_column("A lag in dropout", name)
        table = Table(self._pilot_frame(formula.terms.columns))
        frame = formula.frame(table, self._frame.index, previous_rows(self._schedule))
        formula.linear_terms(frame, binary=False)
        pilot = formula.with_outcome(frame, np.arange(len(frame)) % 3.0)
        return regressors.of_formula(formula.terms, pilot, padded.used, [*padded.drawn, LAG])

    def _reader(self) -> tuple[ColumnReader, SharedColumns]:
        padded, family = self.padded, self.options.model.family
        covariates, roles, parts = dict(padded.known), {}, dict(self.regressors)
        for role, column in self.options.roles.items():
            if isinstance(column, str):
                choose("covariate", column, dict.fromkeys(padded.names))
                roles[role] = column
            else:
                roles[role] = f"{role}="
                covariates[roles[role]] = padded.flat(self._grid(role, column).astype(float), 1.0)
        if self.analysis.dropout is not None:
            parts["dropout"] = self._dropout(self.analysis.dropout)
        stacked = tuple((e.label, reading) for e in self.options.stacked for reading in e.readings)
        specs = tuple((name, part.spec) for name, part in parts.items())
        arrays = {name: part.arrays for name, part in parts.items()}
        reader = ColumnReader(
            specs, tuple(roles.items()), family.frozen().split()[0], family.levels, stacked
        )
        return reader, SharedColumns(arrays, covariates, padded.used)

    def _grid(self, option: str, values: ArrayLike) -> np.ndarray:
        """An option that was given as numbers, shaped (size, clusters)."""
        size, clusters = self.padded.setting.shape
        return from_arrays.flat(option, values, (1, clusters, size)).reshape(clusters, size).T

    def _fixed_column(self, option: str, column: object) -> pd.Series:
        if not isinstance(column, str):
            rows = self.padded.flat(self._grid(option, np.asarray(column)))
            return pd.Series(rows[self.padded.used], name=option)
        if column in self.padded.drawn:
            raise GeeError(
                f"{option} reads {column!r}, which is drawn anew in each replicate. It needs a "
                "covariate that the design fixes, as an array."
            )
        return Table(self._frame).column(column)

    @cached_property
    def _schedule(self) -> Schedule:
        options, cluster = self.options, np.flatnonzero(self.padded.used) // self.padded.shape[0]
        groups = [pd.Series(cluster)]
        is_regrouped = several(options.groups) not in ([None], ["cluster"])
        clock = None if is_regrouped else Clock(self.padded.position + 1.0)
        if options.time is not None:
            clock = Clock.read(self._fixed_column("time", options.time))
        if options.groups is not None:
            usual = {} if "cluster" in self._frame else {"cluster": groups[0]}
            names = several(options.groups)
            groups = [usual[n] if n in usual else self._fixed_column("groups", n) for n in names]
        return Schedule.sort(groups, clock)

    def _packer(self, corr: WorkingCorrelation | str) -> Packer:
        options, schedule = replace(self.options, corr=corr), self._schedule
        for name in options.working.reads():
            if name != "t":
                self._fixed_column("corr", name)
        frame = self._frame.astype(float)
        frame = frame if "t" in frame or "time" not in frame else frame.assign(t=frame["time"])
        shape = (len(schedule.labels), int(schedule.sizes.max()))
        places = np.full(self.padded.shape[::-1] if options.groups is None else shape, -1)
        people = self.padded.setting.roster.people if options.groups is None else shape[1]
        period, place = np.divmod(schedule.position, people)
        places[schedule.cluster, period * self.padded.room.people + place] = np.arange(len(place))
        used, columns = self.padded.used, self.planned_columns
        lacking = Fullness.ANY_ROWS if self.padded.room.pads_periods else Fullness.LAST_ROWS
        room = lacking if self.padded.room.pads else Fullness.AS_IT_IS
        return Packer.of_places(options, schedule, frame, places, used, columns, room)

    def _template(self, packer: Packer) -> tuple[WorkingDesign | None, Data]:
        """The design, if all replicates share it, and data that have their shapes."""
        columns, design = self.planned_columns, None
        if not self.mean.spec.drawn:
            design = packer.design(Columns(y=columns.y, x=columns.x), self.mean.names)
        blank = design or working_design.blank(packer.padding, len(self.mean.names))
        return design, jax.tree.map(lambda a: a[:1], packer.pack(columns, blank))

    def _cells(self, packer: Packer, template: Data) -> Reduction:
        """The cells of every replicate. A covariate that is drawn must be one of the cluster."""
        padded, mean, options = self.padded, self.mean, self.options
        offset, drawn = self.regressors.get("offset"), set(padded.drawn)
        if drawn & {name for _, name in self.reader.roles} or (offset and offset.spec.drawn):
            return None
        if mean.spec.drawn:
            read = {name for names in compress(mean.reads, mean.spec.columns) for name in names}
            # A cell's design is that of its first row, so only the last rows may be missing.
            has_gaps = padded.has_gaps or options.time is not None or options.groups is not None
            if has_gaps or not read & drawn <= padded.of_clusters:
                return None
            keys = np.column_stack([mean.arrays.fixed, *(padded.known[n] for n in read - drawn)])
            x: Values = np.moveaxis(keys[packer.padding.blocks[0].rows], -1, 1)[None]
            template = template._replace(blocks=(template.blocks[0]._replace(x=x),))
        return cells.find(packer.model, template, options.max_iter)

    def _candidate(self, packer: Packer, request: InferenceRequest | None) -> Candidate:
        padded, options, columns = self.padded, self.options, self.planned_columns
        planned = columns._replace(mask=padded.used[None])
        from_arrays.check_sampling(packer, planned, (1, *padded.shape[::-1]))
        design, template = self._template(packer)
        found = self._cells(packer, template)
        sharing = packer if found else packer.sharing(columns, padded.room.pads)
        if sharing.padding.slots is not None:
            design, template = self._template(packer := sharing)
        read = self.read  # a cycle through `self` would keep its rows until Python next collects

        def pack(draws: Draws, plan: Plan) -> Data:
            drawn = read(draws)
            return packer.pack(drawn, design or packer.replicate_designs(drawn, plan))

        weights = [name for role, name in self.reader.roles if role not in ("offset", "exposure")]
        loses_rows = columns.present() is not None or bool(set(weights) & set(padded.drawn))
        regrouped = options.time is not None or options.groups is not None
        is_masked = padded.room.has_dropout or padded.room.draws_sizes
        gaps = padded.has_gaps or loses_rows or (regrouped and is_masked)
        keeps_design = not all(estimator.built_in for estimator in self.estimators)
        assemble = Assemble(self.reader, packer.model.generic, gaps, keeps_design)
        times = packer.schedule.pooled_times
        problem = Problem(packer.model, template, times, 1, options.tol, options.max_iter)
        packing = Packing(self.fixed, packer.padding, first(design), options.fixed_scale)
        return Candidate(pack, assemble, packing, request, problem, gaps, found)

    def _tests(
        self, names: Names, true: np.ndarray, of_mean: truth.Truth
    ) -> Iterator[LabelledTest]:
        stated = self.analysis.hypotheses
        if stated is None:
            terms, rows = [t for t in self.mean.terms if t != "Intercept"], np.eye(len(names.mean))
            stated = {f"{term} = 0": rows[list(names.terms[term])] for term in terms}
        elif not isinstance(stated, Mapping):
            stated = {str(statement): statement for statement in several(stated)}
        for label, statement in stated.items():
            parsed = hypotheses.independent(hypotheses.parse(statement, names))
            yield LabelledTest(label, parsed, truth.metric(parsed, true, of_mean))

    def _linear(
        self, names: Names, true: np.ndarray, of_mean: truth.Truth
    ) -> Iterator[tuple[str, float, LabelledTest]]:
        """Each estimand that is a linear combination, its true value, and its test against 0."""
        stated = self.padded.setting.truth
        for label, text in (self.analysis.estimands or {}).items():
            if not isinstance(text, str):
                continue
            parsed = hypotheses.parse(text, names)
            if len(parsed.matrix) > 1 or parsed.side:
                raise GeeError(f"The estimand {label!r} must be one number, which {text!r} is not.")
            used = parsed.matrix[0] != 0
            value = parsed.matrix[0, used] @ true[used] - parsed.values[0]
            implied = (value, truth.metric(parsed, true, of_mean))
            value, metric = truth.of_value(stated[label]) if label in stated else implied
            yield label, value, LabelledTest(f"{label} = 0", parsed, metric)

    @property
    def _labels(self) -> dict[str, Sequence[str]]:
        """The names that designs other than the mean's give to their equations' parameters."""
        labels = {"scale": self.regressors["scale"].names} if "scale" in self.regressors else {}
        for equation in self.options.stacked:
            for key in (key for key, _, kind in equation.readings if kind == "coefficients"):
                labels[equation.name] = self.regressors[f"{equation.label} {key}"].names
        return labels

    def _bind(self, name: str, corr: WorkingCorrelation) -> tuple[Estimands, Candidate]:
        analysis, packer = self.analysis, self._packer(corr)
        names = packer.names(self.mean.names, self.mean.terms, self._labels)
        true = np.full(len(names.of("all")), np.nan)
        true[names.span("mean")] = self._truth.coef
        true[names.span("corr")] = truth.of_correlation(self.padded, self.options, corr, packer)
        true, of_mean = truth.with_stated(true, self._truth, self.padded.setting.truth, names)
        linear, span = list(self._linear(names, true, of_mean)), names.span(analysis.part)
        tests = [*self._tests(names, true, of_mean), *(test for _, _, test in linear)]
        request = InferenceRequest(
            estimators=self.estimators,
            references=[degrees.resolve(df) for df in several(analysis.df)],
            hypotheses=[test.hypothesis for test in tests],
            alpha=analysis.alpha,
            part=analysis.part,
            truth=true,
            level=analysis.level,
            derived=[(test.hypothesis, value) for _, value, test in linear],
            intervals=self.intervals,
        )
        targets = [*names.of(analysis.part), *(label for label, _, _ in linear)]
        values = np.append(true[span], [value for _, value, _ in linear])
        if twice := {*names.of(analysis.part)} & {*(analysis.estimands or ())}:
            raise GeeError(f"The estimand {min(twice)!r} has the name of a parameter. Rename it.")
        estimands = Estimands(name, names, targets, values, tests)
        return estimands, self._candidate(packer, request)


def narrowed(values: np.ndarray) -> np.ndarray:
    """As integers, if all are whole."""
    whole = np.abs(values).max() < 2**31 and not (values % 1).any()
    return values.astype(np.int64) if whole else values
