"""The arrays of a batch, checked against each other."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from geejax.engine.blocks import Data
from geejax.errors import GeeError, between
from geejax.inference.hypotheses import Names
from geejax.model.families import admits
from geejax.model.spec import Model
from geejax.packing.grid import Grid
from geejax.packing.roles import NUMERIC, range_rule
from geejax.runtime.runner import Plan


def _array(name: str, values: Any) -> np.ndarray:
    try:
        array = (
            np.ma.filled(values.astype(float), np.nan) if np.ma.isMA(values) else np.asarray(values)
        )
        return array if array.dtype.kind in "biuf" else array.astype(float, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise GeeError(f"{name} must be an array of numbers.") from error


def _rows(name: str, values: Any, shape: tuple[int, ...], columns: bool = False) -> Any:
    """An array as (reps or 1, clusters, size), with any `columns` on a last axis."""
    if values is None:
        return None
    array = _array(name, values)
    tail = array.shape[-1:] if columns else ()
    by_cluster = array.shape in (shape[1:2], shape[:2]) and array.shape != shape[1:]
    array = array[..., None] if name == "sampling_weights" and by_cluster else array
    reps = len(array) if array.ndim == 3 + columns else 1
    try:
        if reps not in (1, shape[0]) or (columns and (array.ndim < 3 or not array.size)):
            raise ValueError
        return np.broadcast_to(array, (reps, *shape[1:], *tail))
    except ValueError as error:
        last = ", columns" * columns
        raise GeeError(
            f"{name} has shape {array.shape}, but y has {shape}. It must be "
            f"({shape[1]}, {shape[2]}{last}), or ({shape[0]}, {shape[1]}, {shape[2]}{last})."
        ) from error


def _mask(mask: Any, shape: tuple[int, ...]) -> Any:
    mask = _rows("mask", mask, shape)
    if mask is None:
        return None
    if mask.dtype != bool and not np.isin(mask, (0, 1)).all():
        raise GeeError("mask must be true where a row exists, and false elsewhere.")
    if not mask.any():
        raise GeeError("mask is false everywhere, so there are no rows to fit.")
    return None if mask.all() else mask.astype(bool, copy=False)


def _sampling(weight: Any, mask: Any, corr_size: int) -> Any:
    """Weights of mean 1, one to a cluster if they are constant within clusters."""
    live = np.ones(weight.shape, bool) if mask is None else mask
    weight = np.where(live, weight, 0.0)
    if not (np.isfinite(weight) & (weight >= 0)).all():
        raise GeeError("sampling_weights must be finite and not negative.")
    weight = weight / weight.sum((1, 2), keepdims=True) * (weight > 0).sum((1, 2), keepdims=True)
    largest = weight.max(2, keepdims=True)
    if (np.isclose(weight, largest, rtol=1e-12, atol=0) | ~live).all():
        return largest
    if corr_size:
        raise GeeError('sampling_weights that vary within a cluster need corr="independence".')
    return weight


def prepare(
    model: Model, y: Any, x: Any, mask: Any, options: Mapping[str, Any], plan: Plan
) -> tuple[Grid, Data, int, Names]:
    y = _array("y", y)
    if y.ndim != 3 or not y.size:
        raise GeeError(f"y must have shape (reps, clusters, size), not {y.shape}.")
    x, mask, z = _rows("X", x, y.shape, True), _mask(mask, y.shape), options["scale"]
    if isinstance(z, str) and z.replace("~", "").strip() != "1":
        raise GeeError("In a batch, scale is the scale model's design array, shaped like X.")
    z = None if isinstance(z, str) else _rows("scale", z, y.shape, True)
    if z is not None and (model.scale_is_fixed or model.liang_zeger):
        raise GeeError('A scale design needs moments="yan-fine" and no fixed_scale.')
    given = {name: _rows(name, options[name], y.shape) for name in NUMERIC}
    offset, exposure, trials, precision, weight = given.values()
    if trials is not None and (model.family.lower, model.family.upper) != (0, 1):
        raise GeeError('trials= is for family="binomial". For counts over time, use exposure=.')
    with np.errstate(all="ignore"):
        if exposure is not None:
            offset = np.log(exposure, dtype=float) + (0 if offset is None else offset)
        if trials is not None:
            y, precision = y / trials, trials * (1.0 if precision is None else precision)
    for values in (precision, weight):  # as in `gee`, a zero weight drops its row
        if values is not None and (values == 0).any():
            mask = _mask((values != 0) & (True if mask is None else mask), y.shape)
    used = None if mask is None else mask.any(0)
    p = x.shape[-1]
    grid = Grid.bind(
        model, options["corr"], (*y.shape[1:], p), options["time"], options["columns"], used
    )
    if weight is not None:
        weight = _sampling(weight, mask, grid.model.structure.size or grid.model.structure.dense)
    fixed = options["fixed_scale"]
    fixed = None if fixed is None else between("fixed_scale", fixed)
    data = grid.pack(y, x, mask, offset, precision, z, weight, fixed, plan=plan)
    mean = [f"x{j}" for j in range(p)] if options["names"] is None else list(options["names"])
    if len(set(mean)) != p or len(mean) != p:
        raise GeeError(f"names must hold {p} distinct names, one for each column of X.")
    scale = ["Intercept"] if z is None else [f"z{j}" for j in range(z.shape[-1])]
    return grid, data, len(y), Names(mean, scale * (fixed is None), grid.binding.names)


def why_invalid(model: Model, y: Any, mask: Any, options: Mapping[str, Any]) -> str:
    """The likeliest cause when no replicate has valid data."""
    y = _array("y", y)
    live, trials = _mask(mask, y.shape), _rows("trials", options["trials"], y.shape)
    with np.errstate(all="ignore"):
        bad = ~admits(model.family, y if trials is None else y / trials)
    bad = bad if live is None else bad & live
    if not bad.any():
        return (
            "No replicate can be fitted. X, scale and offset must be finite, and exposure, trials "
            "and weights positive, wherever mask is true."
        )
    place = tuple(np.argwhere(bad)[0].tolist())
    rule, cure = range_rule(model.family)
    if not np.isfinite(y[place]):
        rule, cure = "must be finite", "Mark missing rows with mask=."
    return f"The values of y {rule}, but y{list(place)} is {y[place]}. {cure}"
