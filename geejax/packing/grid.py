"""Arrays shaped (replicates, clusters, size) into blocks, in NumPy or under a JAX trace."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from geejax import linalg
from geejax.data import correlations
from geejax.data.basis import checked_basis
from geejax.data.frames import Table
from geejax.data.schedule import Clock, Schedule
from geejax.engine.blocks import Block, Data
from geejax.errors import GeeError
from geejax.model.spec import Model
from geejax.model.structure import Layout
from geejax.packing.buckets import make_layout, rows_first, with_patterns
from geejax.runtime.runner import DEFAULT_PLAN, Kernel, Plan, run, shared
from geejax.runtime.threads import cores, worker_pool

COLLINEAR = 3e-13  # the squared share of a column's length left after the columns before it
THREADED_COPY = 2**22  # numbers from which a copy is worth sharing among the cores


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
        shape: tuple[int, ...],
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

    @property
    def _complete(self) -> Layout:
        """The layout without a mask, where a row's visit is usually its position."""
        visit = np.asarray(self.layout.visit)
        in_place = np.array_equal(visit.ravel(), np.arange(visit.shape[1]))
        return shared(self.layout._replace(visit=None) if in_place else self.layout)

    def relaid(self, data: Data) -> Data:
        """Complete clusters that another grid packed, under this one's structure."""
        return data._replace(blocks=(data.blocks[0]._replace(layout=self._complete),))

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
        plan: Plan = DEFAULT_PLAN,
    ) -> Data:
        """Every array has a first axis of replicates, of length 1 if they share it.

        A replicate with a value that is not finite, or with collinear columns, is marked
        in `reach`, so that the solver gives it a status.
        """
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

        z, offset, precision = cleaned(z, 0.0), cleaned(offset, 0.0), cleaned(precision, 1.0, 0.0)
        rows = {"y": y, "offset": offset, "precision": precision, "z": z, "mask": mask}
        tiled = {name: _tile(values, xp) for name, values in {**rows, "weight": weight}.items()}
        arguments = (_turned(x), _turned(live))
        if xp is jnp:
            found = jax.vmap(_own_basis)(*arguments)
        elif len(x) == 1:
            found = _common_basis(_turned(cleaned(x, 0.0)), arguments[1].any(0, keepdims=True))
        else:
            numbers = x[0].size
            found = run(Kernel(_own_basis, ()), arguments, len(x), plan.sized(x.size), numbers)
        tiled["x"], basis, cobasis, constant, reach = found
        layout = (shared(self.layout) if mask is not None else self._complete)._replace(
            mask=tiled.pop("mask")
        )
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


def _turned(values: Any) -> Any:
    """A view shaped (replicates, 1, [columns,] size, clusters)."""
    return values.transpose(0, *range(values.ndim - 1, 0, -1))[:, None]


def _tile(values: Any, xp: Any) -> Any:
    """A turned copy, which later edits of the caller's array cannot reach."""
    if values is None or xp is not np:
        return values if values is None else _turned(values)
    turned = _turned(values)
    copy = np.empty(turned.shape, bool if values.dtype == bool else float)
    if copy.size < THREADED_COPY:
        np.copyto(copy, turned)
        return copy
    with worker_pool(cores()) as pool:
        list(pool.map(np.copyto, *(np.array_split(a, cores()) for a in (copy, turned))))
    return copy


def _common_basis(x: np.ndarray, live: np.ndarray) -> tuple[Any, ...]:
    """The working design that all replicates share, and the fields of `Data` that describe it."""
    p, design = x.shape[2], x[0, 0][:, live[0, 0]].T.astype(float)
    basis, cobasis = checked_basis(design, [f"X[..., {j}]" for j in range(p)], "design")
    working = np.tensordot(basis.T, np.where(live[0], x[0, 0], 0.0), 1)
    reach = np.sqrt((working**2).sum(0).max())
    return shared((working[None], basis, cobasis, working.sum((1, 2)) / len(design), reach))


def _own_basis(x: Float[Array, "1 p n K"], live: Bool[Array, "1 n K"]) -> tuple[Array, ...]:
    """The same for one replicate's design. `reach` is −1 if it is not finite, and ∞ if singular."""
    design, count = jnp.where(live, x[0].astype(float), 0), live.sum().astype(float)
    held, p = jax.lax.stop_gradient(design), len(design)
    gram = linalg.gram(held, held) / count
    squares = jnp.diag(gram)
    length = jnp.sqrt(jnp.where((squares > 0) & (squares < jnp.inf), squares, 1))
    unit = gram / jnp.outer(length, length)
    root = linalg.inverse_root(unit, COLLINEAR * p)
    regular = jnp.isfinite(root).all()
    root, unit = (jnp.where(regular, matrix, jnp.eye(p)) for matrix in (root, unit))
    working = linalg.mix(root / length[None], design)
    reach = jnp.where(regular, jnp.sqrt((working * working).sum(0).max()), jnp.inf)
    return (
        working[None],
        root.T / length[:, None],
        root @ unit * length[None],
        working.sum((1, 2)) / count,
        jnp.where(jnp.isfinite(gram).all(), reach, -1.0),
    )
