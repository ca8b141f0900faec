"""The large-sample covariance of an analysis on a design's planned clusters (Rochon 1998).

Rows that are exchangeable and alike count only through their mean. So a cluster is reduced to
classes of such rows, and a period of 3,000 people costs no more than a period of two. People who
differ are correlated only through their cells, so they cost time linear in their number.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from geejax.errors import GeeError
from geejax.simulation.design.roster import Roster
from geejax.simulation.design.setting import Setting
from geejax.simulation.design.true_correlation import BoundStructure, ReducedCluster

SIZES = 100  # the most that stand for the distribution of a cluster's size
NEGLIGIBLE = 1e-12  # the chance of a pattern of dropout


class PlannedRows(NamedTuple):
    """The planned rows, each for one person's outcome in units of its working deviation."""

    slope: Float[np.ndarray, "K n p"]  # of its mean in β
    spread: Float[np.ndarray, "K n"]  # its true standard deviation
    people: Float[np.ndarray, "K n"]  # whom the row stands for; 0 if it is not planned


class _Turnout(NamedTuple):
    """One cluster at one size and pattern of dropout, as kinds of people and their rows.

    Its correlation is Z B Zᵀ + W. Z marks each row's slot, B is the correlation of two people,
    and W has a block for each person: their own correlation less B.
    """

    frequency: float
    cluster: int
    rows: Int[np.ndarray, "kinds m"]
    slots: Int[np.ndarray, "kinds m"]  # the rows' places in the reduced cluster's matrices
    counts: Float[np.ndarray, "kinds m"]  # the people of that kind; 0 in padding

    @staticmethod
    def of(frequency: float, cluster: int, kinds: np.ndarray, *by_row: np.ndarray) -> "_Turnout":
        _, kind, lengths = np.unique(kinds, return_inverse=True, return_counts=True)
        used, order = np.arange(lengths.max()) < lengths[:, None], np.argsort(kind, stable=True)
        tables = [np.zeros(used.shape, values.dtype) for values in by_row]
        for table, values in zip(tables, by_row, strict=True):
            table[used] = values[order]
        return _Turnout(frequency, cluster, *tables)

    def parts(self, parts: Float[np.ndarray, "2 s s #K"]) -> tuple[np.ndarray, np.ndarray]:
        """W for each kind, and B, from the correlations of one person and of two."""
        (same, between), used = parts[..., self.cluster % parts.shape[3]], self.counts > 0
        within = (same - between)[self.slots[:, :, None], self.slots[:, None]]
        return np.where(used[:, :, None] & used[:, None], within, np.eye(used.shape[1])), between

    def by_slot(self, values: Float[np.ndarray, "kinds m p"], s: int) -> Float[np.ndarray, "s p"]:
        """Zᵀv."""
        totals = np.zeros((s, values.shape[2]))
        np.add.at(totals, self.slots, self.counts[..., None] * values)
        return totals

    def by_pair(self, blocks: Float[np.ndarray, "kinds m m"], s: int) -> Float[np.ndarray, "s s"]:
        """ZᵀMZ, where M has these blocks."""
        totals, counts = np.zeros((s, s)), np.minimum(self.counts[:, :, None], self.counts[:, None])
        np.add.at(totals, (self.slots[:, :, None], self.slots[:, None]), counts * blocks)
        return totals

    def product(self, left: np.ndarray, right: np.ndarray) -> Float[np.ndarray, "p p"]:
        return np.tensordot(self.counts[..., None] * left, right, ((0, 1), (0, 1)))

    def solved(self, parts: np.ndarray, values: Float[np.ndarray, "kinds m p"]) -> np.ndarray:
        """R⁻¹v, by Woodbury's identity."""
        within, between = self.parts(parts)
        _require_definite(within)
        inverse, shift = np.linalg.inv(within), np.zeros((len(between), values.shape[2]))
        total = self.by_pair(inverse, len(between))
        linked = np.flatnonzero(total.diagonal() * between.any(0))
        total, shared = total[np.ix_(linked, linked)], between[np.ix_(linked, linked)]
        _require_definite(total + total @ shared @ total)
        sums = self.by_slot(inverse @ values, len(between))[linked]
        shift[linked] = shared @ np.linalg.solve(np.eye(len(linked)) + total @ shared, sums)
        return inverse @ (values - shift[self.slots])

    def variance(self, parts: np.ndarray, values: Float[np.ndarray, "kinds m p"]) -> np.ndarray:
        """vᵀRv."""
        within, between = self.parts(parts)
        totals = self.by_slot(values, len(between))
        return self.product(values, within @ values) + totals.T @ between @ totals


def _require_definite(matrices: np.ndarray) -> None:
    if (np.linalg.eigvalsh(matrices) <= 0).any():
        raise GeeError(
            "On this design the working correlation settles where it is not positive definite, "
            "so it has no analytic power. Choose another, or simulate with run()."
        )


def _chance_of_leaving(setting: Setting) -> float:
    if any(value != 0 for term, value in setting.leaving.items() if term != "Intercept"):
        raise GeeError(
            "Analytic power needs dropout that is completely at random: a number, or an Intercept "
            "alone. Simulate this design with run()."
        )
    return float(special.expit(setting.leaving.get("Intercept", 0.0))) if setting.leaving else 0.0


def _sizes(roster: Roster, cluster: int) -> Iterator[tuple[float, int]]:
    """The distribution of a cluster's size, as pairs of a chance and a size."""
    filled = roster.filled(roster.sizes[[cluster]])[:, 0]
    chances = -np.diff(filled, append=0)
    band = (SIZES * (1 - filled)).astype(int) if len(filled) > SIZES else np.arange(len(filled))
    totals, sums = (np.bincount(band, chances * w) for w in (1, np.arange(len(filled)) + 1))
    return ((c, round(total / c)) for c, total in zip(totals, sums, strict=True) if c > 0)


def _attendance(setting: Setting, cluster: int) -> Iterator[tuple[float, np.ndarray | int]]:
    """Each size's chance, and how it multiplies the people of each planned row."""
    roster = setting.roster
    if setting.varies_trials:
        mean, size_cv = setting.random["trials"].parameters
        return _sizes(replace(roster, sizes=np.array([round(mean)]), size_cv=size_cv), 0)
    return ((share, roster.place < size) for share, size in _sizes(roster, cluster))


def _last_visits(leaving: float, visits: int) -> list[tuple[float, int]]:
    chances = -np.diff((1 - leaving) ** np.arange(visits), append=0)
    return [(chance, visit) for visit, chance in enumerate(chances) if chance > NEGLIGIBLE]


def _owners(roster: Roster, cell: np.ndarray | None, rows: PlannedRows, cluster: int) -> np.ndarray:
    """Equal for the rows of people who are alike. With no cells, a cluster is one person."""
    if cell is None:
        return np.zeros(roster.shape[0], int)
    keys = np.column_stack([rows.slope[cluster], rows.spread[cluster], cell])
    if roster.cohort:
        keys = np.hstack(np.split(keys, roster.periods))
    kinds = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    return kinds[roster.place] if roster.cohort else kinds


def _turnouts(
    setting: Setting, reduced: ReducedCluster, rows: PlannedRows, cluster: int, copies: int
) -> Iterator[_Turnout]:
    """The ways in which a cluster may turn out. It stands for `copies` like it."""
    roster, people = setting.roster, rows.people[cluster]
    slots = np.arange(len(people)) if reduced.cell is None else reduced.cell
    owners = _owners(roster, reduced.cell, rows, cluster)
    keys = owners * len(people) + slots
    _, example, kind = np.unique(keys, return_index=True, return_inverse=True)
    measured = (people > 0).reshape(roster.visits, -1).any(1)
    visit = (np.cumsum(measured) - 1).repeat(len(people) // roster.visits)
    patterns = _last_visits(_chance_of_leaving(setting), int(measured.sum()))
    singly = roster.cohort and roster.people > 1 and len(patterns) > 1
    if singly and reduced.cell is None:
        raise GeeError("With dropout, a cohort's analytic power needs the structures of trials.")
    for share, multiple in _attendance(setting, cluster):
        planned = people * multiple
        staying = np.array([np.bincount(kind, planned * (visit <= last)) for _, last in patterns])
        chances = np.array([chance for chance, _ in patterns])
        one_table = [(1.0, chances[:, None] * staying)]
        for chance, counts in one_table if singly else zip(chances, staying[:, None], strict=True):
            pattern, present = np.nonzero(counts)
            chosen = example[present]
            kinds, by_row = owners[chosen] * len(patterns) + pattern, counts[pattern, present]
            frequency = copies * share * chance
            yield _Turnout.of(frequency, cluster, kinds, chosen, slots[chosen], by_row)


def _all_turnouts(
    setting: Setting, reduced: ReducedCluster, rows: PlannedRows, distinct: bool
) -> list[_Turnout]:
    """Clusters that are alike are taken once, unless their correlations are `distinct`."""
    seen: dict[object, int] = {}
    copies = Counter(
        k if distinct else seen.setdefault((size, *(a[k].tobytes() for a in rows)), k)
        for k, size in enumerate(setting.sizes)
    )
    return [one for k, n in copies.items() for one in _turnouts(setting, reduced, rows, k, n)]


def _parts(
    reduced: ReducedCluster, matrix: Float[np.ndarray, "n n #K"]
) -> Float[np.ndarray, "2 s s #K"]:
    if reduced.cell is None:
        return np.stack([matrix, 0 * matrix])
    return np.stack(np.split(matrix[: reduced.rows // 2], 2, 1))


def _limit(
    reduced: ReducedCluster,
    working: BoundStructure,
    true: Float[np.ndarray, "2 s s #K"],
    rows: PlannedRows,
    turnouts: list[_Turnout],
    fixed_scale: float | None,
) -> Float[np.ndarray, " q"]:
    """Where the correlation's estimate settles: least squares on the pairs' expected products."""
    width = max(true.shape[3], working.matrix(working.start).shape[2])
    pairs, products = np.zeros((2, *true.shape[:3], width))
    for turnout in turnouts:
        spread = rows.spread[turnout.cluster, turnout.rows, None]
        for sums, values in ((pairs, np.ones_like(spread)), (products, spread)):
            of_one = turnout.by_pair(values * values.swapaxes(1, 2), true.shape[1])
            of_two = np.outer(*[turnout.by_slot(values, true.shape[1])] * 2) - of_one
            sums[..., turnout.cluster % width] += turnout.frequency * np.stack([of_one, of_two])
    scale = fixed_scale or np.trace(products[0]).sum() / np.trace(pairs[0]).sum()
    used: Bool[np.ndarray, "2 s s K"] = pairs > 0
    used[0] &= np.triu(np.ones(pairs.shape[1:3], bool), 1)[..., None]
    weight = np.sqrt(pairs[used] * np.where(np.nonzero(used)[0] == 0, 2, 1))
    goal = (products * true)[used] / (scale * pairs[used])

    def misses(alpha: np.ndarray) -> np.ndarray:
        fitted = np.broadcast_to(_parts(reduced, working.matrix(alpha)), used.shape)
        return weight * (fitted[used] - goal)

    from scipy.optimize import least_squares  # slow to import, and seldom needed

    return least_squares(misses, working.start, ftol=1e-14, xtol=1e-12, gtol=None).x


def covariance(
    setting: Setting,
    reduced: ReducedCluster,
    rows: PlannedRows,
    true: Float[np.ndarray, "n n #K"],
    working: BoundStructure,
    fixed_scale: float | None,
) -> Float[np.ndarray, "p p"]:
    """The sandwich of the expected sums. Under the true structure it is their inverse, F⁻¹."""
    alpha, true = working.start, _parts(reduced, true)
    distinct = max(true.shape[3], working.matrix(alpha).shape[2]) > 1
    turnouts = _all_turnouts(setting, reduced, rows, distinct)
    if len(alpha):
        alpha = _limit(reduced, working, true, rows, turnouts, fixed_scale)
    assumed = _parts(reduced, working.matrix(alpha))
    information, meat = np.zeros((2, *rows.slope.shape[2:] * 2))
    for turnout in turnouts:
        slope = rows.slope[turnout.cluster, turnout.rows]
        solved = turnout.solved(assumed, slope)
        scores = solved * rows.spread[turnout.cluster, turnout.rows, None]
        information += turnout.frequency * turnout.product(slope, solved)
        meat += turnout.frequency * turnout.variance(true, scores)
    return np.linalg.solve(information, np.linalg.solve(information, meat).T)
