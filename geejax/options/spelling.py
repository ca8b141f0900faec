"""Options as they are written on the command line and in study files. Nothing is evaluated."""

import json
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from geejax.correlation.block_exchangeable import block_exchangeable
from geejax.correlation.by_time import fixed, m_dependent
from geejax.correlation.decay import decay, proportional_decay
from geejax.correlation.local_odds import local_odds
from geejax.correlation.nested import nested
from geejax.correlation.pair_regression import pairs
from geejax.errors import GeeError, choose
from geejax.families.nominal import nominal
from geejax.families.ordinal import ordinal
from geejax.families.standard import negative_binomial, tweedie
from geejax.inference import covariances


class Maker(NamedTuple):
    function: Callable[..., object]
    takes_one: bool = False  # a list, or a text with commas, is its one argument


MAKERS: dict[str, dict[str, Maker]] = {  # for each option, the calls that give its objects
    "family": {
        "negative_binomial": Maker(negative_binomial),
        "ordinal": Maker(ordinal),
        "nominal": Maker(nominal),
        "tweedie": Maker(tweedie),
    },
    "corr": {
        "pairs": Maker(pairs, takes_one=True),
        "fixed": Maker(fixed, takes_one=True),
        "local_odds": Maker(local_odds),
        "m_dependent": Maker(m_dependent),
        "nested": Maker(nested),
        "decay": Maker(decay),
        "block_exchangeable": Maker(block_exchangeable),
        "proportional_decay": Maker(proportional_decay),
    },
    "cov": {"bootstrap": Maker(covariances.bootstrap)},
}


def _made(option: str, name: str, *arguments: object, **keywords: object) -> object:
    try:
        return choose(option, name, MAKERS[option]).function(*arguments, **keywords)
    except TypeError as error:
        raise GeeError(f"Cannot make the {option} {name}: {error}.") from error


def _literal(text: str) -> object:
    """A number or a matrix, or else the text itself."""
    try:
        value = json.loads(re.sub(r"(?<![\w.])\.(?=\d)", "0.", text).rstrip(". "))
    except (ValueError, RecursionError):
        return text.strip()
    return value if type(value) in (int, float, list) else text.strip()


def from_text(option: str, text: str) -> object:
    """The value of a flag. Text such as m-dependent(2) stands for the call m_dependent(2)."""
    if option == "df":
        number = _literal(text)
        return float(number) if isinstance(number, int | float) else text
    call = re.fullmatch(r"([\w-]+)\((.*)\)", text.strip())
    name = call[1].replace("-", "_") if call else ""
    if not call or name not in MAKERS.get(option, ()):
        return text
    if MAKERS[option][name].takes_one:
        return _made(option, name, _literal(call[2]) if call[2].startswith("[") else call[2])
    parts = [part.rpartition("=") for part in call[2].split(",") if part.strip()]
    arguments = [_literal(value) for key, _, value in parts if not key]
    keywords = {key.strip(): _literal(value) for key, _, value in parts if key}
    return _made(option, name, *arguments, **keywords)


def from_table(option: str, value: Any) -> object:
    """The value of a study file's key. The table {m_dependent = 2} stands for m_dependent(2)."""
    if option not in MAKERS:
        return value
    if isinstance(value, list):
        return [from_table(option, item) for item in value]
    if not isinstance(value, Mapping):
        return value
    if option == "corr" and not (len(value) == 1 and set(value) <= set(MAKERS[option])):
        return {name: from_table(option, item) for name, item in value.items()}  # named ones
    if len(value) != 1:
        return value
    ((name, given),) = value.items()
    if choose(option, name, MAKERS[option]).takes_one:
        return _made(option, name, given)
    if isinstance(given, Mapping):
        return _made(option, name, **given)
    return _made(option, name, *(given if isinstance(given, list) else [given]))
