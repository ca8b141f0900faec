"""Arrays shaped (replicates, clusters, size) into blocks, in NumPy or under a JAX trace."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from geejax import linalg
from geejax.data import correlations
from geejax.data.basis import checked_basis
from geejax.data.buckets import make_layout, rows_first, with_patterns
from geejax.data.frames import Table
from geejax.data.schedule import Clock, Schedule
from geejax.engine.blocks import Block, Data
from geejax.engine.runner import shared
from geejax.errors import GeeError
from geejax.model.spec import Model
from geejax.model.structure import Layout

COLLINEAR = 3e-13  # the squared share of a column's length left after the columns before it


@dataclass(frozen=True)
class Grid:
    """A model bound to the clusters and positions of a batch. It packs any number of them."""

    model: Model
    binding: correlations.Binding
    schedule: Schedule
    layout: Layout  # of complete clusters, with what they all share held once

    @staticmethod
    def bind(
        model: Model,
        corr: Any,
        shape: tuple[int, int, int],
        time: Any = None,
        columns: Mapping[str, Any] | None = None,
        used: np.ndarray | None = None,
    ) -> "Grid":
        """`shape` is (clusters, size, p). `used` marks the places that some replicate fills."""
        clusters, size, p = shape
        corr = correlations.resolve(corr)
        used = np.ones((clusters, size), bool) if used is None else used
        filled = used.any(1)
        given = {"time": np.arange(size) if time is None else time, **(columns or {})}
        named = {}
        for name, values in given.items():
            try:
                named[name] = np.broadcast_to(np.asarray(values), used.shape)[used]
            except ValueError as error:
                raise GeeError(f"{name} must have shape ({size},) or {used.shape}.") from error
        table = Table({"t": named["time"], **named})
        frame = table.frame(table.names)
        for name in corr.reads():
            table.column(name)
        clock = Clock.read(frame["time"]) if time is not None else Clock(named["time"] + 1.0)
        cluster = (np.cumsum(filled) - 1)[np.nonzero(used)[0]]
        if ((np.diff(clock.values) < 0) & (np.diff(cluster) == 0)).any():
            raise GeeError("In a batch, time must rise along the size axis.")
        schedule = Schedule(cluster, pd.Index(np.flatnonzero(filled)), clock)
        model, binding = correlations.bind(model, corr, schedule, frame, p)
        rows = np.maximum(np.cumsum(used) - 1, 0).reshape(used.shape).T[None]
        layout = make_layout(binding, schedule, rows, used.T[None])
        masks = (used.T, used.T, used.T, used.T[:, None] & used.T)
        fields = zip(layout[1:5], masks, strict=True)
        return Grid(model, binding, schedule, Layout(None, *(_collapse(*f) for f in fields)))

    def relaid(self, data: Data) -> Data:
        """Complete clusters that another grid packed, under this one's structure."""
        return data._replace(blocks=(data.blocks[0]._replace(layout=shared(self.layout)),))

    def pack(
        self,
        y: Any,
        x: Any,
        mask: Any = None,
        offset: Any = None,
        precision: Any = None,
        z: Any = None,
        weight: Any = None,
        fixed_scale: Any = None,
        xp: Any = np,
    ) -> Data:
        """Every array has a first axis of replicates, of length 1 if they share it.

        A replicate with a value that is not finite, or with collinear columns, is marked
        in `reach`, so that the solver gives it a status.
        """
        layout: Any = shared(self.layout)
        clusters, size = y.shape[1:]
        live = xp.ones((1, clusters, size), bool) if mask is None else mask
        invalid = xp.zeros(1, bool)

        def cleaned(values: Any, fill: float, least: float = -np.inf) -> Any:
            nonlocal invalid
            if values is None:
                return None
            good = (values > least) & (values < np.inf)
            if xp is np and good.all():
                return values
            invalid = invalid | (live & ~good.reshape(*good.shape[:3], -1).all(-1)).any((1, 2))
            return xp.where(good, values, fill)

        x, z, offset = (cleaned(values, 0.0) for values in (x, z, offset))
        precision = cleaned(precision, 1.0, 0.0)
        if mask is not None:
            seen = mask if len(x) == len(mask) or len(mask) == 1 else mask.any(0, keepdims=True)
            x = xp.where(seen[..., None], x, 0.0)
            live = live if len(x) > 1 else seen
        rows = {"y": y, "x": x, "offset": offset, "precision": precision, "z": z, "mask": mask}
        rows["weight"] = weight
        tiled = {name: _tile(values, xp) for name, values in rows.items()}
        tiled["x"], basis, cobasis, constant, reach = _orthogonalise(tiled["x"], live, xp)
        layout = layout._replace(mask=tiled.pop("mask"))
        if mask is not None and len(mask) == 1 and self.model.structure.dense and xp is np:
            single = jax.tree.map(lambda a: a[0], layout)
            layout = shared(with_patterns(single, self.binding.by_visit, exact=True))
        scale = None if fixed_scale is None else xp.full(1, fixed_scale, float)
        block = Block(layout=layout, **tiled)
        if mask is not None and self.model.structure.ordered:
            block = rows_first(block, xp)
        return Data((block,), basis, cobasis, constant, xp.where(invalid, -1.0, reach), scale)


def _collapse(values: Any, mask: np.ndarray) -> Any:
    """Hold once what all clusters share, wherever they have a row."""
    if values is None:
        return None
    first = np.broadcast_to(mask.argmax(-1)[..., None], (*values.shape[:-1], 1))
    common = np.take_along_axis(values, first, -1)
    return common if ((values == common) | ~mask).all() else values


def _tile(values: Any, xp: Any) -> Any:
    """A copy shaped (replicates, 1, [columns,] size, clusters), so later edits cannot reach it."""
    if values is None:
        return None
    moved = values.transpose(0, *range(values.ndim - 1, 0, -1))[:, None]
    return moved if xp is not np else np.array(moved, bool if values.dtype == bool else float, order="C")


def _orthogonalise(x: Any, live: Any, xp: Any) -> tuple[Any, ...]:
    """The working design of each replicate, and the fields of `Data` that describe it."""
    p = x.shape[2]
    flat = x.reshape(len(x), p, -1)
    count = xp.maximum(live.sum((1, 2)), 1)[:, None]
    if xp is np and len(x) == 1:
        found = checked_basis(flat[0].T, [f"X[..., {j}]" for j in range(p)], "design")
        factor = np.sqrt(count[0, 0] / flat.shape[2])
        inverse, low, singular = found.basis.T[None] * factor, found.cobasis.T[None] / factor, False
    else:
        held = flat if xp is np else jax.lax.stop_gradient(flat)
        gram = held @ held.swapaxes(1, 2) / count[..., None]
        length = xp.sqrt(xp.diagonal(gram, axis1=1, axis2=2))
        length = xp.where(length > 0, length, 1.0)
        gram = gram / length[:, None] / length[..., None] + 1e-13 * xp.eye(p)[None]
        root = _inverse_roots(gram, xp)
        singular = ~(xp.diagonal(root, axis1=1, axis2=2).max(1) ** -2 > COLLINEAR * p)
        inverse, low = root / length[:, None], length[..., None] * (gram @ root.swapaxes(1, 2))
    working = inverse @ flat
    reach = xp.einsum("rpn,rpn->rn", working, working).max(1) ** 0.5
    return (
        working.reshape(x.shape),
        inverse.swapaxes(1, 2),
        low.swapaxes(1, 2),
        working.sum(2) / count,
        xp.where(singular, np.inf, reach),
    )


def _inverse_roots(gram: Any, xp: Any) -> Any:
    if xp is jnp:
        return linalg.inverse_root(gram[0], 0.0)[None]
    return np.linalg.inv(np.linalg.cholesky(np.where(np.isfinite(gram), gram, np.eye(len(gram.T)))))
