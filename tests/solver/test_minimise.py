"""The last resort finds the root that scoring finds, whatever the model's equations are."""

import hard_problems
import numpy as np
import pytest
from helpers import close, fit
from samples.categories import graded
from samples.dropout import fit_dropout

import geejax
from geejax.equations.status import Status
from geejax.solver.driver import Solver, Start
from geejax.solver.minimise import minimise

MODELS = {
    "three equations": lambda visits: fit(visits, "y ~ arm"),
    "dispersion": lambda visits: fit(visits, "events ~ arm", family="negative-binomial"),
    "local odds": lambda _: graded(formula="grade ~ arm", corr=geejax.local_odds("uniform")),
    "dropout": lambda _: fit_dropout(formula="score ~ arm"),
}


@pytest.mark.parametrize("name", MODELS)
def test_it_returns_to_the_root(name, visits):
    solved = MODELS[name](visits)._solved
    theta = solved.solution.theta
    away = theta | {"mean": theta["mean"] + 0.1}
    again = Solver(solved.problem, Start(away)).attempt(minimise, np.zeros(1, int))
    assert again.status == Status.RESCUED_LBFGS and again.n_iter > 1
    close(solved.model.flatten(again.theta), solved.model.flatten(theta), 1e-6, 1e-7)


def test_it_solves_a_fit_that_repels_scoring():
    name = "high correlation"
    arrays = [values[15:] for values in hard_problems.draw(name, 16)]
    batch = hard_problems.fit(name, *arrays)
    assert batch.status.tolist() == ["rescued-lbfgs"]
    assert hard_problems.verified(name, batch, *arrays) == [True]
