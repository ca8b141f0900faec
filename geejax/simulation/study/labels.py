"""The columns that tell a study's settings apart in its tables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from geejax.simulation.design.grid import Design
from geejax.simulation.design.setting import Setting

_ONLY_IF_VARIED = ("family", "link", "scale", "method", "dropout", "coef_", "cohort", "aggregated")
_OF_TRIALS = ("periods", "schedule", "cohort", "size_cv", "trials", "exposure", "corr_coef")
_UNUSED = {"size_cv": 0.0, "cohort": False, "aggregated": False}  # where a setting has no value


def _with_shares(setting: Setting) -> object:
    sizes, counts = np.unique(setting.sizes, return_counts=True)
    if not isinstance(setting.columns["size"], str):
        return setting.columns["size"]
    return "/".join(f"{n} ({k / counts.sum():.0%})" for n, k in zip(sizes, counts, strict=True))


def _numbered(names: Sequence[object], values: Sequence[object]) -> list[object]:
    """With a number for each distinct matrix."""
    numbers: dict[bytes, int] = {}
    return [
        f"matrix {numbers.setdefault(np.asarray(value).tobytes(), len(numbers) + 1)}"
        if name == "matrix"
        else name
        for name, value in zip(names, values, strict=True)
    ]


def _written_out(setting: Setting) -> str:
    """The true structure, with the columns that it reads."""
    reads = setting.stated.working.reads() if setting.stated else ()
    written = setting.columns["true_corr"] + (f"({', '.join(reads)})" if reads else "")
    return "generate" if setting.generates_outcome else written


def _columns(setting: Setting) -> dict[str, object]:
    """An outcome that `generate` gives has no correlation that the design knows."""
    if not setting.generates_outcome:
        return setting.columns
    return setting.columns | {"true_corr": "generate", "rho": np.nan, "corr_coef": np.nan}


def _all_columns(settings: Sequence[Setting]) -> pd.DataFrame:
    """A column that only some settings have keeps its place among the others."""
    names: list[str] = []
    for order in dict.fromkeys(tuple(setting.columns) for setting in settings):
        for before, name in zip((None, *order), order, strict=False):
            if name not in names:
                is_new = name in _OF_TRIALS or name.startswith(("dropout_", "random_"))
                names.insert(names.index(before) + 1 if before and is_new else len(names), name)
    unused = {name: value for name, value in _UNUSED.items() if name in names}
    return pd.DataFrame([unused | _columns(setting) for setting in settings], columns=names)


def of(designs: Sequence[Design], settings: Sequence[Setting]) -> pd.DataFrame:
    """One row a setting. It says more only where two would otherwise look alike."""
    full = _all_columns(settings)
    by_user = {name for design in designs for name in design.labels or ()}
    optional = [name for name in full if name not in by_user and name.startswith(_ONLY_IF_VARIED)]
    hidden = [name for name in optional if full[name].nunique() < 2]
    labels = full.drop(columns=hidden)
    corrs, schedules = ([s.corr for s in settings], [s.roster.sequences for s in settings])
    details = {
        "size": list(map(_with_shares, settings)),
        "true_corr": _numbered(list(map(_written_out, settings)), corrs),
        "schedule": _numbered([s.columns.get("schedule") for s in settings], schedules),
        **{name: full[name] for name in hidden},
        "setting": range(1, len(settings) + 1),
    }
    for name, values in details.items():
        detailed = labels.assign(**{name: values})
        if detailed.astype(str).duplicated().sum() < labels.astype(str).duplicated().sum():
            labels = detailed
    return labels
