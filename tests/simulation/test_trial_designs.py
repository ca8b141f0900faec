"""Trial designs as users state them."""

import numpy as np
import pytest
from dense.designs import STRUCTURES

import geejax
from geejax import Design, GeeError, GeeWarning, Study
from geejax.simulation.design.grid import settings
from geejax.simulation.study import labels

WEDGE = {"clusters": 12, "periods": 3, "size": 4, "schedule": "stepped-wedge", "coef": {"arm": 0.5}}
STUDY_FILE = """
[design]
clusters = 6
size = 4
schedule = [[0, 1, 1], [0, nan, 1], [0, 0, 1]]
cohort = true
size_cv = [0, 0.3]
corr = [{ nested = "period" }, { proportional_decay = ["period", "person"] }]
corr_coef = [[0.05, 0.1], [0.1, 0.2]]
dropout = { Intercept = -2, "lag(y)" = [0, 0.5] }
coef = { arm = 1 }
"""


def test_schedules():
    def arms(schedule):
        (setting,) = settings(Design(**WEDGE | {"schedule": schedule, "periods": 4, "size": 1}))
        return setting.fixed["arm"].T[:4].tolist()

    assert arms("stepped-wedge") == [[0, 1, 1, 1], [0, 0, 1, 1], [0, 0, 0, 1], [0, 1, 1, 1]]
    assert arms("crossover") == [[0, 1, 0, 1], [1, 0, 1, 0]] * 2
    assert arms("parallel") == [[0] * 4, [1] * 4] * 2


def test_a_file_states_a_grid_whose_labels_tell_it_apart(tmp_path):
    (path := tmp_path / "study.toml").write_text(STUDY_FILE)
    (design,) = Study.from_toml(path).designs
    every = settings(design)
    table = labels.of([design], every)
    varied = [name for name in table if table[name].nunique(dropna=False) > 1]
    assert varied == ["size_cv", "true_corr", "corr_coef", "dropout_lag(y)"]
    assert len(table.drop_duplicates()) == len({own.key for own in every}) == 16
    assert every[0].roster.used.sum(0).tolist() == [12, 8, 12] * 2


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"periods": 2}, "confounded with period"),
        ({"schedule": [[0, 1, np.nan], [0, np.nan, 0]]}, "confounded with period"),
        ({"schedule": [[0, 1], [0, 0]]}, "2 columns, but periods is 3"),
        ({"schedule": "steped-wedge"}, "Did you mean 'stepped-wedge'"),
        ({"periods": None}, "needs the number of periods"),
        ({"corr": STRUCTURES["nested"]}, "2 numbers.*same cluster, same period"),
        ({"corr": STRUCTURES["decay"], "rho": 0.1}, "as corr_coef"),
        ({"corr": STRUCTURES["block_exchangeable"], "corr_coef": [0.1] * 3}, "cohort=True"),
        ({"corr": "ar1", "size": 1000}, "correlation of each pair"),
        ({"dropout": {"lag(z)": 1}}, "Unknown covariate"),
        ({"corr": geejax.nested("ward"), "corr_coef": [0.1, 0.2]}, "corr reads 'ward'"),
        ({"trials": 5}, "binomial"),
        ({"family": "binomial", "trials": 2.5}, "whole number"),
        ({"exposure": 2}, "log link"),
        ({"size_cv": -1}, "size_cv"),
    ],
)
def test_bad_designs(change, cause):
    with pytest.raises(GeeError, match=cause):
        Design(**WEDGE | change)


def test_a_label_cannot_hide_a_column():
    with pytest.warns(GeeWarning, match="own column 'rho'"):
        Design(**WEDGE, labels={"rho": "low"})
