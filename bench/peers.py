"""geepack and statsmodels on one problem at a time, as their users run them."""

import itertools
import signal
import subprocess
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd


class Problem(NamedTuple):
    """Long data, sorted by cluster and wave. Waves count from 1."""

    cluster: np.ndarray
    wave: np.ndarray
    y: np.ndarray
    x: np.ndarray
    family: str
    link: str
    corr: str
    pairs: np.ndarray | None = None  # one cluster's pair design, when all are complete
    corr_link: str = "identity"
    jackknife: bool = False

    @staticmethod
    def of(y, x, mask=None, **options):
        live = np.ones(y.shape, bool) if mask is None else mask
        cluster, place = np.nonzero(live)
        return Problem(cluster, place + 1, y[live], x[live], **options)


class Answer(NamedTuple):
    seconds: float
    converged: bool
    coef: np.ndarray | None = None
    se: np.ndarray | None = None
    nuisance: np.ndarray | None = None


def _pair_design(problem):
    """geepack's own unstructured design crashes on missed visits, so this one is passed."""
    if problem.pairs is not None:
        return np.tile(problem.pairs, (len(np.unique(problem.cluster)), 1))
    if problem.corr != "unstructured":
        return None
    waves = np.split(problem.wave, np.flatnonzero(np.diff(problem.cluster)) + 1)
    seen = np.array([pair for own in waves for pair in itertools.combinations(own, 2)])
    kinds, index = np.unique(seen, axis=0, return_inverse=True)
    return np.eye(len(kinds))[index.ravel()]


def geepack(problems, limit=0):
    with tempfile.TemporaryDirectory() as name:
        folder, specs = Path(name), []
        for j, own in enumerate(problems):
            np.c_[own.cluster + 1.0, own.wave, own.y, own.x].copy("C").tofile(folder / f"p{j}.rows")
            if (pairs := _pair_design(own)) is not None:
                pairs.astype(float).tofile(folder / f"p{j}.pairs")
            specs.append(
                {
                    "name": f"p{j}",
                    "p": own.x.shape[1],
                    "q": 0 if pairs is None else pairs.shape[1],
                    "family": own.family.replace("gamma", "Gamma"),
                    "link": own.link,
                    "corr": own.corr if pairs is None else "userdefined",
                    "corr_link": own.corr_link,
                    "jackknife": str(own.jackknife).upper(),
                }
            )
        pd.DataFrame(specs).to_csv(folder / "problems.csv", index=False)
        command = ["Rscript", Path(__file__).with_name("geepack.R"), folder, str(limit)]
        output = subprocess.run(
            command, stdout=subprocess.PIPE, text=True, timeout=3000, check=True
        )
    answers = []
    lines = (line for line in output.stdout.splitlines() if line.startswith("result"))
    for own, line in zip(problems, lines, strict=True):
        seconds, error, *rest = (float(word.replace("NA", "nan")) for word in line.split()[1:])
        coef, se, nuisance = np.split(np.array(rest), [own.x.shape[1], 2 * own.x.shape[1]])
        answers.append(Answer(seconds, error == 0 and np.isfinite(coef).all(), coef, se, nuisance))
    return answers


def geeglm(formula, data, repeats):
    """One binary, exchangeable fit from a formula."""
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        data.to_csv(file.name, index=False)
        script = Path(__file__).with_name("geeglm.R")
        command = ["Rscript", script, file.name, formula, str(repeats)]
        seconds, *rest = map(float, subprocess.check_output(command, timeout=600).split())
    return Answer(seconds, True, *np.split(np.array(rest), 2))


def _expire(*_):
    raise TimeoutError


def statsmodels(problem, cov="robust", limit=600):
    import statsmodels.api as sm

    links = {"identity": "Identity", "log": "Log", "logit": "Logit"}
    link = getattr(sm.families.links, links[problem.link])()
    structure = {
        "exchangeable": sm.cov_struct.Exchangeable,
        "ar1": lambda: sm.cov_struct.Autoregressive(grid=False),
        "unstructured": sm.cov_struct.Unstructured,
    }[problem.corr]()
    signal.signal(signal.SIGALRM, _expire)
    signal.setitimer(signal.ITIMER_REAL, limit)
    begun = time.perf_counter()
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            family = getattr(sm.families, problem.family.capitalize())(link)
            model = sm.GEE(
                problem.y, problem.x, problem.cluster, problem.wave - 1, family, structure
            )
            fit = model.fit(maxiter=100, ctol=1e-8, cov_type=cov)
            converged = fit.converged and np.isfinite(fit.params).all()
            nuisance = np.ravel(structure.dep_params)
            return Answer(time.perf_counter() - begun, converged, fit.params, fit.bse, nuisance)
    except Exception:  # it fails in many ways on hard problems
        return Answer(time.perf_counter() - begun, False)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
