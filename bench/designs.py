"""A study of a binary stepped wedge, beside single fits of it and a larger wedge."""

from dataclasses import replace
from functools import partial

from trials import CLUSTERS, PEOPLE, PERIODS, STRUCTURES, wedge_fit, wedge_frame
from workloads import Row, timed

import geejax

REPS = 1000
DESIGN = geejax.Design(
    clusters=CLUSTERS,
    periods=PERIODS,
    size=PEOPLE,
    schedule="stepped-wedge",
    family="binomial",
    corr=STRUCTURES["nested"],
    corr_coef=[0.025, 0.05],
    coef={"Intercept": -0.7, "period": -0.05, "arm": -0.4},
)
ANALYSIS = geejax.Analysis(
    formula="~ C(period) + arm", corr=DESIGN.corr, cov="md", df="k-p", hypotheses="arm = 0"
)


def _timed(design, reps):
    study = geejax.Study(design, ANALYSIS, reps=reps)
    table, cold, warm = timed(partial(study.run, progress=False), 2)
    power = table[table["metric"] == "power"].iloc[0]
    assert power["failed"] == 0
    assert abs(power["value"] - study.analytic_power()["power"].item()) < 0.1
    return cold, warm


def wedge_study():
    cold, warm = _timed(DESIGN, REPS)
    looped = REPS * wedge_fit(wedge_frame(PEOPLE), DESIGN.corr)[1]
    detail = f"{warm:.1f} s ({cold:.1f} s with compiling) and {looped:.1f} s"
    yield Row(
        f"study of {REPS:,} stepped wedges", "time over gee's fits", warm / looped, None, detail
    )
    larger = 10 * _timed(replace(DESIGN, size=10 * PEOPLE), REPS // 10)[1]
    detail = f"{1e3 * larger / REPS:.1f} ms and {1e3 * warm / REPS:.1f} ms a replicate"
    yield Row("that study, 10× the people", "time over the base's", larger / warm, 13, detail)
