"""Whole studies as papers run them: dozens of settings, 1,000 replicates each, in a new process.

python bench/grids.py NAME runs one, and prints its seconds, compilations and peak bytes.
"""

import os
import subprocess
import sys
import time
import warnings
from dataclasses import replace
from itertools import product
from pathlib import Path

import jax.monitoring
import numpy as np
import peers
from peers import Problem
from workloads import Row, latent

import geejax
from geejax import Analysis, Design

REPS, PEER_FITS = 1000, 4
TESTS = {"cov": ["robust", "kc", "md", "fg"], "df": "k-p"}


def visits():
    """A longitudinal trial with a drawn covariate, under three working correlations."""
    designs = [
        Design(
            clusters=[12, 24, 48],
            size=[4, 8],
            family=family,
            corr="ar1",
            rho=[0.2, 0.4, 0.6],
            covariates={"x": "normal(0, 1) per cluster"},
            coef={"Intercept": 0, "arm": 0, "time": 0.05, "x": 0.2, "arm:time": [0, 0.1]},
        )
        for family in ("gaussian", "binomial")
    ]
    return designs, Analysis(corr=["independence", "exchangeable", "ar1"], **TESTS)


def parallel():
    """A binary cluster trial with unequal clusters."""
    design = Design(
        clusters=[10, 20, 30],
        size=[25, 100],
        size_cv=[0, 0.4, 0.8],
        family="binomial",
        rho=[0.01, 0.05],
        coef={"Intercept": -1, "arm": [0, 0.5]},
    )
    return [design], Analysis(corr="exchangeable", **TESTS)


def wedges():
    """Binary stepped wedges, by matrix-adjusted equations."""
    design = Design(
        clusters=[12, 24],
        periods=[4, 5],
        size=[20, 50],
        schedule="stepped-wedge",
        family="binomial",
        corr=geejax.nested("period"),
        corr_coef=[[0.01, 0.02], [0.025, 0.05]],
        coef={"Intercept": -0.8, "period": -0.1, "arm": [0, -0.5]},
    )
    model = {"formula": "~ C(period) + arm", "corr": design.corr, "moments": "maee"}
    return [design], Analysis(**model, **TESTS, hypotheses="arm = 0")


def counts():
    """Overdispersed counts with dropout, under two working correlations."""
    design = Design(
        clusters=[20, 40, 80],
        size=[4, 6],
        family="poisson",
        scale=[1, 2],
        rho=0.3,
        dropout=[0, 0.05, 0.15],
        coef={"Intercept": 1, "arm": 0, "time": 0.05, "arm:time": [0, -0.05]},
    )
    return [design], Analysis(corr=["exchangeable", "ar1"], **TESTS)


def cohorts():
    """Normal outcomes in closed cohorts, on two schedules."""
    design = Design(
        clusters=[12, 18, 24],
        periods=4,
        size=[10, 30],
        schedule=["stepped-wedge", "crossover"],
        cohort=True,
        corr=geejax.block_exchangeable("period", "person"),
        corr_coef=[[0.05, 0.025, 0.4], [0.1, 0.05, 0.6]],
        coef={"Intercept": 0, "period": 0.1, "arm": [0, 0.25]},
    )
    model = {"formula": "~ C(period) + arm", "corr": design.corr}
    return [design], Analysis(**model, **TESTS, hypotheses="arm = 0")


def adjusted():
    """A cluster trial that adjusts for a covariate of each person, so that no two rows agree."""
    design = Design(
        clusters=[10, 20, 30],
        size=[20, 40],
        size_cv=[0, 0.3],
        covariates={"age": "normal(0, 1)"},
        rho=[0.02, 0.05, 0.1],
        coef={"Intercept": 0, "age": 0.3, "arm": [0, 0.3]},
    )
    return [design], Analysis(corr="exchangeable", **TESTS)


def _problem(clusters, periods, people, columns, family, corr, seed):
    """Data of a setting's shape, for a peer."""
    rng, shape = np.random.default_rng(seed), (clusters, periods * people)
    cluster, row = np.indices(shape)
    arm, period = cluster % 2, row // people
    by_name = {
        "trend": [1, arm, period, arm * period],
        "x": [rng.normal(size=(clusters, 1))],
        "arm": [1, arm],
        "age": [rng.normal(size=shape)],
        "steps": [*(period == t for t in range(periods)), period > cluster % max(periods - 1, 1)],
    }
    x = np.stack([a + np.zeros(shape) for name in columns for a in by_name[name]], -1)
    z = latent(shape, rng) + (people > 1) * 2 * rng.normal(size=shape)
    y, link = {
        "gaussian": (z, "identity"),
        "binomial": (1.0 * (z > 0.3), "logit"),
        "poisson": (1.0 * rng.poisson(np.exp(1 + 0.4 * z)), "log"),
    }[family]
    return Problem.of(y, x, family=family, link=link, corr=corr)


def _peer(grid):
    """Seconds for the faster peer to fit one replicate, on average over the grid's shapes.

    It neither draws nor corrects for small samples, and with periods its correlation is simpler.
    """
    clusters, periods, people, columns, families, corrs = SHAPES[grid]
    axes = list(product(clusters, periods, people, [columns], families, corrs))
    problems = [_problem(*one, seed) for seed in range(PEER_FITS + 1) for one in axes]
    is_long = people != [1]  # statsmodels is then far quicker than geepack
    answers = list(map(peers.statsmodels, problems)) if is_long else peers.geepack(problems)
    return len(corrs) * np.mean([answer.seconds for answer in answers[len(axes) :]])


def _process(name, *arguments):
    """The seconds, compilations, peak bytes and settings of a new process with no cache."""
    unset = ("GEEJAX_CACHE", "JAX_COMPILATION_CACHE_DIR")
    environment = {key: value for key, value in os.environ.items() if key not in unset}
    command = [sys.executable, __file__, name, *arguments]
    output = subprocess.check_output(command, env=environment | {"GEEJAX_QUIET": "1"}, timeout=1800)
    return map(float, output.split())


def grids():
    for grid, target in TARGETS.items():
        name, before = grid.__name__, _peer(grid)
        seconds, compilations, peak, count = _process(name)
        theirs = (before + _peer(grid)) / 2 * count * REPS
        peer = "geepack" if SHAPES[grid][2] == [1] else "statsmodels"
        detail = f"{seconds:.1f} s and {theirs:.0f} s; {compilations:.0f} compilations"
        yield Row(f"{name}, {count:.0f} settings", f"vs {peer}", theirs / seconds, target, detail)
        yield Row(name, "compilations over 15", compilations / 15, 1, f"{compilations:.0f}")
        yield Row(name, "peak over 1.5 GB", peak / 1.5e9, 1, f"{peak / 1e9:.2f} GB")


def tripled():
    """Three times the settings, by more values of the intercept."""
    for name in ("visits", "parallel", "wedges"):
        (_, once, peak, _), (_, thrice, larger, _) = _process(name), _process(name, "3")
        name = f"{name}, 3× the settings"
        yield Row(
            name, "compilations over the grid's", thrice / once, 1, f"{thrice:.0f} and {once:.0f}"
        )
        yield Row(name, "peak over the grid's", larger / peak, 1.2, f"{larger / 1e9:.2f} GB")


def _run(name, copies="1"):
    compilations = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compilations.append("backend_compile" in event)
    )
    begun = time.perf_counter()
    designs, analysis = globals()[name]()
    if shifts := [0.05 * copy for copy in range(1, int(copies))]:
        levels = [design.coef["Intercept"] + np.array([0, *shifts]) for design in designs]
        designs = [
            replace(d, coef=d.coef | {"Intercept": a}) for d, a in zip(designs, levels, strict=True)
        ]
    table = geejax.Study(designs, analysis, reps=REPS, seed=1).run()
    seconds = time.perf_counter() - begun
    count = len(table.iloc[:, : table.columns.get_loc("working")].drop_duplicates())
    peak = next(
        line for line in Path("/proc/self/status").read_text().splitlines() if "VmHWM" in line
    )
    print(seconds, sum(compilations), 1024 * int(peak.split()[1]), count)


TARGETS = {visits: 20, parallel: 40, wedges: 30, counts: 15, cohorts: 15, adjusted: 15}
THREE, ONE = ["independence", "exchangeable", "ar1"], ["exchangeable"]
SHAPES = {  # clusters, periods, people, columns, families and working correlations
    visits: ([12, 24, 48], [4, 8], [1], ["trend", "x"], ["gaussian", "binomial"], THREE),
    parallel: ([10, 20, 30], [1], [25, 100], ["arm"], ["binomial"], ONE),
    wedges: ([12, 24], [4, 5], [20, 50], ["steps"], ["binomial"], ONE),
    counts: ([20, 40, 80], [4, 6], [1], ["trend"], ["poisson"], THREE[1:]),
    cohorts: ([12, 18, 24], [4], [10, 30], ["steps"], ["gaussian"], ONE),
    adjusted: ([10, 20, 30], [1], [20, 40], ["arm", "age"], ["gaussian"], ONE),
}
ALL = [grids, tripled]

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    _run(*sys.argv[1:])
