"""Permutation tests, against reference values and against a loop of fits to permuted tables."""

import itertools
import pickle
import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from helpers import REFERENCE, RESEARCH, close
from hypothesis import given
from hypothesis import strategies as st
from samples.panels import panel

import geejax
from geejax import GeeError, GeeWarning
from geejax.resampling.randomisation import Permutation

WANTED = RESEARCH["permutation"]
TEN = pd.read_csv(REFERENCE / "trial.csv").query("id <= 10")
WEDGE = pd.read_csv(REFERENCE / "wedge.csv").query("cluster <= 6")
SIX = panel(6, 12, seed=3).eval("arm = 1 * (id < 2)").eval("w = 1 + id % 3").iloc[:-2]


def two_arms(data=TEN, formula="score ~ x + arm", **options):
    return geejax.gee(formula, data, groups="id", **options)


def wedge(data=WEDGE, formula="y ~ C(period) + treat", **options):
    return geejax.gee(formula, data, groups="cluster", family="binomial", **options)


def by_hand(data, statistic, variable="arm", groups="id", allocations=None):
    """The statistic of the data, and of each distinct exchange of the clusters' values."""
    own = data.groupby(groups)[variable].first()
    every = allocations or sorted(set(itertools.permutations(own)))
    tables = (data[groups].map(dict(zip(own.index, values, strict=True))) for values in every)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GeeWarning)
        return statistic(data), np.array([statistic(data.assign(**{variable: v})) for v in tables])


def agrees(result, observed, values):
    def chi_square(statistic):
        return statistic**2 if result._name == "z" else statistic

    assert (result.exact, result.reps, result.failed) == (True, len(values), 0)
    close(chi_square(result.statistic), observed, 1e-6)
    close(np.sort(chi_square(result._kept)), np.sort(values), 1e-6, 1e-8)
    close(result.p_value, np.mean(abs(values) >= abs(observed) * (1 - 1e-6)))


def test_the_reference_values():
    kinds, fit = ("estimate", "wald"), two_arms()
    close([fit.permutation_test("arm", statistic=k).p_value for k in kinds], WANTED["two_arms"])
    result = fit.permutation_test("arm", interval=True)
    close([result.conf_low, result.conf_high], WANTED["limits"], 1e-3)
    assert "p = 0.3889, from all 252 allocations" in repr(result)
    tests = [wedge().permutation_test("treat", period="period", statistic=k) for k in kinds]
    close([test.p_value for test in tests], WANTED["sequences"])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ arm * x", {"corr": "exchangeable", "cov": "md", "sampling_weights": "w"}),
        ("y ~ arm + x", {"corr": "ar1", "time": "t", "cov": "cr2", "weights": "w", "offset": "t"}),
        ("y ~ arm + x", {"scale": "~ arm", "scale_link": "log", "cov": "jackknife"}),
        ("y ~ arm + x", {"corr": geejax.pairs("~ both(arm)")}),
        ("y ~ I(arm.groupby(id).cumsum()) + t", {}),
        ("band ~ C(arm) + x", {"family": "ordinal"}),
    ],
)
@pytest.mark.filterwarnings("ignore::geejax.GeeWarning")
def test_each_allocation_is_the_fit_of_its_own_table(formula, options):
    def statistic(data):
        fit = two_arms(data, formula, tol=1e-10, **options)
        return fit.wald(np.eye(len(fit.coef))[fit.coef.index.str.contains("arm")]).statistic

    shuffled = SIX if "cumsum" in formula else SIX.sample(frac=1, random_state=0)
    result = two_arms(shuffled, formula, **options).permutation_test("arm")
    agrees(result, *by_hand(shuffled, statistic))


def test_the_dropout_model_follows_the_allocation():
    data, rng = panel(), np.random.default_rng(0)
    every = [np.arange(40) % 2, *rng.permuted(np.tile([0, 1], (5, 20)), axis=1)]
    options = {"time": "t", "dropout": "~ lag(left) * arm", "corr": "exchangeable", "tol": 1e-10}
    result = two_arms(data, "left ~ arm + t", **options).permutation_test("arm", allocations=every)

    def statistic(data):
        return two_arms(data, "left ~ arm + t", **options).wald("arm").statistic

    agrees(result, *by_hand(data, statistic, allocations=every))


def test_three_named_arms_within_strata():
    data = SIX.assign(arm=np.array(["c", "a", "b"])[SIX["id"] % 3], site=SIX["id"] > 2)
    every = [a + b for a, b in itertools.product(itertools.permutations("abc"), repeat=2)]
    fit = two_arms(data, "y ~ arm + x")
    wanted = by_hand(
        data, lambda d: two_arms(d, "y ~ arm + x").wald("arm").statistic, allocations=every
    )
    for strata in ("site", data["site"].map({True: "north", False: "south"})):
        agrees(fit.permutation_test("arm", strata=strata), *wanted)
    backward = pd.DataFrame(every + every[:3]).iloc[:, ::-1]  # repeats count once
    for listed in (every, backward, backward.T, [dict(enumerate(a)) for a in every]):
        agrees(pickle.loads(pickle.dumps(fit)).permutation_test("arm", allocations=listed), *wanted)


def test_nested_clusters_of_very_unequal_sizes():
    """Their designs differ widely, and a cell of least variance must be found despite rounding."""
    rng, sizes = np.random.default_rng(0), [3, 5, 700, 40, 2, 900, 12, 60, 7]
    cluster = np.repeat(np.arange(9), sizes)
    data = pd.DataFrame({"id": cluster, "arm": cluster % 2, "p": np.arange(len(cluster)) % 3})
    shared = rng.normal(size=(9, 1)) + rng.normal(size=(9, 3)) / 3
    data["y"] = shared[cluster, data["p"]] + rng.normal(size=len(data))
    options = {"corr": geejax.nested("p"), "tol": 1e-10}
    result = two_arms(data, "y ~ arm", **options).permutation_test("arm")
    agrees(
        result, *by_hand(data, lambda d: two_arms(d, "y ~ arm", **options).wald("arm").statistic)
    )


def test_a_mean_for_each_arm_tests_their_difference():
    usual, by_arm = (two_arms(formula=f"score ~ {terms} + x") for terms in ("arm", "0 + C(arm)"))
    close(by_arm.permutation_test("arm")._kept, usual.permutation_test("arm")._kept ** 2)


def test_a_wedge_on_cells_has_the_statistics_of_its_rows():
    cluster, period, _ = np.indices((4, 4, 12)).reshape(3, -1)
    rng, start = np.random.default_rng(1), np.array([1, 2, 3, 3])[cluster]
    data = pd.DataFrame({"cluster": cluster, "period": period, "start": start})
    data["y"] = rng.random(len(data)) < rng.uniform(0.2, 0.8, (4, 4))[cluster, period]
    data, options = data.iloc[3:], {"corr": "exchangeable", "tol": 1e-10}

    def fit(data):
        return wedge(data.eval("treat = 1 * (period >= start)"), "y ~ period + treat", **options)

    result = fit(data).permutation_test("treat", period="period", statistic="estimate")
    agrees(result, *by_hand(data, lambda d: fit(d).coef["treat"], "start", "cluster"))


def test_a_missing_cell_takes_its_planned_treatment():
    planned = WEDGE.groupby(["cluster", "period"])["treat"].first().unstack()
    first, last = planned.columns[[0, -1]]
    switch = planned.idxmax(axis=1).loc[1]
    assert first < switch < last
    listed = [planned.to_numpy()[list(order)] for order in itertools.permutations(range(6))]
    for period in (first, switch):
        is_lost = (WEDGE["cluster"] == 1) & (WEDGE["period"] == period)
        blank = wedge(WEDGE.assign(y=WEDGE["y"].mask(is_lost)))
        wanted = wedge(WEDGE[~is_lost]).permutation_test(
            "treat", period="period", allocations=listed
        )
        close(blank.permutation_test("treat", period="period").p_value, wanted.p_value)
    settled = wedge(WEDGE.query(f"cluster != 1 or period != {first}"))
    assert settled.permutation_test("treat", period="period").reps == wanted.reps
    with pytest.raises(GeeError, match=f"Cluster 1 has no row in period {switch}"):
        wedge(WEDGE[~is_lost]).permutation_test("treat", period="period")
    named = wedge(WEDGE.assign(wave=WEDGE["cluster"].map(planned.sum(axis=1)))[~is_lost])
    close(
        named.permutation_test("treat", period="period", sequence="wave")._kept,
        blank.permutation_test("treat", period="period")._kept,
    )
    with pytest.raises(GeeError, match="have one sequence, but not one 'treat'"):
        blank.permutation_test("treat", period="period", sequence=0 * WEDGE["cluster"])


def test_a_sequence_that_is_guessed_beside_its_switch_is_named():
    data = panel(4, 5).eval("treat = 1 * (t > id)").query("id != 1 or t != 2")
    with pytest.warns(GeeWarning, match="Cluster 1 has no row in a period beside a change"):
        two_arms(data, "y ~ t + treat").permutation_test("treat", period="t")


@pytest.mark.parametrize("statistic", ["wald", "estimate"])
@pytest.mark.parametrize("reps", [99, 1000])
def test_the_limits_are_where_the_test_begins_to_reject(statistic, reps):
    options = {"statistic": statistic, "reps": reps, "seed": 4}

    def fit(effect):
        return two_arms(formula="y ~ x + arm", family="binomial", offset=effect * TEN["arm"])

    result = fit(0).permutation_test("arm", interval=True, level=0.9, **options)
    for limit, outward in ((result.conf_low, -2e-3), (result.conf_high, 2e-3)):
        inside, outside = (
            fit(limit + s * outward).permutation_test("arm", **options) for s in (-1, 1)
        )
        assert outside.p_value <= 0.1 < inside.p_value


def test_too_few_allocations_give_infinite_limits():
    with pytest.warns(GeeWarning, match="15 allocations are too few to reject at 0.05"):
        result = two_arms(SIX, "y ~ arm + x").permutation_test("arm", interval=True)
    assert (result.conf_low, result.conf_high) == (-np.inf, np.inf)


def test_drawn_allocations_follow_the_seed_and_count_the_real_one():
    fit = two_arms()
    exact, drawn = fit.permutation_test("arm"), fit.permutation_test("arm", reps=251, seed=1)
    assert not drawn.exact
    close(drawn.p_value, (1 + (abs(drawn._kept) > abs(drawn.statistic) - 1e-7).sum()) / 252)
    close(drawn.p_value, exact.p_value, atol=0.1)
    shuffled = two_arms(TEN.sample(frac=1, random_state=0))
    close(shuffled.permutation_test("arm", reps=99, seed=1)._kept, drawn._kept[:99])
    assert fit.permutation_test("arm", reps=251, seed=2).p_value != drawn.p_value


@pytest.mark.filterwarnings("ignore:.*(events|separation):geejax.GeeWarning")
def test_separated_refits_count_as_extreme():
    data = panel(6, 12).assign(y=lambda d: 1 * ((d["id"] < 2) & (d["t"] < 3 + d["id"])))
    for arm, p in ((data["id"] % 2, 1.0), (1 * (data["id"] < 3), 0.4)):
        fit = two_arms(data.assign(arm=arm), "y ~ arm", family="binomial")
        with pytest.warns(GeeWarning, match=r"8 of 20 allocations failed \(8 separated\)"):
            result = fit.permutation_test("arm", statistic="estimate")
        assert (result.failed, result.p_value) == (8, p)  # 2·C(4, 1) put both in one arm
    assert result.statistic == np.inf
    assert "8 failed" in result.plot().axes[0].get_title()


def test_an_allocation_that_repeats_a_covariate_is_counted():
    fit = two_arms(SIX.eval("urban = id > 3"), "y ~ arm + urban")
    with pytest.warns(GeeWarning, match=r"1 of 15 allocations failed \(1 singular\)"):
        assert fit.permutation_test("arm").failed == 1


def test_equal_events_tie_at_zero():
    data = panel(6, 12).assign(y=lambda d: 1 * (d["t"] < 3 + d["id"] // 2))
    fit = two_arms(data, "y ~ arm", family="binomial")
    assert [fit.permutation_test("arm", statistic=s).p_value for s in ("wald", "estimate")] == [
        1,
        1,
    ]


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 1)), min_size=2, max_size=6))
def test_every_allocation_is_listed_once_and_drawn_evenly(clusters):
    observed, strata = np.array(clusters).T
    orders = map(list, itertools.permutations(range(len(strata))))
    wanted = {tuple(observed[order]) for order in orders if (strata[order] == strata).all()}
    scheme = Permutation(1000, 0, np.arange(len(strata)), observed, strata)

    def counted(shifts):
        return Counter(map(tuple, (observed + shifts) % scheme.n_sequences))

    assert counted(scheme.listed(np.arange(scheme.size))) == dict.fromkeys(wanted, 1)
    drawn = counted(scheme.drawn(np.random.default_rng(0), 200 * len(wanted)))
    assert set(drawn) == wanted
    assert 130 < min(drawn.values()) <= max(drawn.values()) < 270


@pytest.mark.parametrize(
    ("variable", "options", "cause"),
    [
        ("x", {}, "varies within cluster 0.*pass period="),
        ("x", {"period": SIX["t"] // 6}, "varies within cluster 0 in period 0"),
        ("w", {}, "Unknown variable of the formula"),
        ("arm", {"strata": "t"}, "strata='t' varies within cluster 0"),
        ("arm", {"strata": ["w", "arm"]}, "single allocation"),
        ("arm", {"allocations": [[1, 1, 0, 0, 0, 0]] * 2}, "single allocation"),
        ("arm", {"allocations": np.eye(6)}, "own allocation is not among"),
        ("arm", {"allocations": np.eye(5)}, "each of the 6 clusters"),
        ("arm", {"allocations": 2 * np.eye(6)}, "hold 2.0"),
        ("arm", {"allocations": np.eye(6), "strata": "w"}, "strata or allocations"),
        ("arm", {"statistic": "estimate"}, "one coefficient"),
        ("arm", {"interval": True}, "one coefficient"),
        ("arm", {"statistic": "score"}, "Unknown statistic"),
        ("arm", {"reps": 0}, "reps must be"),
    ],
)
def test_requests_that_make_no_sense_say_why(variable, options, cause):
    with pytest.raises(GeeError, match=cause):
        two_arms(SIX, "y ~ arm * x").permutation_test(variable, **options)


def test_a_term_that_reads_other_clusters_is_refused():
    with pytest.raises(GeeError, match="other clusters' rows"):
        two_arms(SIX, "y ~ arm.rank() + x").permutation_test("arm")
