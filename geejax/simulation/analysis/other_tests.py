"""Score, wild bootstrap and permutation tests of a study's replicates, in batches of refits."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import product

import jax
import numpy as np
from jaxtyping import Array, Float

from geejax.equations.status import LABELS
from geejax.errors import GeeError, choose, several
from geejax.fitted.report import Report, under_null
from geejax.inference import degrees
from geejax.inference.covariances import Estimator, Request
from geejax.inference.hypotheses import Hypothesis
from geejax.inference.pieces import Pieces
from geejax.inference.wild import WildStatistic
from geejax.resampling.randomisation import (
    OBSERVED,
    WILD_WEIGHTS,
    Permutation,
    Randomisation,
    Statistics,
    Tally,
    Wild,
)
from geejax.runtime.plan import Plan
from geejax.runtime.runner import Lazy, shared
from geejax.simulation.analysis import batches, findings
from geejax.simulation.analysis.bound import BoundAnalysis, LabelledTest
from geejax.simulation.analysis.findings import Finding, Labels
from geejax.simulation.analysis.requests import TestKind, name_of, permutation, wild
from geejax.simulation.draws.generator import Draws
from geejax.tensors.blocks import occupied

PValues = Iterator[tuple[LabelledTest, str, str, Float[np.ndarray, " R"]]]  # with its cov and df


def _members(scheme: Randomisation, count: int) -> np.ndarray:
    """The observed resample, then the scheme's. Repeats of the last fill up to `count`."""
    return np.minimum(np.arange(count), scheme.size) + OBSERVED


def _p_value(
    scheme: Randomisation, values: np.ndarray, hypothesis: Hypothesis, unit: float = 1.0
) -> float:
    """From the statistics of `_members`: signed for one equation, and χ² for several."""
    resampled = Statistics(values[1 : 1 + scheme.size], np.zeros(scheme.size, str))
    side = 1 if len(hypothesis.matrix) > 1 else hypothesis.side
    return (
        np.nan
        if np.isnan(values[0])
        else Tally.of(scheme, values[0], [resampled], side, unit).p_value
    )


@dataclass(frozen=True)
class _EachWild:
    statistic: WildStatistic

    def __call__(self, null: Pieces, rows: Array, weights: Float[Array, "B K"]) -> Array:
        return jax.vmap(partial(self.statistic, null, rows))(weights)


@dataclass(frozen=True)
class _Batch:
    """Some replicates under one working correlation."""

    bound: BoundAnalysis
    working: int
    numbers: np.ndarray
    draws: Draws
    report: Report
    plan: Plan

    @property
    def tests(self) -> Sequence[LabelledTest]:
        return self.bound.estimands[self.working].tests

    def by_score(self) -> PValues:
        references = several(self.bound.analysis.df)
        for test in self.tests:
            null = cache(partial(under_null, self.report.solved, test.hypothesis))
            for cov, df in product(self.bound.estimators, references):
                found = self.report.score_at(null, test.hypothesis, cov, degrees.resolve(df))
                yield test, cov.name, str(df), found.p_value

    def by_wild(self, kind: wild) -> PValues:
        solved, weights = self.report.solved, WILD_WEIGHTS[kind.weights]
        exists = np.broadcast_to(
            e := occupied(solved.problem.data), (len(self.numbers), e.shape[1])
        )
        seeds = map(self.bound.padded.seed_of, self.numbers)
        schemes = [
            Wild(kind.reps, seed, np.flatnonzero(row), weights)
            for seed, row in zip(seeds, exists, strict=True)
        ]
        count = 1 + max(scheme.size for scheme in schemes)

        def drawn(rows: np.ndarray) -> np.ndarray:
            return np.array(
                [schemes[r].resamples(exists, _members(schemes[r], count)) for r in rows]
            )

        weight = 1 + count * exists.shape[1] * solved.p / solved.problem.footprint
        for test in self.tests:
            null, functions = under_null(solved, test.hypothesis), []
            for cov in self.bound.estimators:
                WildStatistic(cov).check()
                null.check(Request(cov))
                functions.append(_EachWild(WildStatistic(cov)))
            rows = any(cov.reads_rows for cov in self.bound.estimators)
            extra = (shared(test.hypothesis.matrix[:, : solved.p]), Lazy(drawn))
            statistics = null.evaluate(functions, *extra, weight=weight, reads_rows=rows)
            for cov, values in zip(self.bound.estimators, statistics, strict=True):
                p = [_p_value(*pair, test.hypothesis) for pair in zip(schemes, values, strict=True)]
                yield test, cov.name, "", np.where(null.converged, p, np.nan)

    def _permutable(self, variable: str) -> tuple[list[str], list[LabelledTest]]:
        """The covariates that move with a variable, and the hypotheses that it has no effect."""
        bound, padded = self.bound, self.bound.padded
        choose("covariate", variable, dict.fromkeys(padded.names))
        self.report.of_gee("A permutation test", "Use geejax.wild().")
        if np.isnan(padded.setting.roster.sequences).any():
            raise GeeError("Clusters cannot exchange sequences that leave some periods unmeasured.")
        sources = (variable, "since") if variable == "arm" else (variable,)
        moved = [
            n
            for n in padded.names
            if n in sources or n.startswith(tuple(f"C({s})[" for s in sources))
        ]
        reading = np.array([bool({*moved} & {*reads}) for reads in bound.mean.reads])
        coding = bound.options.model.family.coding(len(reading))
        others = np.ones(self.report.solved.part("all").stop, bool)
        others[: coding.shape[1]] = abs(coding).sum(0) @ reading == 0
        tests = [
            t
            for t in self.tests
            if not (t.hypothesis.matrix[:, others].any() or t.hypothesis.values.any())
        ]
        if not tests:
            raise GeeError(
                f"A permutation of {variable!r} needs a hypothesis such as '{variable} = 0'."
            )
        return moved, tests

    def _allocations(
        self, kind: permutation, grids: Sequence[np.ndarray]
    ) -> tuple[list[Permutation], np.ndarray]:
        """Each replicate's scheme, and for each allocation whose sequence each cluster gets."""
        own, slots = self.bound.padded.setting.shape[1], grids[0].shape[1]
        schemes, givers = [], []
        for number, *rows in zip(self.numbers, *grids, strict=True):
            _, firsts, observed = np.unique(np.hstack(rows)[:own], True, True, axis=0)
            seed, clusters = self.bound.padded.seed_of(number), np.arange(own)
            schemes.append(Permutation(kind.reps, seed, clusters, observed.ravel(), 0 * clusters))
            givers.append(firsts)
        count = 1 + max(scheme.size for scheme in schemes)
        if count == 2 and schemes[0].exact:
            raise GeeError(f"All clusters have one {kind.variable!r}, so nothing can be permuted.")
        sources = np.tile(np.arange(slots, dtype=np.int32), (len(schemes), count, 1))
        for source, scheme, firsts in zip(sources, schemes, givers, strict=True):
            shifts = scheme.resamples(np.ones((1, own), bool), _members(scheme, count))
            source[:, :own] = firsts[(shifts + scheme.observed) % len(firsts)]
        return schemes, sources

    def by_permutation(self, kind: permutation) -> PValues:
        (moved, tests), padded = self._permutable(kind.variable), self.bound.padded
        if kind.statistic == "estimate" and any(len(t.hypothesis.matrix) > 1 for t in tests):
            raise GeeError(
                "The estimate as a statistic is of one coefficient, not of a joint test."
            )
        values, shape = shared(padded.known) | self.draws.covariates, self.draws.y.shape
        grids = [np.broadcast_to(values[n], shape).reshape(-1, *padded.shape[::-1]) for n in moved]
        schemes, sources = self._allocations(kind, grids)
        refitted, total = batches.with_drawn(self.bound, moved), len(sources) * sources.shape[1]
        covs: Sequence[Estimator | None] = (
            self.bound.estimators if kind.statistic == "wald" else [None]
        )
        step, asked, parts = batches.size(refitted, total), list(product(tests, covs)), []
        for start in range(0, total, step):
            pairs = np.minimum(np.arange(start, start + step), total - 1)
            owner, member = np.divmod(pairs, sources.shape[1])
            draws = jax.tree.map(lambda a, owner=owner: a[owner], self.draws)
            for name, grid in zip(moved, grids, strict=True):
                draws.covariates[name] = grid[owner[:, None], sources[owner, member]].reshape(
                    step, -1
                )
            report = batches.fitted(refitted, self.working, draws, self.plan)
            parts.append([_statistic(report, test.hypothesis, cov) for test, cov in asked])
        statistics = np.hstack(parts)[:, :total].reshape(len(asked), *sources.shape[:2])
        for (test, cov), values in zip(asked, statistics, strict=True):
            unit = 1.0 if cov else np.abs(np.nan_to_num(values)).mean()
            p = [
                _p_value(*pair, test.hypothesis, unit) for pair in zip(schemes, values, strict=True)
            ]
            yield test, cov.name if cov else "", "", np.array(p)

    def by(self, kind: TestKind) -> PValues:
        if isinstance(kind, permutation):
            return self.by_permutation(kind)
        return self.by_wild(kind) if isinstance(kind, wild) else self.by_score()


def _statistic(report: Report, hypothesis: Hypothesis, cov: Estimator | None) -> np.ndarray:
    """Wald's, signed if it is of one equation; or with no `cov` the estimate."""
    solved = report.solved
    rows = hypothesis.matrix[:, : solved.part("all").stop]
    with np.errstate(all="ignore"):
        values = solved.estimates @ rows[0]
        if cov is not None:
            squared = report.wald(hypothesis._replace(matrix=rows, side=0), cov, "normal").statistic
            values = squared if len(rows) > 1 else np.sign(values) * np.sqrt(squared)
    return np.where(solved.converged, values, np.nan)


def of(bound: BoundAnalysis, replicates: range, plan: Plan) -> list[Finding]:
    """All of an analysis's tests but Wald's."""
    kinds = [kind for kind in several(bound.analysis.test) if kind != "wald"]
    parts: dict[Labels, list[tuple[np.ndarray, np.ndarray]]] = defaultdict(list)
    for numbers, draws in batches.drawn(bound, replicates, plan) if kinds else ():
        for w, working in enumerate(bound.estimands):
            report = batches.fitted(bound, w, draws, plan)
            batch, status = (
                _Batch(bound, w, numbers, draws, report, plan),
                report.solved.solution.status,
            )
            for kind in kinds:
                for test, cov, df, p in batch.by(kind):
                    labels = Labels(
                        working.name, cov, df, name_of(kind), "", test.label, test.metric
                    )
                    parts[labels].append((p, LABELS[status]))
    found, alpha = [], bound.analysis.alpha
    for labels, pairs in parts.items():
        p, status = (np.concatenate(each)[: len(replicates)] for each in zip(*pairs, strict=True))
        found.append(
            Finding(labels, findings.completed({"p_value": p}, np.nan, 0.5, alpha), status)
        )
    return found
