"""A working correlation from a user's own function."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from geejax.correlation.binding import Binding, WorkingCorrelation, check_pairs
from geejax.correlation.structure import Structure
from geejax.data.frames import numbers
from geejax.data.schedule import Schedule
from geejax.errors import GeeError
from geejax.tensors.blocks import Layout
from geejax.user_functions.frozen import Frozen


@dataclass(frozen=True)
class Custom(Structure):
    """R = function(α, time, *columns) for one cluster."""

    function: Callable[..., Array] | None = None
    initial: tuple[float, ...] = ()

    def frozen(self, widths: Sequence[int], columns: int) -> Self:
        held = self.function
        if not isinstance(held, Frozen | None):
            held = Frozen(held, [((self.size,), *[(n,)] * (1 + columns)) for n in widths])
        return replace(self, link=self.link.frozen(), function=held)

    def initial_alpha(self, totals: Array | None) -> Array:
        return self.link.forward(jnp.asarray(self.initial))

    def correlations(self, alpha: Array, layout: Layout, n: int) -> Array:
        assert layout.time is not None

        def of_cluster(*columns: Array) -> Array:
            assert self.function is not None
            matrix = jnp.asarray(self.function(self.link.inverse(alpha), *columns), float)
            if matrix.shape != (n, n):
                raise GeeError(
                    f"The correlation function returned shape {matrix.shape} for {n} rows. "
                    "It must return the square matrix of one cluster."
                )
            return matrix

        labels = () if layout.labels is None else layout.labels
        return jax.vmap(of_cluster, -1, -1)(*jnp.broadcast_arrays(layout.time, *labels))


@dataclass(frozen=True)
class Correlation(WorkingCorrelation):
    """A working correlation from a JAX function that gives one cluster's matrix.

    `function(alpha, time, *columns)` gets the parameters, the cluster's times, and its
    values of the named numeric `columns`. The diagonal of its result is ignored. `start`
    holds a starting value for each parameter, at which the function has a slope.
    """

    function: Callable[..., Any]
    _: KW_ONLY
    start: Sequence[float]
    names: Sequence[str] | None = None
    columns: Sequence[str] = ()

    def reads(self) -> Sequence[str]:
        return [self.columns] if isinstance(self.columns, str) else self.columns

    def bind(self, schedule: Schedule, frame: pd.DataFrame) -> Binding:
        start = tuple(map(float, np.ravel(self.start)))
        names = list(self.names or (f"alpha{j}" for j in range(len(start))))
        if not callable(self.function) or not start or len(names) != len(start):
            raise GeeError("A Correlation needs a function, and one start and name a parameter.")
        check_pairs(schedule, self.name, len(start))
        rows = schedule.original(np.arange(len(frame)))
        columns = [numbers(frame[name])[rows] for name in self.reads()]
        labels = np.stack(columns) if columns else None
        unit = "" if schedule.clock is None else schedule.clock.unit or ""
        structure = Custom(len(start), function=self.function, initial=start)
        return Binding(structure, names, schedule.time, labels, time_unit=unit)
