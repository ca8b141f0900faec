"""Running totals of a setting's replicates, and the table that they give.

Monte Carlo errors follow Morris, White and Crowther (2019, Statistics in Medicine 38:2074).
"""

import json
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from geejax.engine.status import LABELS, Status
from geejax.inference import criteria
from geejax.runtime.report import Report
from geejax.simulation.analysis import Record

_METRICS = {"estimate": "mean", "std_error": "mean_se", "covered": "coverage"}
_RATES = ("coverage", "size", "power", "rejection")
KEYS = ("analysis", "working", "cov", "df", "target", "metric")


def _key(*parts: str) -> str:
    return json.dumps(parts)


def _rate_error(rate: float, count: int) -> float:
    return math.sqrt(max(rate * (1 - rate), 0) / count) if count else math.nan


@dataclass
class Totals:
    """Plain numbers under text keys, so that a checkpoint can hold them as JSON."""

    done: int = 0
    moments: dict[str, list[float]] = field(default_factory=dict)  # count, mean, squared deviations
    counts: dict[str, dict[str, int]] = field(default_factory=dict)

    def _observe(self, key: str, values: np.ndarray) -> None:
        values = values[np.isfinite(values)]
        mean = float(values.mean()) if len(values) else 0.0
        self.moments[key] = [len(values), mean, float(((values - mean) ** 2).sum())]

    def add_records(self, analysis: str, alpha: float, records: Iterable[Record]) -> None:
        for *label, metric, values, truth in records:
            if metric == "p_value":
                metric = "rejection" if np.isnan(truth) else "size" if truth < 1e-12 else "power"
                values = np.heaviside(alpha - values, 0)
            self._observe(_key(analysis, *label, _METRICS.get(metric, metric)), values)
            if metric == "estimate" and np.isfinite(truth):
                self._observe(_key(analysis, *label, "bias"), values - truth)

    def add_statuses(self, analysis: str, working: str, report: Report) -> None:
        solved = report.solved
        counts = np.bincount(solved.solution.status, minlength=len(LABELS))
        self.counts[_key(analysis, working)] = dict(
            zip(LABELS.tolist(), counts.tolist(), strict=True)
        )
        for cov in (cov for cov in report.covs if cov.refits):
            partial = int(solved.failed_refits(cov).any(1).sum())
            self.counts[_key(analysis, working, cov.name)] = {"with_failed_refits": partial}

    def add_selections(
        self, analysis: str, records: list[Record], reports: Mapping[str, Report]
    ) -> None:
        """Count the winners of each criterion, in the replicates where every candidate ran."""
        worst = np.max([report.solved.solution.status for report in reports.values()], 0)
        self.counts[_key(analysis, "")] = Counter(LABELS[worst].tolist())
        for name in dict.fromkeys(r.target for r in records if r.target in criteria.CRITERIA):
            own = [record for record in records if record.target == name]
            values = np.stack([record.values for record in own], 1)
            winners = criteria.best(values[np.isfinite(values).all(1)])
            found = dict.fromkeys((record.working for record in own), 0)
            for flags, count in zip(*np.unique(winners, axis=0, return_counts=True), strict=True):
                tied = (record.working for record, flag in zip(own, flags, strict=True) if flag)
                found["-or-".join(tied)] = int(count)
            self.counts[_key(analysis, "", "", name)] = found

    def merge(self, other: "Totals") -> None:
        self.done += other.done
        for key, (m, mean, squares) in other.moments.items():
            n, before, earlier = self.moments.get(key, (0, 0.0, 0.0))
            share, shift = m / max(n + m, 1), mean - before
            self.moments[key] = [
                n + m,
                before + shift * share,
                earlier + squares + shift**2 * n * share,
            ]
        for key, counts in other.counts.items():
            own = self.counts.setdefault(key, {})
            own |= {name: own.get(name, 0) + count for name, count in counts.items()}

    def _row(
        self, key: list[str], value: float, error: float, used: int, fits: str
    ) -> dict[str, Any]:
        statuses = self.counts[_key(key[0], fits)]
        causes = {
            s.label: statuses.get(s.label, 0) for s in Status if s > Status.CORRELATION_SHRUNK
        }
        causes["undefined"] = self.done - used - sum(causes.values())
        return {
            **dict(zip(KEYS, key, strict=True)),
            "value": value if used else math.nan,
            "mc_se": error,
            "used": used,
            "failed": self.done - used,
            "shrunk": statuses.get(Status.CORRELATION_SHRUNK.label, 0),
            **{f"failed_{cause}".replace("-", "_"): n for cause, n in causes.items() if n},
            **self.counts.get(_key(*key[:3]), {}),
        }

    def rows(self) -> Iterator[dict[str, Any]]:
        for text, (count, mean, squares) in self.moments.items():
            key, n = json.loads(text), int(count)
            spread = math.sqrt(squares / (n - 1)) if n > 1 else math.nan
            error = _rate_error(mean, n) if key[-1] in _RATES else spread / math.sqrt(max(n, 1))
            yield self._row(key, mean, error, n, key[1])
            if key[-1] == "mean":
                error = spread / math.sqrt(2 * max(n - 1, 1))
                yield self._row([*key[:-1], "empirical_se"], spread, error, n, key[1])
        for text, winners in self.counts.items():
            if len(key := json.loads(text)) == 4:
                n = sum(winners.values())
                for working, count in winners.items():
                    rate, cell = count / max(n, 1), [key[0], working, "", "", key[3], "selected"]
                    yield self._row(cell, rate, _rate_error(rate, n), n, "")
