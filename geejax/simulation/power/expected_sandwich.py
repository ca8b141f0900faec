"""The large-sample covariance of an analysis on a design's planned clusters (Rochon 1998).

Rows that are exchangeable and alike count only through their mean. So a cluster is reduced to
classes of such rows, and a period of 3,000 people costs no more than a period of two.
"""

from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from geejax.errors import GeeError
from geejax.simulation.design.grid import Setting
from geejax.simulation.design.true_correlation import Bound, Stage

SIZES = 100  # the most that stand for the distribution of a cluster's size
NEGLIGIBLE = 1e-12  # the chance of a pattern of dropout


class PlannedRows(NamedTuple):
    """Of one person's outcome, in units of its working standard deviation."""

    slope: Float[np.ndarray, "K n p"]  # of its mean in β
    spread: Float[np.ndarray, "K n"]  # its true standard deviation
    people: Float[np.ndarray, "K n"]  # whom the row stands for; 0 if it is not planned


class _Classes(NamedTuple):
    """One cluster as it may turn out."""

    frequency: float
    cluster: int
    rows: Int[np.ndarray, " c"]  # one of each class
    slots: Int[np.ndarray, " c"]  # their places in the stage's matrices
    counts: Float[np.ndarray, " c"]
    owners: Int[np.ndarray, " c"]  # equal where classes hold the same people

    @property
    def shared(self) -> Float[np.ndarray, "c c"]:
        """How many people each two have in common."""
        return (self.owners[:, None] == self.owners) * self.counts

    def covariance(self, parts: Float[np.ndarray, "2 s s #K"]) -> Float[np.ndarray, "c c"]:
        """Of the classes' means, from the correlations of one person and of two."""
        same, between = parts[..., self.cluster % parts.shape[3]][
            :, self.slots[:, None], self.slots
        ]
        return between + (same - between) * self.shared / np.outer(self.counts, self.counts)


def _chance_of_leaving(setting: Setting) -> float:
    if any(value != 0 for term, value in setting.leaving.items() if term != "Intercept"):
        raise GeeError(
            "Analytic power needs dropout that is completely at random: a number, or an Intercept "
            "alone. Simulate this design with run()."
        )
    return float(special.expit(setting.leaving.get("Intercept", 0.0))) if setting.leaving else 0.0


def _sizes(setting: Setting, cluster: int) -> Iterator[tuple[float, int]]:
    """Each size, after its chance."""
    filled = setting.roster.filled(setting.sizes[[cluster]])[:, 0]
    chances = -np.diff(filled, append=0)
    band = (SIZES * (1 - filled)).astype(int) if len(filled) > SIZES else np.arange(len(filled))
    totals, sums = (np.bincount(band, chances * w) for w in (1, np.arange(len(filled)) + 1))
    return ((c, round(total / c)) for c, total in zip(totals, sums, strict=True) if c > 0)


def _last_visits(leaving: float, visits: int) -> list[tuple[float, int]]:
    chances = -np.diff((1 - leaving) ** np.arange(visits), append=0)
    return [(chance, visit) for visit, chance in enumerate(chances) if chance > NEGLIGIBLE]


def _owners(
    setting: Setting, stage: Stage, rows: PlannedRows, cluster: int
) -> Int[np.ndarray, " n"]:
    """Equal for the rows of people who are alike. With no cells, a cluster is one person."""
    roster = setting.roster
    if stage.cell is None:
        return np.zeros(roster.shape[0], int)
    keys = np.column_stack([rows.slope[cluster], rows.spread[cluster], stage.cell])
    if roster.cohort:
        keys = np.hstack(np.split(keys, roster.periods))
    kinds = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    return kinds[roster.place] if roster.cohort else kinds


def _turnouts(
    setting: Setting, stage: Stage, rows: PlannedRows, cluster: int, copies: int
) -> Iterator[_Classes]:
    roster, people = setting.roster, rows.people[cluster]
    slots = np.arange(len(people)) if stage.cell is None else stage.cell
    owners = _owners(setting, stage, rows, cluster)
    _, example, kind = np.unique(
        owners * len(people) + slots, return_index=True, return_inverse=True
    )
    measured = (people > 0).reshape(roster.visits, -1).any(1)
    visit = (np.cumsum(measured) - 1).repeat(len(people) // roster.visits)
    patterns = _last_visits(_chance_of_leaving(setting), int(measured.sum()))
    singly = roster.cohort and roster.people > 1 and len(patterns) > 1
    if singly and stage.cell is None:
        raise GeeError("With dropout, a cohort's analytic power needs the structures of trials.")
    for share, size in _sizes(setting, cluster):
        planned = people * (roster.place < size)
        staying = np.array([np.bincount(kind, planned * (visit <= last)) for _, last in patterns])
        chances = np.array([chance for chance, _ in patterns])
        tables = (
            [(1.0, chances[:, None] * staying)]
            if singly
            else zip(chances, staying[:, None], strict=True)
        )
        for chance, counts in tables:
            pattern, own = np.nonzero(counts)
            chosen = example[own]
            yield _Classes(
                frequency=copies * share * chance,
                cluster=cluster,
                rows=chosen,
                slots=slots[chosen],
                counts=counts[pattern, own],
                owners=owners[chosen] * len(patterns) + pattern,
            )


def _every_turnout(
    setting: Setting, stage: Stage, rows: PlannedRows, distinct: bool
) -> list[_Classes]:
    """Clusters that are alike are taken once, unless their correlations are `distinct`."""
    seen: dict[object, int] = {}
    copies = Counter(
        k if distinct else seen.setdefault((size, *(own[k].tobytes() for own in rows)), k)
        for k, size in enumerate(setting.sizes)
    )
    return [one for k, n in copies.items() for one in _turnouts(setting, stage, rows, k, n)]


def _parts(stage: Stage, matrix: Float[np.ndarray, "n n #K"]) -> Float[np.ndarray, "2 s s #K"]:
    if stage.cell is None:
        return np.stack([matrix, 0 * matrix])
    return np.stack(np.split(matrix[: stage.rows // 2], 2, 1))


def _limit(
    stage: Stage,
    working: Bound,
    true: Float[np.ndarray, "2 s s #K"],
    rows: PlannedRows,
    turnouts: list[_Classes],
    fixed_scale: float | None,
) -> Float[np.ndarray, " q"]:
    """Where the correlation's estimate settles: least squares on the pairs' expected products."""
    width = max(true.shape[3], working.matrix(working.start).shape[2])
    pairs, products = np.zeros((2, *true.shape[:3], width))
    for own in turnouts:
        spread = rows.spread[own.cluster, own.rows]
        counts = own.frequency * np.stack(
            [own.shared, np.outer(own.counts, own.counts) - own.shared]
        )
        place: Any = (slice(None), own.slots[:, None], own.slots, own.cluster % width)
        np.add.at(pairs, place, counts)
        np.add.at(products, place, counts * np.outer(spread, spread))
    scale = fixed_scale or np.trace(products[0]).sum() / np.trace(pairs[0]).sum()
    used: Bool[np.ndarray, "2 s s K"] = pairs > 0
    used[0] &= np.triu(np.ones(pairs.shape[1:3], bool), 1)[..., None]
    weight = np.sqrt(pairs[used] * np.where(np.nonzero(used)[0] == 0, 2, 1))
    goal = (products * true)[used] / (scale * pairs[used])

    def misses(alpha: np.ndarray) -> np.ndarray:
        return weight * (
            np.broadcast_to(_parts(stage, working.matrix(alpha)), used.shape)[used] - goal
        )

    from scipy.optimize import least_squares  # slow to import, and seldom needed

    return least_squares(misses, working.start, ftol=1e-14, xtol=1e-12, gtol=None).x


def covariance(
    setting: Setting,
    stage: Stage,
    rows: PlannedRows,
    true: Float[np.ndarray, "n n #K"],
    working: Bound,
    fixed_scale: float | None,
) -> Float[np.ndarray, "p p"]:
    """The sandwich of the expected sums. Under the true structure it is their inverse, F⁻¹."""
    alpha, true = working.start, _parts(stage, true)
    distinct = max(true.shape[3], working.matrix(alpha).shape[2]) > 1
    turnouts = _every_turnout(setting, stage, rows, distinct)
    if len(alpha):
        alpha = _limit(stage, working, true, rows, turnouts, fixed_scale)
    assumed, (information, meat) = (
        _parts(stage, working.matrix(alpha)),
        np.zeros((2, *rows.slope.shape[2:] * 2)),
    )
    for own in turnouts:
        slope, matrix = rows.slope[own.cluster, own.rows], own.covariance(assumed)
        if np.linalg.eigvalsh(matrix)[0] <= 0:
            raise GeeError(
                "On this design the working correlation settles where it is not positive definite, "
                "so it has no analytic power. Choose another, or simulate with run()."
            )
        solved = np.linalg.solve(matrix, slope)
        scores = solved * rows.spread[own.cluster, own.rows, None]
        information += own.frequency * slope.T @ solved
        meat += own.frequency * scores.T @ own.covariance(true) @ scores
    return np.linalg.solve(information, np.linalg.solve(information, meat).T)
