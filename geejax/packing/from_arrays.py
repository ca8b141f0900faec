"""Arrays shaped (replicates, clusters, size), checked against each other, as columns."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np
from numpy.typing import ArrayLike

from geejax.data.frames import Table
from geejax.errors import GeeError
from geejax.options.record import Options
from geejax.packing import planned_visits
from geejax.packing.columns import Columns
from geejax.packing.packer import Packer
from geejax.packing.stacked_columns import StackedColumns
from geejax.tensors.blocks import Values, library

Shape = tuple[int, ...]
Named = Mapping[str, ArrayLike] | None  # the columns that a correlation or dropout formula reads


def array(name: str, values: ArrayLike) -> Values:
    """Numbers on the host, unless they are traced."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)):
        return jax.numpy.asarray(values)
    try:
        if np.ma.isMA(values):
            return np.ma.filled(np.ma.asarray(values, float), np.nan)
        host = np.asarray(values)
        return host if host.dtype.kind in "biuf" else host.astype(float, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise GeeError(f"{name} must be an array of numbers.") from error


def flat(name: str, data: ArrayLike, shape: Shape, is_design: bool = False) -> Values:
    """An array as (reps or 1, rows), with a design's columns on a last axis."""
    values = array(name, data)
    tail = values.shape[-1:] if is_design else ()
    by_cluster = values.shape in (shape[1:2], shape[:2]) and values.shape != shape[1:]
    values = values[..., None] if name == "sampling_weights" and by_cluster else values
    reps = len(values) if values.ndim == 3 + is_design else 1
    try:
        if reps not in (1, shape[0]) or (is_design and (values.ndim < 3 or not values.size)):
            raise ValueError
        full = library(values).broadcast_to(values, (reps, *shape[1:], *tail))
    except (TypeError, ValueError) as error:
        last = ", columns" * is_design
        raise GeeError(
            f"{name} has shape {values.shape}, but y has {shape}. It must be "
            f"({shape[1]}, {shape[2]}{last}), or ({shape[0]}, {shape[1]}, {shape[2]}{last})."
        ) from error
    return full.reshape(reps, shape[1] * shape[2], *tail)


def read(options: Options, y: Values, x: ArrayLike, mask: ArrayLike | None) -> Columns:
    """The columns of `y`, which is (reps, clusters, size), of the design, and of the options."""
    z = None
    if options.scale is not None and options.has_scale_model:
        if isinstance(options.scale, str):
            raise GeeError("With arrays, scale is the scale model's design array, shaped like X.")
        z = flat("scale", options.scale, y.shape, is_design=True)
    design = flat("X", x, y.shape, is_design=True)
    present = None if mask is None else flat("mask", mask, y.shape)
    if isinstance(present, np.ndarray) and present.dtype != bool and (present**2 != present).any():
        raise GeeError("mask must be true where a row exists, and false elsewhere.")
    return Columns(
        y=y.reshape(len(y), -1),
        x=design,
        z=z,
        mask=None if present is None else present.astype(bool, copy=False),
        **{role: flat(role, values, y.shape) for role, values in options.roles.items()},
    )


def bind(options: Options, columns: Columns, shape: Shape, named: Named) -> tuple[Packer, Columns]:
    """A packer for host arrays, and the columns. A mask that replicates share becomes padding."""
    present = columns.present()
    used = np.ones(shape[1:], bool) if present is None else present.any(0).reshape(shape[1:])
    if not used.any():
        raise GeeError("mask is false everywhere, so there are no rows to fit.")
    packer = Packer.of_grid(options, used, named or {}, columns)
    check_sampling(packer, columns, shape)
    alike = present is None or (present == used.reshape(1, -1)).all()
    return packer, columns._replace(mask=None) if alike else columns


def with_dropout(
    options: Options, columns: Columns, shape: Shape, named: Named, names: Sequence[str] | None
) -> Columns:
    """Add the dropout design. Its formula reads `named`, `time`, and a shared X's `names`."""
    if options.dropout is None:
        return columns
    if not isinstance(options.dropout, str):
        return columns._replace(dropout=flat("dropout", options.dropout, shape, is_design=True))
    time = np.arange(shape[2]) + 1 if options.time is None else options.time
    table = {}
    if names is not None and len(columns.x) == 1:
        table = dict(zip(names, np.asarray(columns.x[0]).T, strict=False))
    for name, values in {"time": time, "t": time, **(named or {})}.items():
        table[name] = np.broadcast_to(np.asarray(values), shape[1:]).ravel()
    present, used = columns.present(), np.ones(shape[1:], bool)
    if present is not None and library(present) is np:
        used = present.any(0).reshape(shape[1:])
    return planned_visits.of_arrays(options, Table(table), used, columns)


def with_stacked(
    options: Options, columns: Columns, shape: Shape, named: Named, names: Sequence[str] | None
) -> tuple[Columns, Named, Mapping[str, Sequence[str]]]:
    """Add what the stacked equations read: of `named`, `y`, `time`, and the `names` of X.

    Also the rest of `named`, which replicates share, and the labels that their designs give.
    """
    if not options.stacked:
        return columns, named, {}
    time = np.arange(shape[2]) + 1 if options.time is None else options.time
    known = {"time": time, "t": time, "y": columns.y.reshape(shape), **(named or {})}
    for name, values in zip(
        names or (), library(columns.x).moveaxis(columns.x, 2, 0), strict=False
    ):
        known.setdefault(name, values.reshape(-1, *shape[1:]))
    stacked = StackedColumns.parse(options.stacked, list(known), {})
    read = [*stacked.names, *(name for terms in stacked.terms for name in terms.columns)]
    arrays = {name: _any_column(name, known[name], shape) for name in read}
    built = stacked.of_arrays(arrays, columns.present(), columns.y.shape[1])
    rest = {
        n: values for n, values in (named or {}).items() if n not in read or np.ndim(values) < 3
    }
    return columns._replace(stacked=built.columns), rest, built.labels


def _any_column(name: str, values: ArrayLike, shape: Shape) -> Values:
    """`flat`, which may also be text."""
    if isinstance(values, jax.Array) or (text := np.asarray(values)).dtype.kind not in "OUS":
        return flat(name, values, shape)
    return text.ravel()[flat(name, np.arange(text.size).reshape(text.shape), shape)]


def check_sampling(packer: Packer, columns: Columns, shape: Shape) -> None:
    """Refuse bad sampling weights. Traced ones cannot be read, and make their fit fail instead."""
    weight, present = columns.sampling_weights, columns.present()
    if weight is None or library((weight, present)) is not np:
        return
    weight = np.where(True if present is None else present, weight, 0.0).reshape(-1, *shape[1:])
    if not (np.isfinite(weight) & (weight >= 0)).all():
        raise GeeError("sampling_weights must be finite and not negative.")
    uneven = (weight > 0) & (weight < weight.max(2, keepdims=True) * (1 - 1e-12))
    if uneven.any() and packer.model.structure.correlated:
        raise GeeError('sampling_weights that vary within a cluster need corr="independence".')


def why_invalid(options: Options, columns: Columns, shape: Shape) -> str:
    """The likeliest cause when no replicate has valid data."""
    present, family = columns.present(), options.model.family
    valid = family.admits(family.in_places(family.encode(columns.outcome())[..., None]))
    valid, (rule, cure) = valid[:, :: family.places, 0], family.range_rule()
    bad = ~valid & (True if present is None else present)
    if options.keeps_missed_visits and not (bad := bad & ~np.isnan(columns.y)).any():
        return (
            "No replicate can be fitted. With dropout, each cluster's first visit must be seen, "
            "nobody may return after a missed visit (a NaN in y), and the covariates must be "
            "finite at every planned visit."
        )
    if not bad.any():
        return (
            "No replicate can be fitted. X, scale, offset and the columns of any equations must be "
            "finite, and exposure, trials and weights positive, wherever mask is true."
        )
    place = np.argwhere(bad.reshape(shape))[0].tolist()
    value = columns.y.reshape(shape)[tuple(place)]
    if not np.isfinite(value):
        rule, cure = "must be finite", "Mark missing rows with mask=."
    return f"The values of y {rule}, but y{place} is {value}. {cure}"


def coded(options: Options, columns: Columns) -> tuple[Options, Columns, Sequence[int | None]]:
    """The options and columns as the family reads them, and where each column of x was in X.

    An ordinal design gets a constant first. The cuts are the intercepts, so X need not have one,
    and a traced X must not.
    """
    x, present, kept = columns.x, columns.present(), list(range(columns.x.shape[2]))
    family, xp = options.model.family.seen_in(columns.y, present), library(x)
    options, columns = options.with_family(family), columns._replace(y=family.encode(columns.y))
    if not family.ordered:
        return options, columns, kept
    if xp is np:
        unused = False if present is None or library(present) is not np else ~present.any(0)
        is_one = ((x == 1) | ~np.isfinite(x)).all(0) | np.reshape(unused, (-1, 1))
        kept = [j for j in kept if not is_one[:, j].all()]
    design = xp.concatenate([xp.ones((*x.shape[:2], 1)), x[:, :, np.array(kept, int)]], 2)
    return options, columns._replace(x=design), [None, *kept]
