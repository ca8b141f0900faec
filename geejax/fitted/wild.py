"""The wild bootstrap's test of one fit: a fit under the hypothesis, and then draws in slabs."""

from dataclasses import replace

import numpy as np

from geejax.errors import GeeError
from geejax.fitted.report import Report, under_null
from geejax.fitted.solved import Solved
from geejax.inference.covariances import Estimator, Request
from geejax.inference.hypotheses import Hypothesis
from geejax.inference.wild import WildStatistic
from geejax.resampling.randomisation import Statistics, Tally, Wild
from geejax.runtime.compiler import meanwhile
from geejax.runtime.runner import shared
from geejax.tensors.blocks import occupied

SLAB_NUMBERS, SLAB = 2**21, 2**14  # the most in the scores of one launch, and the most draws
QUICK_NUMBERS = 2**27  # in all draws' scores, below which they run sooner than they compile


def test(report: Report, hypothesis: Hypothesis, estimator: Estimator, scheme: Wild) -> Tally:
    statistic = WildStatistic(estimator)
    statistic.check()
    report.solved.check(Request(estimator))
    p, exists = report.solved.p, occupied(report.solved.problem.data)
    numbers = exists.shape[1] * p
    most = int(np.clip(SLAB_NUMBERS // numbers, 2, SLAB))

    def tally(null: Solved) -> Tally:
        null = null if estimator.built_in else null.with_given_design()
        null, rows = replace(report, solved=null).conditioned(hypothesis.matrix, estimator)
        problem = null.problem if estimator.reads_rows else null.problem.by_cell
        plan = problem.plan.sized(
            scheme.size * numbers * p + 2**10 * problem.footprint, QUICK_NUMBERS
        )

        def of_members(members: np.ndarray) -> Statistics:
            count, weights = len(members), scheme.resamples(exists, members)
            draws = replace(problem, count=count, plan=replace(plan, chunk_size=count))
            (values,) = Solved(draws, null.solution).evaluate([statistic], shared(rows[0]), weights)
            return Statistics(values, np.full(count, "with a singular covariance"))

        return Tally.of(scheme, *scheme.statistics(of_members, most), hypothesis.side)

    with meanwhile(lambda: tally(Solved.blank(report.solved.gee.problem)), runs=False):
        null = under_null(report.solved, hypothesis)
    if not null.converged[0]:
        raise GeeError(
            "The fit under the hypothesis did not converge, so there is nothing to draw."
        )
    result = tally(null)
    if np.isnan(result.statistic):
        raise GeeError(
            f"The statistic is undefined: the {estimator.name} covariance of the hypothesis is "
            "singular. Test fewer equations than there are clusters, or use another cov."
        )
    return result
