"""Families by name."""

from geejax.errors import GeeError, choose
from geejax.families.family import Family, FamilyLike
from geejax.families.nominal import NOMINAL
from geejax.families.ordinal import ORDINAL
from geejax.families.standard import (
    STANDARD,
)

FAMILIES = {family.name: family for family in (*STANDARD, ORDINAL, NOMINAL)}


def resolve_family(family: FamilyLike) -> Family:
    if isinstance(family, Family):
        return family
    if callable(family):
        raise GeeError("Give a variance function as geejax.Family(variance, link=...).")
    if isinstance(family, str) and family == "tweedie":
        raise GeeError("This family needs its parameter: geejax.tweedie(1.5).")
    return choose("family", family, FAMILIES)
