"""A fit's data packed again, with other values of one variable wherever the model reads it.

The mean, the scale, the correlation and the dropout model all follow. An offset stays as it is.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np
import pandas as pd

from geejax import limits
from geejax.data.dropout_formula import previous_rows
from geejax.data.formulas import Terms
from geejax.errors import GeeError, listing
from geejax.packing import working_design
from geejax.packing.columns import Columns
from geejax.packing.packer import Packer
from geejax.packing.sample import Sample
from geejax.tensors.blocks import Data, Values


def _design(terms: Terms, frame: pd.DataFrame, variable: str) -> np.ndarray:
    design = terms.afresh(variable).rebuild(frame)
    if (undefined := ~np.isfinite(design).all(0)).any():
        columns = listing(np.array(terms.names)[undefined])
        raise GeeError(f"{columns} is undefined in some cluster at another's {variable!r}.")
    return design[None]


def _require_by_cluster(sample: Sample, terms: Terms, first: pd.Series, second: pd.Series) -> None:
    """A cluster's rows of the design must not depend on what the other clusters are given."""
    name, is_later = str(first.name), sample.cluster >= len(sample.slots) // 2
    if not terms.transforms(name):
        return
    versions = (first, second, first.mask(is_later, second))
    one, other, mixed = (_design(terms, sample.frame.assign(**{name: v}), name) for v in versions)
    if (odd := ~np.isclose(np.where(is_later[:, None], other, one), mixed).all((0, 1))).any():
        raise GeeError(
            f"{listing(np.array(terms.names)[odd])} reads {name!r} in other clusters' rows, so it "
            "cannot be rebuilt for each allocation. Write it with fixed numbers."
        )


def _stacked(*versions: Values) -> Values:
    same = all(np.array_equal(versions[0], other, equal_nan=True) for other in versions[1:])
    return versions[0] if same else np.concatenate(versions)


@dataclass(frozen=True)
class Repacker:
    """What a table's fit was packed from, less its design."""

    packer: Packer | None
    columns: Columns
    basis: np.ndarray
    cobasis: np.ndarray

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """A correlation that may read any column is of no use without the table."""
        kept = (
            None if self.packer and self.packer.options.working.reads_every_column else self.packer
        )
        return Repacker, (kept, self.columns, self.basis, self.cobasis)

    def _columns(self, sample: Sample, at_risk: Sample | None, values: pd.Series) -> Columns:
        name = str(values.name)
        frame = sample.frame.assign(**{name: values})
        columns = self.columns._replace(x=_design(sample.terms, frame, name), stacked=None)
        if name in sample.scale_terms.columns:
            columns = columns._replace(z=_design(sample.scale_terms, frame, name))
        if at_risk and sample.at_risk and {name, f"lag({name})"} & {*at_risk.terms.columns}:
            rows = frame.index.get_indexer(sample.at_risk.frame.index)
            sources = {name: rows, f"lag({name})": previous_rows(sample.schedule)[rows]}
            changed = {key: values.array[source] for key, source in sources.items()}
            design = np.full((1, len(frame), len(at_risk.terms.names)), np.nan)
            design[:, rows] = _design(at_risk.terms, at_risk.frame.assign(**changed), name)
            columns = columns._replace(dropout=design, dropout_slope=None)
        return columns

    def _version(self, sample: Sample, at_risk: Sample | None, values: pd.Series) -> Data:
        if self.packer is None:
            raise GeeError(
                "A pickled fit lacks the table that its correlation reads. Fit it again."
            )
        columns, options, table = (
            self._columns(sample, at_risk, values),
            replace(self.packer.options, equations=()),
            sample.source.table,
        )
        frame = (
            table.frame(table.names).loc[values.index]
            if options.working.reads_every_column
            else sample.frame
        )
        frame = frame.assign(**{str(values.name): values})
        packer = Packer.of_table(options, sample.schedule, frame, columns)
        if (
            packer.model != self.packer.model.swept
            or packer.binding.names != self.packer.binding.names
        ):
            raise GeeError(
                f"Other allocations of {values.name!r} give the working correlation another form, "
                "or one of the model's functions has changed. Fit again, with a simpler corr."
            )
        design = working_design.in_basis(packer.padding, columns.x[0], self.basis, self.cobasis)
        return packer.pack(columns, design)

    def versions(self, sample: Sample, at_risk: Sample | None, values: Sequence[pd.Series]) -> Data:
        """A batch with a member for each column of `values`, all in the fit's working basis.

        `at_risk` holds the rows of any dropout model. What the members agree on is held once.
        """
        numbers = len(values) * len(sample.frame) * len(sample.names.mean) * sample.family.places
        what = f"The designs for {len(values):,} values of {values[0].name!r}"
        limits.check_numbers(4.0 * numbers, what, "Use wild_test, which makes no refits.")
        for terms in (sample.terms, sample.scale_terms):
            _require_by_cluster(sample, terms, *values[:2])
        members = [self._version(sample, at_risk, column) for column in values]
        blocks = []
        for versions in zip(*(member.blocks for member in members), strict=True):
            layouts = [block.layout._replace(pattern=None, distinct=None) for block in versions]
            layout = jax.tree.map(_stacked, *layouts)
            is_same = all(len(leaf) == 1 for leaf in jax.tree.leaves(layout))
            block = jax.tree.map(_stacked, *(block._replace(layout=None) for block in versions))
            blocks.append(block._replace(layout=versions[0].layout if is_same else layout))
        reach: Values = np.max([member.reach for member in members], 0)
        return members[0]._replace(blocks=tuple(blocks), reach=reach)
