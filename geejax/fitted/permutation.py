"""A permutation test of one fit, from batches of refits, and the interval that inverts it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from geejax.equations.status import LABELS, Status
from geejax.fitted.report import Report
from geejax.fitted.solved import Solved
from geejax.inference.covariances import Estimator
from geejax.inference.hypotheses import Hypothesis
from geejax.resampling import refits
from geejax.resampling.randomisation import Reallocation, Statistics, Tally, slack
from geejax.runtime.compiler import meanwhile
from geejax.runtime.runner import is_shared
from geejax.solver import cells
from geejax.solver.driver import Problem, Solver
from geejax.tensors.blocks import Data, Values, live_rows, occupied

TOLERANCE = 1e-10  # at most, so that equal statistics are seen to tie
COLLINEAR = 1e-11  # the least mean square of a direction, which is 1 in the real allocation
SLAB_NUMBERS, SLAB = 2**22, 2**13  # the most that the host holds, and the most refits
QUICK_NUMBERS = 2**22  # in all refits, below which they run sooner than they compile
FARTHEST = 1e3  # standard errors, beyond which a limit is taken as infinite
PRECISION = 1e-4  # of a limit, in standard errors
SEARCHED = 20  # about how many tests an interval takes


def _on_cells(problem: Problem) -> Problem:
    """The versions of a data set, reduced to the cells that hold in all of them."""
    data, wide = problem.data, []
    for block in data.blocks:
        side_by_side: Values = np.concatenate(block.x, 1)[None]
        wide.append(block._replace(x=side_by_side))
    if not all(map(is_shared, jax.tree.leaves(wide))):  # more than the mean's design differs
        return problem
    found = cells.find(problem.model, data._replace(blocks=tuple(wide)), problem.max_iter)
    return replace(problem, data=cells.reduced(problem.model, data, found))


def _flat_design(data: Data) -> tuple[Float[np.ndarray, "R p N"], Float[np.ndarray, " N"]]:
    """The places of all blocks in a row, and the share of the data's rows that each stands for."""
    designs, counts = [], []
    for block in data.blocks:
        x, count = np.asarray(block.x).swapaxes(1, 2), block.layout.counts
        designs.append(x.reshape(*x.shape[:2], -1))
        counts.append(np.ravel(live_rows(block._replace(weight=None)) if count is None else count))
    return np.concatenate(designs, 2), np.concatenate(counts) / sum(map(np.sum, counts))


def _rebased(data: Data) -> Data:
    """Each allocation in a working basis of its own, so that it starts as its own fit would."""
    design, share = _flat_design(data)
    gram = design * share @ design.swapaxes(1, 2)
    singular = np.linalg.eigvalsh(gram)[:, 0] < COLLINEAR
    lower = np.linalg.cholesky(np.where(singular[:, None, None], np.eye(gram.shape[1]), gram))
    root, blocks, reach = np.linalg.inv(lower), [], np.zeros(len(gram))
    for block in data.blocks:
        x: Values = root[:, None] @ block.x.reshape(*block.x.shape[:3], -1)
        blocks.append(block._replace(x=x.reshape(block.x.shape)))
        reach = np.maximum(reach, np.einsum("rtpn,rtpn->rtn", x, x).max((1, 2)) ** 0.5)
    fields: dict[str, Values] = {
        "basis": data.basis @ root.swapaxes(1, 2),
        "cobasis": lower.swapaxes(1, 2) @ data.cobasis,
        "constant": (root @ (design @ share)[..., None])[..., 0],
        "reach": reach,
        "singular": singular,
    }
    return data._replace(blocks=tuple(blocks), **fields)


class Limit(NamedTuple):
    value: float
    failed: int  # refits, in the last test that was made for it


@dataclass(frozen=True)
class PermutationTest:
    """`versions` are the data that the scheme's resamples choose from, cluster by cluster.

    The statistic of the `tested` coefficients is Wald's under the `estimator`, or without one the
    estimate. Every refit starts afresh, so that none depends on which allocation was the real one.
    """

    report: Report
    versions: Data
    scheme: Reallocation
    tested: Sequence[int]
    estimator: Estimator | None
    with_interval: bool

    @cached_property
    def _problem(self) -> Problem:
        own = self.report.solved.problem
        problem = replace(own, data=self.versions, tol=min(own.tol, TOLERANCE), repack=None)
        problem = problem if self.estimator and self.estimator.reads_rows else _on_cells(problem)
        nested = self.estimator and self.estimator.refits
        count = self.scheme.size * (1 + nested.count(len(self.scheme.slots)) if nested else 1)
        refits.check_refits(problem, count)
        work = count * problem.footprint * (SEARCHED if self.with_interval else 1)
        plan = problem.plan.sized(work, QUICK_NUMBERS)
        if self.with_interval:  # a chunk's padding, or an idle core, would cost in each test
            fits = self.scheme.size + 1
            plan = plan.with_chunks_of(2 * fits / plan.workers(), problem.footprint, fits)
        return replace(problem, plan=plan)

    @cached_property
    def _error(self) -> float:
        """The observed standard error, which sets the scale of ties and of the search."""
        error = (
            self.report.errors(None)[0, self.tested[0]] if self.report.solved.converged[0] else 0
        )
        return float(error) if 0 < error < np.inf else 1.0

    @property
    def _unit(self) -> float:
        return 1.0 if self.estimator else self._error

    @cached_property
    def _no_effect(self) -> Hypothesis:
        """That the tested coefficients are 0; or equal, if each arm has its own, as in 0 + arm."""
        data, size = self._problem.data, self.report.solved.part("all").stop
        design, share = _flat_design(data)
        change = design - design[:1]
        values, vectors = np.linalg.eigh((change * share @ change.swapaxes(1, 2)).sum(0))
        rows = vectors[:, values > 1e-12 * values[-1]].T @ np.asarray(data.cobasis)[0]
        if not 0 < len(rows) < len(self.tested):
            rows = np.eye(len(values))[list(self.tested)]
        return Hypothesis(np.pad(rows, [(0, 0), (0, size - len(values))]), np.zeros(len(rows)), [])

    def _with_offset(self, effect: float) -> Data:
        """With `effect` times the observed column. A test and its interval then share a kernel."""
        data, blocks = self._problem.data, []
        direction = effect * np.asarray(data.cobasis)[0, :, self.tested[0]]
        for block in data.blocks:
            offset: Values = np.einsum("p,tpnk->tnk", direction, block.x[0])[None]
            blocks.append(
                block._replace(offset=offset + (0 if block.offset is None else block.offset))
            )
        return data._replace(blocks=tuple(blocks)) if self.with_interval else data

    def _statistic(self, solved: Solved) -> Float[np.ndarray, " c"]:
        estimate = solved.estimates[:, self.tested[0]]
        if self.estimator is None:
            return estimate
        test = replace(self.report, solved=solved).wald(self._no_effect, self.estimator, "normal")
        return test.statistic if self.tested[1:] else np.sign(estimate) * np.sqrt(test.statistic)

    def _statistics(self, effect: float) -> tuple[float, Iterator[Statistics]]:
        """The observed statistic and the allocations', for the hypothesis of this effect."""
        versions, guess = self._with_offset(effect), self.report.solved.chosen_root
        exists = occupied(versions)[:1]

        def of_members(members: np.ndarray) -> Statistics:
            data = self.scheme.resampled(versions, self.scheme.resamples(exists, members))
            problem = replace(self._problem, data=_rebased(data), count=len(members))
            with meanwhile(lambda: self._statistic(Solved.blank(problem)), runs=False):
                solved = Solved(problem, Solver(problem, guess=guess).estimate())
            causes = np.where(
                solved.converged, "without a covariance", LABELS[solved.solution.status]
            )
            return Statistics(np.where(solved.converged, self._statistic(solved), np.nan), causes)

        most = int(np.clip(SLAB_NUMBERS // self._problem.footprint, 2, SLAB))
        return self.scheme.statistics(of_members, most)

    def tally(self) -> Tally:
        """The test of no effect. If the fit itself is separated, its statistic is infinite."""
        observed, slabs = self._statistics(0.0)
        if self.report.solved.solution.status[0] == Status.SEPARATED:
            sign = self.report.solved.estimates[0, self.tested[0]] if len(self.tested) == 1 else 1
            observed = math.copysign(math.inf, sign)
        return Tally.of(self.scheme, observed, slabs, unit=self._unit)

    def _margin(self, effect: float, level: float) -> tuple[float, int]:
        """1 − |T|/(its critical value), which is negative where the effect is rejected; and the
        number of failed refits. Unlike the p-value it has no steps, so its root is soon found."""
        observed, slabs = self._statistics(effect)
        sizes = np.concatenate([abs(slab.values) for slab in slabs])
        failed, extra = int(np.isnan(sizes).sum()), 0 if self.scheme.exact else 1
        is_tied = abs(sizes - abs(observed)) <= slack(observed, self._unit)  # at every effect
        allowed = math.floor((1 - level) * (len(sizes) + extra) + 1e-9) - extra - is_tied.sum()
        if allowed < failed or np.isnan(observed):
            return 1.0, failed
        critical = -np.partition(-np.nan_to_num(sizes[~is_tied], nan=np.inf), allowed)[allowed]
        return 1 - abs(observed) / max(critical, 1e-300), failed

    def limit(self, side: int, level: float) -> Limit:
        """The first rejected effect on one side of the estimate: Rabideau and Wang (2021)."""
        from scipy.optimize import brentq  # it is slow to import

        estimate, failures = self.report.solved.estimates[0, self.tested[0]], [0]

        @cache
        def margin(distance: float) -> float:
            if distance == 0:
                return 1.0
            value, failures[0] = self._margin(estimate + side * distance * self._error, level)
            return value

        near, far, least = 0.0, 2.0, 0.01
        while (value := margin(far)) >= 0:
            if far > FARTHEST:
                return Limit(side * math.inf, failures[0])
            growth = np.clip(1 / max(1 - value, 1e-9), 1, 4) * (1 + least)  # a little past the root
            near, far, least = far, far * growth, min(4 * least, 1)
        distance = brentq(margin, near, far, xtol=PRECISION)
        return Limit(float(estimate + side * distance * self._error), failures[0])
