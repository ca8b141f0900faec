"""Hard problems solved, beside geepack and statsmodels: python bench/hard.py [COUNT]."""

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


def counts(name, count):
    kind, arrays = hard_problems.KINDS[name], hard_problems.draw(name, count)
    batch = hard_problems.fit(name, *arrays)
    assert all(hard_problems.verified(name, batch, *arrays)), name
    each = list(zip(*arrays, strict=True))
    problems = [
        peers.Problem.of(*own, family=kind.family, link=kind.link, corr=kind.corr) for own in each
    ]
    models = [hard_problems.dense_model(name, *own) for own in each]
    answers = peers.geepack(problems, SECONDS)
    return {
        **{stage: int((batch.status == status).sum()) for status, stage in STAGES.items()},
        "geejax": int(batch.converged.sum()),
        "geepack": sum(map(_geepack_solves, models, problems, answers)),
        "statsmodels": sum(map(_statsmodels_solves, models, problems)),
        "separated": int((batch.status == "separated").sum()),
        "problems": count,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 250
    table = pd.DataFrame({name: counts(name, count) for name in hard_problems.KINDS}).T
    table.loc["all"] = table.sum()
    print(table.to_string())
    print(
        (table.loc["all"] / table.loc["all", "problems"])
        .map("{:.1%}".format)
        .to_frame("share")
        .T.to_string()
    )
