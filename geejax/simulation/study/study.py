"""A study: designs crossed with analyses."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import pandas as pd

from geejax import limits
from geejax.errors import GeeError, between, choose, several, warn, whole
from geejax.runtime.plan import Plan
from geejax.runtime.scheduling import Client, Result, accelerators, in_order
from geejax.runtime.waiting import activity
from geejax.simulation.analysis.bound import BoundAnalysis
from geejax.simulation.analysis.specification import Analysis
from geejax.simulation.design.grid import KEYS, Design
from geejax.simulation.design.padded import PaddedSetting
from geejax.simulation.power import analytic, search
from geejax.simulation.power.search import SampleSize, Trial
from geejax.simulation.study import labels, records, study_files, tasks
from geejax.simulation.study.checkpoint import Checkpoint, Identity
from geejax.simulation.study.tasks import Task, Work
from geejax.simulation.study.totals import Totals


def _progress_bar(total: int, done: int, shown: bool | None) -> Any:
    """A notebook without ipywidgets gets the text bar, and no warning about it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm

    if shown is None and type(sys.stderr).__module__.startswith("ipykernel"):
        shown = True
    hidden = None if shown is None else not shown
    return tqdm(total=total, initial=done, unit=" replicates", disable=hidden, smoothing=0.02)


def _results(
    function: Callable[[Work, Task], Result],
    work: Work,
    done: Sequence[int],
    progress: bool | None,
    client: Client | None,
) -> Iterator[tuple[Task, Result]]:
    results = in_order(function, work, work.remaining(done), work.plan, client)
    bar = _progress_bar(work.reps * len(done), sum(done), progress)
    unseen = progress is None and bar.disable
    with bar, closing(results), activity("running the study" if unseen else None):
        for task, result in results:
            yield task, result
            bar.update(len(task.replicates))


def _opened(path: str | os.PathLike[str], work: Work) -> Checkpoint:
    identity = Identity(work.designs, list(work.analyses.values()), work.seed)
    store = Checkpoint(path, identity, work.reps, len(work.settings))
    for index, totals in enumerate(store.totals if store.version == 1 else ()):
        analysts = work.ready(index).analysts if totals.done else {}
        if not all(records.has_these_truths(totals, *own) for own in analysts.items()):
            warn(
                f"Setting {index + 1} of the checkpoint {path} is run again: version 1 matched the "
                "analysis's terms with the design's by their spelling, and had other true values."
            )
            store.totals[index] = Totals()
    store.save()
    return store


@dataclass(frozen=True)
class Study:
    """Every analysis sees the same `reps` draws of every setting of the designs."""

    designs: Design | Sequence[Design]
    analyses: Analysis | Sequence[Analysis] = Analysis()
    _: KW_ONLY
    reps: int = 1000
    seed: int = 0

    def __post_init__(self) -> None:
        for given, kind in ((self.designs, Design), (self.analyses, Analysis)):
            if not several(given) or not all(isinstance(one, kind) for one in several(given)):
                raise GeeError(f"A Study needs a geejax.{kind.__name__}, or a list of them.")
        whole("reps", self.reps, 1, limits.STUDY_REPS)
        whole("seed", self.seed, 0)
        if len(self._analyses()) < len(several(self.analyses)):
            raise GeeError("The analyses of a study need distinct names.")

    @staticmethod
    def from_toml(path: str | os.PathLike[str]) -> "Study":
        """Read a study file. It holds only data, and runs no code."""
        return Study(**study_files.read(path))

    def _analyses(self) -> dict[str, Analysis]:
        return {str(a.name or j + 1): a for j, a in enumerate(several(self.analyses))}

    def _work(self, plan: Plan, client: Client | None) -> Work:
        devices = accelerators(client)
        return Work(several(self.designs), self._analyses(), self.reps, self.seed, plan, devices)

    def _labelled(self, work: Work, table: pd.DataFrame, owners: list[int]) -> pd.DataFrame:
        of_settings = labels.of(work.designs, work.settings).iloc[owners].reset_index(drop=True)
        table = table if len(work.analyses) > 1 else table.drop(columns="analysis")
        return pd.concat([of_settings, table], axis=1)

    def run(
        self,
        *,
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool | None = None,
        client: Client | None = None,
        chunk_size: int | None = None,
        threads: int | None = None,
    ) -> pd.DataFrame:
        """The tidy table of results.

        A run with a `checkpoint` file resumes from it. `client` is a Dask client. By default
        a progress bar shows in a terminal or notebook. None of these changes the table.
        """
        return self._table(Plan.of(chunk_size, threads), checkpoint, progress, client)

    def _table(
        self,
        plan: Plan,
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool | None = False,
        client: Client | None = None,
    ) -> pd.DataFrame:
        work = self._work(plan, client)
        store = None if checkpoint is None else _opened(checkpoint, work)
        totals = store.totals if store else [Totals() for _ in work.settings]
        done = [own.done for own in totals]
        for task, result in _results(tasks.summarise, work, done, progress, client):
            totals[task.setting].merge(result)
            if store:
                store.save_if_due()
        if store:
            store.save()
        rows = [(j, row) for j, own in enumerate(totals) for row in own.rows()]
        table = pd.DataFrame([row for _, row in rows])
        counts = sorted(table.columns[len(KEYS) + 5 :])
        table = table.drop(columns=counts).join(table[counts].fillna(0).astype(int))
        return self._labelled(work, table, [j for j, _ in rows])

    def replicates(
        self, *, progress: bool | None = None, client: Client | None = None
    ) -> pd.DataFrame:
        """Each replicate's estimates, errors, p-values and criteria. This grows with `reps`."""
        work = self._work(Plan(), client)
        limits.check_numbers(
            100.0 * self.reps * len(work.settings),
            "The table of replicates",
            "Use run(), or fewer reps.",
        )
        results = _results(tasks.itemise, work, [0] * len(work.settings), progress, client)
        parts = sorted(results, key=lambda part: part[0].setting)
        owners = [task.setting for task, table in parts for _ in range(len(table))]
        return self._labelled(work, pd.concat([t for _, t in parts], ignore_index=True), owners)

    def analytic_power(self) -> pd.DataFrame:
        """The large-sample power of each test, with no draws.

        The variance is the one that every valid `cov` estimates. `effect` is the true distance
        from the hypothesis. docs/trials.md says how unequal sizes and dropout are treated.
        """
        return self._analytic(checked=True)

    def _analytic(self, checked: bool) -> pd.DataFrame:
        work, rows, owners = self._work(Plan(), None), [], []
        for index, setting in enumerate(work.settings):
            source = PaddedSetting(setting, self.seed, setting.shape)
            for name, analysis in work.analyses.items():
                own = [
                    {"analysis": name, **row}
                    for row in analytic.of(BoundAnalysis(analysis, source))
                ]
                rows += own
                owners += [index] * len(own)
            if checked:
                source.generator()  # refuses a correlation that cannot be drawn
        if not rows:
            raise GeeError("The study tests no hypothesis, so it has no power.")
        return self._labelled(work, pd.DataFrame(rows), owners)

    def _simulated_trial(self) -> Trial:
        table = self.run(progress=False)
        test = search.only_test(
            table[table["metric"].isin(["power", "rejection"])].fillna({"value": 0})
        )
        rate = float(test["value"] * test["used"] / self.reps)
        return Trial(rate, (rate * (1 - rate) / self.reps) ** 0.5, int(test["failed"]))

    def _analytic_trial(self) -> Trial:
        table = self._analytic(checked=False)
        return Trial(float(search.only_test(table[table["effect"] != 0])["power"]))

    def clusters_needed(
        self, power: float = 0.8, *, most: int = 2000, method: str = "simulation"
    ) -> SampleSize:
        """The fewest clusters with this power that fill the schedule's sequences equally.

        The study must have one setting and one test. `method` is "simulation", in which a
        failed fit counts as not rejecting, or "analytic".
        """
        between("power", power, 0, 1)
        whole("most", most, 4)
        methods = {"simulation": Study._simulated_trial, "analytic": Study._analytic_trial}
        trial = choose("method", method, methods)
        setting, *others = self._work(Plan(), None).settings
        if others:
            raise GeeError("clusters_needed takes a study with one setting.")
        design, step = several(self.designs)[0], len(setting.roster.sequences)
        source = PaddedSetting(setting, self.seed, setting.shape)
        source.generator()  # refuses a correlation that cannot be drawn
        columns = max(
            len(BoundAnalysis(replace(own, df="normal", cov="robust"), source).mean.names)
            for own in several(self.analyses)
        )
        counts = range((max(columns, len(design.coef)) // step + 1) * step, most + step, step)

        def with_clusters(clusters: int) -> Trial:
            return trial(replace(self, designs=replace(design, clusters=clusters)))

        return search.fewest(with_clusters, power, counts, len(setting.sizes))
