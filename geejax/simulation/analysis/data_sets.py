"""A setting's drawn data sets, as the long table that `gee` takes."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from geejax import limits
from geejax.errors import GeeError
from geejax.runtime.plan import DEFAULT_PLAN, Plan
from geejax.simulation.analysis.bound import narrowed
from geejax.simulation.design.padded import PaddedSetting
from geejax.simulation.draws.generator import Draws


def draws(padded: PaddedSetting, replicates: Sequence[int], plan: Plan) -> Draws:
    """These replicates on the host, or an error that says why one cannot be drawn."""
    drawn = padded.kept_generator.draws(replicates, plan)
    for member in np.flatnonzero(np.isnan(drawn.y).any(1))[:1]:
        padded.kept_generator.check(np.array(replicates), int(member), plan)
    return drawn


def of(padded: PaddedSetting, replicates: Sequence[int], plan: Plan = DEFAULT_PLAN) -> pd.DataFrame:
    """A row for each planned visit. One that was missed has no `y`."""
    shape = (len(replicates), len(padded.used))
    numbers = 2.0 * shape[0] * shape[1] * (3 + len(padded.names))
    limits.check_numbers(numbers, "The drawn data sets", "Draw fewer replicates at once.")
    if "replicate" in padded.names:
        raise GeeError("Drawn data sets have their own column 'replicate'. Rename the covariate.")
    drawn = draws(padded, replicates, plan)
    planned = np.broadcast_to(
        padded.used & (True if drawn.planned is None else drawn.planned), shape
    )
    columns = {
        "replicate": np.array(replicates)[:, None],
        "cluster": np.arange(shape[1]) // padded.shape[0],
        "y": drawn.y if drawn.mask is None else np.where(drawn.mask, drawn.y, np.nan),
        **{name: values for name, values in padded.known.items() if not name.startswith("C(")},
        **drawn.covariates,
    }
    flat = {name: np.broadcast_to(values, shape)[planned] for name, values in columns.items()}
    frame = pd.DataFrame({name: narrowed(values) for name, values in flat.items()})
    family = padded.setting.family
    if family.has_levels:
        codes = np.nan_to_num(family.encode(flat["y"]), nan=-1).astype(int)
        frame["y"] = pd.Categorical.from_codes(codes, list(family.levels), family.ordered)
    return frame
