"""The columns that tell a study's settings apart in its tables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from geejax.simulation.design import Design, Setting

_ONLY_IF_VARIED = ("family", "link", "scale", "method", "dropout", "coef_")


def _with_shares(setting: Setting) -> object:
    sizes, counts = np.unique(setting.sizes, return_counts=True)
    if not isinstance(setting.columns["size"], str):
        return setting.columns["size"]
    return "/".join(f"{n} ({k / counts.sum():.0%})" for n, k in zip(sizes, counts, strict=True))


def _numbered(settings: Sequence[Setting]) -> list[str]:
    """The true correlations, with a number for each distinct matrix."""
    numbers: dict[bytes, int] = {}
    return [
        f"matrix {numbers.setdefault(setting.corr.tobytes(), len(numbers) + 1)}"
        if setting.columns["true_corr"] == "matrix"
        else setting.columns["true_corr"]
        for setting in settings
    ]


def of(designs: Sequence[Design], settings: Sequence[Setting]) -> pd.DataFrame:
    """One row a setting. It says more only where two would otherwise look alike."""
    every = pd.DataFrame([setting.columns for setting in settings])
    given = {name for design in designs for name in design.labels or ()}
    optional = [name for name in every if name not in given and name.startswith(_ONLY_IF_VARIED)]
    hidden = [name for name in optional if every[name].nunique() < 2]
    labels = every.drop(columns=hidden)
    details = {
        "size": list(map(_with_shares, settings)),
        "true_corr": _numbered(settings),
        **{name: every[name] for name in hidden},
        "setting": range(1, len(settings) + 1),
    }
    for name, values in details.items():
        detailed = labels.assign(**{name: values})
        if detailed.astype(str).duplicated().sum() < labels.astype(str).duplicated().sum():
            labels = detailed
    return labels
