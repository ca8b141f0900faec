"""Hard problems, each checked by a dense solver: python bench/hard.py [COUNT [BESIDE_PEERS]].

COUNT of each kind are fitted, and the first BESIDE_PEERS also by geepack and statsmodels.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import peers

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import hard_problems  # noqa: E402

SECONDS = 1.0  # a peer's limit for one problem; it usually needs a fiftieth of that
STAGES = {
    "converged": "scoring",
    "rescued-damping": "+ damping",
    "rescued-lbfgs": "+ L-BFGS",
    "correlation-shrunk": "+ shrinking",
}


def _geepack_solves(model, problem, answer):
    """Its estimates get the same check as geejax's. It has no parameter for an unseen pair."""
    if not answer.converged:
        return False
    nuisance = answer.nuisance
    if problem.corr == "unstructured":
        seen = {(a, b) for own in model.clusters for a in own.time for b in own.time}
        nuisance = np.zeros(7)
        nuisance[
            [True, *((a + 1, b + 1) in seen for a, b in zip(*np.triu_indices(4, 1), strict=True))]
        ] = answer.nuisance
    return hard_problems.solves(model, np.r_[answer.coef, nuisance])


def _statsmodels_solves(model, problem):
    """Its moment estimates differ, so only the mean's equation is checked, at its own matrix."""
    answer = peers.statsmodels(problem, limit=SECONDS)
    if not answer.converged:
        return False
    alpha = answer.nuisance
    if problem.corr == "unstructured":
        alpha = np.resize(alpha, (4, 4))[np.triu_indices(4, 1)]
    return hard_problems.solves(model, np.r_[answer.coef, 1, alpha], 3)


def beside_peers(name, arrays, converged):
    kind, each = hard_problems.KINDS[name], list(zip(*arrays, strict=True))
    model = {"family": kind.family, "link": kind.link, "corr": kind.corr}
    problems = [peers.Problem.of(*one, **model) for one in each]
    models = [hard_problems.dense_model(name, *one) for one in each]
    answers = peers.geepack(problems, SECONDS)
    return {
        "geejax": int(converged.sum()),
        "geepack": sum(map(_geepack_solves, models, problems, answers)),
        "statsmodels": sum(map(_statsmodels_solves, models, problems)),
        "problems": len(each),
    }


def checked(name, arrays, batch):
    """Where scoring is unstable, the check's own step magnifies a fit's last digits. So a fit that
    fails is not false if a stricter one passes, and has the same coefficients within 1e-4."""
    passes = np.array(hard_problems.verified(name, batch, *arrays))
    doubted, cleared = np.flatnonzero(batch.converged)[~passes], 0
    if len(doubted):
        arrays = [values[doubted] for values in arrays]
        strict = hard_problems.fit(name, *arrays, tol=1e-11, max_iter=500)
        is_near = np.abs(strict.coef - batch.coef[doubted]).max(1)[strict.converged] < 1e-4
        cleared = int(np.sum(is_near & np.array(hard_problems.verified(name, strict, *arrays))))
    return {"checked twice": len(doubted), "falsely converged": len(doubted) - cleared}


def show(rows):
    table = pd.DataFrame(rows).T
    table.loc["all"] = table.sum()
    shares = (table.loc["all"] / table.loc["all", "problems"]).map("{:.2%}".format)
    print(pd.concat([table, shares.to_frame("share").T]).to_string(), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    count, few = (*map(int, sys.argv[1:]), *(6250, 250)[len(sys.argv) - 1 :])
    ours, compared = {}, {}
    for name in hard_problems.KINDS:
        arrays = hard_problems.draw(name, count)
        batch = hard_problems.fit(name, *arrays)
        ours[name] = {
            stage: int((batch.status == status).sum()) for status, stage in STAGES.items()
        }
        ours[name] |= {"separated": int((batch.status == "separated").sum()), "problems": count}
        ours[name] |= checked(name, arrays, batch)
        if few and name in hard_problems.WITH_PEERS:
            compared[name] = beside_peers(name, [a[:few] for a in arrays], batch.converged[:few])
    for rows in filter(None, (ours, compared)):
        show(rows)
    sys.exit(any(row["falsely converged"] for row in ours.values()))
