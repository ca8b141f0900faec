"""Formulas to design matrices. Nothing outside this package touches formulaic."""

from geejax.data.formulas.harmless import require_harmless
from geejax.data.formulas.terms import Terms, outcome_column, parse, undefined_rows

__all__ = ["Terms", "outcome_column", "parse", "require_harmless", "undefined_rows"]
