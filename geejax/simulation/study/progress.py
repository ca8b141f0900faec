"""A progress bar for a whole study, whose settings may differ greatly in cost."""

import sys
import time
import warnings
from collections import deque
from collections.abc import Sequence

RECENT = 0.25  # the share of the work done so far whose pace is taken to hold for the rest
FORMAT = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}{postfix}]"


class ProgressBar:
    """The bar follows the work, not the replicates, and the time left follows its recent pace.

    So neither cheap settings nor the first compilations mislead it. `costs` are of one replicate
    of each setting, in any unit.
    """

    def __init__(
        self, costs: Sequence[float], reps: int, done: Sequence[int], shown: bool | None
    ) -> None:
        with warnings.catch_warnings():  # a notebook without ipywidgets gets the text bar
            warnings.filterwarnings("ignore", "IProgress not found")
            from tqdm.auto import tqdm

        if shown is None and type(sys.stderr).__module__.startswith("ipykernel"):
            shown = True
        self.costs, self.reps, self.done = costs, reps, list(done)
        self.work = sum(cost * count for cost, count in zip(costs, done, strict=True))
        self.total, self.marks = sum(cost * reps for cost in costs), deque[tuple[float, float]]()
        self.replicates, self.settings = sum(done), self.done.count(reps)
        hidden = True if sys.stderr is None else None if shown is None else not shown
        self.bar = tqdm(
            None,
            self._counts(),
            1.0,
            initial=self.work / self.total,
            disable=hidden,
            bar_format=FORMAT,
            miniters=0,
        )

    def _counts(self) -> str:
        count = len(self.done)
        replicates = f"{self.replicates:,} of {count * self.reps:,} replicates"
        return replicates + f", {self.settings} of {count} settings" * (count > 1)

    def seconds_left(self) -> float | None:
        """None until two results have come, since the first one waited for the compiler."""
        (began, before), (now, work) = self.marks[0], self.marks[-1]
        return (self.total - work) * (now - began) / (work - before) if work > before else None

    def update(self, setting: int, count: int) -> None:
        self.done[setting] += count
        self.replicates += count
        self.settings += self.done[setting] == self.reps
        self.work += self.costs[setting] * count
        self.marks.append((time.monotonic(), self.work))
        while len(self.marks) > 8 and self.marks[1][1] < (1 - RECENT) * self.work:
            self.marks.popleft()
        bar, left = self.bar, self.seconds_left()
        if not bar.disable:
            bar.set_description_str(self._counts(), refresh=False)
            if left is not None:
                bar.set_postfix_str(f"{bar.format_interval(max(left, 0))} left", refresh=False)
            bar.update(min(self.work / self.total, 1.0) - bar.n)
