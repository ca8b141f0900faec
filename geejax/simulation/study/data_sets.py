"""A setting's drawn data sets, as the long table that `gee` takes."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from geejax import limits
from geejax.runtime.plan import DEFAULT_PLAN
from geejax.simulation.analysis.bound import narrowed
from geejax.simulation.design.padded import PaddedSetting


def of(padded: PaddedSetting, replicates: Sequence[int]) -> pd.DataFrame:
    """A row for each planned visit. One that was missed has no `y`."""
    shape = (len(replicates), len(padded.used))
    numbers = 2.0 * shape[0] * shape[1] * (3 + len(padded.names))
    limits.check_numbers(numbers, "The drawn data sets", "Draw fewer replicates at once.")
    draws = (generator := padded.generator()).draws(replicates)
    for member in np.flatnonzero(np.isnan(draws.y).any(1))[:1]:
        generator.check(np.array(replicates), int(member), DEFAULT_PLAN)
    planned = np.broadcast_to(padded.used & (True if draws.planned is None else draws.planned), shape)
    columns = {
        "replicate": np.array(replicates)[:, None],
        "cluster": np.arange(shape[1]) // padded.shape[0],
        "y": draws.y if draws.mask is None else np.where(draws.mask, draws.y, np.nan),
        **{name: values for name, values in padded.known.items() if not name.startswith("C(")},
        **draws.covariates,
    }
    flat = {name: np.broadcast_to(values, shape)[planned] for name, values in columns.items()}
    frame = pd.DataFrame({name: narrowed(values) for name, values in flat.items()})
    family = padded.setting.family
    if family.has_levels:
        codes = np.nan_to_num(family.encode(flat["y"]), nan=-1).astype(int)
        frame["y"] = pd.Categorical.from_codes(codes, list(family.levels), family.ordered)
    return frame
