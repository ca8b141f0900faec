"""Running totals of a setting's replicates, and the table that they give.

Monte Carlo errors follow Morris, White and Crowther (2019, Statistics in Medicine 38:2074).
"""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from geejax.equations.status import Status
from geejax.simulation.design.grid import KEYS

_RATES = ("coverage", "centred_coverage", "size", "power", "rejection")


def key(*parts: str) -> str:
    return json.dumps(parts)


def _rate_error(rate: float, count: int) -> float:
    return math.sqrt(max(rate * (1 - rate), 0) / count) if count else math.nan


@dataclass
class Totals:
    """Plain numbers under text keys, so that a checkpoint can hold them as JSON."""

    done: int = 0
    moments: dict[str, list[float]] = field(default_factory=dict)  # count, mean, squared deviations
    counts: dict[str, dict[str, int]] = field(default_factory=dict)

    def enter(
        self, label: Sequence[str], metric: str, moments: np.ndarray, truth: float = math.nan
    ) -> None:
        """One quantity's moments. With the `truth` of an estimate, its bias too."""
        count, mean, squares = moments.tolist()
        self.moments[key(*label, metric)] = [int(count), mean, squares]
        if math.isfinite(truth):
            self.moments[key(*label, "bias")] = [int(count), mean - truth, squares]

    def merge(self, other: "Totals") -> None:
        self.done += other.done
        for label, (m, mean, squares) in other.moments.items():
            n, before, earlier = self.moments.get(label, (0, 0.0, 0.0))
            share, shift = m / max(n + m, 1), mean - before
            squares = earlier + squares + shift**2 * n * share
            self.moments[label] = [n + m, before + shift * share, squares]
        for label, counts in other.counts.items():
            total = self.counts.setdefault(label, {})
            total |= {name: total.get(name, 0) + count for name, count in counts.items()}

    def _row(
        self, label: list[str], value: float, error: float, used: int, fits: str
    ) -> dict[str, Any]:
        statuses = self.counts[key(label[0], fits)]
        failures = [status.label for status in Status if status > Status.CORRELATION_SHRUNK]
        causes = {cause: statuses.get(cause, 0) for cause in failures}
        causes["undefined"] = self.done - used - sum(causes.values())
        if causes["undefined"] < 0:  # as for a score test, which needs no fit of the whole model
            causes = {"undefined": self.done - used}
        keys = KEYS if len(label) == len(KEYS) else (*KEYS[:4], "test", *KEYS[4:])
        return {
            **dict(zip(keys, label, strict=True)),
            "value": value if used else math.nan,
            "mc_se": error,
            "used": used,
            "failed": self.done - used,
            "shrunk": statuses.get(Status.CORRELATION_SHRUNK.label, 0),
            **{f"failed_{cause}".replace("-", "_"): n for cause, n in causes.items() if n},
            **self.counts.get(key(*label[:3]), {}),
        }

    def _of_variances(
        self, label: list[str], mean: float, error: float, n: int
    ) -> Iterator[dict[str, Any]]:
        """`rms_se` and `se_error`, from the mean of the squared standard errors and its error."""
        count, _, squares = self.moments[key(*label[:2], "", "", label[4], "mean")]
        root, relative = math.sqrt(mean), error / (2 * mean) if mean else math.nan
        yield self._row(label, root, root * relative, n, label[1])
        ratio = root / math.sqrt(squares / (count - 1)) if count > 1 and squares else math.nan
        error = ratio * math.sqrt(relative**2 + 0.5 / max(count - 1, 1))
        yield self._row([*label[:-1], "se_error"], ratio - 1, error, n, label[1])

    def _has_targets(self, analysis: str) -> bool:
        return any(label[0] == analysis and label[-2] for label in map(json.loads, self.moments))

    def rows(self) -> Iterator[dict[str, Any]]:
        for text, (count, mean, squares) in self.moments.items():
            label, n = json.loads(text), int(count)
            if label[-2:] == ["", "rejection"] and self._has_targets(label[0]):
                continue  # it only stands in for the targets of a method that gave none
            spread = math.sqrt(squares / (n - 1)) if n > 1 else math.nan
            error = _rate_error(mean, n) if label[-1] in _RATES else spread / math.sqrt(max(n, 1))
            if label[-1] == "rms_se":
                yield from self._of_variances(label, mean, error, n)
                continue
            yield self._row(label, mean, error, n, label[1])
            if label[-1] == "mean":
                error = spread / math.sqrt(2 * max(n - 1, 1))
                yield self._row([*label[:-1], "empirical_se"], spread, error, n, label[1])
        for text, winners in self.counts.items():
            if len(label := json.loads(text)) == 4:
                n = sum(winners.values())
                for working, count in winners.items():
                    rate = count / max(n, 1)
                    cell = [label[0], working, "", "", label[3], "selected"]
                    yield self._row(cell, rate, _rate_error(rate, n), n, "")
