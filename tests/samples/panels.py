"""People who are measured at several visits, and who may leave after a high outcome."""

import numpy as np
import pandas as pd
from scipy.special import expit


def panel(people=40, visits=4, seed=0):
    """`band` cuts `y` into three levels, and `left` is `y` with the visits after leaving blank."""
    rng = np.random.default_rng(seed)
    person, t = np.indices((people, visits)).reshape(2, -1)
    data = pd.DataFrame({"id": person, "t": t, "arm": person % 2, "x": rng.normal(size=len(t))})
    data["y"] = rng.normal(size=people)[person] + rng.normal(size=len(t)) + data.arm / 2
    leaves = rng.random(len(t)) < expit(data.groupby("id").y.shift() / 2 - 1.5)
    return data.assign(
        band=np.digitize(data.y, [-0.5, 1]), left=data.y.mask(leaves.groupby(person).cummax())
    )
