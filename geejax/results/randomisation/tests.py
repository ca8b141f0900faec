"""Permutation and wild bootstrap tests of a fit: their options checked, and their results."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from geejax import limits
from geejax.data.formulas import syntax
from geejax.equations.status import Status
from geejax.errors import GeeError, between, choose, listing, unknown, warn, whole
from geejax.fitted import wild
from geejax.fitted.permutation import PermutationTest
from geejax.fitted.report import Report
from geejax.inference.covariances import Cov
from geejax.inference.hypotheses import Hypothesis, Statement
from geejax.packing.sample import Sample
from geejax.packing.versions import Repacker
from geejax.resampling.randomisation import WILD_WEIGHTS, Randomisation, Tally, Wild
from geejax.results.plots import figures
from geejax.results.randomisation.allocations import Allocations, Randomised

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class ResamplingTest:
    """A statistic, and its p-value among `reps` resamples, which are all there are if `exact`.

    A Wald statistic is z for one coefficient, and on the χ² scale for several. The resamples that
    `failed` count as extreme. The limits are NaN unless an interval was asked for.
    """

    statistic: float
    p_value: float
    exact: bool
    reps: int
    failed: int
    conf_low: float
    conf_high: float
    _title: str
    _name: str  # of the statistic
    _noun: str  # for the resamples
    _side: int
    _level: float
    _kept: np.ndarray = field(compare=False)

    def __repr__(self) -> str:
        p = f"{'one-sided ' * (self._side != 0 and self._name == 'z')}p = {self.p_value:.4g}"
        source = f"all {self.reps:,} {self._noun}"
        if not self.exact:
            error = math.sqrt(self.p_value * (1 - self.p_value) / self.reps)
            source = f"{self.reps:,} drawn {self._noun} (Monte Carlo error {error:.2g})"
        lines = [self._title, f"{self._name} = {self.statistic:.4g}, {p}, from {source}"]
        if not math.isnan(self.conf_low):
            ends = f"{self.conf_low:.4g} to {self.conf_high:.4g}"
            lines.append(f"{100 * self._level:g}% interval for the coefficient: {ends}")
        if self.failed:
            lines.append(f"{self.failed:,} of the {self._noun} failed, and count as extreme")
        return "\n".join(lines)

    def plot(self) -> "Figure":
        """A matplotlib histogram of the resamples' statistics, with the observed one marked."""
        failed = f", {self.failed:,} failed and are not shown" * bool(self.failed)
        title = f"{self._title}\np = {self.p_value:.3g}{failed}"
        marked = (self.statistic, self._side)
        return figures.null_distribution(self._kept, *marked, title, self._name, self._noun)


def _result(
    scheme: Randomisation,
    tally: Tally,
    words: tuple[str, str, str],
    side: int,
    interval: tuple[float, float, float] = (math.nan,) * 3,
) -> ResamplingTest:
    """`words` are a title, and names for the statistic and resamples. A level ends `interval`."""
    failed, (*ends, level) = tally.failures.total(), interval
    if failed:
        causes = listing(f"{count:,} {cause}" for cause, count in tally.failures.most_common())
        cure = ' A fit with penalty="firth" is never separated.' * ("separated" in tally.failures)
        warn(
            f"{failed:,} of {scheme.size:,} {words[2]} failed ({causes}). They count as extreme, "
            f"so the test holds but loses power.{cure}"
        )
    numbers = (tally.statistic, tally.p_value, scheme.exact, scheme.size, failed, *ends)
    return ResamplingTest(*numbers, *words, side, level, tally.kept)  # type: ignore[arg-type, call-arg]


def _draws(reps: int, seed: int) -> tuple[int, int]:
    return whole("reps", reps, 1, limits.RESAMPLES), whole("seed", seed, 0)


def _warn_if_opposite(report: Report, hypothesis: Hypothesis, statistic: float) -> None:
    above = report.wald(hypothesis._replace(side=1), None, "normal")
    if above.statistic[0] > 1 and above.sign[0] * statistic < 0:
        warn(
            "The wild bootstrap's statistic and the fit's estimate lie on opposite sides of the "
            "hypothesis. The fit under the hypothesis weighs the rows very differently, as when "
            'its correlation turns negative. Use permutation_test, or corr="independence".'
        )


def wild_test(
    report: Report,
    sample: Sample,
    statement: Statement,
    cov: Cov | None,
    weights: str,
    reps: int,
    seed: int,
) -> ResamplingTest:
    scheme = Wild(*_draws(reps, seed), sample.slots, choose("weights", weights, WILD_WEIGHTS))
    hypothesis, estimator = report.hypothesis(statement), report.estimator(cov)
    tally, is_joint = wild.test(report, hypothesis, estimator, scheme), len(hypothesis.matrix) > 1
    if (least := (1 if hypothesis.side else 2) / scheme.possibilities) > 0.05:
        warn(
            f"With {len(sample.slots)} clusters these weights give no p-value below {least:.3g}."
            + ' Use weights="webb".' * (weights != "webb")
        )
    if not is_joint and report.solved.converged[0]:
        _warn_if_opposite(report, hypothesis, tally.statistic)
    tested = statement if isinstance(statement, str) else listing(hypothesis.labels)
    title = f"Wild bootstrap test of {tested}, with {weights} weights and cov={estimator.name}"
    words = (title, "chi2" if is_joint else "z", "sets of weights")
    return _result(scheme, tally, words, 1 if is_joint else hypothesis.side)


def _coefficients(sample: Sample, variable: str) -> list[int]:
    """Those of all the terms that read a variable."""
    terms = sample.terms
    if variable not in terms.columns:
        raise unknown("variable of the formula", variable, terms.columns)
    reading = [t for t in terms.terms if any(variable in terms.factors[atom].reads for atom in t)]
    return sorted(j for term in reading for j in sample.names.terms.get(syntax.label(term), ()))


def _interval(test: PermutationTest, level: float, failed: int) -> tuple[float, float, float]:
    low, high = (test.limit(side, level) for side in (-1, 1))
    size, most = test.scheme.size, max(low.failed, high.failed)
    if math.isinf(low.value) or math.isinf(high.value):
        cause = f"{size:,} allocations are too few to reject at {1 - level:.3g}. Lower the level"
        cause += "." if test.scheme.exact else ", or raise reps."
        if size * (1 - level) >= 2 and most:
            cause = f"so many refits fail, {most:,} of {size:,} far out, that nothing is rejected."
        warn(f"The interval has an infinite limit: {cause}")
    elif most > failed:
        warn(f"At a limit {most:,} of {size:,} refits failed, which makes the interval wider.")
    return low.value, high.value, level


@dataclass(frozen=True)
class Trial:
    """A fit, with what it takes to fit it again under other allocations."""

    report: Report
    sample: Sample
    repacker: Repacker
    at_risk: Sample | None  # the rows of any dropout model

    def permutation_test(
        self,
        randomised: Randomised,
        statistic: str,
        cov: Cov | None,
        draws: tuple[int, int],
        level: float | None,
    ) -> ResamplingTest:
        """`draws` are the reps and the seed. With a `level` there is an interval."""
        report, sample, solved = self.report, self.sample, self.report.solved
        estimator = choose(
            "statistic", statistic, {"wald": report.estimator(cov), "estimate": None}
        )
        level = None if level is None else between("level", level, 0, 1)
        tested = _coefficients(sample, variable := randomised.variable)
        if len(tested) > 1 and (level or not estimator):
            what = "An interval" if level else "The estimate as a statistic"
            names = listing(np.array(report.names.mean)[tested])
            raise GeeError(f"{what} is of one coefficient, but {variable!r} has {names}.")
        if not solved.converged[0] and (level or solved.solution.status[0] != Status.SEPARATED):
            raise GeeError(
                f"The fit did not converge, so it has no {'interval' if level else 'test'}."
            )
        allocations = Allocations.of(sample, randomised, *_draws(*draws))
        versions = self.repacker.versions(sample, self.at_risk, allocations.versions)
        test = PermutationTest(report, versions, allocations.scheme, tested, estimator, bool(level))
        if math.isnan((tally := test.tally()).statistic):
            raise GeeError(
                "The observed statistic is undefined: its covariance is singular, or the fit does "
                'not converge from the usual start. Try another cov, or statistic="estimate".'
            )
        ends = _interval(test, level, tally.failures.total()) if level else (math.nan,) * 3
        title = f"Permutation test of {variable}" + (
            f", with cov={estimator.name}" if estimator else ""
        )
        name = "chi2" if len(tested) > 1 else "z" if estimator else "estimate"
        return _result(
            allocations.scheme, tally, (title, name, "allocations"), int(name == "chi2"), ends
        )
