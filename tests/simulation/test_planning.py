"""Settings share kernels by padding, which changes none of their results."""

import io
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, drawn
from samples.released import COEF, STUDIES

import geejax
from geejax import Analysis, Design, Study
from geejax.runtime.plan import Effort, Plan
from geejax.simulation.design.grid import settings
from geejax.simulation.design.padded import PaddedSetting
from geejax.simulation.design.room import Room
from geejax.simulation.study import planning, progress

GRID = Design(clusters=[8, 12], size=[3, 5], rho=0.2, coef=COEF)


def rooms(study):
    return {assigned.room for assigned in study._start(Plan(), None).assignments}


@pytest.mark.parametrize("name", STUDIES)
def test_a_padded_setting_draws_what_it_draws_alone(name):
    design = STUDIES[name][0]
    larger = {"clusters": 9, "size": design.size + (2 if design.size > 1 else 0)}
    larger |= {} if design.dropout else {"dropout": 0.1}
    setting, other = settings(design) + settings(replace(design, **larger))
    padded = PaddedSetting(setting, 3, Room([setting, other]))
    found = padded.generator().draws(range(4), Plan(effort=Effort.QUICK))
    alone, own = drawn(design, 4, seed=3), padded.flat(np.ones((1, 1), bool), False)
    seen = np.ones(alone.y.shape, bool) if alone.mask is None else alone.mask
    assert not own.all() and np.array_equal(found.mask[:, own], seen)
    close(found.y[:, own][seen], alone.y[seen], 1e-9)


@pytest.mark.parametrize(
    "design, analysis",
    [
        (
            replace(GRID, family=[geejax.negative_binomial(t) for t in (1, 4)], dropout=[0, 0.2]),
            Analysis(corr="ar1", cov=["md", "kc"], df=["k-p", "satterthwaite"]),
        ),
        (
            replace(GRID, periods=3, size=[6, 9], size_cv=[0, 0.3], schedule="stepped-wedge"),
            Analysis(corr=geejax.nested("period"), moments="maee", cov="md", df="k-p"),
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:In this schedule more clusters")
def test_a_setting_has_the_same_replicates_in_a_grid_as_alone(design, analysis):
    study = Study(design, analysis, reps=4)
    assert len(rooms(study)) == 1
    last = {name: getattr(design, name) for name in ("family",) if design.periods is None}
    first = {"clusters": 8, "size": design.size[0], "size_cv": 0, "dropout": 0}
    alone = replace(design, **first, **{name: values[0] for name, values in last.items()})
    wanted = Study(alone, analysis, reps=4).replicates()["value"]
    close(study.replicates()["value"][: len(wanted)], wanted)


def test_numbers_compile_nothing_new(compilations):
    def study(theta, sd, slope, dropout):
        design = replace(
            GRID,
            family=geejax.negative_binomial(theta),
            covariates={"x": f"normal(0, {sd}) per cluster"},
            coef={"Intercept": 1, "arm": slope, "x": 0.1},
            dropout=dropout,
        )
        return Study(design, Analysis(cov="md"), reps=4)

    study(2, 1, 0.2, 0.1).run()
    compilations.clear()
    study(3, 0.5, [0, 0.1], [0, 0.2]).run(), study(3, 1, 0, 0.2).replicates()
    assert not compilations


def test_long_runs_get_their_own_shapes_and_more_settings_add_no_rooms():
    short, long = (Study(GRID, Analysis(), reps=reps) for reps in (10, 10**9))
    assert [len(rooms(study)) for study in (short, long)] == [1, 4]
    efforts = [study._start(Plan(), None).assignments[0].effort for study in (short, long)]
    assert efforts == [Effort.QUICK, Effort.FULL]
    wide = replace(GRID, clusters=[10, 40, 160], size=[4, 12], rho=[0.1, 0.2, 0.3])
    tripled = replace(wide, rho=np.arange(1, 10) / 20)
    once, thrice = (
        len(rooms(Study(design, Analysis(), reps=20_000))) for design in (wide, tripled)
    )
    assert 1 < once == thrice < 6


def test_very_many_shapes_start_from_few_rooms():
    design = replace(GRID, clusters=list(range(4, 300)), size=2)
    assert 1 < len(rooms(Study(design, Analysis(), reps=10**8))) <= planning.MOST_ROOMS


def test_the_time_left_follows_the_work_and_forgets_the_compiler(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])
    monkeypatch.setattr("sys.stderr", screen := io.StringIO())
    meter = progress.ProgressBar([1.0, 9.0], 100, [20, 0], shown=True)
    for seconds in (60, 2, 2, 2):  # a unit of work takes a tenth of a second
        now[0] += seconds
        meter.update(0, 20)
    meter.bar.close()
    close(meter.seconds_left(), 90)
    assert " 10%|" in screen.getvalue()
    assert "100 of 200 replicates, 1 of 2 settings" in screen.getvalue()
    assert "01:30 left" in screen.getvalue()


def test_a_mask_can_be_drawn_from_a_distribution():
    covariates = {"mask": "bernoulli(0.8)", "x": "normal(5, 1)"}
    draws = drawn(Design(clusters=50, size=4, coef=COEF, covariates=covariates), 50)
    close([draws.mask.mean(), draws.covariates["x"].mean()], [0.8, 5], atol=0.04)


def test_a_correlation_that_counts_rows_sees_no_padding_between_them():
    def by_position(alpha, t):
        return jnp.where(
            abs(jnp.arange(len(t))[:, None] - jnp.arange(len(t))[None]) == 1, alpha[0], 0
        )

    analysis = Analysis(corr=geejax.Correlation(by_position, start=[0.0]))
    alone, grid = (
        Study(replace(GRID, clusters=12, periods=2, size=size), analysis, reps=3).replicates()[
            "value"
        ]
        for size in (2, [2, 3])
    )
    close(grid[: len(alone)], alone)
