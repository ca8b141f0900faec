"""The levels of an ordinal outcome, and their order."""

import numpy as np
import pandas as pd
import pytest
from helpers import close
from samples.categories import GRADES, WORDS, Y, graded

import geejax
from geejax import GeeError


def test_text_needs_a_declared_order():
    fit = graded()
    text = GRADES.assign(grade=np.array(WORDS)[Y])
    with pytest.raises(GeeError, match="no declared order.*awful < bad < mild < none"):
        graded(text)
    declared = graded(text, family=geejax.ordinal(*WORDS))
    assert "none < mild < bad < awful" in str(declared.summary())
    close(declared.coef, fit.coef)
    close(graded(text.astype({"grade": pd.CategoricalDtype(WORDS, True)})).coef, fit.coef)
    close(graded(GRADES.assign(grade=(Y + 8).astype(str))).coef, fit.coef)
    close(graded(formula="grade ~ 0 + arm + x + t").coef, fit.coef)
    reverse = graded(text, family=geejax.ordinal(WORDS[::-1]))
    close(reverse.coef, -np.r_[fit.coef[2::-1], fit.coef[3:]], 1e-6)
