"""Permutation and wild bootstrap tests of a stepped wedge, in new processes with no cache."""

import numpy as np
import peers
from numpy.testing import assert_allclose
from trials import CLUSTERS, PEOPLE, PERIODS, wedge_frame
from workloads import BINARY, Row, in_new_process, peak_of

import geejax

FORMULA, REPS, PEER_REPS = "y ~ C(period) + arm", 10_000, 40
SETUP = f"""import time, geejax, trials, warnings
warnings.simplefilter("ignore")
data = trials.wedge_frame({PEOPLE})
begun = time.perf_counter()
fit = geejax.gee({FORMULA!r}, data, groups="cluster", **{BINARY})
fitted = time.perf_counter()
"""
PERMUTE = 'fit.permutation_test("arm", period="period", reps={}, interval={})'


def _seconds(call, rounds=3):
    """The median times of a first fit, and of the call that follows it."""
    code = f"{SETUP}{call}\nprint(fitted - begun, time.perf_counter() - fitted)"
    return np.median([list(map(float, in_new_process(code).split())) for _ in range(rounds)], 0)


def _peer_seconds():
    """statsmodels' median time for a refit. Its first must agree with ours."""
    data, rng, seconds = wedge_frame(PEOPLE), np.random.default_rng(0), []
    arms = data["arm"].to_numpy().reshape(CLUSTERS, -1)
    cluster, wave = np.indices(arms.shape).reshape(2, -1)
    for _ in range(PEER_REPS):
        arm = rng.permutation(arms).ravel()
        x = np.c_[np.ones(len(data)), np.eye(PERIODS)[data["period"], 1:], arm]
        problem = peers.Problem(cluster, wave + 1, data["y"].to_numpy(), x, link="logit", **BINARY)
        answer = peers.statsmodels(problem)
        if not seconds:
            options = {"groups": "cluster", "moments": "liang-zeger", **BINARY}
            fit = geejax.gee(FORMULA, data.assign(arm=arm), **options)
            assert_allclose(fit.coef, answer.coef, atol=1e-4)
        seconds.append(answer.seconds)
    return np.median(seconds)


def permutations():
    test, interval = (_seconds(PERMUTE.format(REPS, wanted))[1] for wanted in (False, True))
    name, peer = f"{REPS:,} permutations", REPS * _peer_seconds()
    detail = f"{test:.1f} s, and {peer:,.0f} s at the pace of {PEER_REPS} refits"
    yield Row(name, "vs statsmodels", peer / test, 30, detail)
    detail = f"{interval:.1f} s and {test:.1f} s"
    yield Row(f"{name}, with the interval", "time over the test's", interval / test, 12, detail)
    few, many = (peak_of(SETUP + PERMUTE.format(reps, False)) for reps in (2 * REPS, 40 * REPS))
    detail = f"{many / 1e6:.0f} MB and {few / 1e6:.0f} MB"
    yield Row("20× the permutations", "peak over that of 20,000", many / few, 1.1, detail)


def wild():
    for hypothesis in ("arm = 0", "arm >= 0.2"):  # the second fits its null with an offset
        fit, test = _seconds(f"fit.wild_test({hypothesis!r})", 7)
        detail = f"{test:.2f} s and {fit:.2f} s"
        yield Row(
            f"9,999 wild draws, {hypothesis}", "time over a first fit's", test / fit, 1, detail
        )
    few, many = (peak_of(f"{SETUP}fit.wild_test('arm', reps={reps})") for reps in (10**5, 10**7))
    detail = f"{many / 1e6:.0f} MB and {few / 1e6:.0f} MB"
    yield Row("100× the wild draws", "peak over that of 100,000", many / few, 1.1, detail)


ALL = [permutations, wild]
