"""A study: designs crossed with analyses."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, nullcontext
from dataclasses import KW_ONLY, dataclass, replace

import pandas as pd

from geejax import limits
from geejax.errors import GeeError, between, choose, several, warn, whole
from geejax.inference import degrees
from geejax.runtime.plan import Plan
from geejax.runtime.scheduling import Client, Result, accelerators, in_order
from geejax.runtime.waiting import activity, notice
from geejax.simulation.analysis import data_sets
from geejax.simulation.analysis.bound import BoundAnalysis
from geejax.simulation.analysis.method import Method
from geejax.simulation.analysis.specification import Analysis
from geejax.simulation.design.grid import Design
from geejax.simulation.design.padded import PaddedSetting
from geejax.simulation.design.setting import Setting
from geejax.simulation.power import analytic, search
from geejax.simulation.power.search import EffectSize, PowerEstimate, SampleSize
from geejax.simulation.study import labels, records, stated_truths, study_files, tasks
from geejax.simulation.study.checkpoint import Checkpoint, Identity, reserved
from geejax.simulation.study.progress import ProgressBar
from geejax.simulation.study.tasks import StudyRun, Task
from geejax.simulation.study.totals import Totals

TESTS = ("size", "power", "rejection", "p_value")  # the metrics that have a kind of test
PRECISION = {"simulation": 1e-2, "analytic": 1e-5}  # of the effect that a search finds


def _results(
    function: Callable[[StudyRun, Task], Result],
    run: StudyRun,
    done: Sequence[int],
    progress: bool | None,
    client: Client | None,
) -> Iterator[tuple[Task, Result]]:
    results = in_order(function, run, run.remaining(done), run.plan, client)
    meter = ProgressBar(run.costs(is_local=client is None), run.reps, done, progress)
    unseen = progress is None and meter.bar.disable
    with meter.bar, closing(results), activity("running the study" if unseen else None):
        for task, result in results:
            yield task, result
            meter.update(task.setting, len(task.replicates))


def _labelled(run: StudyRun, table: pd.DataFrame) -> pd.DataFrame:
    """With each row's setting described by its labels, in place of its number."""
    described = labels.of(run.designs, run.settings).iloc[table.pop("setting")]
    is_named = len(run.analyses) > 1 or any(analysis.name for analysis in run.analyses.values())
    table = table if is_named else table.drop(columns="analysis")
    if any(analysis.test != "wald" for analysis in run.of_kind(Analysis).values()):
        is_wald = table["metric"].isin(TESTS) & (table["working"] != "")
        named = table.pop("test") if "test" in table else pd.Series(index=table.index, dtype=str)
        table.insert(
            table.columns.get_loc("df") + 1,
            "test",
            named.fillna(is_wald.map({True: "wald", False: ""})),
        )
    return pd.concat([described.reset_index(drop=True), table], axis=1)


def _opened(path: str | os.PathLike[str], run: StudyRun) -> Checkpoint:
    identity = Identity(run.designs, list(run.analyses.values()), run.seed)
    store = Checkpoint(path, identity, run.reps, len(run.settings))
    for index, totals in enumerate(store.totals if store.is_older else ()):
        bound = run.prepared(index)[0] if totals.done else {}
        if not all(records.has_these_truths(totals, *named) for named in bound.items()):
            warn(
                f"Setting {index + 1} of the checkpoint {path} is run again: the release that "
                "wrote it had other true values, which have been corrected."
            )
            store.totals[index], store.further[index] = Totals(), Totals()
    store.save()
    return store


@dataclass(frozen=True)
class Study:
    """Every analysis sees the same `reps` draws of every setting of the designs."""

    designs: Design | Sequence[Design]
    analyses: Analysis | Method | Sequence[Analysis | Method] = Analysis()
    _: KW_ONLY
    reps: int = 1000
    seed: int = 0

    def __post_init__(self) -> None:
        for values, kinds in ((self.designs, (Design,)), (self.analyses, (Analysis, Method))):
            if not several(values) or not all(isinstance(one, kinds) for one in several(values)):
                raise GeeError(f"A Study needs a geejax.{kinds[0].__name__}, or a list of them.")
        object.__setattr__(self, "reps", whole("reps", self.reps, 1, limits.STUDY_REPS))
        object.__setattr__(self, "seed", whole("seed", self.seed, 0))
        if len(self._analyses()) < len(several(self.analyses)):
            raise GeeError("The analyses of a study need distinct names.")

    @staticmethod
    def from_toml(path: str | os.PathLike[str]) -> "Study":
        """Read a study file. It holds only data, and runs no code."""
        return Study(**study_files.read(path))

    def _analyses(self) -> dict[str, Analysis | Method]:
        return {str(a.name or j + 1): a for j, a in enumerate(several(self.analyses))}

    def _start(self, plan: Plan, client: Client | None, intervals: bool = False) -> StudyRun:
        designs, devices = several(self.designs), accelerators(client)
        return StudyRun(designs, self._analyses(), self.reps, self.seed, plan, devices, intervals)

    def run(
        self,
        *,
        metrics: str = "usual",
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool | None = None,
        client: Client | None = None,
        chunk_size: int | None = None,
        threads: int | None = None,
    ) -> pd.DataFrame:
        """The tidy table of results.

        A run with a `checkpoint` file resumes from it. `client` is a Dask client. By default
        a progress bar shows in a terminal or notebook. None of these changes the table.
        `metrics="all"` adds five measures, for which the replicates are run a second time.
        """
        further = choose("metrics", metrics, {"usual": False, "all": True})
        with nullcontext() if checkpoint is None else reserved(checkpoint):
            return self._table(Plan.of(chunk_size, threads), checkpoint, progress, client, further)

    def _table(
        self,
        plan: Plan,
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool | None = False,
        client: Client | None = None,
        further: bool = False,
    ) -> pd.DataFrame:
        run = self._start(plan, client, intervals=further)
        store = None if checkpoint is None else _opened(checkpoint, run)
        if progress is not False and any(setting.draws_slowly for setting in run.settings):
            notice('Design(method="quickest") draws such large clusters sooner, as other numbers.')

        def summed(function: Callable, run: StudyRun, stored: list[Totals] | None) -> list[Totals]:
            totals = stored or [Totals() for _ in run.settings]
            done = [total.done for total in totals]
            for task, result in _results(function, run, done, progress, client):
                totals[task.setting].merge(result)
                if store:
                    store.save_if_due()
            if store:
                store.save_or_warn()
            return totals

        totals = summed(tasks.summarise, run, store.totals if store else None)
        if further:
            more = summed(
                tasks.summarise_further, run.again(totals), store.further if store else None
            )
            totals = [
                replace(a, moments=a.moments | b.moments) for a, b in zip(totals, more, strict=True)
            ]
        rows = [{"setting": j, **row} for j, total in enumerate(totals) for row in total.rows()]
        table = pd.DataFrame(rows)
        stated_truths.check(run, table)
        if "test" in table:
            table.insert(1, "test", table.pop("test"))
        counts = sorted(table.columns[table.columns.get_loc("shrunk") + 1 :])
        return _labelled(run, table.drop(columns=counts).join(table[counts].fillna(0).astype(int)))

    def replicates(
        self, *, intervals: bool = False, progress: bool | None = None, client: Client | None = None
    ) -> pd.DataFrame:
        """Each replicate's estimates, errors, p-values and criteria. This grows with `reps`.

        `intervals` adds the metrics `df`, `conf_low`, `conf_high` and `truth`.
        """
        run = self._start(Plan(), client, bool(intervals))
        numbers = 100.0 * self.reps * len(run.settings)
        limits.check_numbers(numbers, "The table of replicates", "Use run(), or fewer reps.")
        results = _results(tasks.itemise, run, [0] * len(run.settings), progress, client)
        parts = sorted(results, key=lambda part: part[0].setting)
        tables = [table.assign(setting=task.setting) for task, table in parts]
        return _labelled(run, pd.concat(tables, ignore_index=True))

    def draw(self, setting: int = 0, replicates: int | Sequence[int] = range(10)) -> pd.DataFrame:
        """Those data sets, as one long table. Settings count from 0, in the order of `run`."""
        settings = self._start(Plan(), None).settings
        index = whole("setting", setting, 0, len(settings) - 1)
        numbers = [whole("A replicate", r, 0, limits.STUDY_REPS) for r in several(replicates)]
        if not numbers:
            raise GeeError("replicates lists the numbers of the data sets, as in range(10).")
        return data_sets.of(PaddedSetting(settings[index], self.seed), numbers)

    def analytic_power(self) -> pd.DataFrame:
        """The large-sample power of each test, with no draws.

        The variance is the one that every valid `cov` estimates. `effect` is the true distance
        from the hypothesis. docs/trials.md says how unequal sizes and dropout are treated.
        """
        return self._analytic(checked=True)

    def _analytic(self, checked: bool) -> pd.DataFrame:
        run, rows = self._start(Plan(), None), []
        if any(a.test != "wald" for a in run.of_kind(Analysis).values()) or not run.of_kind(
            Analysis
        ):
            raise GeeError("Analytic power is of an Analysis's Wald tests. Simulate it with run().")
        for index, setting in enumerate(run.settings):
            padded = PaddedSetting(setting, self.seed)
            for name, analysis in run.of_kind(Analysis).items():
                powers = analytic.of(BoundAnalysis(analysis, padded))
                rows += [{"setting": index, "analysis": name, **row} for row in powers]
            if checked:
                padded.generator()  # refuses a correlation that cannot be drawn
        if not rows:
            raise GeeError("The study tests no hypothesis, so it has no power.")
        return _labelled(run, pd.DataFrame(rows))

    def _simulated_estimate(self) -> PowerEstimate:
        table = self.run(progress=False).fillna({"value": 0})
        test = search.only_test(table[table["metric"].isin(["power", "rejection"])])
        rate = float(test["value"] * test["used"] / self.reps)
        return PowerEstimate(rate, (rate * (1 - rate) / self.reps) ** 0.5, int(test["failed"]))

    def _analytic_estimate(self) -> PowerEstimate:
        table = self._analytic(checked=False)
        alpha = min(analysis.alpha for analysis in several(self.analyses))
        is_false = (table["effect"] != 0) & ~(table["power"] < alpha * (1 - 1e-9))  # as on one side
        return PowerEstimate(float(search.only_test(table[is_false])["power"]))

    def _searched(
        self, name: str, power: float, method: str
    ) -> tuple[Setting, Callable[["Study"], PowerEstimate]]:
        """The one setting of a search, and how its power is estimated."""
        between("power", power, 0, 1)
        methods = {"simulation": Study._simulated_estimate, "analytic": Study._analytic_estimate}
        setting, *others = self._start(Plan(), None).settings
        if others:
            raise GeeError(f"{name} takes a study with one setting.")
        return setting, choose("method", method, methods)

    def effect_needed(
        self, power: float = 0.8, term: str = "arm", *, method: str = "simulation"
    ) -> EffectSize:
        """The smallest coefficient of `term` with this power, and with the sign of the design's.

        The study must have one setting and one test, by default of that term. `method` is as in
        `clusters_needed`.
        """
        estimate, design = (
            self._searched("effect_needed", power, method)[1],
            several(self.designs)[0],
        )
        (start,) = several(choose("term of coef", term, design.coef))
        analyses = [
            replace(a, hypotheses=f"{term} = 0")
            if isinstance(a, Analysis) and a.hypotheses is None and not a.estimands
            else a
            for a in several(self.analyses)
        ]

        def with_effect(effect: float) -> PowerEstimate:
            changed = replace(design, coef={**design.coef, term: effect}, truth=None)
            return estimate(replace(self, designs=changed, analyses=analyses))

        return search.smallest(with_effect, power, start or 0.1, PRECISION[method])

    def clusters_needed(
        self, power: float = 0.8, *, most: int = 2000, method: str = "simulation"
    ) -> SampleSize:
        """The fewest clusters with this power that fill the schedule's sequences equally.

        The study must have one setting and one test. `method` is "simulation", in which a
        failed fit counts as not rejecting, or "analytic".
        """
        most = whole("most", most, 4)
        setting, estimate = self._searched("clusters_needed", power, method)
        design, step = several(self.designs)[0], len(setting.roster.sequences)
        padded = PaddedSetting(setting, self.seed)
        padded.generator()  # refuses a correlation that cannot be drawn
        analyses = [a for a in several(self.analyses) if isinstance(a, Analysis)]
        plain = [replace(a, df="normal", cov="robust") for a in analyses]
        columns = [len(BoundAnalysis(analysis, padded).mean.names) for analysis in plain]
        spent = [degrees.spent(df, 0) or 0 for a in analyses for df in several(a.df)]
        counts = range(
            (max(2 * (not analyses), len(design.coef), *columns, *spent) // step + 1) * step,
            most + step,
            step,
        )

        def with_clusters(clusters: int) -> PowerEstimate:
            return estimate(replace(self, designs=replace(design, clusters=clusters)))

        return search.fewest(with_clusters, power, counts, len(setting.sizes))
