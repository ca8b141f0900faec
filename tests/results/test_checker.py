"""`check_jacobian` tells a right derivation from a wrong one."""

import numpy as np
from helpers import linear

import geejax


def test_the_checker_finds_a_slip(trial):
    def block_d(c, swap):
        e, slope = (c.y - c.mean) / np.sqrt(c.scale), -c.x / np.sqrt(c.scale)[:, None]
        j, k = np.triu_indices(len(e), 1)
        return e[j if swap else k] @ slope[j] + e[k if swap else j] @ slope[k]

    found = linear(trial, "score ~ arm + x")
    assert geejax.check_jacobian(found, "D", lambda c: block_d(c, False))
    wrong = geejax.check_jacobian(found, "D", lambda c: block_d(c, True))
    assert not wrong and list(wrong.table["agrees"]) == [True, True, False] and "x" in str(wrong)
